"""Decides when a cycle runs, whether this daemon leads, and in which mode. The cycle itself is in mpc_cycle.py.

It has no thread and no timer: whoever owns the clock calls it.
"""

import logging
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta

from controller.loop.cycle_result import CycleResult, Trigger
from controller.loop.fallback import Checker
from controller.loop.io.broker_session import BrokerSession
from controller.loop.io.feeds import FeedPoller
from controller.loop.io.field_links import FieldOpener, no_fields
from controller.loop.io.intake import Intake
from controller.loop.io.journal import Journal
from controller.loop.mpc_cycle import MpcCycle, Services
from controller.loop.operator.alarms import Alarm, Alarms
from controller.loop.operator.alarms.shadows import close_abandoned
from controller.loop.operator.interface import Clock, OperatorInterface
from controller.loop.operator.orders import Orders
from controller.loop.operator.reporter import Reporter
from controller.loop.operator.view import Mode
from controller.loop.peer.interface import Peer
from controller.loop.planner import Solver, Solvers
from controller.loop.state.checkpoint import Checkpoint, refit, resume, stored_role
from controller.site import Site
from controller.site.timegrid import step_boundary
from controller.solve import check, solve
from storage.archive import Archive, DirectArchive
from storage.queries.history import History
from storage.records import SiteRecord
from storage.store import StorageError, Store
from telemetry.bus import Bus
from telemetry.messages import Reading
from telemetry.topics import Topics

log = logging.getLogger(__name__)

ON_TIME = timedelta(seconds=5)  # a boundary's cycle that begins within this plans the whole step
READ_BACK_PAUSE = timedelta(minutes=2)  # so that a flickering read-back cannot keep the solver busy


