"""A fresh plan, else the last valid one if it is still safe, else none. No failure gets past it."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import NamedTuple

from controller.loop.fallback import Checker, UnsafeError, ValidPlan
from controller.loop.local_control import beats_local_control
from controller.loop.schedule import Schedule
from controller.loop.service.worker import HungError
from controller.loop.snapshot import Snapshot
from controller.site import Site
from controller.site.errors import InputError, SolveError
from controller.solve import Plan, Problem, RestrictionPoint

log = logging.getLogger(__name__)

TIME_LIMIT_SECONDS_PER_MINUTE = 30.0  # by default half of a step, so that a plan is sent within its own step

Solver = Callable[[Problem, RestrictionPoint | None, str, float], Plan]


class Solvers(NamedTuple):
    method: str
    solver: Solver  # optimises a plan
    checker: Checker  # simulates given setpoints


@dataclass(frozen=True)
class Attempt:
    """A plan with its schedule, or an error. With an error, a schedule is the fallback."""

    plan: Plan | None = None
    schedule: Schedule | None = None
    error: str | None = None
    warm_from: str | None = None  # the cycle whose restriction point the plan began from
    seconds: float = 0.0
    unsafe: bool = False  # whether the setpoints that the devices hold should no longer be followed

    @property
    def warm_started(self) -> bool:
        return self.warm_from is not None


def time_limit(site: Site) -> float:
    return site.config.daemon.time_limit_seconds or TIME_LIMIT_SECONDS_PER_MINUTE * site.config.horizon.step_minutes


class Planner:
    """Solves each cycle's problem, warm-started from the last plan shifted to the new horizon."""

    def __init__(self, site: Site, solvers: Solvers, last: ValidPlan | None) -> None:
        self._site, self._solvers, self._last = site, solvers, last
        self._hung = False
        self._time_limit = time_limit(site)

    @property
    def last_problem(self) -> Problem | None:
        return self._last.schedule.problem if self._last else None

    def plan(self, cycle: str, snapshot: Snapshot) -> Attempt:
        """Warm if it can be, and cold if that fails: a point that no longer fits must not fail every cycle."""
        began, error = perf_counter(), ""
        for start in (self._last, None) if self._last and not self._hung else (None,):
            try:
                problem = snapshot.problem(self._site)
                point = start.point if start else None
                plan = self._solvers.solver(problem, point, self._solvers.method, self._time_limit)
                schedule = Schedule(problem, plan.to_dict())
            except Exception as failure:
                expected = isinstance(failure, InputError | SolveError)
                error = str(failure) if expected else f"{type(failure).__name__}: {failure}"
                log.warning("The %s solve failed: %s", "warm" if start else "cold", error, exc_info=not expected)
                self._hung = isinstance(failure, HungError)
                if self._hung:
                    break  # the cold attempt is the next cycle's
            else:
                self._last, self._hung = ValidPlan(cycle, schedule, plan.restriction_point), False
                return Attempt(plan, schedule, None, start.cycle if start else None, perf_counter() - began)
        return Attempt(error=error, seconds=perf_counter() - began)

    def beats_local_control(self, snapshot: Snapshot) -> bool:
        """Whether the last plan serves more from there than the own controls would."""
        return self._last is not None and beats_local_control(self._site, snapshot, self._last.point)

    def fall_back(self, failed: Attempt, snapshot: Snapshot) -> Attempt:
        if not self._last or self._last.schedule.grid.step_at(snapshot.grid.start) is None:
            return failed
        try:
            return replace(failed, schedule=self._last.checked(snapshot, self._solvers.checker))
        except UnsafeError as unsafe:
            return replace(failed, error=f"{failed.error}; {unsafe}", unsafe=True)
