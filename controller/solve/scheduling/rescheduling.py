"""The search's two moves on the surrogate: schedule some stations afresh, or retime starts and stops in all."""

from dataclasses import dataclass, replace

import numpy as np

from controller.solve.context import SolveContext
from controller.solve.model.constraints.levels import END_LEVEL_SLACK_M
from controller.solve.scheduling import tuning
from controller.solve.scheduling.nonconvergence import NonConvergenceRisk
from controller.solve.scheduling.relaxation import relax
from controller.solve.scheduling.retiming.changes import single_changes
from controller.solve.scheduling.retiming.responses import responses_to
from controller.solve.scheduling.retiming.tabu_search import best_combination
from controller.solve.scheduling.station.beam import BeamSearch, StationSubproblem
from controller.solve.scheduling.station.exact_step import ExactStep
from controller.solve.scheduling.station.switching_constraints import SwitchingConstraints
from controller.solve.scheduling.stations import Station
from controller.solve.scheduling.surrogate.influence import Influence
from controller.solve.scheduling.surrogate.model import Surrogate
from controller.solve.scheduling.surrogate.step_outputs import StepOutputs
from controller.solve.simulate.water import WaterRun, WaterSimulator


@dataclass(frozen=True)
class Move:
    stations: list[int]
    change_penalty: float  # of a step's running cost, for each step that changes
    trust_fraction: (
        float  # the share of each tank's distance from empty, and of a small room in pressure, that it may use
    )
    width: int
    optimism_m: float = 0.0  # how far short of the end levels the surrogate may fall, since it may be wrong
    cushion: int = 0  # which of its cushioned schedules each station but the last takes
    frozen: int = 0  # so many steps stay as they are, and the surrogate is exact for them
    at_full_tanks: bool = True  # as `Surrogate.anchored` takes it
    exact_width: int = 0  # if not 0, the last station's beam is so wide, and is followed in EPANET


