"""The last word from each pump and valve. Much SCADA reports by exception, so it stands until the next."""

from collections import Counter
from datetime import datetime, timedelta

from controller.devices.pump import is_running
from controller.physics.pumps import PumpModel
from controller.site import Site
from telemetry import signals
from telemetry.messages import Reading

REPEATS = 3  # of a value, each within `stale_minutes`, which show that a signal is sent periodically
NO_FLOW = 0.03  # of a pump's rated flow: a stopped pump's meter seldom reads exactly 0
NO_POWER = 0.03  # of its rated power
RUN_DOWN = timedelta(minutes=1)  # after a stop, in which its meters may still show it running


def is_read_back(signal: str) -> bool:
    return signal.endswith(("/speed", "/open", "/setting"))


class ReadBacks:
    """One that was being sent periodically has gone silent after `stale_minutes`, and no longer stands.

    So has every one, once nothing at all is heard from the plant.
    """

    def __init__(self, site: Site) -> None:
        self.last: dict[str, Reading] = {}
        self._stale_after = timedelta(minutes=site.config.daemon.stale_minutes)
        pumps = site.water.pumps if site.water else []
        self._pump_ids = [each.id for each in pumps]
        self._nothing = {signals.pump_flow(each.id): 1000 * NO_FLOW * PumpModel(each).rated_flow for each in pumps}
        self._nothing |= {signals.pump_power(each.id): NO_POWER * PumpModel(each).rated_kw for each in pumps}
        self._meters: dict[str, Reading] = {}
        self._changed_at: dict[str, datetime] = {}
        self._running_since: dict[str, datetime] = {}  # by meter, while it shows its pump running
        self._repeats = Counter[str]()
        self.heard_at: datetime | None = None  # the time of the newest reading of any signal

    def observe(self, signal: str, reading: Reading) -> None:
        """Give it every valid reading, and a retained read-back of any age."""
        self.heard_at = max(self.heard_at or reading.time, reading.time)
        is_meter = signal in self._nothing
        if not (is_meter or is_read_back(signal)):
            return
        kept = self._meters if is_meter else self.last
        last, kept[signal] = kept.get(signal), reading
        if not last or last.value != reading.value:
            self._changed_at[signal] = reading.time
        elif timedelta() < reading.time - last.time <= self._stale_after:
            self._repeats[signal] += 1
        if is_meter and reading.value > self._nothing[signal]:
            self._running_since.setdefault(signal, reading.time)
        else:
            self._running_since.pop(signal, None)

    def forget(self, signal: str) -> None:
        """Its sender has disowned it."""
        self.last.pop(signal, None)
        self._meters.pop(signal, None)
        self._running_since.pop(signal, None)

    def standing(self, now: datetime) -> dict[str, float]:
        since = now - self._stale_after
        if not self.heard_at or self.heard_at < since:
            return {}
        return {signal: each.value for signal, each in self.last.items() if each.time >= since or self.is_held(signal)}

    def is_held(self, signal: str) -> bool:
        """Whether it seems to be sent only when it changes."""
        return self._repeats[signal] < REPEATS

    def delivers(self, pump: str, since: datetime) -> bool | None:
        """By its flow meter, if that has been read since then."""
        flow = self._meters.get(signal := signals.pump_flow(pump))
        return flow.value > self._nothing[signal] if flow and flow.time >= since else None

    def runs_by_meters(self, pump: str, now: datetime) -> datetime | None:
        """Since when its flow and power meters show a pump running, though its read-back does not.

        Each must have moved since the read-back did, or it could be frozen. It takes both to outvote a read-back that
        stands (two out of three), since one may be on a shared main.
        """
        speed, since = signals.pump_speed(pump), now - self._stale_after
        last = self.last.get(speed)
        stands = last is not None and (last.time >= since or self.is_held(speed))
        if speed not in self._changed_at or (last and stands and is_running(last.value)):
            return None
        meters = [signals.pump_flow(pump), signals.pump_power(pump)]
        heard = [each for each in meters if each in self._meters and self._meters[each].time >= since]
        stopped_at = self._changed_at[speed]
        if len(heard) <= stands or not all(
            each in self._running_since and self._changed_at[each] >= stopped_at + RUN_DOWN for each in heard
        ):
            return None
        return max(stopped_at, *(self._running_since[each] for each in heard))

    def faults(self, now: datetime) -> dict[str, str]:
        """The text of an alarm, by signal. A read-back that is only slower than the meters raises none."""
        standing = self.standing(now)
        return {
            signal: f"{signal} reads stopped, but the pump's flow and power show it running"
            for pump in self._pump_ids
            if (signal := signals.pump_speed(pump)) in standing
            and (since := self.runs_by_meters(pump, now))
            and now - since >= self._stale_after
        }
