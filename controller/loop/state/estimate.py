"""The state that a plan begins from: measured where it can be, and estimated for a while where it cannot."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from controller.loop.estimation.estimator import EstimatorState, WaterEstimator
from controller.loop.estimation.level_sensor import GROSS, LevelSensor
from controller.loop.io.dispatch import Dispatch
from controller.loop.io.intake import Intake
from controller.loop.operator.alarms import Alarm, Alarms
from controller.loop.operator.orders import Orders
from controller.loop.operator.restrictions import isolated_links
from controller.loop.schedule import Schedule
from controller.loop.state.checkpoint import Checkpoint
from controller.site import Site
from controller.site.errors import SolveError
from controller.site.timegrid import iso
from telemetry import signals
from telemetry.messages import Reading

log = logging.getLogger(__name__)

MARGIN_SPREADS = 2.0  # standard deviations of a level that is in doubt, which are added to its margin
SOUND_DOUBT = 0.07  # of the range: the most that they add for a sensor against which nothing is shown


class Level(NamedTuple):
    metres: float
    is_read: bool  # as the sensor gave it
    known_at: datetime | None  # when the sensor last told what the level was
    doubt_m: float  # how much lower it may be


@dataclass(frozen=True)
class Estimate:
    """By signal. `stale` and `missing` give the text of an alarm."""

    values: dict[str, float]
    stale: dict[str, str] = field(default_factory=dict)
    missing: dict[str, str] = field(default_factory=dict)  # tank levels, without which there can be no plan
    estimated: dict[str, str] = field(default_factory=dict)  # the method, for each that is not as it was read
    doubts_m: dict[str, float] = field(default_factory=dict)


class Estimator:
    """Where a level's sensor and the estimate conflict, plans begin from the lower of the two."""

    def __init__(self, site: Site, intake: Intake, alarms: Alarms, stored: Checkpoint) -> None:
        self._site, self._intake, self._alarms, self._orders = site, intake, alarms, Orders()
        self.water = WaterEstimator(site, intake.read_backs, stored.estimator) if site.tanks else None
        self._sensors = {sensor.signal: sensor for sensor in self.water.sensors} if self.water else {}
        self._energies = [signals.energy(der.kind, name) for name, der in site.ders if "energy_kwh" in der.quantities]
        self.measured_at = {signal: time for signal, time in stored.measured_at.items() if signal in self._sensors}
        daemon = site.config.daemon
        self._usable_for = timedelta(minutes=daemon.stale_minutes + daemon.bridge_minutes)

    def observe(self, signal: str, reading: Reading) -> None:
        if self.water:
            self.water.observe(signal, reading)

    def follow(self, dispatch: Dispatch) -> None:
        if self.water:
            self.water.positions.follow(dispatch)

    def expect(self, schedule: Schedule | None) -> None:
        if self.water and schedule:
            self.water.expect(schedule.problem)

    def stored(self) -> EstimatorState:
        return self.water.stored() if self.water else EstimatorState()

    def monitor(self, last: Schedule | None, orders: Orders, now: datetime) -> None:
        """Between cycles: runs the filter when that is due."""
        if self.water and orders != self._orders:
            self._orders = orders
            tanks = [tank.id for tank in self._site.tanks if signals.device("tank", tank.id) in orders.out_of_service]
            self.water.isolate(isolated_links(self._site, orders), tanks)
        if self.water and self.water.is_due(now):
            self._advance(last, now)
        self._raise_alarms(now)

    def _advance(self, last: Schedule | None, now: datetime) -> None:
        """Control must outlast a filter that breaks down, so that one is replaced."""
        assert self.water
        try:
            self.water.advance(now, last)
            failure = None if np.isfinite(self.water.filter.kalman.P).all() else "its covariance is not finite"
        except (ArithmeticError, ValueError, SolveError) as error:
            failure = repr(error)
        if failure:
            log.error("The state estimator failed, and begins again from the readings: %s", failure)
            self.water = WaterEstimator(self._site, self._intake.read_backs, EstimatorState())
            self._sensors, self._orders = {sensor.signal: sensor for sensor in self.water.sensors}, Orders()
            self.measured_at.clear()  # it knows no level that it has not read
        for signal, sensor in self._sensors.items():
            if sensor.last and not sensor.is_suspect:
                self.measured_at[signal] = sensor.last.time

    def _raise_alarms(self, now: datetime) -> None:
        water, alarms = self.water, self._alarms
        faults = {signal: text for signal, sensor in self._sensors.items() if (text := sensor.fault())}
        alarms.set_each(Alarm.SENSOR_FAULTY, faults | self._intake.read_backs.faults(now) | self._intake.faults(), now)
        alarms.set(Alarm.CLOCK_WRONG, self._intake.clocks.fault(now), now)
        alarms.set_each(Alarm.BURST_SUSPECTED, water.bursts() if water else {}, now)

    def estimate(self, fresh: Mapping[str, Reading], last: Schedule | None, now: datetime) -> Estimate:
        if self.water:
            self._advance(last, now)
            if not all(signal in fresh for signal in self._sensors):
                self._advance(last, now)  # with no readings left to take, that brings it up to now
        self._raise_alarms(now)
        positions = self._intake.read_backs.standing(now).items()
        estimate = Estimate({signal: value for signal, value in positions if signal.endswith(("/speed", "/open"))})
        for signal, sensor in self._sensors.items():
            level = self._level(sensor, fresh.get(signal))
            silence = f"{signal} has no good reading" + (f" since {iso(level.known_at)}" if level.known_at else "")
            if sensor.is_isolated and signal not in fresh:  # its sensor may be off, and no plan depends on it
                estimate.values[signal], estimate.estimated[signal] = level.metres, "state_estimate"
                continue
            if not level.known_at or now > level.known_at + self._usable_for:
                estimate.missing[signal] = f"{silence}; nothing is commanded, so devices return to local control"
                continue
            estimate.values[signal], estimate.doubts_m[signal] = level.metres, float(level.doubt_m)
            self.measured_at[signal] = level.known_at
            if not level.is_read:
                estimate.estimated[signal] = "state_estimate"
            if signal not in fresh or (sensor.fault() and level.known_at < fresh[signal].time):
                estimate.estimated[signal] = "last_plan"
                until = iso(level.known_at + self._usable_for)
                estimate.stale[signal] = f"{silence}; the estimated level stands in until {until}"
        # No tap depends on these, so they never hold up a plan.
        for signal in self._energies:
            value = fresh[signal].value if signal in fresh else last.predicted(signal, now) if last else None
            if value is not None:
                estimate.values[signal] = value
            if signal not in fresh:
                estimate.stale[signal] = f"{signal} has no good reading; the predicted energy stands in"
                estimate.estimated[signal] = "last_plan"
        self._alarms.set_each(Alarm.READING_STALE, estimate.stale | self._intake.silent_inputs(now), now)
        self._alarms.set_each(Alarm.LEVEL_MISSING, estimate.missing, now)
        return estimate

    def has_levels(self, now: datetime) -> bool:
        """Whether every tank's sensor tells its level."""
        for signal, sensor in self._sensors.items():
            reading = self._intake.fresh(signal, now)
            is_told = reading and (self._level(sensor, reading).known_at or reading.time) >= reading.time
            if not is_told and not sensor.is_isolated:
                return False
        return True

    def fresh(self, signal: str, now: datetime) -> Reading | None:
        """A signal's reading, but for a level the one that a plan would begin from."""
        reading, sensor = self._intake.fresh(signal, now), self._sensors.get(signal)
        if not reading or not sensor:
            return reading
        return reading.model_copy(update={"value": self._level(sensor, reading).metres})

    def all_fresh(self, now: datetime) -> dict[str, Reading]:
        levels = {signal: reading for signal in self._sensors if (reading := self.fresh(signal, now))}
        return self._intake.all_fresh(now) | levels

    def _level(self, sensor: LevelSensor, reading: Reading | None) -> Level:
        assert self.water
        (bias, bias_spread), correction, span = sensor.bias, sensor.correction_m, sensor.range_m
        lowered, known_at = max(correction, 0.0), self.measured_at.get(sensor.signal)
        # An error that is not yet shown may be real all the same, and a tank near its margin cannot wait for proof.
        unshown = max(bias - lowered, self.water.windfall_m(sensor) - lowered, 0.0)
        doubt = unshown + min(MARGIN_SPREADS * bias_spread, (GROSS if lowered else SOUND_DOUBT) * span + unshown / 3)
        doubt = max(doubt, sensor.possible_bias_m(self.water.windfall_m(sensor)) - lowered)
        if reading and not (sensor.is_held_back or sensor.is_overruled or sensor.record.stuck_at is not None):
            is_lost = sensor.is_suspect and (bias_spread > 2 * GROSS * span or correction < -2 * GROSS * span)
            known_at = sensor.record.since if is_lost else reading.time
            doubt += max(sensor.error_m, 0.0)
            return Level(reading.value - lowered, not lowered and not sensor.is_suspect, known_at, doubt)
        expected, spread = sensor.expected()
        if reading and abs(sensor.held_m) <= GROSS * span:
            expected = min(expected, reading.value)
        if sensor.record.stuck_at is not None:
            known_at = sensor.record.since
        elif reading and not sensor.is_held_back:
            known_at = reading.time  # in doubt, but not yet given up
        return Level(sensor.within_tank(expected - lowered), False, known_at, doubt + MARGIN_SPREADS * spread)