class Rescheduler:
    """Relax-and-fix: the stations of a move are scheduled one by one, while those still to come stay relaxed."""

    def __init__(
        self, outputs: StepOutputs, simulator: WaterSimulator, stations: list[Station], last_plan: np.ndarray | None
    ) -> None:
        problem, penalties = outputs.problem, outputs.penalties
        assert problem.site.water
        self.stations, self._simulator, self._last_plan = stations, simulator, last_plan
        self.random = np.random.default_rng(0)
        self.effort = 0.0
        self.end_value = np.zeros(len(problem.site.tanks))  # of a metre more at the end, by the last relaxation
        self.risk = NonConvergenceRisk(problem.site)
        self.tabu_penalty = [np.zeros((problem.grid.steps, len(station.modes))) for station in stations]
        self._switching = [SwitchingConstraints(problem, station) for station in stations]
        rated = {pump.link: kw for pump, kw in zip(problem.site.water.pumps, penalties.rated_kw, strict=True)}
        kw = np.array([rated.get(each.link, min(rated.values(), default=10.0)) for each in problem.site.actuators])
        self.step_cost = kw * penalties.price * problem.grid.step_minutes / 60

    def reschedule(
        self, model: Surrogate, influence: Influence, run: WaterRun, move: Move, context: SolveContext
    ) -> list[np.ndarray]:
        """A few schedules, each of which leaves the tanks a little fuller than the one before."""
        outputs, on = model.outputs, run.commands.on.copy()
        fixed = model.base + sum(
            model.effect(each, on) for each in range(len(self.stations)) if each not in move.stations
        )
        spare = (1 - move.trust_fraction) * np.maximum(run.levels[1:] - outputs.lowest, 0)
        floor = outputs.lowest + spare
        least_room = (1 - move.trust_fraction) * np.clip(
            outputs.of_run(run)[:, outputs.room], 0, tuning.TRUSTED_PRESSURE_M
        )
        has_started = np.diff(on, axis=0, prepend=False) & on  # and EPANET has coped with that
        start_penalty = tuning.PROHIBITIVE * self.risk.by_actuator * self.step_cost * ~has_started
        # A schedule that pays for its peak early would be dropped for one that only puts it off, so some peak is free.
        bill, peak_share = (
            outputs.problem.bill,
            self.random.choice(tuning.FREE_PEAK_SHARES) if len(outputs.charged) else 0.0,
        )
        peaks_kw = bill.peaks_kw(bill.other_kw + run.pump_kw @ bill.pumps)[:, outputs.charged]
        tracks_incumbent = self.random.random() < tuning.TRACK_INCUMBENT_CHANCE
        extra_costs = {station: self._extra_cost(station, on, move) for station in move.stations}
        waiting = influence.downstream_first(move.stations)
        for done, station in enumerate(waiting.copy()):
            if context.out_of_time:
                return []
            if done % -(-len(move.stations) // tuning.RELAXATIONS_PER_MOVE) == 0:
                relaxation = relax(model, fixed, {each: extra_costs[each] for each in waiting}, run.levels, on, floor)
                self.end_value = np.maximum(-relaxation.level_price[-1], 0)
                self.effort += tuning.RELAXATION_EFFORT + tuning.RELAXATION_EFFORT_PER_TERM * relaxation.terms
            waiting.remove(station)
            members, held = self.stations[station], ~influence.fills[waiting].any(axis=0)
            metres_a_step = influence.swing_m3[station] / outputs.area
            tracking_weight = (
                tuning.TRACKING_WEIGHT
                * self.random.lognormal()
                * self.step_cost[members.columns].sum()
                / metres_a_step**2
            )
            is_exact = bool(move.exact_width) and not waiting  # and so sees for itself which starts EPANET copes with
            subproblem = StationSubproblem(
                fixed=fixed + sum(relaxation.effects[each] for each in waiting),
                refusal=model.refusal_under(on),
                extra_cost=extra_costs[station],
                start_penalty=start_penalty[:, members.columns] * (not is_exact),
                free_peak_kw=relaxation.peaks_kw + peak_share * np.maximum(peaks_kw - relaxation.peaks_kw, 0),
                end_levels=outputs.end_levels - END_LEVEL_SLACK_M - move.optimism_m,
                floor=floor,
                least_room=least_room,
                cost_to_go=relaxation.cost_to_go,
                memory_price=outputs.rows.memory_price(relaxation.row_price),
                reference=run.levels[1:] if tracks_incumbent and len(move.stations) == 1 else relaxation.levels,
                tracking_weight=tracking_weight
                * np.where(held, 1, tuning.TRACKING_OF_SHARED_TANKS)
                * (1 + tuning.TRACKING_NEAR_END / np.arange(len(on), 0, -1))[:, None],
                cell_m=metres_a_step / self.random.uniform(*tuning.CELLS_PER_STEP),
                level_price=relaxation.level_price,
                held=held,
            )
            beam = BeamSearch(model, station, self._switching[station], subproblem)
            exact = ExactStep(outputs, self._simulator, run, on, members) if is_exact else None
            schedules = beam.best_schedules(move.exact_width if is_exact else move.width, exact, context)
            if not len(schedules):
                return []
            self.effort += tuning.BEAM_STEP_EFFORT * len(on) + beam.tried * (
                tuning.BEAM_STATE_EFFORT + tuning.BEAM_OUTPUT_EFFORT * fixed.shape[1]
            )
            choices = [members.with_modes(on, modes) for modes in schedules]
            on = choices[min(move.cushion, len(choices) - 1)]
            fixed = fixed + model.effect(station, on)
        return choices

    def relaxation_gain(self, model: Surrogate, run: WaterRun) -> float:
        """How much less the surrogate costs with every station relaxed. It is no bound, since the surrogate errs."""
        free = {number: np.zeros(effects.shape[:2]) for number, effects in enumerate(model.effects)}
        return max(relax(model, model.base, free, run.levels, run.commands.on, model.outputs.lowest).gain, 0.0)

    def retime(
        self, model: Surrogate, run: WaterRun, change_penalty: float, repair: int, at_fault: list[int]
    ) -> np.ndarray:
        """The best combination of one-step changes in all stations. Each `repair` makes fewer, and aims higher.

        Of the changes that add a start only some are tried. A warm search of a large network takes those of the
        stations `at_fault` first; a cold one has the time, and ends cheaper without.
        """
        outputs, on = model.outputs, run.commands.on
        changes = single_changes(self.stations, self._switching, on)
        wanted = (1 + tuning.NEW_STARTS_SHARE) * max((~changes.adds_start).sum(), len(on))
        is_choosy = self._last_plan is not None and wanted > tuning.MOST_RETIMING_CHANGES
        can_wait = is_choosy & ~np.isin(changes.station, at_fault)
        lots = self.random.random(len(changes)) + changes.adds_start * (1 + can_wait)
        changes = changes[np.sort(np.argsort(lots)[: int(min(wanted, tuning.MOST_RETIMING_CHANGES))])]
        if not len(changes):
            return on
        metres = np.max([np.abs(model.filling(station)) for station in range(len(self.stations))], axis=0)
        end_levels = outputs.end_levels + (repair * tuning.RETIMING_CUSHION * metres - END_LEVEL_SLACK_M) * (
            outputs.end_levels > outputs.bottom
        )
        responses = responses_to(changes, model, run, end_levels)
        prices = np.broadcast_to(change_penalty * self.step_cost, on.shape)
        if self._last_plan is not None:
            prices = prices + tuning.MOVE_SUPPRESSION * self.step_cost * np.where(on == self._last_plan, 1, -1)
        is_new_start = changes.adds_start[:, None] | (changes.switched & ~on[changes.step])
        risks = tuning.RETIMED_START_RISK * self.risk.by_actuator * self.step_cost * is_new_start
        extra = (changes.switched * (prices[changes.step] + risks)).sum(axis=1) + changes.start_cost
        for number, (tabu, station) in enumerate(zip(self.tabu_penalty, self.stations, strict=True)):
            own = changes.station == number
            extra[own] += tabu[changes.step[own], changes.mode[own]] * self.step_cost[station.columns].sum()
        most = round((tuning.RETIMED_STEPS + tuning.RETIMED_STEPS_PER_STATION * len(self.stations)) * (2 / 3) ** repair)
        patience = tuning.TABU_ITERATIONS if self._last_plan is None else tuning.WARM_TABU_PATIENCE
        priced = replace(responses, cost=responses.cost + extra)
        chosen, iterations = best_combination(changes, priced, most, patience, self.random)
        self.effort += iterations * (tuning.TABU_EFFORT + tuning.TABU_EFFORT_PER_TERM * responses.effect.size)
        self.effort += len(on) * (
            tuning.FOLLOWING_EFFORT + tuning.FOLLOWING_EFFORT_PER_TERM * len(changes) * outputs.size
        )
        return changes[chosen].applied(on)

    def _extra_cost(self, station: int, on: np.ndarray, move: Move) -> np.ndarray:
        members = self.stations[station]
        costs = self.step_cost[members.columns]

        def changes(other: np.ndarray) -> np.ndarray:
            return np.asarray((other[:, None, members.columns] != members.modes) @ costs)

        extra = self.random.uniform(0, tuning.TIE_NOISE, (len(on), len(costs))) * costs @ members.modes.T
        change_penalty = np.where(np.arange(len(on)) < move.frozen, tuning.PROHIBITIVE, move.change_penalty)[:, None]
        extra += change_penalty * changes(on) + self.tabu_penalty[station] * costs.sum()
        return extra if self._last_plan is None else extra + tuning.MOVE_SUPPRESSION * changes(self._last_plan)
