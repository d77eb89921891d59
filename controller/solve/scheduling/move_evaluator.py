"""Carries out a move: reschedules on the surrogate, simulates, and repairs what the surrogate missed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.site.errors import SolveError
from controller.solve.candidate import Candidate
from controller.solve.context import SolveContext
from controller.solve.model.constraints import breaks_switching_limits
from controller.solve.model.constraints.levels import END_LEVEL_SLACK_M
from controller.solve.scheduling import tuning
from controller.solve.scheduling.diagnosis import at_fault, failed_steps, is_hydraulic_failure, run_of
from controller.solve.scheduling.incumbent import Incumbent
from controller.solve.scheduling.local_search import perturbed
from controller.solve.scheduling.rescheduling import Move, Rescheduler
from controller.solve.scheduling.surrogate.influence import Influence
from controller.solve.scheduling.surrogate.model import Surrogate
from controller.solve.scheduling.surrogate.step_outputs import StepOutputs


class MoveEvaluator:
    """A trust-region step: `trust_fraction` grows when simulation bears the surrogate out, and shrinks when not.

    Call `use` first. `trials` is the length of a local search. No repair is begun once the search `is_spent`.
    """

    def __init__(
        self,
        outputs: StepOutputs,
        rescheduler: Rescheduler,
        incumbent: Incumbent,
        trials: int,
        context: SolveContext,
        is_spent: Callable[[], bool],
    ) -> None:
        self.trust_fraction = tuning.FIRST_TRUST
        self._is_measured = False
        self._outputs, self._rescheduler, self._incumbent = outputs, rescheduler, incumbent
        self._trials, self._context, self._is_spent = trials, context, is_spent

    def use(self, model: Surrogate) -> None:
        self._model, self.influence, self._is_measured = model, Influence(model), True

    def make(self, move: Move, origin: Candidate, repairs: int = tuning.REPAIRS) -> None:
        incumbent, outputs = self._incumbent, self._outputs
        for repair in range(repairs + 1):
            if repair and self._is_spent():
                return
            try:
                model = self._model.anchored(run_of(origin), move.at_full_tanks or repair > 0)
                candidate = self._first_that_holds(
                    self._rescheduler.reschedule(model, self.influence, run_of(origin), move, self._context)
                )
            except SolveError:
                return
            if candidate is None:
                return
            if is_hydraulic_failure(outputs, candidate) and not is_hydraulic_failure(outputs, origin):
                candidate = self._put_back(self._learn_from(candidate, origin), candidate, origin)
            if is_hydraulic_failure(outputs, candidate) and not is_hydraulic_failure(outputs, origin):
                move = replace(
                    move,
                    trust_fraction=tuning.TRUST_SHRINKAGE * move.trust_fraction,
                    change_penalty=move.change_penalty + tuning.REPAIR_CHANGE_PENALTY,
                )
                continue
            self.trust_fraction = min(tuning.TRUST_GROWTH * self.trust_fraction, tuning.TRUST_RANGE[1])
            if not (repairs and incumbent.needs_mending(candidate)):
                return
            if not (candidate := self.retime(candidate)).penalty or incumbent.is_dominated(candidate):
                return
            if not incumbent.best.violations:
                self.local_search(candidate, incumbent.rank)  # a near miss that would be cheaper
            origin = candidate
            move = replace(
                move,
                stations=self.at_fault(origin),
                change_penalty=tuning.REPAIR_CHANGE_PENALTY * tuning.REPAIR_PENALTY_GROWTH**repair,
                optimism_m=0.0,
                cushion=repair + 1,
            )

    def gap(self) -> float | None:
        """An estimate of how much cheaper than the best schedule any other could be."""
        best = self._incumbent.best
        if not self._is_measured or best.violations or best.problem.concessions:
            return None
        try:
            return self._rescheduler.relaxation_gain(self._model.anchored(run_of(best)), run_of(best))
        except SolveError:
            return None

    def retime(self, origin: Candidate) -> Candidate:
        """Retimes, and mends what the simulation shows, with ever fewer changes. Returns the best that it came to."""
        incumbent, rescheduler, nearest = self._incumbent, self._rescheduler, origin
        penalty = rescheduler.random.choice(
            tuning.RETIMING_PENALTIES[-1:] if origin.penalty else tuning.RETIMING_PENALTIES
        )
        for repair in range(tuning.RETIMING_REPAIRS + 1):
            is_over = self._context.out_of_time or (repair and self._is_spent())
            if is_over or is_hydraulic_failure(self._outputs, origin):
                break
            run = run_of(origin)
            blamed = at_fault(self._outputs, self.influence, rescheduler.stations, origin, with_drains=False)
            on = rescheduler.retime(self._model.anchored(run), run, penalty, repair, blamed)
            if on in incumbent:
                break
            candidate = incumbent.consider(on, rescheduler.risk.postponements)
            nearest = min(nearest, candidate, key=incumbent.rank)
            if not self._is_misled(candidate, origin):
                origin = candidate
                if not incumbent.needs_mending(origin):
                    break
            elif incumbent.is_dominated(origin) or (origin is incumbent.best and not origin.penalty):
                break
            penalty = max(penalty, tuning.REPAIR_CHANGE_PENALTY) * tuning.REPAIR_PENALTY_GROWTH
        return nearest

    def _is_misled(self, candidate: Candidate, origin: Candidate) -> bool:
        """Whether a few small changes did so much harm that it is easier to begin again than to mend it."""
        harm = candidate.objective - origin.objective
        return is_hydraulic_failure(self._outputs, candidate) or harm > tuning.MOST_RETIMING_HARM * abs(
            origin.objective
        )

    def local_search(self, here: Candidate, key: Callable[[Candidate], tuple[float, ...]]) -> Candidate:
        """Tries small changes directly: they find what is too fine for the surrogate."""
        problem, rescheduler = self._outputs.problem, self._rescheduler
        for _ in range(self._trials):
            on = problem.site.interlocks.follow(
                perturbed(run_of(here).commands.on, rescheduler.stations, rescheduler.random)
            )
            if not (on in self._incumbent or self._context.out_of_time or breaks_switching_limits(problem, on)):
                here = min(here, self._incumbent.consider(on), key=key)
        return here

    def at_fault(self, candidate: Candidate) -> list[int]:
        with_drains = self._rescheduler.random.random() < tuning.DRAINS_CHANCE
        return at_fault(self._outputs, self.influence, self._rescheduler.stations, candidate, with_drains)

    def _first_that_holds(self, schedules: list[np.ndarray]) -> Candidate | None:
        """Simulates schedules that end ever fuller until one needs no more. Failing that, gives the nearest miss."""
        incumbent, nearest = self._incumbent, None
        for on in schedules:
            if on in incumbent or self._context.out_of_time:
                continue
            candidate = incumbent.consider(on, self._rescheduler.risk.postponements)
            if nearest and (incumbent.is_dominated(candidate) or candidate.merit > nearest.merit):
                break
            nearest = candidate
            ends_short = (self._outputs.end_levels - run_of(candidate).levels[-1]).max(initial=0)
            is_near_miss = END_LEVEL_SLACK_M < ends_short < tuning.NEAR_MISS_M and not is_hydraulic_failure(
                self._outputs, candidate
            )
            if not is_near_miss or incumbent.is_dominated(candidate):
                break
        return nearest

    def _learn_from(self, failure: Candidate, origin: Candidate) -> list[int]:
        """Only the first thing to go wrong is a cause. Returns the stations that cut a zone off."""
        run = run_of(failure)
        is_lost, is_cut_off = failed_steps(self._outputs, run)
        step = int((is_lost | is_cut_off.any(axis=1)).argmax())
        if is_lost[step] and run.balanced[step]:
            self.trust_fraction = max(tuning.TRUST_SHRINKAGE * self.trust_fraction, tuning.TRUST_RANGE[0])
        # Two stations can each spare their pumps, but not both. The surrogate cannot see that, so it is remembered.
        is_cut_off &= np.cumsum(is_lost)[:, None] == 0
        blamed = []
        for station, members in enumerate(self._rescheduler.stations):
            tried, safe = (members.modes_of(run_of(each).commands.on) for each in (failure, origin))
            steps = np.flatnonzero((is_cut_off @ self.influence.pressurises[station]) & (tried != safe))
            self._rescheduler.tabu_penalty[station][steps, tried[steps]] += 1
            blamed += [station] * bool(len(steps))
        return blamed

    def _put_back(self, stations: list[int], failure: Candidate, origin: Candidate) -> Candidate:
        """With these stations as they were, so that one small zone does not spoil a move of many."""
        on = run_of(failure).commands.on.copy()
        for columns in (self._rescheduler.stations[each].columns for each in stations):
            on[:, columns] = run_of(origin).commands.on[:, columns]
        if not stations or on in self._incumbent or self._context.out_of_time:
            return failure
        return self._incumbent.consider(on, self._rescheduler.risk.postponements)
