"""What each single change does to the cost and to the limits that are nearly reached, on the surrogate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.solve.model.tank_roles import tanks_in_use
from controller.solve.scheduling import tuning
from controller.solve.scheduling.retiming.changes import Changes
from controller.solve.scheduling.surrogate.model import Surrogate
from controller.solve.simulate.water import WaterRun


@dataclass(frozen=True)
class Responses:
    """Changes x cost `cost`·x + `weight`·max(−(`slack` + x·`effect`), 0), if their effects add up."""

    cost: np.ndarray
    effect: np.ndarray  # change × row
    slack: np.ndarray
    weight: np.ndarray


def responses_to(changes: Changes, model: Surrogate, run: WaterRun, end_levels: np.ndarray) -> Responses:
    """Each change is followed to the horizon's end. Limits that get no row are still charged for in its own cost."""
    limits = _Limits(model, run, end_levels)
    followed = [(slack.astype(np.float32), cost) for slack, cost in limits.follow(changes)]
    present = np.array([slack[0] for slack, _ in followed], dtype=float)
    hard, soft = slice(None, limits.first_margin), slice(limits.first_margin, None)
    has_row = np.hstack(
        [
            _rows_that_matter(present[:, hard], limits.reach[hard], limits.weight[hard]),
            _nearest_margins(present[:, soft] / limits.reach[soft]),
        ]
    )
    cost, effect = np.zeros(len(changes)), np.zeros((len(changes), int(has_row.sum())), dtype=np.float32)
    first = 0
    for step, (slack, step_cost) in enumerate(followed):
        step_cost = step_cost + np.maximum(-slack, 0) @ (limits.weight * ~has_row[step])
        cost[: len(slack) - 1] += step_cost[1:] - step_cost[0]
        chosen = slack[:, has_row[step]]
        effect[: len(slack) - 1, first : (first := first + chosen.shape[1])] = chosen[1:] - chosen[0]
    return Responses(cost, effect, present[has_row], np.broadcast_to(limits.weight, has_row.shape)[has_row])