class Controller:
    """Call `poll` often, `begin_step` at each step boundary, and `close` at the end.

    Making one reads the site's history, and raises StorageError if it cannot. After that nothing raises.
    With a `peer` it runs one operator's side, and `solver` must call that one's `solve`.
    """

    def __init__(
        self,
        site: Site,
        bus: Bus,
        store: Store | Archive,
        clock: Clock,
        method: str | None = None,
        solver: Solver = solve,
        peer: Peer | None = None,
        *,
        checker: Checker = check,
        shadow: bool = False,
        operator_interface: OperatorInterface | None = None,
        open_fields: FieldOpener = no_fields,
    ) -> None:
        self.operator_interface = operator_interface or OperatorInterface(site, clock)
        self.refused_edit: str | None = None  # the text of an alarm, from whoever watches the site's files
        self._site, self._clock, self._peer, self._method = site, clock, peer, method
        self._is_edited = False  # since the last cycle
        self._archive = DirectArchive(store, site.name) if isinstance(store, Store) else store
        self._topics = Topics(site.name, peer.role if peer else None, shadow)
        self._role = stored_role(self._topics)
        self._solvers = Solvers(method or site.config.daemon.method, solver, checker)
        self._step = timedelta(minutes=site.config.horizon.step_minutes)
        self._journal = Journal(self._archive)
        self._alarms = Alarms(
            site, self._role, self._journal, self.operator_interface.alarms, self._archive.alarm_events
        )
        forecasts = self._archive.recall(lambda history: history.forecasts_reaching(clock() - timedelta(days=1)))
        self._intake = Intake(site, self._journal, self._observe, forecasts)
        self._session = BrokerSession(site, self._topics, bus, self._archive, self._intake, clock, open_fields)
        self._reporter = Reporter(site, self._session, self._journal, self._alarms, self.operator_interface)
        self._services = Services(
            role=self._role,
            clock=clock,
            orders=self._orders,
            receive=self._receive,
            intake=self._intake,
            session=self._session,
            journal=self._journal,
            alarms=self._alarms,
            reporter=self._reporter,
            peer=peer,
        )
        self._feeds = FeedPoller()
        self._mpc: MpcCycle | None = None  # None while another daemon leads
        self._journal.add(SiteRecord(site.name, site.config.timezone, site.config.currency))
        if self._session.leadership.leading:
            self._mpc = self._archive.recall(self._take_over)

    def poll(self) -> CycleResult | None:
        """Take in what has arrived, and run a cycle if anything calls for one before the next boundary."""
        settled = self._session.settled
        self._receive()
        now, cycle = self._clock(), None
        if self._mpc and (trigger := self._trigger(self._mpc, settled, now)):
            cycle = self._run_cycle(self._mpc, trigger, now)
        self._correct_inverters()
        self._report()
        return cycle

    def begin_step(self) -> CycleResult | None:
        """Run the present step's cycle, unless it has had one, control has not begun, or another daemon commands."""
        self._receive()
        now, cycle = self._clock(), None
        boundary, last = self._boundary(now), self._mpc.last if self._mpc else None
        # A clock that was set back a little repeats no cycle. One set back further must not stop control till then.
        done = last is not None and boundary <= self._boundary(last.start_time) <= boundary + self._step
        if self._mpc and not done:
            cycle = self._run_cycle(self._mpc, "boundary", boundary if now - boundary < ON_TIME else now)
        self._report()
        return cycle

    def poll_feeds(self) -> None:
        """Fetches each feed that is due, in the background. A soak or a back-test never calls it."""
        self._feeds.poll(self._site, self._alarms, self._clock())

    def attend(self) -> None:
        """All but running a cycle. A solver that waits for another process calls it meanwhile."""
        self._receive()
        if self._mpc and self._mode == "commanding":
            self._mpc.guard_supply()
        self._correct_inverters()
        self._report()

    def change_site(self, site: Site) -> None:
        """Between cycles, to one of the same name. The next poll plans again. Raises StorageError, with no change."""
        before = self._site
        self._receive()
        solvers = self._solvers._replace(method=self._method or site.config.daemon.method)
        intake = Intake(site, self._journal, self._observe, ())
        intake.inherit(self._intake)
        services = replace(self._services, intake=intake)
        if earlier := self._mpc:
            mpc = self._archive.recall(lambda history: self._successor(earlier, site, solvers, services, history))
            if not _keeps_the_commands(before, site):
                earlier.withdraw()
                self._report()
            mpc.succeed(earlier)
            self._mpc = mpc
        self._site, self._solvers, self._intake, self._services = site, solvers, intake, services
        self._step, self._is_edited = timedelta(minutes=site.config.horizon.step_minutes), True
        for part in (self.operator_interface, self._alarms, self._reporter):
            part.change_site(site)
        self._session.change_site(site, intake)
        self._journal.add(SiteRecord(site.name, site.config.timezone, site.config.currency))

    def close(self) -> None:
        """The setpoints stay until they expire, so that a restart disturbs no pump."""
        self._receive()
        self._alarms.close(self._clock(), clear_all=self._topics.shadow)  # no later daemon takes up a shadow's
        self._session.close()
        self._reporter.sign_off(self._mode, self._clock())
        if lost := self._journal.close():
            log.error("%d records could not be written: %s", lost, self._journal.failure)

    @property
    def stands_by(self) -> bool:
        return self._mpc is None

    @property
    def _mode(self) -> Mode:
        if not self._mpc:
            return "standby"
        return "shadow" if self._topics.shadow else "paused" if self._orders().paused else "commanding"

    def _orders(self) -> Orders:
        return self.operator_interface.orders(self._clock())

    def _boundary(self, time: datetime) -> datetime:
        return step_boundary(time, self._site.config.horizon.step_minutes, self._site.zone)

    def _observe(self, signal: str, reading: Reading) -> None:
        if self._mpc:
            self._mpc.observe(signal, reading)

    def _take_over(self, history: History) -> MpcCycle:
        """Resumes from what the last daemon in command stored."""
        site, now = self._site, self._clock()
        resumed = resume(site, self._topics, history)
        self._session.leadership.hear(history.last_epoch(self._role), now)
        mpc = MpcCycle(site, self._solvers, self._services, resumed, history, now)
        self._alarms.adopt(history, now)
        for alarm in close_abandoned(history, f"{self._role}-shadow", self._step, now):
            self._journal.add(alarm)
        for signal, reading in self._intake.all_fresh(now).items():
            mpc.observe(signal, reading)
        return mpc

    def _successor(
        self, earlier: MpcCycle, site: Site, solvers: Solvers, services: Services, history: History
    ) -> MpcCycle:
        """As after a restart, but from memory where that is newer than the history."""
        now, resumed, last = self._clock(), resume(site, self._topics, history), earlier.last_planned
        resumed = replace(resumed, checkpoint=Checkpoint.from_json(earlier.checkpoint(now).to_json()))
        if last and last.snapshot and last.attempt.plan:
            resumed = replace(resumed, last_plan=refit(site, last.id, last.snapshot, last.attempt.plan))
        return MpcCycle(site, solvers, services, resumed, history, now)

    def _receive(self) -> None:
        """Takes in messages and orders, and follows any change of leader or mode."""
        if self._mpc and not self._session.settled:
            self._mpc.discrepancies.restart_response_time(self._clock())
            self._mpc.devices.restart_response_time(self._clock())
        self._session.receive()
        if submitted := self.operator_interface.exchange(self._archive.actions()):
            self._journal.add(*submitted)
        leading = self._session.leadership.leading
        if leading and not self._mpc:
            with suppress(StorageError):  # the next poll tries again
                self._mpc = self._archive.recall(self._take_over)
        elif self._mpc and not leading:
            self._mpc = None
            self._alarms.hand_over(self._clock())
        if self._mpc:
            self._mpc.monitor(self._clock())
        if self._mpc and self._mode == "paused":
            self._mpc.withdraw()

    def _trigger(self, mpc: MpcCycle, settled: bool, now: datetime) -> Trigger | None:
        """Why a cycle cannot wait for the next boundary, if it cannot."""
        called = self._peer is not None and self._peer.is_called(self._boundary(now))
        last = mpc.last
        lacked_levels = not last or not last.snapshot
        if lacked_levels and settled and mpc.has_levels(now):
            return "start"
        if last and self._is_edited:
            return "site"
        if last and mpc.orders_changed():
            return "operator"
        if lacked_levels or not last:
            return None
        is_rested = last.trigger != "read_back" or abs(now - last.start_time) >= READ_BACK_PAUSE
        if is_rested and mpc.discrepancies_changed(now):
            return "read_back"
        if mpc.inputs_revised(now):
            return "forecast"
        return "peer" if called else "deviation" if mpc.has_deviated(now) else None

    def _correct_inverters(self) -> None:
        if self._mpc and self._mode == "commanding":
            self._mpc.correct_inverters()

    def _run_cycle(self, mpc: MpcCycle, trigger: Trigger, start: datetime) -> CycleResult | None:
        self._is_edited = False
        # A cycle that loses the lead in mid-solve stays a standby's, even if the lead comes back before it ends.
        return mpc.run(trigger, start, lambda: self._mode if mpc is self._mpc else "standby")

    def _report(self) -> None:
        now, mpc = self._clock(), self._mpc
        if mpc and mpc.sent and (self._mode == "commanding" or mpc.sent.withdrawn_at):
            self._session.command_fields(mpc.sent, now)
        self._alarms.set(Alarm.SITE_INVALID, self.refused_edit, now)
        self._alarms.set_each(Alarm.PUMP_NOT_FOLLOWING, mpc.discrepancies.faults() if mpc else {}, now)
        self._alarms.set_each(Alarm.DEVICE_NOT_FOLLOWING, mpc.devices.texts() if mpc else {}, now)
        self._alarms.set_each(Alarm.VOLTAGE_READING_IGNORED, mpc.feeder.ignored_readings() if mpc else {}, now)
        if mpc and self._session.settled:
            self._reporter.watch_plant(mpc.believed_readings(now), mpc.sent, now)
        self._reporter.report(self._mode, mpc.sent if mpc else None, now)


def _keeps_the_commands(before: Site, after: Site) -> bool:
    """Whether the next plan will replace every setpoint in force. If not, one would hold on unseen until it expired."""

    def devices(site: Site) -> set[tuple[str, str]]:
        return {("link", each.id) for each in site.actuators} | {(der.kind, name) for name, der in site.ders}

    mapped = after.config.scada.setpoints
    is_mapped_alike = all(mapped.get(signal) == point for signal, point in before.config.scada.setpoints.items())
    return devices(before) <= devices(after) and is_mapped_alike
