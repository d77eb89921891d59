"""One cycle of model predictive control (MPC), from the readings to the setpoints. Begin at `MpcCycle.run`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from controller.calibrate.wear import PumpWearEstimator
from controller.loop.backoff import ConstraintBackoff
from controller.loop.cycle_result import CycleResult, Trigger
from controller.loop.feeder.device_discrepancy import DeviceDiscrepancyMonitor
from controller.loop.feeder.supervisor import FeederSupervisor
from controller.loop.forecasting import Forecasting
from controller.loop.io.broker_session import BrokerSession
from controller.loop.io.dispatch import Dispatch
from controller.loop.io.intake import Intake
from controller.loop.io.journal import Journal
from controller.loop.local_control import as_under_local_control
from controller.loop.operator.alarms import Alarms
from controller.loop.operator.interface import Clock
from controller.loop.operator.orders import Orders
from controller.loop.operator.reporter import Reporter
from controller.loop.operator.restrictions import held_now, with_orders
from controller.loop.operator.view import Mode
from controller.loop.peer.interface import Peer
from controller.loop.planner import Attempt, Planner, Solvers
from controller.loop.snapshot import Snapshot, end_targets
from controller.loop.state.checkpoint import Checkpoint, ResumedState
from controller.loop.state.closures import ShutValves
from controller.loop.state.discrepancy import DiscrepancyMonitor
from controller.loop.state.estimate import Estimator
from controller.loop.state.metering import Metering
from controller.loop.state.pump_starts import PumpStartCounter
from controller.loop.state.rule_memory import last_values, with_levels
from controller.loop.state.source_totals import SourceTotaliser
from controller.loop.supply import SupplyMonitor
from controller.loop.triggers import DeviationTrigger, RevisionTrigger
from controller.site import Site
from controller.site.timegrid import TimeGrid
from controller.solve.model.problem import State
from storage.queries.history import History
from storage.records import EpochRecord, new_cycle_id
from telemetry import signals
from telemetry.messages import PumpSetpoint, Reading

WITHDRAWAL = timedelta(seconds=30)  # not at once: a device would ignore a setpoint that came already expired
FULL_SEARCH_MINUTES = 90  # a full search every half hour saved no more on C-Town


@dataclass(frozen=True)
class Services:
    """The cycle's inputs and outputs. They are the controller's, and outlast a change of leader."""

    role: str  # under which cycles are stored
    clock: Clock
    orders: Callable[[], Orders]  # the operator's, as they stand now
    receive: Callable[[], None]  # takes in what has arrived, which may change the orders and the mode
    intake: Intake
    session: BrokerSession
    journal: Journal
    alarms: Alarms
    reporter: Reporter
    peer: Peer | None


class MpcCycle:
    """Receding-horizon economic MPC: plan the whole horizon from the present state, send the first step, and repeat.

    See Rawlings, Mayne and Diehl, Model Predictive Control: Theory, Computation, and Design, chapter 1.
    It holds all that passes from one cycle to the next. A standby has none, and makes one as it takes over.
    """

    def __init__(
        self, site: Site, solvers: Solvers, services: Services, resumed: ResumedState, history: History, now: datetime
    ) -> None:
        stored, intake = resumed.checkpoint, services.intake
        self.last: CycleResult | None = None
        self.last_planned: CycleResult | None = None
        self.sent: Dispatch | None = None
        self.discrepancies, self.devices = DiscrepancyMonitor(site), DeviceDiscrepancyMonitor(site)
        self._site, self._method, self._io = site, solvers.method, services
        self._estimator = Estimator(site, intake, services.alarms, stored)
        self._shut_valves = ShutValves(site, intake.read_backs)
        self._pump_starts = PumpStartCounter(site, stored.pumps)
        self._source_totals = SourceTotaliser(site, stored.draws)
        self._past_levels = stored.past_levels
        self._metering = Metering(site, stored.metered)
        self._wear = PumpWearEstimator(site, stored.wear)
        self._forecasting = Forecasting(site, history, services.journal, services.alarms, now)
        self._backoff = ConstraintBackoff(site, stored.errors)
        self.feeder = FeederSupervisor(site, stored.errors)
        self._deviation = DeviationTrigger(site, self._backoff, self._estimator.fresh)
        self._revision = RevisionTrigger(site, intake)
        self._supply = SupplyMonitor(site)
        self._snapshot: Snapshot | None = None  # of the latest solve, which may not have ended
        self._planner = Planner(site, solvers, resumed.last_plan)
        self._prediction = resumed.last_plan.schedule if resumed.last_plan else None  # stands in for a silent sensor
        self._last_start = now  # of the last cycle that had a state to plan from
        self._planned_orders = Orders()
        self._planned_discrepancies: Mapping[str, tuple[float, datetime]] = {}

    def succeed(self, earlier: "MpcCycle") -> None:
        """After an edit of the site, it takes what no checkpoint holds."""
        self.last, self.last_planned, self.sent = earlier.last, earlier.last_planned, earlier.sent
        self._forecasting.succeed(earlier._forecasting)
        if (self._site.actuators, self._site.ders) == (earlier._site.actuators, earlier._site.ders):
            self.discrepancies, self.devices = earlier.discrepancies, earlier.devices

    def run(self, trigger: Trigger, start: datetime, mode_now: Callable[[], Mode]) -> CycleResult | None:
        """One cycle, for the horizon from `start`. The mode can change during a solve, so it is asked for afresh."""
        io, horizon = self._io, self._site.config.horizon
        grid, now = TimeGrid.at(start, horizon.step_minutes, horizon.steps, self._site.zone), io.clock()

        # 1. Measure, and 2. validate.
        peaks_kw = self._metering.settle(grid.start, self._planner.last_problem)
        readings = io.intake.all_fresh(now)
        self._supply.note_cycle(now)

        # 3. Estimate the state.
        estimate = self._estimator.estimate(readings, self._prediction, now)
        if estimate.missing and not self.last:
            return None  # control has not begun, so no cycle has failed
        cycle_id = new_cycle_id(grid.start)

        if estimate.missing:
            snapshot, attempt = None, Attempt(error="a tank's level is missing")
            self._note_restrictions(grid.start)
        else:
            # 4. Forecast demand, load, PV and price.
            measured = {signal: reading for signal, reading in readings.items() if signal not in estimate.estimated}
            forecasts = self._forecasting.forecast(grid, io.intake.forecasts.series, measured, now)

            # 5. Back off from the limits, and correct the model's bias, by the errors of earlier plans.
            self._backoff.learn(measured, self._last_start, grid.start)
            self.feeder.learn(grid, forecasts.values)
            priced = self._planner.last_problem
            self._wear.learn(measured, estimate.values, forecasts.values, priced.pump_price[0] if priced else None, now)
            self._last_start = grid.start
            self._past_levels = with_levels(self._site, self._past_levels, estimate.values, grid.start)
            is_routine = self._is_routine(trigger, grid)  # before the state, which takes note of the news
            state = State(
                readings=last_values(self._site, measured, self.sent, now) | estimate.values,
                past_levels=self._past_levels,
                end_targets=end_targets(self._site),
                pumps=self._pump_starts.histories(grid.start),
                drawn=self._source_totals.volumes(grid.start),
                peaks_kw=peaks_kw,
                voltage_bias=self.feeder.voltage_bias(),
                margins=self._backoff.margins(self._forecasting.total_demand(grid, forecasts), estimate)
                | self.feeder.margins(),
                pump_factors=self._wear.factors(),
                inflow_bias=self._backoff.tanks.inflow_bias(),
                closures=self._shut_valves.closures(grid.start),
                search="quick" if is_routine else "usual",
            )
            snapshot = Snapshot(grid, state, forecasts.values, estimate.estimated | forecasts.filled)
            self._revision.note_inputs()

            # 6. Solve, and 7. verify or fall back.
            snapshot, attempt = self._solve(cycle_id, snapshot, mode_now)
            self._estimator.expect(attempt.schedule)

        cycle = CycleResult(cycle_id, grid.start, trigger, self._method, snapshot, attempt, None, mode_now())
        cycle = self._choose_setpoints(cycle)

        # 8. Log, before anything is sent, so that a crash cannot forget a start or an epoch.
        self._log(cycle)

        # 9. Dispatch.
        self._dispatch(cycle)
        io.reporter.count(cycle, cycle.summary(self._site.name, io.role))
        return cycle

    # The steps, in order.

    def observe(self, signal: str, reading: Reading) -> None:
        """Measuring goes on between cycles: `Intake` passes on each reading that it finds valid."""
        self._estimator.observe(signal, reading)
        self._pump_starts.observe(signal, reading)
        self._forecasting.observe(signal, reading)
        self._backoff.observe(signal, reading)
        self.feeder.observe(signal, reading)
        self.devices.observe(signal, reading)
        self._metering.observe(signal, reading)
        self._source_totals.observe(signal, reading)
        self.discrepancies.observe(signal, reading)
        self._supply.observe(signal, reading)

    def monitor(self, now: datetime) -> None:
        """So does estimating, so that a lying instrument, a burst or a trip is noticed within minutes."""
        self._estimator.monitor(self._prediction, self._io.orders(), now)
        self.discrepancies.confirm(self._io.intake.read_backs, now)

    def _is_routine(self, trigger: Trigger, grid: TimeGrid) -> bool:
        """Whether a quick search will do. A full one follows news, prepares for an order, and recurs in any case."""
        is_due = grid.edges[1] // (60 * grid.step_minutes) % max(FULL_SEARCH_MINUTES // grid.step_minutes, 1) == 0
        has_news = self.orders_changed() or self.discrepancies_changed(grid.start) or self._supply.is_lost
        is_booked = any(each.start and each.start > grid.start for each in self._io.orders().every)
        return trigger in ("boundary", "deviation") and not (is_due or has_news or is_booked)

    def _solve(self, cycle_id: str, measured: Snapshot, mode_now: Callable[[], Mode]) -> tuple[Snapshot, Attempt]:
        """The solver verifies its own plan by simulation. If it has none, the last plan is verified in its place.

        It solves again if an order came meanwhile, so that nothing is sent against it.
        """
        self._io.reporter.solving = True
        while True:
            self._note_restrictions(measured.grid.start)
            self._snapshot = snapshot = self._with_holds(measured)
            attempt = self._planner.plan(cycle_id, snapshot)
            if not attempt.plan and mode_now() == "commanding":
                attempt = self._fall_back(attempt, measured)
            self._io.receive()
            if mode_now() == "standby" or not self.orders_changed():
                self._io.reporter.solving = False
                return snapshot, attempt

    def _fall_back(self, failed: Attempt, measured: Snapshot) -> Attempt:
        """A solver that hung has left time for a pump to trip."""
        self._planned_discrepancies = self._read_back_holds(measured.grid.start)
        self._snapshot = snapshot = self._with_holds(measured)
        if self._supply.is_lost and not self._planner.beats_local_control(snapshot):
            return replace(failed, error=f"{failed.error}; customers are short under the last plan", unsafe=True)
        return self._planner.fall_back(failed, snapshot)

    def _note_restrictions(self, start: datetime) -> None:
        self._planned_orders, self._planned_discrepancies = self._io.orders(), self._read_back_holds(start)

    def _read_back_holds(self, now: datetime) -> dict[str, tuple[float, datetime]]:
        return self.discrepancies.holds(now) | self.devices.holds(now)

    def _with_holds(self, snapshot: Snapshot) -> Snapshot:
        """An operator's order comes before a read-back, except that no order makes a failed pump deliver."""
        seen = replace(snapshot.state, holds=self._planned_discrepancies)
        return replace(snapshot, state=with_orders(self._site, seen, self._planned_orders, snapshot.grid))

    def _choose_setpoints(self, cycle: CycleResult) -> CycleResult:
        """The cycle with what is to be sent, if its mode sends anything."""
        now, attempt = self._io.clock(), cycle.attempt
        if cycle.mode == "shadow":
            # No plan is followed, but the last is still the best guess at a silent tank.
            self._prediction = attempt.schedule or self._prediction
            return cycle
        if cycle.mode != "standby" and attempt.schedule:
            epoch = self._epoch(now)
            if cycle.mode == "paused":
                return cycle
            cycle = replace(cycle, dispatch=self._current_step(cycle.id, epoch, attempt, now))
        if cycle.dispatch or attempt.error:
            return cycle
        error = "another daemon took over, or the plan ended, before it could be sent"
        return replace(cycle, attempt=replace(attempt, error=error))

    def _epoch(self, now: datetime) -> int:
        leadership = self._io.session.leadership
        if leadership.epoch is not None:
            return leadership.epoch
        epoch = leadership.claim()
        self._io.journal.add(EpochRecord(self._site.name, self._io.role, epoch, now))
        return epoch

    def _current_step(self, cycle_id: str, epoch: int, attempt: Attempt, now: datetime) -> Dispatch | None:
        """The plan's first step, or a later one after a long solve. From here on it counts as commanded."""
        schedule = attempt.schedule
        step = schedule.grid.step_at(max(now, schedule.grid.start)) if schedule else None
        if not schedule or step is None:
            return None
        ordered, failed = held_now(self._site, self._planned_orders), self.discrepancies.failed_to_run()
        speeds = {pump: ordered.get(signals.pump_speed(pump), asked) for pump, asked in failed.items()}
        caps = self.feeder.pv_setpoints(schedule, step, now)
        dispatch = Dispatch(cycle_id, epoch, schedule, step, schedule.grid.time(step), not attempt.plan, caps, speeds)
        dispatch = replace(dispatch, overrides=self.devices.overrides(now, ordered))
        self.devices.command(dispatch.setpoints(), now)
        for (_, name), setpoint in dispatch.setpoints().items():
            if isinstance(setpoint, PumpSetpoint):
                self.discrepancies.command(name, setpoint, now)
                if name not in failed:
                    self._pump_starts.command(name, setpoint, now)
        self.discrepancies.note_plan(schedule.plan["series"])
        self._prediction = schedule
        self._supply.follow(dispatch)
        self._follow(dispatch, now)
        return dispatch

    def _follow(self, dispatch: Dispatch, now: datetime) -> None:
        self.sent = dispatch
        self._estimator.follow(dispatch)
        self._source_totals.add(dispatch, now)
        self._metering.follow(dispatch, now)
        self._forecasting.follow(dispatch)
        self._backoff.follow(dispatch)
        self.feeder.follow(dispatch, now)

    def _log(self, cycle: CycleResult) -> None:
        io, now = self._io, self._io.clock()
        if cycle.mode != "standby":
            self.last, self.last_planned = cycle, cycle if cycle.attempt.plan else self.last_planned
            io.reporter.raise_alarms(cycle, io.peer.alarms if io.peer else {}, now)
        io.journal.add(*cycle.records(self._site.name, io.role, self.checkpoint(now)))
        io.journal.flush(now)

    def checkpoint(self, now: datetime) -> Checkpoint:
        return Checkpoint(
            pumps=self._pump_starts.histories(now),
            measured_at=self._estimator.measured_at,
            draws=self._source_totals.by_source,
            errors=self._backoff.errors,
            metered=self._metering.metered,
            wear=self._wear.wear,
            past_levels=self._past_levels,
            estimator=self._estimator.stored(),
        )

    def _dispatch(self, cycle: CycleResult) -> None:
        publisher, attempt = self._io.session.publisher, cycle.attempt
        if cycle.dispatch:
            publisher.send(cycle.dispatch)
        elif cycle.mode == "shadow" and attempt.schedule:
            publisher.propose(attempt.schedule)
        elif cycle.mode == "commanding" and (attempt.unsafe or cycle.trigger == "operator"):
            self.withdraw(is_for_supply=attempt.unsafe)

    def correct_inverters(self) -> None:
        """Between cycles, the PV plants' setpoints follow the feeder's meters."""
        now = self._io.clock()
        if self._io.session.settled and (dispatch := self.feeder.correction(now)):
            self.sent = dispatch
            self._forecasting.follow(dispatch)
            self.feeder.follow(dispatch, now)
            self.devices.command(dispatch.setpoints(), now)
            self._io.journal.add(*dispatch.records(only_pv=True))
            self._io.session.publisher.correct(dispatch)

    def guard_supply(self) -> None:
        """While a solve goes on. Customers who have lost their supply cannot wait for it."""
        if self._snapshot and self._supply.needs_guarding():
            holds = {**self._read_back_holds(self._io.clock()), **self._snapshot.state.holds}
            self._snapshot = replace(self._snapshot, state=replace(self._snapshot.state, holds=holds))
            if not self._planner.beats_local_control(self._snapshot):
                self.withdraw(is_for_supply=True)

    def withdraw(self, is_for_supply: bool = False) -> None:
        """Returns the devices to local control, by making any setpoints in force expire early.

        If it `is_for_supply`, trips are remembered for the next plan. And if customers are short already, the devices
        are told to do at once what their own controls will.
        """
        now, self._prediction = self._io.clock(), None
        self.discrepancies.reset(keep_trips=is_for_supply)
        self.devices.reset()
        if not self.sent or self.sent.withdrawn_at or self.sent.valid_until <= now + WITHDRAWAL:
            return
        ends = max(now, self.sent.valid_from).replace(microsecond=0) + WITHDRAWAL
        dispatch = replace(self.sent, withdrawn_at=ends)
        self._io.journal.add(*dispatch.records())
        if is_for_supply and self._supply.is_lost and self._snapshot:
            held = held_now(self._site, self._io.orders())
            dispatch = as_under_local_control(self._site, dispatch, self._snapshot, held, ends - WITHDRAWAL)
            self._io.journal.add(*dispatch.records())
        self._follow(dispatch, now)
        self._io.session.publisher.send(dispatch)

    # What the controller asks, to know when to run.

    def believed_readings(self, now: datetime) -> dict[str, Reading]:
        return self._estimator.all_fresh(now)

    def has_levels(self, now: datetime) -> bool:
        return self._estimator.has_levels(now)

    def orders_changed(self) -> bool:
        return self._io.orders() != self._planned_orders

    def discrepancies_changed(self, now: datetime) -> bool:
        return self._shut_valves.have_moved() or self._read_back_holds(now) != self._planned_discrepancies

    def inputs_revised(self, now: datetime) -> bool:
        return self._revision.is_due(self._planner.last_problem, now)

    def has_deviated(self, now: datetime) -> bool:
        sent = self.sent
        return sent is not None and (
            self._supply.needs_a_plan(now) or self._deviation.is_due(sent, self._last_start, now)
        )
