"""The controller of one site. It has no thread and no timer: whoever owns the clock calls it."""

import logging
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta

from controller.loop.alarms import Alarm, Alarms
from controller.loop.cycle import Cycle, Trigger
from controller.loop.dispatch import Dispatch, grace
from controller.loop.draws import Draws
from controller.loop.estimate import Estimator
from controller.loop.foresight import Foresight
from controller.loop.intake import Intake, Rejections
from controller.loop.journal import Journal
from controller.loop.leadership import Leadership
from controller.loop.memory import Carried, recall
from controller.loop.peer.negotiator import Negotiator
from controller.loop.planner import Attempt, Planner, Solver
from controller.loop.publisher import Publisher
from controller.loop.scada import ScadaBus
from controller.loop.snapshot import Snapshot, end_targets
from controller.loop.switching import Switching
from controller.site import Site
from controller.site.timegrid import TimeGrid, step_boundary
from controller.solve import Plan, solve
from controller.solve.problem import State
from storage.history import History
from storage.records import JOINT, EpochRecord, SiteRecord, new_cycle_id
from storage.store import Store
from telemetry.bus import Bus, Message
from telemetry.messages import PumpSetpoint, Setpoint, Status
from telemetry.topics import FORECAST, SETPOINT, TELEMETRY, Topics

log = logging.getLogger(__name__)

Clock = Callable[[], datetime]

ON_TIME = timedelta(seconds=5)  # a boundary's cycle that begins within this plans the whole step
OUTAGE = timedelta(seconds=10)  # a shorter loss of the broker raises no alarm