def _rows_that_matter(slack: np.ndarray, reach: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Those within `reach`, at the last step and where their slack is least. Of too many, the weightiest."""
    padded = np.pad(slack, ((1, 1), (0, 0)), constant_values=np.inf)
    is_least = (slack <= padded[:-2]) & (slack < padded[2:])
    is_least[-1] = True
    importance = np.where(is_least, (reach - slack) / reach * np.minimum(reach, 1) * weight, 0)
    return np.asarray(importance > max(np.sort(importance, axis=None)[-tuning.MOST_RETIMING_ROWS - 1 :][0], 0))


def _nearest_margins(slack: np.ndarray) -> np.ndarray:
    """A margin is paid for in each step, so each step needs a row. `slack` is a share of the reach."""
    distance = np.abs(slack)
    return np.asarray(distance < min(np.sort(distance, axis=None)[: tuning.MOST_MARGIN_ROWS + 1][-1], 1))


class _Limits:
    """Every limit of a step as one vector of slacks, which must not be negative. The tanks' margins come last."""

    def __init__(self, model: Surrogate, run: WaterRun, end_levels: np.ndarray) -> None:
        outputs, on = model.outputs, run.commands.on
        problem, penalties, bill = outputs.problem, outputs.penalties, outputs.problem.bill
        self._model, self._on, self._refusal = model, on, model.refusal_under(on)
        self._modes = [station.modes_of(on) for station in model.stations]
        self._fixed = model.base + sum(model.effect(station, on) for station in range(len(model.stations)))
        # Running a tank dry or a zone down spoils the whole simulation, so some of the room that is left stays unused.
        room = np.clip(run.levels[1:] - outputs.lowest, 0, tuning.RETIMING_GUARD_M) * (outputs.lowest > outputs.bottom)
        self._floor = outputs.lowest + tuning.RETIMING_GUARD * room
        self._floor[-1] = np.maximum(self._floor[-1], end_levels)
        self._ceiling = outputs.highest - tuning.RETIMING_GUARD * np.clip(
            outputs.highest - run.levels[1:], 0, tuning.RETIMING_GUARD_M / 2
        )
        self._least_room = tuning.RETIMING_GUARD * np.clip(
            outputs.of_run(run)[:, outputs.room], 0, tuning.RETIMING_GUARD_M
        )
        peaks = bill.peaks_kw(bill.other_kw + run.pump_kw @ bill.pumps)[bill.month]
        self._peak_kw = np.where(bill.sets_peak, peaks, tuning.NO_LIMIT)[:, outputs.charged]
        level, rooms = penalties.level * tanks_in_use(problem).any(axis=0), outputs.room.stop - outputs.room.start
        # Water that a full tank refuses now can be spared only once, however many changes count on that.
        spill = penalties.water * outputs.area
        # The model holds only while each float switch acts in the step in which it does now.
        switched = [each.tank for each in model.switches.switches]
        ceiling = np.where((outputs.highest < outputs.top).any(axis=0), level / 10, spill)
        others = np.full(rooms, penalties.pressure), outputs.rows.weight, bill.demand_charge[outputs.charged]
        self.weight = np.concatenate([level, ceiling, spill, level[switched] / 10, *others, penalties.margin])
        self.first_margin = len(self.weight) - len(level)
        self._margin = np.where(outputs.margin > outputs.lowest, outputs.margin, -tuning.NO_LIMIT)
        swing = np.max([np.ptp(each, axis=1).max(axis=0) for each in model.effects], axis=0) + 1e-6
        metres = tuning.RETIMING_REACH * swing[outputs.rise]
        always = np.full(outputs.size - outputs.room.stop, tuning.NO_LIMIT / 10)
        room_m = np.full(rooms, tuning.RETIMING_ROOM_M)
        self.reach = np.r_[metres, metres, metres, metres[switched], room_m, always, metres]

    def follow(self, changes: Changes) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """By step, the slacks and the cost: in row 0 with no change, and then with each that has been made so far."""
        model, outputs = self._model, self._model.outputs
        rows, rise, steps = outputs.rows, outputs.rise, len(self._on)
        jump = np.zeros((len(changes), outputs.size))
        for station, effects in enumerate(model.effects):
            own = changes.station == station
            at = changes.step[own]
            jump[own] = effects[at, changes.mode[own]] - effects[at, self._modes[station][at]]
        state = np.r_[outputs.problem.levels, np.zeros(len(outputs.top) + rows.memory_size)][None]
        has_spill = model.refused.any(axis=0)
        switches, live = model.switches, list(range(len(model.switches.switches)))
        made = np.searchsorted(changes.step, np.arange(steps + 1))
        for step in range(steps):
            new = slice(made[step], made[step + 1])
            state = np.vstack([state, np.repeat(state[:1], new.stop - new.start, axis=0)])
            levels, refused, memory = state[:, rise], state[:, rise.stop : 2 * rise.stop], state[:, 2 * rise.stop :]
            result = self._fixed[step] + levels @ model.slope[step]
            result[:, rise] += levels
            result[new.start + 1 :] += jump[new]
            switch_room = switches.room(step, result)
            switches.act(step, levels, np.repeat(switches.was_open[[step]], len(state), axis=0), result, live)
            for tank in np.flatnonzero(result[:, rise].max(axis=0) > outputs.top).tolist():
                excess = np.maximum(result[:, tank] - outputs.top[tank], 0)
                result += excess[:, None] * self._refusal[step, tank]
                refused[:, tank] += excess
                own = np.flatnonzero(changes.station[new] == model.owner[tank]) + new.start
                other = model.refusal[tank][step, changes.mode[own]] - self._refusal[step, tank]
                result[own + 1] += excess[own + 1, None] * other
            levels[:] = np.minimum(result[:, rise], outputs.top)
            cost, limited = result[:, outputs.cost], result[:, outputs.limited]
            if outputs.problem.pressure_driven:
                cost = cost + np.maximum(outputs.bottom - levels, 0) @ (outputs.penalties.unserved * outputs.area)
            slack = np.hstack(
                [
                    np.where(self._floor[step] > outputs.bottom, levels - self._floor[step], tuning.NO_LIMIT),
                    self._ceiling[step] - levels,
                    np.where(has_spill & (step == steps - 1), refused, tuning.NO_LIMIT),
                    switch_room,
                    result[:, outputs.room] - self._least_room[step],
                    np.minimum(rows.slack(step, limited, memory), tuning.NO_LIMIT),
                    self._peak_kw[step] - result[:, outputs.meter_kw],
                    levels - self._margin[step],
                ]
            )
            levels[:], memory[:] = np.maximum(levels, outputs.bottom), rows.remember(step, limited, memory)
            yield slack, cost
