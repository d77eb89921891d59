"""One station's best schedule on the surrogate, by a beam search through the steps."""

from dataclasses import dataclass

import numpy as np

from controller.site.timegrid import DAY
from controller.solve.switching.rules import Rules
from controller.solve.switching.surrogate import PASSES, Surrogate

_HASH = np.random.default_rng(0).integers(1, 2**62, 4096)
# Half the beam keeps fine cells near the course. Alone it can be led where the end levels are out of reach, so the
# other half keeps coarse cells far and wide.
_OUTLOOKS = (1.0, 5.0), (4.0, 0.5)
_CUSHIONS_M = (0.001, 0.01, 0.03, 0.07, 0.15)


@dataclass(frozen=True)
class Guidance:
    """What one station is told about the rest of the problem."""

    fixed: np.ndarray  # the surrogate's base with the other stations' effects
    refusal: np.ndarray  # under the other stations' modes
    extra_cost: np.ndarray  # step × mode
    dread: np.ndarray  # step × member: a further cost for a start
    free_peak_kw: np.ndarray  # month × charged meter: the peak to take as paid for
    end_levels: np.ndarray
    floor: np.ndarray  # step × tank
    least_room: np.ndarray  # step × zone
    cost_to_go: np.ndarray  # step × tank, for a metre more at the step's end
    course: np.ndarray  # the levels to keep near
    pull: np.ndarray  # for each square metre away from those; it only ranks schedules and is not part of their merit
    cell_m: np.ndarray  # levels this close count as the same
    level_price: np.ndarray  # the same shape; stands in for the limits of the tanks that are not `held`
    held: np.ndarray  # the tanks that no station still to be scheduled could put right


def best_schedules(
    model: Surrogate, station: int, rules: Rules, guidance: Guidance, width: int
) -> tuple[np.ndarray, int]:
    """Returns the best schedule for each of a few cushions on the end levels, and the number of states tried.

    A schedule is a mode for each step. After each step, `width` partial schedules are kept.
    """
    outputs, stakes, problem = model.outputs, model.outputs.stakes, model.outputs.problem
    members, effects, held = model.stations[station], model.effects[station], guidance.held
    level_stake = np.where(held, stakes.level, stakes.water * outputs.area / 4)
    brim, level_price = np.where(held, outputs.brim, np.inf), guidance.level_price * ~held
    has_margin, has_ceiling = (outputs.margin > outputs.lowest).any(), (outputs.highest < brim).any()
    mode_key = members.modes @ _HASH[members.twin]
    worst_gap, tried = 1000 * stakes.money, 0

    records, levels, merit = rules.first, problem.levels[None], np.zeros(1)
    drawn, trail = np.zeros((1, len(outputs.source_limits))), []
    bill, peak_kw = problem.bill, guidance.free_peak_kw[:1]
    for step in range(len(effects)):
        common = guidance.fixed[step] + levels @ model.slope[step]
        common[:, outputs.rise] += levels
        broken, start_cost, starts = rules.options(records, step, guidance.dread[step])
        parents, modes = np.nonzero(broken == broken.min())
        result = common[parents] + effects[step][modes]
        for _ in range(PASSES):
            for tank in np.flatnonzero(result[:, outputs.rise].max(axis=0) > brim + 1e-4):
                rows = np.flatnonzero(result[:, tank] > brim[tank])
                is_own = model.owner[tank] == station
                refusal = model.refusal[tank][step][modes[rows]] if is_own else guidance.refusal[step, tank]
                result[rows] += (result[rows, tank] - brim[tank])[:, None] * refusal
        levels = np.minimum(result[:, outputs.rise], brim)
        merit = merit[parents] + result[:, outputs.cost] + guidance.extra_cost[step][modes] + start_cost[parents, modes]
        merit += np.maximum(guidance.floor[step] - levels, 0) @ level_stake + levels @ level_price[step]
        merit += np.maximum(guidance.least_room[step] - result[:, outputs.room], 0).sum(axis=1) * stakes.pressure
        if has_margin:
            merit += np.maximum(outputs.margin[step] - levels, 0) @ stakes.margin
        if has_ceiling:
            merit += np.maximum(levels - outputs.highest, 0) @ (level_stake / 10)
        drawn = drawn[parents] + result[:, outputs.drawn]
        if drawn.size:
            merit += np.maximum(drawn - _allowance(model, step), 0).sum(axis=1) * stakes.volume / len(effects)
        peak_kw = peak_kw[parents]
        if peak_kw.size:
            if step == 0 or bill.month[step] != bill.month[step - 1]:
                peak_kw = np.tile(guidance.free_peak_kw[bill.month[step]], (len(merit), 1))
            excess_kw = np.maximum(result[:, outputs.meter_kw] - peak_kw, 0) * bill.sets_peak[step, outputs.charged]
            merit, peak_kw = merit + excess_kw @ bill.demand_charge[outputs.charged], peak_kw + excess_kw
        tried += len(merit)
        if step == len(effects) - 1:
            # A cushion is only wished for, so lacking it costs a few times the water and no more.
            short = guidance.end_levels - levels
            merit += np.maximum(short, 0) @ level_stake
            wishes = (
                np.maximum(short + cushion, 0) @ (5 * stakes.water * outputs.area * held) for cushion in _CUSHIONS_M
            )
            keep = np.array(list(dict.fromkeys((merit + wish).argmin() for wish in wishes)))
        else:
            away = levels - guidance.course[step]
            score, pull = merit + away @ guidance.cost_to_go[step], away**2 @ guidance.pull[step]
            used = starts[parents, modes].astype(np.int64)
            kinds = mode_key[modes] + (rules.stuck(records, step) @ _HASH[-1 - members.twin])[parents] + used
            kept = np.zeros(len(merit), dtype=bool)
            for coarseness, strictness in _OUTLOOKS:
                cells = np.rint(away / (coarseness * guidance.cell_m)).astype(np.int64) @ _HASH[100 : 100 + len(brim)]
                kept[_thin(cells + kinds, used, score + strictness * pull, width // len(_OUTLOOKS), worst_gap)] = True
            keep = np.flatnonzero(kept)
        trail.append((parents[keep], modes[keep]))
        records = rules.advance(records, step, *trail[-1])
        levels, merit, drawn, peak_kw = levels[keep], merit[keep], drawn[keep], peak_kw[keep]

    schedules, states = [], np.arange(len(merit))
    for parents, modes in reversed(trail):
        schedules.append(modes[states])
        states = parents[states]
    return np.array(schedules[::-1]).T, tried


def _allowance(model: Surrogate, step: int) -> np.ndarray:
    """What each source may have given since the plan began. Beyond a day the limit is shared out evenly."""
    outputs, grid = model.outputs, model.outputs.problem.grid
    days = max((grid.edges[step + 1] - grid.edges[0]) / DAY, 1.0)
    return np.asarray(outputs.source_limits * days - [before[step] for _, before in outputs.source_windows])


def _thin(cells: np.ndarray, starts: np.ndarray, score: np.ndarray, width: int, worst_gap: float) -> np.ndarray:
    """The best schedule of each cell, and of those the best few for each number of starts used."""
    order = np.flatnonzero(score < score.min() + worst_gap)
    order = order[np.argsort(score[order])]
    order = order[np.sort(np.unique(cells[order], return_index=True)[1])]
    if len(order) <= width:
        return order
    used = starts[order].astype(np.int16)
    grouped, counts = np.argsort(used, kind="stable"), np.bincount(used)
    rank = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.asarray(order[grouped[np.argpartition(rank, width)[:width]]])