class Controller:
    """Call `poll` often, `begin_step` at each step boundary, and `close` at the end.

    Making one reads the site's history, and raises StorageError if it cannot. After that nothing raises.
    With a `peer` it runs one operator's side, and `solver` must call that one's `solve`.
    """

    def __init__(
        self,
        site: Site,
        bus: Bus,
        store: Store,
        clock: Clock,
        method: str | None = None,
        solver: Solver = solve,
        peer: Negotiator | None = None,
    ) -> None:
        history, now = History(store, site.name), clock()
        self._peer, self._topics = peer, Topics(site.name, peer.line.role if peer else None)
        self._role = role = self._topics.role or JOINT
        memory = recall(site, role, history)
        step = timedelta(minutes=site.config.horizon.step_minutes)
        self._rejections = Rejections()
        bus = ScadaBus(bus, site, clock, self._rejections.add)
        self._site, self._bus, self._clock = site, bus, clock
        self._publisher = Publisher(bus, self._topics)
        self._journal = Journal(store)
        self._alarms = Alarms(site.name, role, self._journal, (a for a in history.open_alarms() if a.role == role))
        self._switching = Switching(site, memory.carried.pumps)
        self._draws = Draws(memory.carried.draws)
        self._foresight = Foresight(site, history, self._journal, self._alarms, memory.carried.errors, now)
        observers = self._switching.observe, self._foresight.observe
        self._intake = Intake(site, self._journal, observers, history.forecasts_reaching(now - timedelta(days=1)))
        self._estimator = Estimator(site, memory.carried.measured_at)
        self._planner = Planner(site, solver, method or site.config.daemon.method, memory.restriction_point)
        self._leadership = Leadership(history.last_epoch(role), patience=step + grace(site))
        self._schedule = memory.schedule
        self._last_cycle: Cycle | None = None
        self._waiting = True  # for the levels, to plan without waiting for a boundary
        self._connections, self._connected_at = bus.connections, now

        self._journal.add(SiteRecord(site.name, site.config.timezone, site.config.currency))
        # In this order a predecessor's retained epoch arrives before the levels that start the first cycle.
        bus.subscribe(self._topics.status)
        for channel in (SETPOINT, FORECAST, TELEMETRY):
            for topic_filter in self._topics.inputs(channel):
                bus.subscribe(topic_filter)

    def poll(self) -> Cycle | None:
        """Take in what has arrived. Runs a cycle if one was waiting for the tanks' levels, and they are now known.

        So it does when a level or a voltage strays from the plan, or the other operator asks to plan this step again.
        """
        settled = self._bus.connected and self._bus.connections == self._connections
        self._receive()
        now = self._clock()
        called = self._peer is not None and self._peer.line.is_called(self._boundary(now))
        ready = settled and all(self._intake.fresh(level, now) for level in self._estimator.levels)
        due = ready if self._waiting else called or self._foresight.has_strayed(self._intake.fresh, now)
        cycle = None
        if due and not self._leadership.superseded(now):
            cycle = self._run_cycle("start" if self._waiting else "peer" if called else "deviation", now)
        self._report()
        return cycle

    def begin_step(self) -> Cycle | None:
        """Run the present step's cycle, unless it has had one, control has not begun, or another daemon commands."""
        self._receive()
        now = self._clock()
        boundary = self._boundary(now)
        done = self._last_cycle is not None and self._boundary(self._last_cycle.start_time) == boundary
        cycle = None
        if not done and not self._leadership.superseded(now):
            cycle = self._run_cycle("boundary", boundary if now - boundary < ON_TIME else now)
        self._report()
        return cycle

    def close(self) -> None:
        """The setpoints stay until they expire, so that a restart disturbs no pump."""
        self._receive()
        now = self._clock()
        if not self._leadership.superseded(now):
            self._publisher.report(self._status(online=False), now)
        if lost := self._journal.close():
            log.error("%d records could not be written: %s", lost, self._journal.failure)

    def _boundary(self, time: datetime) -> datetime:
        return step_boundary(time, self._site.config.horizon.step_minutes, self._site.zone)

    def _receive(self) -> None:
        connections, messages, now = self._bus.connections, self._bus.receive(), self._clock()
        overwritten, self._connections = connections != self._connections, connections
        for message in messages:
            try:
                overwritten |= self._take(message, now)
            except ValueError as error:
                self._rejections.add(message.topic, str(error), now)
        if overwritten:
            self._publisher.restore(self._leadership.epoch, now)

    def _take(self, message: Message, now: datetime) -> bool:
        """Whether the message shows that a former leader, or its will, has written over what this one retained."""
        channel, signal = self._topics.split(message.topic)
        if channel in (TELEMETRY, FORECAST):
            take = self._intake.take_reading if channel == TELEMETRY else self._intake.take_forecast
            take(signal, message.payload, now)
            return False
        heard = Setpoint.decode(message.payload) if channel == SETPOINT else Status.decode(message.payload)
        if heard.epoch is not None:
            self._leadership.hear(heard.epoch, now)
        if isinstance(heard, Status):
            return not heard.online
        return heard.epoch < self._leadership.highest

    def _run_cycle(self, trigger: Trigger, start: datetime) -> Cycle | None:
        horizon = self._site.config.horizon
        grid = TimeGrid.at(start, horizon.step_minutes, horizon.steps, self._site.zone)
        snapshot = self._freeze(grid)
        if not snapshot and not self._last_cycle:
            return None  # control has not begun, so no cycle has failed
        cycle_id = new_cycle_id(grid.start)
        attempt, dispatch = Attempt(error="a tank's level is missing"), None
        if snapshot:
            attempt = self._planner.plan(snapshot)
            self._schedule = attempt.schedule or self._schedule
            self._receive()  # another daemon may have taken over meanwhile
            self._raise_plan_alarms(attempt.plan, attempt.error)
            dispatch = self._dispatch(cycle_id, grid.start, fallback=attempt.plan is None)
        if not dispatch and not attempt.error:
            attempt = replace(attempt, error="another daemon took over, or the plan ended, before it could be sent")
        cycle = Cycle(cycle_id, grid.start, trigger, self._planner.method, snapshot, attempt, dispatch)
        self._last_cycle, self._waiting = cycle, snapshot is None

        # Stored before it is sent, so that a crash cannot forget a start or an epoch.
        now = self._clock()
        pumps = self._switching.histories(now)
        carried = Carried(pumps, self._estimator.measured_at, self._draws.by_source, self._foresight.errors)
        self._journal.add(*cycle.records(self._site.name, self._role, carried))
        self._journal.flush(now)
        if dispatch:
            self._publisher.send(dispatch)
            self._foresight.follow(dispatch)
        log.info("%s", cycle)
        return cycle

    def _freeze(self, grid: TimeGrid) -> Snapshot | None:
        now = self._clock()
        fresh = self._intake.all_fresh(now)
        estimate = self._estimator.estimate(fresh, self._schedule, grid.start)
        self._alarms.set_each(Alarm.READING_STALE, estimate.stale, now)
        self._alarms.set_each(Alarm.LEVEL_MISSING, estimate.missing, now)
        if estimate.missing:
            return None
        ahead = self._foresight.expect(grid, self._intake.forecasts.series, fresh, now)
        pumps, drawn = self._switching.histories(grid.start), self._draws.volumes(grid.start)
        state = State(estimate.values, end_targets(self._site), pumps, drawn, ahead.margins, ahead.inflow_bias)
        return Snapshot(grid, state, ahead.forecasts, dict.fromkeys(estimate.stale, "last_plan") | ahead.filled)

    def _raise_plan_alarms(self, plan: Plan | None, error: str | None) -> None:
        now = self._clock()
        self._alarms.set(Alarm.SOLVE_FAILED, error, now)
        if self._peer:
            for code in (Alarm.PEER_SILENT, Alarm.CONSENSUS_MISSED):
                self._alarms.set(code, self._peer.alarms.get(code), now)
        if plan:
            worst_last = sorted(plan.violations, key=lambda violation: violation.amount)
            self._alarms.set_each(Alarm.LIMITS_BROKEN, {each.limit: str(each) for each in worst_last}, now)

    def _dispatch(self, cycle_id: str, start: datetime, fallback: bool) -> Dispatch | None:
        """The step that is current now, which after a long solve is not the first."""
        now, schedule = max(self._clock(), start), self._schedule
        step = schedule.grid.step_at(now) if schedule else None
        if not schedule or step is None or self._leadership.superseded(now):
            return None
        epoch = self._leadership.epoch
        if epoch is None:
            epoch = self._leadership.claim()
            self._journal.add(EpochRecord(self._site.name, self._role, epoch, now))
        valid_from, caps = max(schedule.grid.time(step), start), self._foresight.pv_caps(schedule, step)
        dispatch = Dispatch(cycle_id, epoch, schedule, step, valid_from, fallback, caps)
        for (_, name), setpoint in dispatch.setpoints().items():
            if isinstance(setpoint, PumpSetpoint):
                self._switching.command(name, setpoint, now)
        self._draws.add(dispatch)
        return dispatch

    def _report(self) -> None:
        now = self._clock()
        if self._bus.connected:
            self._connected_at = now
        superseded, cut_off = self._leadership.superseded(now), now - self._connected_at > OUTAGE
        self._waiting |= superseded
        rival = f"a daemon with epoch {self._leadership.highest} commands the site; this one stands by"
        self._alarms.set(Alarm.SUPERSEDED, rival if superseded else None, now)
        self._alarms.set(Alarm.BROKER_DISCONNECTED, "the broker cannot be reached" if cut_off else None, now)
        self._journal.flush(now)
        self._alarms.set(Alarm.DATABASE_FAILED, self._journal.failure, now)
        if not superseded:
            self._publisher.report(self._status(online=True), now)

    def _status(self, online: bool) -> Status:
        last = self._last_cycle
        return Status(
            online=online,
            epoch=self._leadership.epoch,
            cycle=last.id if last else None,
            cycle_status=last.status if last else None,
            alarms=self._alarms.codes,
            rejected_messages=self._rejections.count,
        )
