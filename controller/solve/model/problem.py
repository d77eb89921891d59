"""Everything that one plan depends on, as arrays over its steps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property, wraps
from typing import Literal, TypeVar, cast

import numpy as np

from controller.site import InputError, Site
from controller.site.config.tariff import Minutes, Tariff
from controller.site.timegrid import TimeGrid, iso, week_seconds
from controller.site.water.pump_factors import PumpFactors
from controller.solve.accounting.bill import Bill
from controller.solve.model.measured_pumps import with_measured_pumps
from telemetry import signals

_FULL_ENOUGH = 0.95
_BRIM_M = 0.01  # a plan cannot end nearer the top without pumping against a full tank
T = TypeVar("T")
PastLevels = Mapping[str, tuple[tuple[datetime, float], ...]]


@dataclass(frozen=True)
class PumpHistory:
    running: bool
    since: datetime | None = None  # when it last started or stopped, if known
    starts: tuple[datetime, ...] = ()  # those of the last 24 hours


@dataclass(frozen=True)
class SignalBound:
    """A signal kept between `low` and `high` for a time. A level is held at step boundaries, both ends included."""

    signal: str
    start: datetime
    end: datetime
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class BookedHold:
    """A setpoint that is fixed in every step that overlaps this time."""

    signal: str
    value: float
    start: datetime
    end: datetime


@dataclass(frozen=True)
class Closure:
    """A pipe, valve or pump that is shut in every step that overlaps this time, whatever it is commanded."""

    link: str
    start: datetime
    end: datetime


@dataclass(frozen=True)
class State:
    """The plant as the plan begins. Whatever is left out is as the site's files have it.

    `readings` may hold `tank/ID/level_m`, `battery/ID/energy_kwh`, `ev/ID/energy_kwh` (delivered in this stay), and,
    for links that the network's own controls switch, `valve/ID/open` and `pump/ID/speed`. Any other signal counts only
    as the value from which its `max_change` is measured.
    `end_targets` gives the least `tank/ID/level_m` and `battery/ID/energy_kwh` at the horizon's end.
    `drawn` gives, by source, the end time and volume in m³ of each interval of the last 24 hours.
    `past_levels` gives, by tank, times in the last 24 hours and its level at each, oldest first.
    `margins` keep a plan inside its limits, with one value or one for each step. Using a margin breaks no limit. They
    are named `tank/ID/level_m` (above the reserve), `junction/ID/pressure_m` (above the minimum),
    `pump/ID/starts_per_day`, `grid/min_voltage_pu` and `grid/max_voltage_pu`.
    `peaks_kw` gives, by meter, the peak that has been set so far in the month in which the plan begins.
    `holds` gives, by setpoint signal, a value that the plan must keep and until when.
    `pump_factors` gives, by pump, how its measured curves differ from the network file's.
    `inflow_bias` gives, by tank, the m³/s that it really gains beyond what the model says.
    `voltage_bias` gives the pu by which `grid/min_voltage_pu` and `grid/max_voltage_pu` really exceed the model's.
    `search` says how hard to look for a better on/off schedule than the last plan's. A `quick` search only retimes it.
    """

    readings: Mapping[str, float] = field(default_factory=dict)
    end_targets: Mapping[str, float] = field(default_factory=dict)
    pumps: Mapping[str, PumpHistory] = field(default_factory=dict)
    drawn: Mapping[str, tuple[tuple[datetime, float], ...]] = field(default_factory=dict)
    margins: Mapping[str, float | tuple[float, ...]] = field(default_factory=dict)
    peaks_kw: Mapping[str, float] = field(default_factory=dict)
    holds: Mapping[str, tuple[float, datetime]] = field(default_factory=dict)
    inflow_bias: Mapping[str, float] = field(default_factory=dict)
    bounds: tuple[SignalBound, ...] = ()
    closures: tuple[Closure, ...] = ()
    booked_holds: tuple[BookedHold, ...] = ()  # those that begin later; in a shared step they come before `holds`
    search: Literal["quick", "usual", "thorough"] = field(default="usual", compare=False)

    @property
    def has_holds(self) -> bool:
        return bool(self.holds or self.booked_holds)

    voltage_bias: Mapping[str, float] = field(default_factory=dict)
    pump_factors: Mapping[str, PumpFactors] = field(default_factory=dict)
    past_levels: PastLevels = field(default_factory=dict)


@dataclass(frozen=True)
class PumpTerms:
    """What one operator's problem knows of the other: Σ Δt·(price·p + stiffness/2·(p − target_kw)²) over pump powers p.

    A site with no water network may only choose p if `stiffness` is given; otherwise p is `target_kw`.
    """

    target_kw: np.ndarray
    price: np.ndarray | float = 0.0
    stiffness: np.ndarray | float | None = None

    def at(self, steps: np.ndarray) -> "PumpTerms":
        """The terms of these steps alone."""

        def rows(values: np.ndarray | float) -> np.ndarray:
            return np.asarray(np.broadcast_to(values, self.target_kw.shape)[steps])

        return PumpTerms(
            rows(self.target_kw), rows(self.price), None if self.stiffness is None else rows(self.stiffness)
        )

    def hourly_cost(self, pump_kw: np.ndarray) -> np.ndarray:
        stiffness = 0.0 if self.stiffness is None else self.stiffness
        return np.asarray(self.price * pump_kw + stiffness / 2 * (pump_kw - self.target_kw) ** 2)


@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays have one row a step. Prices are per kWh."""

    site: Site
    grid: TimeGrid
    state: State
    price: np.ndarray
    pump_price: np.ndarray  # a column for each of `site.pump_ids`
    bill: Bill
    load_multiplier: np.ndarray
    follows_shapes: np.ndarray  # where no multiplier was given, so that the feeder's loads follow their own shapes
    substation_setpoint_kw: np.ndarray
    available_kw: np.ndarray  # a column for each of `site.pv`
    demands: dict[int, np.ndarray]  # m³/s by junction; the file's own demand holds for other junctions and for NaN
    terms: PumpTerms | None = None
    shuts_valves: bool = True  # against a reverse head, to save money; the paper's model only may to keep a limit
    pressure_driven: bool = False  # in a shortage, junctions get only what their pressure gives
    concessions: Mapping[int, np.ndarray] = field(default_factory=dict)  # by place in `water_limits`: see `concede`
    conceded_m3: float = 0.0  # the volume unserved that was conceded with them

    def __getstate__(self) -> dict[str, object]:
        """Without what `per_problem` keeps, which is quicker to work out than to send."""
        return {name: value for name, value in self.__dict__.items() if name != "_results"}

    @cached_property
    def elapsed(self) -> np.ndarray:
        """The network file's clock as each step begins."""
        return week_seconds(self.grid.edges[:-1], self.site.zone, self.site.water.start_clock if self.site.water else 0)

    @cached_property
    def levels(self) -> np.ndarray:
        """Each tank's level at the start."""
        readings = self.state.readings
        return np.array([readings.get(signals.tank_level(tank.id), tank.initial_level) for tank in self.site.tanks])

    @cached_property
    def end_levels(self) -> np.ndarray:
        """Each tank's lowest level at the end: its target, or else where it began, but at most 95% of its range.

        The site's `end_level_m` comes before both.
        """
        low, high = self.site.level_limits
        bottoms = np.array([tank.min_level for tank in self.site.tanks])
        targets = [
            self.state.end_targets.get(signals.tank_level(tank.id), level)
            for tank, level in zip(self.site.tanks, self.levels, strict=True)
        ]
        levels, config = np.minimum(targets, bottoms + _FULL_ENOUGH * (high - bottoms)), self.site.config.water
        for column, tank in enumerate(self.site.tanks):
            if config and (stated := config.tank(tank.id).end_level_m) is not None:
                levels[column] = min(stated, tank.max_level - _BRIM_M)
        return np.maximum(levels, low)

    @cached_property
    def closed_links(self) -> dict[int, np.ndarray]:
        """By link, the steps in which a closure shuts it."""
        closed: dict[int, np.ndarray] = {}
        for each in self.state.closures if self.site.water else ():
            assert self.site.water
            link = self.site.water.link_index[each.link]
            closed[link] = closed.get(link, False) | self.steps_between(each.start, each.end)
        return {link: steps for link, steps in closed.items() if steps.any()}

    @cached_property
    def limited_links(self) -> list[int]:
        """The valves and pipes whose flow is bounded."""
        named = {each.signal for each in self.site.config.limits} | {each.signal for each in self.state.bounds}
        links = self.site.water.link_ids if named and self.site.water else []
        return [link for link, name in enumerate(links) if signals.valve_flow(name) in named]

    def steps_between(self, start: datetime, end: datetime) -> np.ndarray:
        """Whether each step overlaps this time."""
        return np.asarray((self.grid.edges[1:] > start.timestamp()) & (self.grid.edges[:-1] < end.timestamp()))

    def margins(self, names: Sequence[str]) -> np.ndarray:
        """A row a step, and a column for each signal."""
        margins = np.zeros((self.grid.steps, len(names)))
        for column, signal in enumerate(names):
            if signal in self.state.margins:
                margins[:, column] = self.state.margins[signal]
        return margins

    @cached_property
    def pressure_margins(self) -> np.ndarray:
        water = self.site.water
        assert water
        return self.margins([signals.junction_pressure(name) for name in water.node_ids[: water.junctions]])


