"""A plan as text."""

from collections.abc import Sequence

import numpy as np

from controller.site import Site
from controller.solve.model.starts import is_switched
from controller.solve.plan import Plan
from telemetry import signals

_MOST_DEVICE_COLUMNS = 8
_MOST_VIOLATIONS = 20


def plan_report(site: Site, plan: Plan) -> str:
    """A small site gets a column for each device. A large one gets a line for each, below the totals."""
    is_small = len(site.actuators) + len(site.tanks) <= _MOST_DEVICE_COLUMNS
    currency = f" {site.config.currency}".rstrip()
    terms = ", ".join(f"{name} {value:,.2f}" for name, value in plan.cost.items() if name != "total" and value)
    iterations = f"{plan.iterations} iteration" + "s" * (plan.iterations != 1)
    parts = [
        plan_heading(site, plan),
        _step_table(site, plan, is_small),
        *([] if is_small else [_timelines(site, plan), _tank_table(site, plan)]),
        f"Cost {plan.cost['total']:,.2f}{currency}{f' ({terms})' * bool(terms)}\n"
        f"{_distance_from_best(site, plan)}"
        f"Method {plan.method}, {iterations}, {plan.solve_seconds:.1f} s\n{_verdict(plan)}",
    ]
    return "\n\n".join(part for part in parts if part)


def _distance_from_best(site: Site, plan: Plan) -> str:
    if not (plan.violations or any(map(is_switched, site.actuators))):
        return "Nothing switches, so this is its own relaxation: a local optimum, and a distant plan could cost less\n"
    if (best := plan.best_cost_estimate) is None:
        return ""
    return f"The best plan would cost {best:,.2f} or more: an estimate, from pumps that may run for part of a step\n"


def plan_heading(site: Site, plan: Plan) -> str:
    begins = plan.start.astimezone(site.zone)
    return f"{site.name}: {plan.grid.steps} steps of {plan.step_minutes} min from {begins:%a %Y-%m-%d %H:%M %Z}"


def text_table(rows: Sequence[Sequence[str]]) -> str:
    """The first column is aligned left and the others right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows)


def _step_table(site: Site, plan: Plan, with_devices: bool) -> str:
    series = plan.series
    columns = [["time", "", *(f"{plan.grid.time(k).astimezone(site.zone):%H:%M}" for k in range(plan.grid.steps))]]

    def add(title: str, unit: str, values: Sequence[float] | np.ndarray, digits: int) -> None:
        columns.append([title, unit, *(f"{round(value, digits) + 0.0:.{digits}f}" for value in values)])

    def total(kind: str, quantity: str) -> np.ndarray:
        return np.sum(
            [v for name, v in series.items() if name.startswith(f"{kind}/") and name.endswith(quantity)], axis=0
        )

    add("price", "/MWh", series["grid/price_per_mwh"], 1)
    for actuator in site.actuators if with_devices else ():
        if actuator.pump:
            speeds = series[f"pump/{actuator.id}/speed"]
            columns.append([actuator.id, "speed", *(f"{speed:.2f}" if speed else "off" for speed in speeds)])
        else:
            unit = ("m" if actuator.setting_unit == 1 else "L/s") if actuator.has_setting else ""
            settings = series.get(f"valve/{actuator.id}/setting")
            states = enumerate(series[f"valve/{actuator.id}/open"])
            cells = [(f"{settings[k]:.1f}" if settings else "open") if is_open else "shut" for k, is_open in states]
            columns.append([actuator.id, unit, *cells])
    for tank in site.tanks if with_devices else ():
        add(f"tank {tank.id}", "m", series[f"tank/{tank.id}/level_m"], 2)
    if site.pump_ids:
        add("pumps", "kW", total("pump", "/power_kw"), 0)
    if plan.unserved_m3:
        add("unserved", "m³", series[signals.UNSERVED], 1)
    if site.pv:
        add("PV", "kW", total("pv", "/p_kw"), 0)
        add("curtailed", "kW", total("pv", "/available_kw") - total("pv", "/p_kw"), 0)
    if site.batteries:
        add("batteries", "kW out", total("battery", "/p_kw"), 0)
    if site.ev:
        add("EV", "kW", -total("ev", "/p_kw"), 0)
    if site.feeder:
        add("grid", "kW", series["grid/substation_kw"], 0)
        add("V max", "pu", series["grid/max_voltage_pu"], 3)
    return text_table(list(zip(*columns, strict=True)))


def _timelines(site: Site, plan: Plan) -> str:
    rows = [["", "a mark a step: # on, . off".ljust(plan.grid.steps), "hours", "kWh"]]
    for actuator in site.actuators:
        name = f"{'pump' if actuator.pump else 'valve'}/{actuator.id}"
        on = np.array(plan.series[f"{name}/{'speed' if actuator.pump else 'open'}"]) > 0
        energy = f"{plan.grid.hours @ plan.series[f'{name}/power_kw']:,.0f}" if actuator.pump else ""
        rows.append([name, "".join(np.where(on, "#", ".")), f"{plan.grid.hours @ on:.1f}", energy])
    return text_table(rows) if site.actuators else ""


def _tank_table(site: Site, plan: Plan) -> str:
    rows = [["level in m", "start", "lowest", "highest", "end", "allowed"]]
    for tank, low, high in zip(site.tanks, *site.level_limits, strict=True):
        levels = [tank.initial_level, *plan.series[f"tank/{tank.id}/level_m"]]
        figures = (f"{level:.2f}" for level in (levels[0], min(levels), max(levels), levels[-1]))
        rows.append([f"tank/{tank.id}", *figures, f"{low:.2f} to {high:.2f}"])
    return text_table(rows) if site.tanks else ""


def _verdict(plan: Plan) -> str:
    if not plan.violations:
        return "Every limit holds in the replay."
    lines = [f"  {violation}" for violation in plan.violations[:_MOST_VIOLATIONS]]
    more = len(plan.violations) - len(lines)
    lines += [f"  and {more} more; --json lists them all"] * (more > 0)
    lines += [f"Customers go short of {plan.unserved_m3:,.1f} m³."] * bool(plan.unserved_m3)
    return "\n".join(["LIMITS BROKEN:", *lines])
