"""The search over schedules: chooses which stations to reschedule next, until its effort is spent."""

import numpy as np

from controller.solve.candidate import Candidate
from controller.solve.context import SolveContext
from controller.solve.model.constraints.signal_limits import SignalLimit
from controller.solve.model.penalties import penalty_weights
from controller.solve.model.problem import Problem
from controller.solve.model.setpoints import Commands
from controller.solve.plan import Iteration
from controller.solve.scheduling import tuning
from controller.solve.scheduling.diagnosis import run_of
from controller.solve.scheduling.direct_repairs import repair_directly
from controller.solve.scheduling.incumbent import Incumbent
from controller.solve.scheduling.move_evaluator import MoveEvaluator
from controller.solve.scheduling.neighbourhoods import Neighbourhoods
from controller.solve.scheduling.rescheduling import Move, Rescheduler
from controller.solve.scheduling.stations import find_stations
from controller.solve.scheduling.surrogate.builder import SurrogateBuilder
from controller.solve.scheduling.surrogate.step_outputs import StepOutputs
from controller.solve.shortage import plain_schedules
from controller.solve.simulate.water import WaterSimulator


def search_budget(problem: Problem, is_warm: bool) -> float:
    """The effort that a network of this size deserves. It is the same for 24 to 48 steps."""
    assert problem.site.water
    steps = problem.grid.steps
    for_a_day = np.clip(tuning.COLD_EFFORT_PER_LINK * len(problem.site.water.link_ids), *tuning.COLD_EFFORT_RANGE)
    cold = float(for_a_day * steps / np.clip(steps, *tuning.FULL_EFFORT_STEPS))
    return min(cold / tuning.COLD_OVER_WARM, tuning.MOST_WARM_EFFORT) if is_warm else cold


def _breaks_an_order(candidate: Candidate) -> bool:
    """A last plan that a new bound has overtaken is far from the answer."""
    return any(
        isinstance(check.limit, SignalLimit) and (check.excess > 10 * check.limit.tolerance).any()
        for check in candidate.checks
    )


