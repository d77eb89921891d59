"""The fallback when a solve fails: the last valid plan, shifted in time, and simulated from the present state."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta

from controller.loop.io.dispatch import grace
from controller.loop.local_control import beats_local_control
from controller.loop.schedule import Schedule
from controller.loop.snapshot import Snapshot
from controller.site.errors import InputError, SolveError
from controller.solve import Plan, Problem, RestrictionPoint
from controller.solve.plan import Violation

log = logging.getLogger(__name__)

Checker = Callable[[Problem, RestrictionPoint], Plan]

LOOKAHEAD = timedelta(hours=2)  # trouble beyond this is for a later cycle to find
# The limits that supply depends on, and by how much more than the plan foresaw each may be broken.
_SLACK = {"min_level_m": 0.01, "min_pressure_m": 1.0, "unbalanced_solves": 0.0}
_AT_END = ("end_level_m", "end_kwh")  # which the lookahead does not reach
_ROUNDING = 0.01  # of a violation


class UnsafeError(SolveError):
    """The last plan no longer keeps up the supply, or cannot be shown to."""


@dataclass(frozen=True)
class ValidPlan:
    """The last plan that a solve made."""

    cycle: str
    schedule: Schedule
    point: RestrictionPoint

    def checked(self, snapshot: Snapshot, checker: Checker) -> Schedule:
        """Its setpoints on the snapshot's steps, with what they will do from there. Raises UnsafeError."""
        site = self.schedule.problem.site
        step = timedelta(minutes=snapshot.grid.step_minutes)
        try:
            near = snapshot.shortened(1 + math.ceil(max(LOOKAHEAD, grace(site)) / step))
            self._require_safe(checker(near.problem(site), self.point), snapshot, checker)
            problem = snapshot.problem(site)
            return Schedule(problem, checker(problem, self.point).to_dict())
        except UnsafeError:
            raise
        except Exception as failure:
            log.warning("Replaying the last plan failed", exc_info=not isinstance(failure, InputError | SolveError))
            raise UnsafeError(f"the last plan could not be replayed: {failure}") from None

    def _require_safe(self, simulated: Plan, snapshot: Snapshot, checker: Checker) -> None:
        unforeseen = self._unforeseen(simulated)
        for each, excess in unforeseen:
            if excess > _SLACK.get(each.limit, math.inf):
                if beats_local_control(self.schedule.problem.site, snapshot, self.point):
                    return
                raise UnsafeError(f"the last plan is no longer safe: {each}")
        if unforeseen:
            # A limit that the plan breaks even from its own state and forecasts has changed since it was made.
            problem = self.schedule.problem
            as_made = checker(replace(problem, state=replace(problem.state, bounds=snapshot.state.bounds)), self.point)
            changed = {(each.limit, each.where) for each, _ in self._unforeseen(as_made) if each.limit not in _AT_END}
            for each, _ in unforeseen:
                if (each.limit, each.where) in changed:
                    raise UnsafeError(f"a limit has changed since the last plan was made: {each}")

    def _unforeseen(self, simulated: Plan) -> list[tuple[Violation, float]]:
        """The violations that are worse than the plan's own, and by how much."""
        planned = {(each["limit"], each["where"]): each["amount"] for each in self.schedule.plan["violations"]}
        excesses = ((each, each.amount - planned.get((each.limit, each.where), 0.0)) for each in simulated.violations)
        return [(each, excess) for each, excess in excesses if excess > _ROUNDING * each.amount]
