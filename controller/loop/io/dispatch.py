"""Turns the step of a plan that is current into setpoints."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from controller.loop.schedule import Device, Schedule
from controller.site import Site
from storage.records import DispatchRecord, Record, SetpointRecord
from telemetry import signals
from telemetry.messages import SETPOINT_MODELS, Setpoint


@dataclass(frozen=True)
class Dispatch:
    """One step, sent by one cycle."""

    cycle: str
    epoch: int
    schedule: Schedule
    step: int
    valid_from: datetime
    fallback: bool
    pv: dict[str, dict[str, float | None]]  # for plants whose setpoint is not simply the plan's
    speeds: dict[str, float]  # for pumps that the plan does without, but that are still asked to run
    withdrawn_at: datetime | None = None  # when it is to end, if early
    overrides: dict[Device, dict[str, Any]] = field(default_factory=dict)  # fields that replace the plan's
    corrected_at: datetime | None = None  # when the PV plants' setpoints were last changed between cycles

    @property
    def step_end(self) -> datetime:
        return self.schedule.grid.time(self.step + 1)

    @property
    def valid_until(self) -> datetime:
        return self.withdrawn_at or self.step_end + grace(self.schedule.problem.site)

    def setpoints(self) -> dict[Device, Setpoint]:
        header = {
            "cycle": self.cycle,
            "epoch": self.epoch,
            "valid_from": self.valid_from,
            "valid_until": self.valid_until,
            "fallback": self.fallback,
        }
        commands = self.schedule.commands(self.step)
        for name, fields in self.pv.items():
            commands["pv", name] |= fields
        for device, fields in self.overrides.items():
            commands[device] |= fields
        if self.corrected_at and self.corrected_at < self.valid_until:  # not so once a clock has been set back
            for name in self.schedule.problem.site.pv:
                commands["pv", name]["valid_from"] = self.corrected_at
        for name, speed in self.speeds.items():
            commands["pump", name]["speed"] = speed
        return {
            (kind, name): SETPOINT_MODELS[kind].model_validate(header | fields)
            for (kind, name), fields in commands.items()
        }

    def records(self, only_pv: bool = False) -> list[Record]:
        site, end = self.schedule.problem.site.name, min(self.step_end, self.valid_until)
        setpoints = [
            SetpointRecord(site, self.cycle, signals.name(kind, name, key), each.valid_from, self.valid_until, value)
            for (kind, name), each in self.setpoints().items()
            if kind == "pv" or not only_pv
            for key, value in each.quantities().items()
        ]
        rates = DispatchRecord(site, self.cycle, self.valid_from, end, *self.schedule.rates(self.step))
        return [*setpoints] if only_pv else [rates, *setpoints]


def grace(site: Site) -> timedelta:
    """How long a setpoint outlasts its step."""
    minutes = site.config.daemon.grace_minutes
    return timedelta(minutes=site.config.horizon.step_minutes if minutes is None else minutes)
