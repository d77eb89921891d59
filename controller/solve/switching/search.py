"""The search over schedules: rebuild a few stations on the surrogate, replay, and keep what is better."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.site.errors import SolveError
from controller.solve.limits import DEEPEST_PRESSURE_M, END_LEVEL_SLACK_M, breaks_rules
from controller.solve.outcome import Outcome
from controller.solve.plan import Iteration
from controller.solve.problem import Problem
from controller.solve.replay.water import WaterRun, WaterSimulator
from controller.solve.setpoints import Commands
from controller.solve.stakes import stakes_of
from controller.solve.switching.influence import Influence
from controller.solve.switching.nudge import nudged
from controller.solve.switching.outputs import Outputs
from controller.solve.switching.prober import Prober
from controller.solve.switching.rebuild import LOYALTY, Move, Rebuilder
from controller.solve.switching.stations import find_stations
from controller.solve.work import Work

_REPAIRS = 3
_OVERTIME, _MOST_OVERTIME = 0.5, 30  # of the budget, and in effort, while a limit is still broken
_SIDESTEPS = 8
_OUTCOME_EFFORT = 5e-4
_CHEAP_REPLAY = 0.007
_MEASURING_SHARE = 0.3  # of the effort


def search_budget(problem: Problem, is_warm: bool) -> float:
    """The effort that a network of this size deserves. It is the same for 24 to 48 steps."""
    assert problem.site.water
    steps = problem.grid.steps
    cold = float(np.clip(0.06 * len(problem.site.water.link_ids), 7.5, 140) * steps / np.clip(steps, 24, 48))
    return cold / 11 if is_warm else cold


class Search:
    """Its effort is counted, not timed, in units of about a second of one core.

    If `is_warm`, `first` is the last plan, and a change to it must pay for itself.
    """

    def __init__(self, problem: Problem, simulator: WaterSimulator, first: Commands, is_warm: bool) -> None:
        self.problem, self.simulator, self.stakes = problem, simulator, stakes_of(problem)
        self._first, self._is_warm = first, is_warm
        self.stations = find_stations(problem.site, first.on)
        self._outputs = Outputs(problem, self.stakes)
        self._rebuilder = Rebuilder(problem, self.stakes, self.stations, first.on if is_warm else None)
        self._prober = Prober(self._outputs, self.stations, self._rebuilder.trouble)
        self._random = self._rebuilder.random
        self._seen: set[bytes] = set()
        self._solve_effort = 25e-6 + 0.45e-6 * len(simulator.network.link_ids)
        self._solves_before = simulator.engine.solves
        self._boldness = 0.7
        self.best = self._replay(first.on)

    @property
    def effort(self) -> float:
        solves = self.simulator.engine.solves - self._solves_before + self._prober.simulator.engine.solves
        return self._rebuilder.effort + _OUTCOME_EFFORT * len(self._seen) + solves * self._solve_effort

    def run(self, work: Work, budget: float) -> Outcome:
        self._work, self._budget, count = work, budget, len(self.stations)
        self._width = int(np.clip(220 * budget / count**2, 150, 2500))
        self._record()
        measured, measuring = self.best, self._measure(self.best)
        failures, measurements = 0, 1
        while self._is_worth_going_on(failures):
            before = self.best
            is_due = (measurements + 1) * measuring < _MEASURING_SHARE * (self.effort + budget / 3)
            if measured is not before and is_due and self.effort + 3 * measuring < budget:
                measured, measuring, measurements = before, self._measure(before), measurements + 1
                continue
            self._try(self._next_move(is_first=len(self._seen) < 3 and not failures), before)
            if self.best is before and (found := self._wander(before, self._promise)) not in (before, self.best):
                frozen = int((_run(found).commands.on != _run(before).commands.on).any(axis=1).argmax()) + 1
                self._try(Move(self._at_fault(found), 0.01, 1.0, self._width // 2, frozen=frozen), found)
            has_gained = self._value(self.best) < self._value(before) - 1e-4 * abs(before.objective)
            failures = 0 if has_gained else failures + 1
        return self.best

    def _is_worth_going_on(self, failures: int) -> bool:
        budget = self._budget + min(_OVERTIME * self._budget, _MOST_OVERTIME) * bool(self.best.violations)
        patience = (20 + 10 * len(self.stations)) / (5 if self._is_warm and not self.best.violations else 1)
        return self.effort < budget and failures < patience and not self._work.out_of_time

    def _measure(self, outcome: Outcome) -> float:
        """Measures the surrogate around an outcome, and returns the effort that it took."""
        before, steps = self.effort, self.problem.grid.steps
        in_full = steps * self._prober.solves_per_step * self._solve_effort
        stride = int(np.clip(np.ceil(in_full / (self._budget / 12)), 1, max(steps // 8, 1)))
        if model := self._prober.measure(_run(outcome), stride, self._work):
            self._model, self._influence = model, Influence(model)
        return self.effort - before

    def _next_move(self, is_first: bool) -> Move:
        random, best = self._random, self.best
        reluctance = random.choice([0.0, 0.0, 0.01, 0.03, 0.1])
        if (is_first and not self._is_warm) or self._is_wreck(best):
            stations, reluctance = list(range(len(self.stations))), 0.0
        elif best.penalty and random.random() < (1.0 if is_first else 0.5):
            stations, reluctance = self._at_fault(best), random.choice([0.03, 0.1, 0.3])
        else:
            stations = [int(random.integers(len(self.stations)))]
            for _ in range(random.choice([0, 0, 1, 1, 2, 4])):
                if len(near := self._influence.neighbours(stations)):
                    stations.append(int(random.choice(near)))
        boldness = min(self._boldness * random.uniform(0.7, 1.4), 1.0)
        optimism_m = random.uniform(0, 0.08) if not best.violations and random.random() < 0.3 else 0.0
        width = int(self._width * random.uniform(0.5, 1.5))
        move = Move(stations, reluctance, boldness, width, optimism_m, int(random.integers(3)))
        if best.violations or random.random() < 0.5:
            return move
        if random.random() < 0.3:
            return replace(move, at_brim=False)
        return replace(move, frozen=int(random.integers(self.problem.grid.steps * 2 // 3 + 1)))

    def _try(self, move: Move, origin: Outcome) -> None:
        """Makes a move, then mends what the replay shows the surrogate to have missed."""
        for repair in range(_REPAIRS + 1):
            try:
                model = self._model.anchored(_run(origin), move.at_brim or repair > 0)
                candidate = self._first_that_holds(
                    self._rebuilder.rebuild(model, self._influence, _run(origin), move, self._work)
                )
            except SolveError:
                return
            if candidate is None:
                return
            candidate = self._sidestep(candidate, origin)
            if self._is_wreck(candidate) and not self._is_wreck(origin):
                self._learn_from(candidate, origin)
                move = replace(move, boldness=0.7 * move.boldness, reluctance=move.reluctance + 0.02)
                continue
            self._boldness = min(1.1 * self._boldness, 1.2)
            if not candidate.penalty or self._is_hopeless(candidate):
                return
            if not self.best.violations:
                self._wander(candidate, self._rank)  # a near miss that would be cheaper
            origin = candidate
            move = replace(
                move, stations=self._at_fault(origin), reluctance=0.02 * 3**repair, optimism_m=0.0, caution=repair + 1
            )

    def _sidestep(self, candidate: Outcome, origin: Outcome) -> Outcome:
        """No surrogate foresees that EPANET fails to balance. The steps up to there go back to what it coped with."""
        here, safe, length = candidate, _run(origin), 1
        for _ in range(_SIDESTEPS if safe.balanced.all() and not self._is_hopeless(candidate) else 0):
            if _run(here).balanced.all() or self._work.out_of_time:
                break
            step, on = int(_run(here).balanced.argmin()), _run(here).commands.on.copy()
            stretch = slice(max(step + 1 - length, 0), step + 1)
            on[stretch] = safe.commands.on[stretch]
            here = self._consider(on)
            length = 1 if _run(here).balanced[step] else 2 * length
        return here if _run(here).balanced.all() else candidate

    def _wander(self, here: Outcome, key: Callable[[Outcome], tuple[float, ...]]) -> Outcome:
        """Where replays are cheap, small changes are tried directly: they find what is too fine for the surrogate."""
        if 1.5 * self.problem.grid.steps * self._solve_effort + _OUTCOME_EFFORT > _CHEAP_REPLAY:
            return here
        for _ in range(self._width // 40):
            on = nudged(_run(here).commands.on, self.stations, self._random)
            if not (
                on.tobytes() in self._seen or self._work.out_of_time or breaks_rules(self.problem, self.stakes, on)
            ):
                here = min(here, self._consider(on), key=key)
        return here

    def _consider(self, on: np.ndarray) -> Outcome:
        candidate = self._replay(on)
        if self._rank(candidate) < self._rank(self.best):
            self.best = candidate
            self._record()
        return candidate

    def _first_that_holds(self, schedules: list[np.ndarray]) -> Outcome | None:
        """Replays schedules that end ever fuller until one needs no more. Returns the nearest miss if none will do."""
        nearest = None
        for on in schedules:
            if on.tobytes() in self._seen or self._work.out_of_time:
                continue
            candidate = self._consider(on)
            if nearest and (self._is_hopeless(candidate) or candidate.merit > nearest.merit):
                break
            nearest = candidate
            ends_short = (self.problem.end_levels - _run(candidate).levels[-1]).max(initial=0)
            if not END_LEVEL_SLACK_M < ends_short < 0.15 or self._is_wreck(candidate) or self._is_hopeless(candidate):
                break
        return nearest

    def _at_fault(self, outcome: Outcome) -> list[int]:
        """The stations that could mend what this outcome breaks."""
        run, outputs, influence = _run(outcome), self._outputs, self._influence
        is_low = (run.lowest_levels < outputs.lowest).any(axis=0) | (
            run.levels[-1] < self.problem.end_levels - END_LEVEL_SLACK_M
        )
        is_short = (outputs.of_run(run)[:, outputs.room] < -0.01).any(axis=0)
        blamed = influence.fills[:, is_low].any(axis=1) | influence.presses[:, is_short].any(axis=1)
        if self._random.random() < 0.3:
            blamed |= influence.drains[:, is_low].any(axis=1)
        places, actuators = {each.where for each in outcome.violations}, self.problem.site.actuators
        blamed |= [any(f"pump/{actuators[column].id}" in places for column in each.columns) for each in self.stations]
        return np.flatnonzero(blamed).tolist() or list(range(len(self.stations)))

    def _wrecked_steps(self, outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
        """Where a tank is empty or EPANET does not balance, by step; and where a zone is cut off, by step and zone."""
        run, outputs = _run(outcome), self._outputs
        is_empty = (run.lowest_levels < outputs.bottom + 1e-4).any(axis=1)
        return is_empty | ~run.balanced, outputs.of_run(run)[:, outputs.room] <= -DEEPEST_PRESSURE_M / 2

    def _is_wreck(self, outcome: Outcome) -> bool:
        """Whether it is too far gone for the surrogate to be anchored to it."""
        return bool(outcome.penalty) and any(each.any() for each in self._wrecked_steps(outcome))

    def _learn_from(self, wreck: Outcome, origin: Outcome) -> None:
        """Only the first thing to go wrong is a cause."""
        run, (is_lost, is_cut_off) = _run(wreck), self._wrecked_steps(wreck)
        step = int((is_lost | is_cut_off.any(axis=1)).argmax())
        if step and not run.balanced[step]:
            self._rebuilder.trouble.note(run.commands.on[step - 1], run.commands.on[step], balanced=False, weight=10)
        elif is_lost[step]:
            self._boldness = max(0.7 * self._boldness, 0.15)
        # Two stations can each spare their pumps, but not both. The surrogate cannot see that, so it is remembered.
        is_cut_off &= np.cumsum(is_lost)[:, None] == 0
        for station, members in enumerate(self.stations):
            tried, safe = (members.modes_of(_run(each).commands.on) for each in (wreck, origin))
            steps = np.flatnonzero((is_cut_off @ self._influence.presses[station]) & (tried != safe))
            self._rebuilder.shunned[station][steps, tried[steps]] += 1

    def _is_hopeless(self, candidate: Outcome) -> bool:
        return not self.best.penalty and candidate.objective > self.best.objective

    def _replay(self, on: np.ndarray) -> Outcome:
        self._seen.add(on.tobytes())
        return Outcome(self.problem, self.stakes, self.simulator.run(replace(self._first, on=on)), None)

    def _record(self) -> None:
        self._work.progress.append(
            Iteration("switching", self.best.cost["total"], self.best.penalty, {"effort": self.effort})
        )

    def _value(self, outcome: Outcome) -> float:
        changes = ((_run(outcome).commands.on != self._first.on) @ self._rebuilder.step_cost).sum()
        return float(outcome.merit + LOYALTY * changes * self._is_warm)

    def _promise(self, outcome: Outcome) -> tuple[bool, float]:
        """As if the water that it ends with could be bought or sold, since a rebuild may put that right."""
        spare_m = _run(outcome).levels[-1] - self.problem.end_levels
        is_lost = any(each.limit != "end_level_m" for each in outcome.violations)
        return is_lost, outcome.objective - self._rebuilder.end_value @ (spare_m - 0.3 * spare_m**2)

    def _rank(self, outcome: Outcome) -> tuple[bool, bool, bool, float]:
        harms_a_pump = any(each.where.startswith("pump/") for each in outcome.violations)
        return harms_a_pump, self._is_wreck(outcome), bool(outcome.violations), self._value(outcome)


def _run(outcome: Outcome) -> WaterRun:
    assert outcome.water
    return outcome.water
