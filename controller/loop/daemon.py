"""Runs a controller on the wall clock until the process is told to stop."""

import logging
import signal
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from queue import Empty, SimpleQueue

from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.interval import IntervalTrigger

from controller.loop.controller import Controller
from controller.loop.peer.negotiator import Negotiator
from controller.loop.planner import Solver
from controller.site import Site
from controller.site.timegrid import step_boundary
from controller.solve import Plan, Problem, RestrictionPoint, solve
from storage.store import Store
from telemetry.bus import Bus

log = logging.getLogger(__name__)

POLL_SECONDS = 0.2  # also what gathers readings into batches


def run_daemon(
    site: Site,
    bus: Bus,
    store: Store,
    method: str | None = None,
    solver: Solver = solve,
    peer: Negotiator | None = None,
) -> None:
    """Returns after SIGTERM or SIGINT. Call it on the main thread, where Python delivers signals."""
    stop = _Stop(solver)
    boundaries: SimpleQueue[None] = SimpleQueue()
    with stop.on_signals():
        controller = Controller(site, bus, store, _now, method, stop.solve, peer)
        scheduler = _schedule_boundaries(site, boundaries)
        log.info("Running %s; the first plan follows when every tank has a level", site.name)
        # Closed on an error too: the bus will say goodbye, so no will would take the status offline.
        with closing(controller), suppress(_Interrupted):
            try:
                while not stop.requested:
                    _serve(controller, boundaries)
            finally:
                scheduler.shutdown()
    log.info("Stopped")


def _now() -> datetime:
    return datetime.now(UTC)


def _serve(controller: Controller, boundaries: SimpleQueue[None]) -> None:
    try:
        boundaries.get(timeout=POLL_SECONDS)
    except Empty:
        action = controller.poll
    else:
        action = controller.begin_step
    action()


def _schedule_boundaries(site: Site, boundaries: SimpleQueue[None]) -> BackgroundScheduler:
    """The job only rings: cycles run on the main thread, so none overlaps another or holds up the scheduler."""
    minutes = site.config.horizon.step_minutes
    trigger = IntervalTrigger(minutes=minutes, start_date=step_boundary(_now(), minutes, site.zone), timezone=UTC)
    scheduler = BackgroundScheduler(timezone=UTC)
    scheduler.add_job(boundaries.put, trigger, args=[None], coalesce=True, misfire_grace_time=None)
    scheduler.start()
    return scheduler


class _Interrupted(BaseException):
    """Not an Exception, which the cycle would take for a failed solve."""


class _Stop:
    """A signal abandons a solve at once. Anything else, such as sending a step's setpoints, is finished first."""

    def __init__(self, solver: Solver) -> None:
        self.requested = False
        self._solver = solver
        self._solving = False

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        before = {number: signal.signal(number, self._request) for number in (signal.SIGTERM, signal.SIGINT)}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def solve(self, problem: Problem, start_from: RestrictionPoint | None, method: str, time_limit: float) -> Plan:
        self._solving = True
        try:
            if self.requested:
                raise _Interrupted
            return self._solver(problem, start_from, method, time_limit)
        finally:
            self._solving = False

    def _request(self, _number: int, _frame: object) -> None:
        self.requested = True
        if self._solving:
            raise _Interrupted
