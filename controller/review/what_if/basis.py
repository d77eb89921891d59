"""The state and the forecasts from which a what-if plan starts."""

import math
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from controller.loop.operator.orders import Orders
from controller.loop.operator.restrictions import with_orders, without_orders
from controller.loop.planner import time_limit
from controller.loop.snapshot import Snapshot, end_targets
from controller.site import Site
from controller.site.timegrid import TimeGrid, step_boundary
from controller.solve import Problem, RestrictionPoint, solve
from controller.solve.candidate import Candidate, better
from controller.solve.model.problem import State
from controller.solve.model.starts import is_switched
from controller.solve.simulate.setpoints import simulate_setpoints
from storage.queries.history import History
from storage.records import JOINT
from telemetry import signals

LONGEST_SOLVE_SECONDS = 120.0  # someone is waiting
_MORE_PASSES = 2
_WORTH_A_PASS = 0.005  # of the plan's cost
_RECOVERY = 0.5  # of the horizon: so long after the window, a plan has to refill the tanks, at a cheap hour
_LEAD = 0.5  # of the horizon: so long before the window, a plan from the site's files begins


@dataclass(frozen=True)
class LastCycle:
    """The daemon's latest plan."""

    snapshot: Snapshot
    point: RestrictionPoint
    method: str

    @classmethod
    def of(cls, history: History, role: str | None = None) -> "LastCycle | None":
        """With no `role`, the daemon in command comes before a shadow."""
        for each in [role] if role else [JOINT, "water", "power", None]:
            details = history.last_details(each, with_plan=True)
            if details and details.inputs and details.restriction_point and (cycle := history.cycle(details.cycle_id)):
                method = cycle.method if cycle.role.startswith(JOINT) else "reduced"
                point = RestrictionPoint.from_dict(details.restriction_point)
                return cls(Snapshot.from_json(details.inputs), point, method)
        return None


@dataclass(frozen=True)
class Basis:
    """`snapshot` holds no order. `last` is the cycle whose state it has, or None if that is the files' initial one."""

    site: Site
    snapshot: Snapshot
    last: LastCycle | None
    now: datetime
    repeats_a_day: bool  # in place of forecasts that end too soon

    @classmethod
    def around(
        cls, site: Site, last: LastCycle | None, orders: Orders, now: datetime, since: datetime, until: datetime | None
    ) -> "Basis":
        """For a window: the last cycle, if its horizon reaches the window's start. `orders` are those that it had.

        The horizon is drawn out, to at most twice the site's, so that it holds the window and the refilling after it.
        """
        minutes, steps = site.config.horizon.step_minutes, site.config.horizon.steps
        step = timedelta(minutes=minutes)
        if last and (
            last.snapshot.grid.step_minutes != minutes or not last.snapshot.state.readings.keys() >= _levels(site)
        ):
            last = None  # the site's files have changed
        is_live = last is not None and last.snapshot.grid.step_at(since) is not None
        if last and is_live:
            start, state = last.snapshot.grid.start, without_orders(site, last.snapshot.state, orders)
        else:
            start = step_boundary(since - _LEAD * steps * step, minutes, site.zone)
            start = max(start, step_boundary(now, minutes, site.zone)) if since >= now else start
            state = State(end_targets=end_targets(site))
        needed = math.ceil(((until or since) - step_boundary(start, minutes, site.zone)) / step + _RECOVERY * steps)
        grid = TimeGrid.at(start, minutes, min(max(steps, needed), 2 * steps), site.zone)
        snapshot = moved(site, replace(last.snapshot, state=state), grid) if last else _from_files(site, state, grid)
        repeats = grid != last.snapshot.grid if last else bool(snapshot.forecasts)
        return cls(site, snapshot, last if is_live else None, max(min(now, since), grid.start), repeats)

    @property
    def grid(self) -> TimeGrid:
        return self.snapshot.grid

    def problem(self, orders: Orders) -> Problem:
        state = with_orders(self.site, self.snapshot.state, orders.at(self.now), self.grid, to_send=False)
        return replace(self.snapshot, state=replace(state, search="thorough")).problem(self.site)

    def plan(self, orders: Orders, start_from: Candidate | None = None) -> Candidate:
        """Raises SolveError. With no `start_from`, the last plan will do if it was made for just this."""
        problem, last = self.problem(orders), self.last
        if last and not start_from and (last.snapshot.grid, last.snapshot.state) == (self.grid, problem.state):
            return simulate_setpoints(problem, last.point.values)
        run = self._solve(problem, self._point(start_from) if start_from else last.point if last else None)
        # A search over on/off schedules gains from starting again where it ended, as the daemon's does at each cycle.
        # One pass alone would overstate what an order costs.
        for _ in range(_MORE_PASSES if any(map(is_switched, self.site.actuators)) else 0):
            before, run = run, better(run, self._solve(problem, self._point(run)))
            if before.merit - run.merit <= _WORTH_A_PASS * abs(before.cost["total"]):
                break
        return run

    def _point(self, run: Candidate) -> RestrictionPoint:
        return RestrictionPoint(self.grid.edges, run.warm_start())

    def _solve(self, problem: Problem, point: RestrictionPoint | None) -> Candidate:
        method = self.last.method if self.last else self.site.config.daemon.method
        plan = solve(problem, point, method, min(time_limit(self.site), LONGEST_SOLVE_SECONDS))
        return simulate_setpoints(problem, plan.restriction_point.values)


def moved(site: Site, snapshot: Snapshot, grid: TimeGrid) -> Snapshot:
    """On other steps. Beyond its own, a forecast is what the series files say, or else that time of an earlier day."""
    if grid == snapshot.grid:
        return snapshot
    edges, state = snapshot.grid.edges, snapshot.state
    forecasts = RestrictionPoint(edges, snapshot.forecasts).shifted(grid)
    is_beyond = (grid.edges[:-1] >= edges[-1]) | (grid.edges[1:] <= edges[0])
    for signal in forecasts.keys() & site.series.keys():
        filed = site.series[signal].means(grid.edges, site.zone)
        forecasts[signal] = np.where(is_beyond & ~np.isnan(filed), filed, forecasts[signal])
    by_step = {name: np.array(each) for name, each in state.margins.items() if isinstance(each, tuple)}
    steps = np.minimum(np.searchsorted(edges, grid.edges[:-1], side="right") - 1, len(edges) - 2)
    margins = {**state.margins, **{name: tuple(values[steps].tolist()) for name, values in by_step.items()}}
    return replace(snapshot, grid=grid, state=replace(state, margins=margins), forecasts=forecasts)


def _from_files(site: Site, state: State, grid: TimeGrid) -> Snapshot:
    """A series that covers only some of the steps is repeated over the rest."""
    forecasts: dict[str, np.ndarray] = {}
    for signal, series in site.series.items():
        known = np.flatnonzero(~np.isnan(values := series.means(grid.edges, site.zone)))
        if 0 < len(known) < grid.steps:
            first, end = known[0], known[-1] + 1
            forecasts |= RestrictionPoint(grid.edges[first : end + 1], {signal: values[first:end]}).shifted(grid)
    return Snapshot(grid, state, forecasts, {})


def _levels(site: Site) -> set[str]:
    return {signals.tank_level(tank.id) for tank in site.tanks}
