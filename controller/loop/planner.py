"""Solves a snapshot, and turns any failure into an answer."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

from controller.loop.schedule import Schedule
from controller.loop.snapshot import Snapshot
from controller.site import Site
from controller.site.errors import InputError, SolveError
from controller.solve import Plan, Problem, RestrictionPoint

log = logging.getLogger(__name__)

Solver = Callable[[Problem, RestrictionPoint | None, str, float], Plan]


@dataclass(frozen=True)
class Attempt:
    """Either a plan with its schedule, or an error."""

    plan: Plan | None = None
    schedule: Schedule | None = None
    error: str | None = None
    warm_started: bool = False
    seconds: float = 0.0


class Planner:
    def __init__(self, site: Site, solver: Solver, method: str, start_from: RestrictionPoint | None) -> None:
        self.method = method
        self._site = site
        self._solver = solver
        self._start_from = start_from
        self._time_limit = site.config.daemon.time_limit_seconds or 30.0 * site.config.horizon.step_minutes

    def plan(self, snapshot: Snapshot) -> Attempt:
        """Warm if it can be, and cold if that fails: a point that no longer fits must not fail every cycle."""
        began, error = perf_counter(), ""
        for start_from in (self._start_from, None) if self._start_from else (None,):
            try:
                problem = snapshot.problem(self._site)
                plan = self._solver(problem, start_from, self.method, self._time_limit)
                schedule = Schedule(problem, plan.to_dict())
            except Exception as failure:
                foreseen = isinstance(failure, InputError | SolveError)
                error = str(failure) if foreseen else f"{type(failure).__name__}: {failure}"
                log.warning("The %s solve failed: %s", "warm" if start_from else "cold", error, exc_info=not foreseen)
            else:
                self._start_from = plan.restriction_point
                return Attempt(plan, schedule, warm_started=start_from is not None, seconds=perf_counter() - began)
        return Attempt(error=error, seconds=perf_counter() - began)
