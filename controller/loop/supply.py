"""Notices between plans that customers have lost their supply."""

from collections.abc import Collection
from datetime import datetime, timedelta

import numpy as np

from controller.loop.backoff import violated_signals
from controller.loop.io.dispatch import Dispatch
from controller.site import Site
from telemetry import signals
from telemetry.messages import Reading

LEAST_INTERVAL = timedelta(minutes=2)  # so that a flickering gauge cannot keep the solver busy


class SupplyMonitor:
    """Supply is lost when a customer's pressure falls below that of full service, and the plan in force did not say so.

    Only the fall counts, so a gauge that is stuck low is acted on once.
    """

    def __init__(self, site: Site) -> None:
        water = site.water
        customers = np.flatnonzero(water.has_demand).tolist() if water else []
        self._gauges = {signals.junction_pressure(water.node_ids[each]) for each in customers if water}
        self._full_service = site.full_service_pressure if water else 0.0
        self._served: set[str] = set()
        self._lost: set[str] = set()  # since setpoints were last sent
        self._foreseen: Collection[str] = ()
        self._is_new = self._is_unguarded = False
        self._planned_at: datetime | None = None  # for a loss

    @property
    def is_lost(self) -> bool:
        return bool(self._lost)

    def observe(self, signal: str, reading: Reading) -> None:
        if signal not in self._gauges:
            return
        if reading.value >= self._full_service:
            self._served.add(signal)
            self._lost.discard(signal)
        elif signal in self._served:
            self._served.remove(signal)
            if signal not in self._foreseen:
                self._lost.add(signal)
                self._is_new = self._is_unguarded = True

    def needs_a_plan(self, now: datetime) -> bool:
        return self.is_lost and self._is_new and not (self._planned_at and abs(now - self._planned_at) < LEAST_INTERVAL)

    def needs_guarding(self) -> bool:
        """True once for each loss."""
        is_due, self._is_unguarded = self.is_lost and self._is_unguarded, False
        return is_due

    def note_cycle(self, now: datetime) -> None:
        """It plans from all that has been read so far."""
        if self.is_lost and self._is_new:
            self._planned_at = now
        self._is_new = False

    def follow(self, dispatch: Dispatch) -> None:
        """A loss that came after the plan was begun still needs one of its own."""
        self._foreseen = violated_signals(dispatch.schedule)
        if not self._is_new:
            self._lost.clear()
