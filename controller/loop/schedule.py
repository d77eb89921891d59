"""A plan in force: what it commands at each step, and what it expects."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, partial
from typing import Any

import numpy as np

from controller.devices import pump, valve
from controller.devices.der import DerModel, PlannedStep
from controller.site.site import Actuator
from controller.site.timegrid import TimeGrid
from controller.solve.model.holds import held
from controller.solve.model.problem import Problem
from controller.solve.model.ratings import der_models
from telemetry import signals

Device = tuple[str, str]  # its kind and id


def device_commands(actuators: Iterable[Actuator], planned: Callable[[str], float]) -> dict[Device, dict[str, Any]]:
    """The fields of each pump's and valve's setpoint. `planned` gives a signal's value."""
    commands: dict[Device, dict[str, Any]] = {}
    for each in actuators:
        if each.pump:
            commands["pump", each.id] = pump.setpoint(each.id, each.pump, planned)
        else:
            commands["valve", each.id] = valve.setpoint(each.id, each.has_setting, planned)
    return commands


@dataclass(frozen=True)
class Schedule:
    """Raises KeyError or ValueError unless the plan has a finite command for each of the site's devices."""

    problem: Problem
    plan: dict[str, Any]  # as published and stored

    def __post_init__(self) -> None:
        for step in range(self.grid.steps):
            self.commands(step)

    @property
    def grid(self) -> TimeGrid:
        return self.problem.grid

    def commands(self, step: int) -> dict[Device, dict[str, Any]]:
        """The fields of each device's setpoint."""
        site, planned = self.problem.site, partial(self._value, step=step)
        commands = device_commands(site.actuators, planned)
        for (name, der), model in zip(site.ders, self._der_models, strict=True):
            kw, kvar = signals.active_power(der.kind, name), signals.reactive_power(der.kind, name)
            held_kw = float(held(self.problem, kw)[step])
            commands[der.kind, name] = der.setpoint(
                PlannedStep(planned(kw), planned(kvar), model.most_kw[step], None if math.isnan(held_kw) else held_kw)
            )
        return commands

    def rates(self, step: int) -> tuple[float, float, float]:
        """The pumps' kW, the curtailed kW, and the pumps' cost an hour."""
        series = self.plan["series"]
        powers = [signals.pump_power(name) for name in self.problem.site.pump_ids]
        pump_kw = np.array([series[signal][step] if signal in series else np.nan for signal in powers], dtype=float)
        return pump_kw.sum(), self._curtailed_kw(step).sum(), pump_kw @ self.problem.pump_price[step]

    def predicted(self, signal: str, time: datetime) -> float | None:
        """A tank's level or a store's energy at `time`, if the plan reaches that far."""
        at_ends = self.plan["series"].get(signal)
        if not at_ends or self.grid.step_at(time) is None:
            return None
        at_start = self.problem.state.readings.get(signal, at_ends[0])
        return float(np.interp(time.timestamp(), self.grid.edges, [at_start, *at_ends]))

    @cached_property
    def _der_models(self) -> list[DerModel]:
        return der_models(self.problem)

    def _curtailed_kw(self, step: int) -> np.ndarray:
        output = np.array([self._value(signals.active_power("pv", name), step) for name in self.problem.site.pv])
        return np.asarray(np.maximum(self.problem.available_kw[step] - output, 0))

    def _value(self, signal: str, step: int) -> float:
        value = float(self.plan["series"][signal][step])
        if not math.isfinite(value):
            raise ValueError(f"the plan has {value} for {signal}")
        return value
