"""One soak: the controller and its plant, beside the same plant on its own controls."""

import gc
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from typing import Any

import psutil

from controller.loop.planner import Solver
from controller.site import Site
from controller.site.timegrid import DAY, step_boundary
from sim.closed_loop import REPORT_EVERY
from sim.metering.saving import metered_saving
from sim.plant.plant import Plant
from sim.soak.bus_monitor import BusMonitor
from sim.soak.checks import UNSERVED_ROUNDING_M3, failed_checks
from sim.soak.faults import ActiveFaults, Fault, active_at
from sim.soak.faulty_broker import FaultyBroker
from sim.soak.feeder_faults import power_faults
from sim.soak.field import FieldBus, NetworkFaults
from sim.soak.host import Database, SimulatedHost
from telemetry.memory import MemoryBroker

_MEASURED = (
    "unserved_m3",
    "minutes_below_pressure",
    "minutes_outside_voltage",
    "minutes_unconverged",
    "switching_limits_broken",
    "cost",
)
_POLL_AFTER_SECONDS = 60  # after a fault begins or ends: a daemon would not wait for the next readings


class Soak:
    """Time stands still while the controller works, unless its solver hangs."""

    def __init__(
        self, site: Site, solver: Solver, database: Database, start: datetime, seed: int, faults: Sequence[Fault]
    ) -> None:
        self._site, self._start, self._faults = site, start, faults
        self._broker = FaultyBroker(site, start)
        self._field = FieldBus(site, self._broker.connect())
        self.plant = Plant(site, self._field, start, seed)
        self.baseline = Plant(site, MemoryBroker().connect(), start, seed)
        self._network_faults = NetworkFaults(self.plant.site) if site.water else None
        self._host = SimulatedHost(site, solver, self._broker, database, lambda: self.plant.time, self._wait)
        self._monitor = BusMonitor(site, self._broker.connect())
        edges = {
            edge + later
            for fault in faults
            for edge in (fault.begins, fault.ends)
            for later in (0, _POLL_AFTER_SECONDS)
        }
        self._edges = sorted(edges, reverse=True)
        self._active: ActiveFaults = {}
        self._end = start
        self._reported_at: datetime | None = None
        self._excess_m3 = self._solve_seconds = 0.0

    def run(self, end: datetime, progress: Callable[[float], None]) -> dict[str, Any]:
        """`progress` is given the days done after each step."""
        began, cpu_began, memory_mb, self._end = time.perf_counter(), time.process_time(), list[float](), end
        minutes = self._site.config.horizon.step_minutes
        step_start = self._start
        while step_start < end:
            step_end = min(step_boundary(step_start, minutes, self._site.zone) + timedelta(minutes=minutes), end)
            self._run_step(step_start, step_end)
            step_start = step_end
            days = (step_end - self._start).total_seconds() / DAY
            if int(days) > len(memory_mb) or step_end == end:
                memory_mb.append(_memory_mb())
            progress(days)
        machine = {
            "seconds": round(time.perf_counter() - began, 1),
            "cpu_seconds": round(time.process_time() - cpu_began, 1),
            "solve_seconds": round(self._solve_seconds, 1),
            "memory_mb": memory_mb,
        }
        result = self._figures() | {"machine": machine}
        return result | {"failed_checks": failed_checks(result), "findings": self._monitor.findings}

    def _run_step(self, start: datetime, end: datetime) -> None:
        host, monitor = self._host, self._monitor
        broken = self.plant.meter.totals.switching_limits_broken
        while self.plant.time < end:
            self._report()
            active, cycle = self._active, host.serve()
            monitor.observe(cycle, [*active, *self._active], host)
            self._solve_seconds += cycle.attempt.seconds if cycle else 0.0
            self._advance(min(end, host.next_boundary))
        excess = self.plant.meter.totals.unserved_m3 - self.baseline.meter.totals.unserved_m3
        if excess - self._excess_m3 > UNSERVED_ROUNDING_M3:
            monitor.note(start, f"{excess - self._excess_m3:.2f} m3 more went unserved than under the own controls")
        self._excess_m3 = excess
        if not self._faults and self.plant.meter.totals.switching_limits_broken > broken:
            monitor.note(start, "a pump broke a switching limit")
        monitor.end_step(start)

    def _wait(self, seconds: float) -> None:
        until = min(self.plant.time + timedelta(seconds=int(seconds)), self._end)
        while True:
            if self._host.controller:
                self._host.controller.attend()
            if self.plant.time >= until:
                return
            self._advance(until)
            self._report()

    def _report(self) -> None:
        """Applies the faults of this moment, and has the plant publish its readings."""
        now = self.plant.time
        if now == self._reported_at:
            return
        self._reported_at = now
        while self._edges and self._edges[-1] <= now.timestamp():
            self._edges.pop()
            self._apply_faults(active_at(self._faults, int(now.timestamp())))
        self._broker.apply_faults(self._active, now)
        self._field.send_positions()
        self.plant.report()

    def _apply_faults(self, active: ActiveFaults) -> None:
        self._active = active
        shut = self._network_faults.shut_pipe(active) if self._network_faults else None
        self._field.apply_faults(active, shut, self.plant.time)
        self._host.apply_faults(active)
        if self._network_faults and self.plant.water and self.baseline.water:
            hydraulic = self._network_faults.hydraulic_faults(active, self.baseline.water.state)
            self.plant.water.suffer(hydraulic)
            self.baseline.water.suffer(hydraulic)
        if self.plant.feeder and self.baseline.feeder:
            self.plant.feeder.faults = self.baseline.feeder.faults = power_faults(self._site, active)

    def _advance(self, at_most: datetime) -> None:
        """To the next readings, or the next change in the faults."""
        every = int(REPORT_EVERY.total_seconds())
        next_report = (int(self.plant.time.timestamp()) // every + 1) * every
        until = min(datetime.fromtimestamp(min([next_report, *self._edges[-1:]]), UTC), at_most)
        self.plant.listen()
        self.plant.run_until(until)
        self.baseline.run_until(until)

    def _figures(self) -> dict[str, Any]:
        self.plant.take_stock()
        self.baseline.take_stock()
        ours, own = self.plant.meter.totals, self.baseline.meter.totals
        saving = metered_saving(self._site, self.plant.meter, self.baseline.meter, self._start, self.plant.time)
        return {
            "timezone": self._site.config.timezone,
            "currency": self._site.config.currency,
            "bill": saving.to_dict(),
            "saving": _rounded(saving.saving),
            **asdict(self._monitor.counts),
            "expired_setpoints_applied": ours.expired_setpoints_applied,
            **{name: _rounded(getattr(ours, name)) for name in _MEASURED},
            **{f"baseline_{name}": _rounded(getattr(own, name)) for name in _MEASURED},
            "most_starts_in_a_day": self.plant.meter.most_starts_in_a_day(),
            "injected": dict(sorted(Counter(fault.kind.value for fault in self._faults).items())),
        }


def _rounded(value: float) -> float:
    return value if isinstance(value, int) else round(float(value), 3)


def _memory_mb() -> float:
    gc.collect()
    return round(float(psutil.Process().memory_info().rss) / 1e6, 1)