class LargeNeighbourhoodSearch:
    """Large neighbourhood search (Shaw 1998): free a few related stations, reschedule them, and keep any gain.

    Moves are made on a surrogate and judged in EPANET. Effort is counted, not timed: see `tuning.py`.
    If `is_warm`, `first` is the last plan, and a change to it must pay for itself.
    It gets a `share` of the usual effort.
    """

    def __init__(
        self,
        problem: Problem,
        simulator: WaterSimulator,
        first: Commands,
        is_warm: bool,
        context: SolveContext,
        share: float = 1.0,
    ) -> None:
        self._problem, self._simulator, self._is_warm, self._context = problem, simulator, is_warm, context
        self._budget = share * search_budget(problem, is_warm)
        self._stations = stations = find_stations(problem, first.on)
        self._width = int(np.clip(tuning.WIDTH_PER_EFFORT * self._budget / len(stations) ** 2, *tuning.WIDTH_RANGE))
        self._solve_effort = tuning.SOLVE_EFFORT + tuning.SOLVE_EFFORT_PER_LINK * len(simulator.network.link_ids)
        self._effort_at_gain, self._moves, self._has_tried_plain = 0.0, 0, False
        self._measuring: list[float] = []  # the effort of each measurement
        self._measured: Candidate | None = None
        self._retimed: Candidate | None = None
        self._solves_before = simulator.engine.solves
        self._simulates_cheaply = (
            tuning.SOLVES_PER_STEP * problem.grid.steps * self._solve_effort + tuning.CHECK_EFFORT
            <= tuning.CHEAP_SIMULATION
        )
        self._outputs = outputs = StepOutputs(problem, penalty_weights(problem), stations)
        self._rescheduler = rescheduler = Rescheduler(outputs, simulator, stations, first.on if is_warm else None)
        self._builder = SurrogateBuilder(outputs, stations, rescheduler.risk)
        change_cost = tuning.MOVE_SUPPRESSION * rescheduler.step_cost * is_warm
        self._incumbent = Incumbent(outputs, simulator, first, change_cost, self._record)
        trials = self._width // tuning.BEAM_WIDTH_PER_TRIAL * self._simulates_cheaply
        self._evaluator = MoveEvaluator(outputs, rescheduler, self._incumbent, trials, context, self._is_spent)
        self._neighbourhoods = Neighbourhoods(
            outputs, self._evaluator, rescheduler.random, len(stations), self._width, is_warm, self._simulates_cheaply
        )
        self._has_few_stations = self._neighbourhoods.has_few_stations
        self._first_objective = self._incumbent.best.objective

    def _is_spent(self) -> bool:
        return self._effort >= self._allowed_effort

    @property
    def _effort(self) -> float:
        solves: float = self._simulator.engine.solves - self._solves_before
        solves += tuning.SOLVES_PER_TRIAL * self._builder.solves
        return self._rescheduler.effort + tuning.CHECK_EFFORT * len(self._incumbent) + solves * self._solve_effort

    def run(self) -> Candidate:
        incumbent = self._incumbent
        self._record()
        if self._is_warm:
            repair_directly(incumbent)
            if self._problem.state.search == "thorough" or _breaks_an_order(incumbent.best):
                self._budget *= tuning.NEW_ORDER_EFFORT
            elif incumbent.best.may_be_short and not self._problem.concessions:
                self._budget = max(min(tuning.NEW_ORDER_EFFORT * self._budget, tuning.MOST_WARM_EFFORT), self._budget)
        if incumbent.best.may_be_short:
            self._try_plain_schedules()
        if self._is_warm and self._problem.concessions and self._full_measurement / self._stride > self._budget:
            return incumbent.best  # a large network's second search would be over before its first move
        self._measure(incumbent.best)
        failures = 0
        while self._is_worth_going_on(failures):
            if self._progress > tuning.PLAIN_AFTER:
                self._try_plain_schedules()
            before = incumbent.best
            is_stuck = failures > tuning.STUCK_AFTER and self._simulates_cheaply and not self._is_warm
            incumbent.tolerance = tuning.DEARER_ORIGIN * is_stuck
            if self._is_measurement_due():
                self._measure(before)
                continue
            retimes = self._is_retiming_due()
            if retimes:
                self._evaluator.retime(incumbent.origin)
            elif self._can_afford_a_move:
                self._reschedule(incumbent.origin)
            else:
                break
            gain = (incumbent.value(before) - incumbent.value(incumbent.best)) / (abs(before.objective) or 1.0)
            if retimes:
                self._retimed = incumbent.best if self._is_warm and gain < tuning.WORTH_RETIMING_AGAIN else before
            failures += 1
            if gain > tuning.LEAST_GAIN:
                failures, self._effort_at_gain = 0, self._effort
        self._try_plain_schedules()
        if (gap := self._evaluator.gap()) is not None:
            self._context.progress[-1].details["gap"] = gap
        return incumbent.best

    def _is_measurement_due(self) -> bool:
        count, effort = len(self._measuring), self._measuring[-1]
        allowance = tuning.MEASURING_SHARE * (self._effort + self._budget * tuning.MEASURING_ADVANCE)
        is_due = (count + 1) * effort < allowance or (count == 1 and not self._is_warm)
        is_of_use = self._effort + tuning.MEASUREMENTS_LEFT * effort < self._allowed_effort
        return self._measured is not self._incumbent.best and is_due and is_of_use

    def _is_retiming_due(self) -> bool:
        is_new = self._incumbent.best is not self._retimed
        if self._is_warm and not self._moves:
            return is_new
        is_time = self._is_warm or (
            self._progress > tuning.RETIMING_AFTER if self._has_few_stations else not self._is_far_off
        )
        return is_time and self._moves > 0 and (is_new or self._rescheduler.random.random() < tuning.RETIMING_CHANCE)

    def _reschedule(self, origin: Candidate) -> None:
        is_far_off, self._moves = self._is_far_off, self._moves + 1
        is_first = is_far_off or self._moves <= 1 + (self._has_few_stations and not self._is_warm)
        move = self._neighbourhoods.draw(self._incumbent.best, is_first)
        if is_far_off:
            self._evaluator.make(move, origin)
        elif self._moves == 1 and not self._is_warm:  # what it finds is measured afresh before anything is mended
            self._evaluator.make(move, origin, repairs=0)
        else:
            self._evaluator.make(move, origin)
            if self._incumbent.origin is origin:
                self._explore(origin)

    @property
    def _can_afford_a_move(self) -> bool:
        """A warm search of a large network begins none that would take it far beyond its effort."""
        simulation = tuning.SOLVES_PER_STEP * self._problem.grid.steps * self._solve_effort
        overrun = self._effort + tuning.SIMULATIONS_PER_MOVE * simulation - self._allowed_effort
        return not self._is_warm or overrun < tuning.MOST_WARM_OVERRUN

    @property
    def _progress(self) -> float:
        """The share of the budget that is spent, or of the time limit if that runs out sooner."""
        return max(self._effort / self._budget, self._context.share_spent)

    @property
    def _is_far_off(self) -> bool:
        """In a large network, no run of small moves makes up for a schedule that is far dearer than one it has seen."""
        if self._is_warm or self._has_few_stations or self._progress > tuning.FRESH_STARTS_UNTIL:
            return False
        least = self._incumbent.least_objective
        return not self._moves or self._incumbent.best.objective > least + tuning.FAR_OFF * abs(least)

    @property
    def _is_mended(self) -> bool:
        best, first = self._incumbent.best, self._first_objective
        return not best.violations and best.objective < first + tuning.DEAR_REPAIR * abs(first)

    @property
    def _allowed_effort(self) -> float:
        """A search goes into overtime while a limit is broken, a repair was dear, or a small network still gains."""
        budget = self._budget
        best = self._incumbent.best
        if self._is_warm and not self._problem.concessions:
            return budget if self._is_mended else budget + min(tuning.WARM_OVERTIME * budget, tuning.MOST_WARM_OVERTIME)
        if best.violations:
            return budget + min(tuning.OVERTIME_SHARE * budget, tuning.MOST_OVERTIME)
        if self._is_warm or not self._simulates_cheaply:
            return budget
        most = budget * min(tuning.EXTENSION_PER_STATION * len(self._stations), tuning.MOST_EXTENSION)
        least = budget * (1 if len(self._outputs.top) > 1 else tuning.ONE_TANK_SHARE)
        return max(min(tuning.EFFORT_OVER_LAST_GAIN * self._effort_at_gain, most), least)

    def _try_plain_schedules(self) -> None:
        """All pumps on is a poor start for saving money, but it may be the only way to a valid plan.

        A warm plan that only ends a little low is mended in later cycles, and is far better than that.
        """
        best = self._incumbent.best
        if not self._has_tried_plain and (best.may_be_short if self._is_warm else best.violations):
            self._has_tried_plain = True
            for commands in plain_schedules(self._problem):
                if commands.on not in self._incumbent:
                    self._incumbent.consider(commands.on)

    def _is_worth_going_on(self, failures: int) -> bool:
        breaks_a_limit = bool(self._incumbent.best.violations)
        patience = (tuning.PATIENCE + tuning.PATIENCE_PER_STATION * len(self._stations)) / (
            tuning.WARM_IMPATIENCE if self._is_warm and not breaks_a_limit else 1
        )
        is_retimed = self._incumbent.best is self._retimed
        if self._is_warm and self._problem.state.search == "quick" and is_retimed and self._is_mended:
            return False
        if breaks_a_limit and self._context.share_spent > tuning.TIME_FOR_VALIDITY and not self._problem.concessions:
            return False
        return not self._is_spent() and failures < patience and not self._context.out_of_time

    @property
    def _full_measurement(self) -> float:
        """The effort of measuring every step."""
        return self._problem.grid.steps * self._builder.solves_per_step * tuning.SOLVES_PER_TRIAL * self._solve_effort

    @property
    def _stride(self) -> int:
        in_full, steps = self._full_measurement, self._problem.grid.steps
        fewest = tuning.FEWEST_MEASURED_STEPS[bool(in_full / steps > tuning.DEAR_STEP_SHARE * self._budget)]
        affordable = np.ceil(in_full / (self._budget * tuning.ONE_MEASUREMENT_SHARE))
        return int(np.clip(affordable, 1, max(steps // fewest, 1)))

    def _measure(self, candidate: Candidate) -> None:
        """Measures the surrogate around a candidate."""
        before, steps = self._effort, self._problem.grid.steps
        self._rescheduler.effort += tuning.MEASURED_STEP_EFFORT * steps
        if model := self._builder.measure(run_of(candidate), self._stride, self._context):
            self._evaluator.use(model)
        self._measured = candidate
        self._measuring.append(self._effort - before)

    def _explore(self, best: Candidate) -> None:
        """Looks nearby for a schedule that is cheaper but for its end levels, and reschedules from there."""
        found = self._evaluator.local_search(best, self._rank_with_end_value)
        if found not in (best, self._incumbent.best):
            frozen = int((run_of(found).commands.on != run_of(best).commands.on).any(axis=1).argmax()) + 1
            self._evaluator.make(
                Move(
                    self._evaluator.at_fault(found), tuning.RESUME_CHANGE_PENALTY, 1.0, self._width // 2, frozen=frozen
                ),
                found,
            )

    def _rank_with_end_value(self, candidate: Candidate) -> tuple[bool, float]:
        """As if the water that it ends with could be bought or sold, since a move may put that right."""
        spare_m = run_of(candidate).levels[-1] - self._outputs.end_levels
        is_lost = any(each.limit != "end_level_m" for each in candidate.violations)
        return is_lost, candidate.objective - self._rescheduler.end_value @ (
            spare_m - tuning.END_VALUE_CURVATURE * spare_m**2
        )

    def _record(self) -> None:
        best = self._incumbent.best
        self._context.progress.append(
            Iteration("switching", best.cost["total"], best.penalty, {"effort": self._effort})
        )
