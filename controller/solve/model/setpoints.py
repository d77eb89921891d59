"""What a plan tells the devices to do, and how that is named in a plan and a restriction point."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from controller.site import Site
from controller.site.site import Actuator, Device
from telemetry import signals


@dataclass(frozen=True)
class Commands:
    """A row a step, and a column for each of `site.actuators`. `setting` is a speed or an SI setting while `on`."""

    on: np.ndarray
    setting: np.ndarray

    @classmethod
    def all_on(cls, site: Site, steps: int) -> "Commands":
        """Every pump that is in service at full speed, and every valve open at the network file's setting."""
        own = site.water.initial_setting if site.water else np.zeros(0)
        setting = [each.speed_range[1] if each.pump else own[each.link] for each in site.actuators]
        on = [not each.pump or each.pump.in_service for each in site.actuators]
        return cls(np.tile(np.array(on, dtype=bool), (steps, 1)), np.tile(np.array(setting, dtype=float), (steps, 1)))

    @classmethod
    def from_series(cls, site: Site, steps: int, series: Mapping[str, np.ndarray]) -> "Commands | None":
        """Undoes `to_series`, within the site's present limits. None if an actuator is missing."""
        commands = cls.all_on(site, steps)
        for column, actuator in enumerate(site.actuators):
            if (values := series.get(switch_signal(actuator))) is None:
                return None
            commands.on[:, column] &= values > 0
            if actuator.pump:
                commands.setting[values > 0, column] = np.clip(values[values > 0], *actuator.speed_range)
            elif (setting := series.get(signals.valve_setting(actuator.id))) is not None:
                commands.setting[:, column] = setting / actuator.setting_unit
        return commands

    def does_as(self, other: "Commands") -> bool:
        """The setting of what is off does not matter."""
        return np.array_equal(self.on * self.setting, other.on * other.setting)

    def to_series(self, site: Site) -> dict[str, np.ndarray]:
        series = {}
        for actuator, on, setting in zip(site.actuators, self.on.T, self.setting.T, strict=True):
            series[switch_signal(actuator)] = on * setting if actuator.pump else on.astype(int)
            if actuator.has_setting:
                series[signals.valve_setting(actuator.id)] = setting * actuator.setting_unit
        return series


def switch_signal(actuator: Actuator) -> str:
    return signals.pump_speed(actuator.id) if actuator.pump else signals.valve_open(actuator.id)


def inverters(site: Site) -> list[Device]:
    """PV plants, batteries and EV chargers, in that order. A dispatch has a column for each: kW + j·kvar injected."""
    return [device for device in site.devices if device.kind != "pump"]


def dispatch_series(site: Site, dispatch: np.ndarray) -> dict[str, np.ndarray]:
    series: dict[str, np.ndarray] = {}
    for device, power in zip(inverters(site), dispatch.T, strict=True):
        series |= {
            signals.active_power(device.kind, device.id): power.real,
            signals.reactive_power(device.kind, device.id): power.imag,
        }
    return series


def feeder_pumps(site: Site) -> tuple[np.ndarray, np.ndarray]:
    """The pumps that hang on the feeder: their places in `site.pump_ids`, and the kvar that each draws for a kW."""
    pumps = [device for device in site.devices if device.kind == "pump"]
    places = np.array([site.pump_ids.index(pump.id) for pump in pumps], dtype=int)
    return places, np.array([pump.kvar_per_kw for pump in pumps])


def drawn_kva(site: Site, pump_kw: np.ndarray, dispatch: np.ndarray) -> np.ndarray:
    """What each of `site.devices` draws."""
    places, kvar_per_kw = feeder_pumps(site)
    return np.hstack([pump_kw[:, places] * (1 + 1j * kvar_per_kw), -dispatch])
