"""The schedules that a search has simulated, and the best of them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.solve.candidate import Candidate
from controller.solve.model.setpoints import Commands
from controller.solve.scheduling import tuning
from controller.solve.scheduling.diagnosis import is_hydraulic_failure, run_of
from controller.solve.scheduling.surrogate.step_outputs import StepOutputs
from controller.solve.simulate.water import Alternatives, WaterSimulator


class Incumbent:
    """`change_cost` is, by actuator, what each step that differs from `first` counts against a schedule.

    Moves begin from `origin`. That is the best, or the latest valid schedule within a `tolerance` of it, as a share of
    its objective: record-to-record travel (Dueck 1993), which leads out of a local optimum.
    """

    def __init__(
        self,
        outputs: StepOutputs,
        simulator: WaterSimulator,
        first: Commands,
        change_cost: np.ndarray,
        on_better: Callable[[], None],
    ) -> None:
        self._outputs, self._simulator, self._first = outputs, simulator, first
        self._change_cost, self._on_better = change_cost, on_better
        self._seen: set[bytes] = set()
        self.least_objective = np.inf  # of the schedules whose hydraulics hold, whatever limits they break
        self.tolerance = 0.0
        self.best = self.origin = self._simulate(first.on)

    def __len__(self) -> int:
        return len(self._seen)

    def __contains__(self, on: np.ndarray) -> bool:
        return on.tobytes() in self._seen

    def consider(self, on: np.ndarray, alternatives: Alternatives | None = None) -> Candidate:
        """A schedule that took some of its `alternatives` must run afresh before it can be the best."""
        candidate, is_exact = self._simulate(on, alternatives), False
        for _ in range(tuning.RERUNS):
            is_exact = np.array_equal(on, on := run_of(candidate).commands.on) or not alternatives
            if is_exact or self.rank(candidate) >= self.rank(self.best):
                break
            candidate = self._simulate(on, alternatives)
        if not is_exact:
            return candidate
        if self.rank(candidate) < self.rank(self.best):
            self.best = self.origin = candidate
            self._on_better()
        elif (
            self.tolerance and not candidate.violations and self.value(candidate) < self.value(self.best) + self._leeway
        ):
            self.origin = candidate
        return candidate

    def value(self, candidate: Candidate) -> float:
        return float(candidate.merit + ((run_of(candidate).commands.on != self._first.on) @ self._change_cost).sum())

    def rank(self, candidate: Candidate) -> tuple[bool, bool, bool, float]:
        """In a shortage, serving water comes before every limit but the rules on switching, which PLCs enforce."""
        is_failure = bool(candidate.unserved_m3) or is_hydraulic_failure(self._outputs, candidate)
        breaks_a_limit = bool(candidate.violations) and not candidate.unserved_m3
        return candidate.breaks_switching, is_failure, breaks_a_limit, self.value(candidate)

    def is_dominated(self, candidate: Candidate) -> bool:
        """Whether it would still be dearer than the best if it were mended for nothing."""
        return (
            not self.best.penalty
            and candidate.objective - self._avoidable(candidate) > self.best.objective + self._leeway
        )

    def needs_mending(self, candidate: Candidate) -> bool:
        return bool(candidate.penalty or self._avoidable(candidate)) and not self.is_dominated(candidate)

    @property
    def _leeway(self) -> float:
        return self.tolerance * abs(self.best.objective)

    def _avoidable(self, candidate: Candidate) -> float:
        """What it pays for its margins beyond what the best does."""
        return max(candidate.margin_cost - self.best.margin_cost, 0.0)

    def _simulate(self, on: np.ndarray, alternatives: Alternatives | None = None) -> Candidate:
        self._seen.add(on.tobytes())
        run = self._simulator.run(replace(self._first, on=on), alternatives=alternatives)
        candidate = Candidate(self._outputs.problem, self._outputs.penalties, run, None)
        if candidate.objective < self.least_objective and not is_hydraulic_failure(self._outputs, candidate):
            self.least_objective = candidate.objective
        return candidate