def per_problem(function: Callable[[Problem], T]) -> Callable[[Problem], T]:
    """Works a result out once for each problem, and keeps it as long as the problem lives."""

    @wraps(function)
    def cached(problem: Problem) -> T:
        results = problem.__dict__.setdefault("_results", {})
        if function not in results:
            results[function] = function(problem)
        return cast(T, results[function])

    return cached


def build_problem(
    site: Site, grid: TimeGrid, forecasts: Mapping[str, np.ndarray] | None = None, state: State | None = None
) -> Problem:
    """`forecasts` gives one value a step, by signal and in the signal's unit.

    A signal that is left out, and any NaN, is filled from the series files, and where they have no such column from the
    site's tariff, the network file, or a neutral value. A series file that does not cover a step that it is needed
    for raises InputError.
    """
    given = {signal: np.asarray(values, dtype=float) for signal, values in (forecasts or {}).items()}
    for signal, series in site.series.items():
        given[signal] = _fill(given.get(signal), series.means(grid.edges, site.zone))
        if np.isnan(given[signal]).any():
            first, last = (iso(datetime.fromtimestamp(series.edges[end], site.zone)) for end in (0, -1))
            raise InputError(
                f"{site.path}: the series for {signal} has no value at "
                f"{iso(grid.time(int(np.isnan(given[signal]).argmax())))}; it spans {first} to {last}. "
                "Choose another start or fewer steps, fill the file, or set repeat = true under [[series]]"
            )

    def signal_or(name: str, default: float) -> np.ndarray:
        return _fill(given.get(name), np.full(grid.steps, default))

    minutes, state = Minutes.of(grid.edges, site.zone), state or State()
    price = _fill(given.get(signals.PRICE), minutes.mean((site.config.tariff or Tariff()).prices(minutes.wall))) / 1000
    pump_price = _fill(np.repeat(price[:, None], len(site.pump_ids), axis=1), _file_prices(site, grid, minutes))
    price = _fill(price, pump_price.mean(axis=1) if site.pump_ids else np.zeros(grid.steps))
    bill = Bill.of(site, grid, minutes, price, state.peaks_kw)
    for column, meter in enumerate(site.meters.values()):
        if meter.price_per_mwh is not None or meter.inverters:
            pump_price[:, bill.pumps[:, column] > 0] = bill.price[:, [column]]
    available = [np.clip(signal_or(signals.pv_available(name), 0), 0, pv.rating_kva) for name, pv in site.pv.items()]
    junctions = site.water.node_index if site.water else {}
    return Problem(
        site=with_measured_pumps(site, state.pump_factors),
        grid=grid,
        state=state,
        price=price,
        bill=bill,
        pump_price=pump_price,
        load_multiplier=signal_or(signals.LOAD_MULTIPLIER, 1),
        follows_shapes=np.isnan(signal_or(signals.LOAD_MULTIPLIER, np.nan)),
        substation_setpoint_kw=signal_or(signals.SUBSTATION_SETPOINT, 0),
        available_kw=np.array(available).reshape(-1, grid.steps).T,
        demands={
            junctions[signals.Signal.parse(signal).id]: values / 1000
            for signal, values in given.items()
            if signal.startswith("junction/") and not np.isnan(values).all()
        },
    )


def _fill(values: np.ndarray | None, fallback: np.ndarray) -> np.ndarray:
    return fallback if values is None else np.where(np.isnan(values), fallback, values)


def _file_prices(site: Site, grid: TimeGrid, minutes: Minutes) -> np.ndarray:
    water, prices = site.water, np.zeros((grid.steps, len(site.pump_ids)))
    if water:
        begins = week_seconds(grid.edges[:-1], site.zone, water.start_clock)
        elapsed = begins[:, None] + minutes.wall - minutes.wall[:, :1]
        for column, pump in enumerate(water.pumps):
            prices[:, column] = pump.price_per_kwh * minutes.mean(water.multiplier(pump.price_pattern, elapsed))
    return prices
