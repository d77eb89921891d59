"""Notices from its read-back that a pump is not following its setpoint, and says how to plan around it."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from controller.devices.pump import is_running
from controller.loop.operator.orders import FOR_GOOD
from controller.loop.state.read_backs import ReadBacks
from controller.site import Site
from telemetry import signals
from telemetry.messages import PumpSetpoint, Reading

RESPONSE_TIME = timedelta(minutes=5)  # for a command to reach the pump, and its read-back to return
DISAGREEMENTS = 2  # in a row, so that one stray read-back is no fault
SPEED_TOLERANCE = 0.1  # of full speed: wide, since it is to catch a drive that is stuck and not one that is inexact
RETRY_AFTER = timedelta(hours=1)  # a pump that is commanded as it runs could never show that it has been mended
SILENCE_CONFIRMS = timedelta(minutes=16)  # a read-back that is sent on change. A periodic one would have come by then
CONFIRM_EVERY = timedelta(minutes=1)
COMMANDS_KEPT = 50  # more than can be sent within RESPONSE_TIME


@dataclass(frozen=True)
class _Fault:
    asked: float
    seen: float
    since: datetime

    @property
    def failed_to_run(self) -> bool:
        return not is_running(self.seen)


@dataclass
class _Pump:
    id: str
    speeds: tuple[float, float]
    has_contact: bool  # its read-back may only tell running from stopped
    commands: deque[tuple[datetime, float]] = field(default_factory=lambda: deque(maxlen=COMMANDS_KEPT))
    commanded_until: datetime | None = None
    asked_since: datetime | None = None  # when its command last changed
    observed_at: datetime | None = None
    obeyed_at: datetime | None = None  # when it last read as its newest command: earlier ones are then no excuse
    top_speed: float = 0.0  # in the last plan that counted on it
    disagreements: int = 0
    fault: _Fault | None = None


class DiscrepancyMonitor:
    """The discrepancy alarm of SCADA: a command and its read-back that still differ after the response time.

    A pump that will not run is planned as off, but still asked to run, so it is back as soon as it is reset.

    One that will not stop or change speed is planned and commanded as it runs, and tried again after RETRY_AFTER.
    Either way a false read-back leaves the pump running, never the tank empty.
    """

    def __init__(self, site: Site) -> None:
        self._pumps = {
            (signal := signals.pump_speed(each.id)): _Pump(each.id, each.speed_range, site.config.scada.is_live(signal))
            for each in site.actuators
            if each.pump
        }

    def command(self, pump_id: str, setpoint: PumpSetpoint, now: datetime) -> None:
        pump = self._pumps[signals.pump_speed(pump_id)]
        if not pump.commanded_until or pump.commanded_until < now or pump.commands[-1][0] > now:
            pump.commands.clear()
        if not pump.commands or not _agree(pump, pump.commands[-1][1], setpoint.speed):
            pump.asked_since = now
        pump.commands.append((now, setpoint.speed))
        pump.commanded_until = setpoint.valid_until

    def note_plan(self, series: Mapping[str, list[float]]) -> None:
        """Takes note of a plan that is being followed."""
        for signal, pump in self._pumps.items():
            if not pump.fault:
                pump.top_speed = max(series[signal])

    def restart_response_time(self, now: datetime) -> None:
        """The commands may only now be reaching the pumps."""
        for pump in self._pumps.values():
            if pump.commands:
                _, speed = pump.commands.pop()
                pump.commands.clear()
                pump.commands.append((now, speed))
                pump.asked_since = now

    def reset(self, keep_trips: bool = False) -> None:
        """The pumps are under local control."""
        for pump in self._pumps.values():
            pump.commanded_until, pump.disagreements = None, 0
            if not (keep_trips and pump.fault and pump.fault.failed_to_run):
                pump.fault = None

    def confirm(self, read_backs: ReadBacks, now: datetime) -> None:
        """A trip needs no second read-back if the pump's flow meter bears the first out.

        A read-back that is sent only on change comes once. The flow meter bears that out too, or else silence.

        A stop that the pump's meters deny is no trip.
        """
        standing, heard_at = read_backs.standing(now), read_backs.heard_at
        for signal, pump in self._pumps.items():
            if read_backs.runs_by_meters(pump.id, now):
                pump.disagreements = 0
                if pump.fault and pump.fault.failed_to_run:
                    pump.fault = None
                continue
            if signal not in standing or not heard_at or not pump.asked_since:
                continue
            last = read_backs.last[signal]
            has_tripped = pump.disagreements and not pump.fault and not is_running(last.value)
            if has_tripped and read_backs.delivers(pump.id, last.time) is False:
                self.observe(signal, last)
            since = (pump.observed_at or last.time) + CONFIRM_EVERY
            delivers = read_backs.delivers(pump.id, since)
            is_stopped = delivers is False and not is_running(last.value)
            has_lasted = read_backs.is_held(signal) and heard_at - max(last.time, pump.asked_since) >= SILENCE_CONFIRMS
            if heard_at >= since and (is_stopped or (has_lasted and delivers in (None, is_running(last.value)))):
                self.observe(signal, Reading(time=heard_at, value=last.value))

    def observe(self, signal: str, reading: Reading) -> None:
        pump = self._pumps.get(signal)
        if not pump:
            return
        pump.observed_at = reading.time
        if pump.fault and pump.fault.failed_to_run and is_running(reading.value):
            pump.fault, pump.disagreements = None, 0  # whoever started it, and at whatever speed
        if not pump.commanded_until or reading.time >= pump.commanded_until:
            return
        due_by = reading.time - RESPONSE_TIME
        if pump.obeyed_at and due_by < pump.obeyed_at < reading.time:
            due_by = pump.obeyed_at - timedelta(microseconds=1)
        due = [speed for time, speed in pump.commands if time <= due_by][-1:]
        possible = due + [speed for time, speed in pump.commands if time > due_by]
        fault = pump.fault
        if any(_agree(pump, speed, reading.value) for speed in possible):
            pump.disagreements = 0
            if pump.commands[-1][0] < reading.time and _agree(pump, pump.commands[-1][1], reading.value):
                pump.obeyed_at = reading.time
            no_longer_wanted = fault and fault.failed_to_run and not any(possible)
            if fault and (no_longer_wanted or not _agree(pump, fault.seen, reading.value)):
                pump.fault = None
        elif due:
            pump.disagreements += 1
            is_known = fault and _agree(pump, fault.seen, reading.value) and _until(fault) > reading.time
            if pump.disagreements >= DISAGREEMENTS and not is_known:
                pump.fault = _Fault(possible[-1], reading.value, reading.time)

    def holds(self, now: datetime) -> dict[str, tuple[float, datetime]]:
        """For the solver."""
        return {
            signal: (
                0.0 if fault.failed_to_run else min(max(fault.seen, pump.speeds[0]), pump.speeds[1]),
                _until(fault),
            )
            for signal, pump in self._pumps.items()
            if (fault := pump.fault) and now < _until(fault)
        }

    def failed_to_run(self) -> dict[str, float]:
        """The speed to ask of each pump that will not run: enough for any hour, since it may be reset at the peak."""
        return {
            pump.id: max(pump.fault.asked, pump.top_speed)
            for pump in self._pumps.values()
            if pump.fault and pump.fault.failed_to_run
        }

    def faults(self) -> dict[str, str]:
        """The text of an alarm, by signal."""
        return {
            signal: f"pump {pump.id} reads speed {fault.seen:.2f}, not {fault.asked:.2f}; the plans work around it"
            for signal, pump in self._pumps.items()
            if (fault := pump.fault)
        }


def _until(fault: _Fault) -> datetime:
    return FOR_GOOD if fault.failed_to_run else fault.since + RETRY_AFTER


def _agree(pump: _Pump, speed: float, seen: float) -> bool:
    if not is_running(speed) or not is_running(seen):
        return is_running(speed) == is_running(seen)
    has_one_speed = pump.speeds[0] == pump.speeds[1]
    return has_one_speed or (pump.has_contact and seen == 1) or abs(speed - seen) <= SPEED_TOLERANCE
