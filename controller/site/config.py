"""The site file's keys. docs/site-file.md describes each one."""

import re
from typing import Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, field_validator, model_validator

from controller.site.errors import suggestion
from controller.site.runtime import RuntimeSections
from controller.site.section import Clock, Fraction, NonNegative, Positive, Pressure, Section
from controller.site.tariff import MeterConfig, Tariff

MAX_STEPS = 2016


def _in_order(section: Section, low: str, high: str) -> None:
    first, second = getattr(section, low), getattr(section, high)
    if first is not None and second is not None and first > second:
        raise ValueError(f"{low} ({first:g}) is above {high} ({second:g}); lower the one or raise the other")


class Horizon(Section):
    step_minutes: int = Field(30, ge=1, le=1440)
    steps: int = Field(48, ge=1, le=MAX_STEPS)

    @field_validator("step_minutes")
    @classmethod
    def _divides_a_day(cls, minutes: int) -> int:
        if 1440 % minutes:
            raise ValueError("must divide a day evenly, like 15, 30 or 60")
        return minutes


class PressureLimits(Section):
    min_pressure_m: Pressure | None = None
    max_pressure_m: Pressure | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        _in_order(self, "min_pressure_m", "max_pressure_m")
        return self


class TankConfig(Section):
    reserve_m: NonNegative = 0.0
    max_level_m: Positive | None = None


class SourceConfig(Section):
    max_daily_m3: NonNegative


class PumpConfig(Section):
    controlled: bool = True
    in_service: bool = True
    drive: Literal["fixed", "variable"] = "fixed"
    min_speed: float = Field(0.0, ge=0, le=2)
    max_speed: float = Field(1.0, gt=0, le=2)
    max_starts_per_day: int | None = Field(None, ge=0, le=1440)
    min_on_minutes: float = Field(0.0, ge=0, le=1440)
    min_off_minutes: float = Field(0.0, ge=0, le=1440)
    start_cost: NonNegative = 0.0
    bus: str | None = None
    power_factor: Fraction = 1.0


class ValveConfig(Section):
    controlled: bool = False


class WaterConfig(PressureLimits):
    network: str
    min_pressure_m: Pressure = 0.0
    junctions: dict[str, PressureLimits] = {}
    tanks: dict[str, TankConfig] = {}
    sources: dict[str, SourceConfig] = {}
    pump_defaults: PumpConfig = PumpConfig()
    pumps: dict[str, PumpConfig] = {}
    valves: dict[str, ValveConfig] = {}

    def pump(self, name: str) -> PumpConfig:
        """A pump's own keys over the defaults."""
        own = self.pumps.get(name, PumpConfig())
        return self.pump_defaults.model_copy(update=own.model_dump(exclude_unset=True))


class Connection(Section):
    bus: str | None = None  # only a site with no feeder file may leave it out


class InverterConfig(Connection):
    kw: Positive
    kva: Positive | None = None

    @property
    def rating_kva(self) -> float:
        return self.kva or self.kw


class PvConfig(InverterConfig):
    min_power_factor: Fraction = 1.0


class BatteryConfig(InverterConfig):
    kwh: Positive
    min_kwh: NonNegative = 0.0
    initial_kwh: NonNegative | None = None
    efficiency: Fraction = 0.95
    wear_cost_per_mwh: NonNegative = 0.0

    @property
    def start_kwh(self) -> float:
        return (self.min_kwh + self.kwh) / 2 if self.initial_kwh is None else self.initial_kwh

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        _in_order(self, "min_kwh", "kwh")
        _in_order(self, "initial_kwh", "kwh")
        return self


class EvConfig(Connection):
    kw: Positive
    energy_kwh: NonNegative
    arrive: Clock
    depart: Clock


class PumpLoadConfig(Connection):
    """A pump as the power operator knows it, with no water network."""

    max_kw: Positive
    power_factor: Fraction = 1.0


class CurrentLimit(Section):
    max_amps: Positive


class PowerConfig(Section):
    network: str | None = None
    min_voltage_pu: float = Field(0.95, gt=0, le=2)
    max_voltage_pu: float = Field(1.05, gt=0, le=2)
    pv: dict[str, PvConfig] = {}
    batteries: dict[str, BatteryConfig] = {}
    ev: dict[str, EvConfig] = {}
    pumps: dict[str, PumpLoadConfig] = {}
    lines: dict[str, CurrentLimit] = {}
    transformers: dict[str, CurrentLimit] = {}

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        _in_order(self, "min_voltage_pu", "max_voltage_pu")
        return self


class Costs(Section):
    substation_weight: NonNegative = 0.0
    voltage_deviation_weight: NonNegative = 0.0
    loss_weight: NonNegative = 0.0
    pump_norm_weight: NonNegative = 0.0
    curtailment_norm_weight: NonNegative = 0.0
    pump_smoothness_weight: NonNegative = 0.0
    pump_sparsity_weight: NonNegative = 0.0


class SeriesFile(Section):
    file: str
    repeat: bool = False
    select: str | None = None
    signal: list[str] = []
    timezone: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    unit: str | None = None

    @field_validator("signal", mode="before")
    @classmethod
    def _one_or_several(cls, signal: object) -> object:
        return [signal] if isinstance(signal, str) else signal


class SiteConfig(RuntimeSections):
    name: str
    timezone: str = "UTC"
    currency: str = ""
    horizon: Horizon = Horizon()
    water: WaterConfig | None = None
    power: PowerConfig | None = None
    costs: Costs = Costs()
    tariff: Tariff | None = None
    meters: dict[str, MeterConfig] = {}
    series: list[SeriesFile] = []

    @field_validator("name")
    @classmethod
    def _fits_a_topic(cls, name: str) -> str:
        if not re.fullmatch(r"\w[\w. -]{0,63}", name):
            raise ValueError("is part of every topic, so use up to 64 letters, digits, spaces, '_', '.' and '-'")
        return name

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"is not an IANA time zone; {suggestion(name, sorted(available_timezones()))}") from None
        return name
