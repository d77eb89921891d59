"""Forecasts each measured input of a site from its own history."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from controller.forecast.clear_sky import ClearSkyIndexForecaster
from controller.forecast.shortage import ShortageDetector
from controller.forecast.signal_history import DAYS, SLOT, SLOTS
from controller.forecast.similar_day import SimilarDayForecaster
from controller.site import Site
from controller.site.scada.check import zone_members
from controller.site.timegrid import DAY, TimeGrid, wall_seconds, week_seconds
from storage.queries.history import History
from storage.queries.means import mean_readings
from telemetry import signals
from telemetry.messages import Reading
from telemetry.signals import LOAD_MULTIPLIER, PRICE

DECIMALS = 4  # of a forecast, which keeps the stored inputs short


class Filled(NamedTuple):
    values: np.ndarray
    method: str


class StatisticalForecaster:
    """A clear-sky index forecaster for each PV plant, and a similar-day one for each demand, the load and the price."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._similar_day: dict[str, SimilarDayForecaster] = {}
        self._zones = {signals.zone_demand(name): zone_members(site, name) for name in site.config.scada.zones}
        junctions = site.water.node_ids[: site.water.junctions] if site.water else []
        self._junctions = {signals.junction_demand(name): index for index, name in enumerate(junctions)}
        self._learnable = {LOAD_MULTIPLIER, *self._zones, *self._junctions}
        if not site.config.tariff:
            self._learnable.add(PRICE)
        self._shortage = ShortageDetector(site, self._zones)
        self._last_short: dict[str, datetime] = {}
        self._undersupplied_at: dict[str, int] = {}  # of the demands whose meters have no reading yet
        place = site.config.forecast.latitude, _longitude(site)
        self._clear_sky = {
            signals.pv_available(name): ClearSkyIndexForecaster(pv.kw, *place) for name, pv in site.pv.items()
        }
        days = site.config.horizon.steps * site.config.horizon.step_minutes // 1440
        self._file_day = lru_cache(maxsize=days + 3)(self._file_demands)

    def load_history(self, history: History, now: datetime) -> None:
        logged = history.signals()
        self._shortage.note_gauges(logged)
        wanted = [signal for signal in logged if signal in self._learnable or signal in self._clear_sky]
        if any(signal in self._junctions or signal in self._zones for signal in wanted):
            wanted += [signal for signal in logged if signal in self._shortage.floors]
        # Every time zone's half-hours begin on a quarter-hour of UTC.
        seconds = SLOT if _offset(now, self._site.zone) % SLOT == 0 else SLOT // 2
        for signal in wanted:
            for mean in mean_readings(history, signal, now - timedelta(days=DAYS), now, seconds):
                self.observe(signal, mean.time, mean.value)

    def succeed(self, earlier: "StatisticalForecaster") -> None:
        """Keeps what was learnt before an edit of the site, of the signals that it still has."""
        for signal in earlier._clear_sky.keys() & self._clear_sky.keys():
            self._clear_sky[signal].track = earlier._clear_sky[signal].track
        for signal in earlier._similar_day.keys() & self._learnable if earlier._site.zone == self._site.zone else ():
            self._similar_day[signal] = self._new_forecaster(signal)
            self._similar_day[signal].track = earlier._similar_day[signal].track

    def observe(self, signal: str, time: datetime, value: float) -> None:
        if signal in self._clear_sky:
            self._clear_sky[signal].track.add(int(time.timestamp()), value)
        elif signal in self._learnable:
            if signal not in self._similar_day:
                self._similar_day[signal] = self._new_forecaster(signal)
                if signal in self._undersupplied_at:
                    self._similar_day[signal].track.discard(self._undersupplied_at.pop(signal))
            self._similar_day[signal].track.add(self._wall_second(time), value)
        self._shortage.note_gauges([signal])
        for demand in self._shortage.undersupplied(signal, value):
            self._last_short[demand] = time
            if demand in self._similar_day:
                self._similar_day[demand].track.discard(self._wall_second(time))
            else:
                self._undersupplied_at[demand] = self._wall_second(time)

    def undersupplied(self, readings: Mapping[str, Reading]) -> set[str]:
        """The demands whose meters may show less than is being asked for, or have not been read since they did."""
        unread = {each for each, time in self._last_short.items() if each in readings and readings[each].time <= time}
        return unread | {
            each for signal, reading in readings.items() for each in self._shortage.undersupplied(signal, reading.value)
        }

    def forecasts(self, grid: TimeGrid) -> dict[str, Filled]:
        """For each PV plant, and each other input that has been measured."""
        times, now = _samples(grid), int(grid.edges[0])
        wall, wall_now = self._wall_seconds(times), self._wall_second(grid.start)
        ahead = {signal: (plant.forecast(now, times), "clear_sky") for signal, plant in self._clear_sky.items()}
        for signal, forecaster in self._similar_day.items():
            if (values := forecaster.forecast(wall_now, wall)) is not None:
                ahead[signal] = values, "history"
        return {
            signal: Filled(values.mean(axis=1).round(DECIMALS), method) for signal, (values, method) in ahead.items()
        }

    def share_zones(self, grid: TimeGrid, learnt: dict[str, Filled], given: dict[str, np.ndarray]) -> dict[str, Filled]:
        """Each zone's total, less what is `given` for its junctions, among the rest as the network file has them."""
        water, zones = self._site.water, [signal for signal in self._zones if signal in learnt]
        if not water or not zones:
            return {}
        in_file = self._file_steps(grid)
        shared: dict[str, Filled] = {}
        unknown = np.full(grid.steps, np.nan)
        for zone in zones:
            demands = [signals.junction_demand(water.node_ids[member]) for member in self._zones[zone]]
            own = np.array([given.get(signal, unknown) for signal in demands]).T
            # A little for each, so that a total has somewhere to go while the file's patterns are at zero.
            shares = np.where(np.isnan(own), np.maximum(in_file[:, self._zones[zone]], 1e-9), 0)
            rest = np.maximum(learnt[zone].values - np.nansum(own, axis=1), 0) / np.maximum(shares.sum(axis=1), 1e-9)
            values = np.where(np.isnan(own), (shares * rest[:, None]).round(DECIMALS), own)
            shared |= {demands[k]: Filled(values[:, k], "zone") for k in np.flatnonzero(np.isnan(own).any(axis=0))}
        return shared

    def total_demand(self, grid: TimeGrid, forecasts: Mapping[str, np.ndarray]) -> np.ndarray:
        """L/s at each step, by the `forecasts` and else by the network file."""
        demands = self._file_steps(grid)
        for signal in forecasts.keys() & self._junctions.keys():
            np.copyto(demands[:, self._junctions[signal]], forecasts[signal], where=np.isfinite(forecasts[signal]))
        return np.asarray(demands.sum(axis=1))

    def _file_steps(self, grid: TimeGrid) -> np.ndarray:
        slots = (self._wall_seconds(_samples(grid)) // SLOT).tolist()
        return np.array([[self._file_day(slot // SLOTS)[slot % SLOTS] for slot in step] for step in slots]).mean(axis=1)

    def _new_forecaster(self, signal: str) -> SimilarDayForecaster:
        if signal in (LOAD_MULTIPLIER, PRICE):
            return SimilarDayForecaster()
        members = self._zones.get(signal) or [self._junctions[signal]]
        return SimilarDayForecaster(lambda day: self._file_day(day)[:, members].sum(axis=1))

    def _file_demands(self, day: int) -> np.ndarray:
        """L/s, with a row for each slot of a day on the wall clock and a column for each junction."""
        water = self._site.water
        assert water
        elapsed = week_seconds(day * DAY + SLOT * np.arange(SLOTS) + SLOT // 2, ZoneInfo("UTC"), water.start_clock)
        return 1000 * np.array([water.demands(second) for second in elapsed.tolist()])

    def _wall_second(self, time: datetime) -> int:
        return int(time.timestamp()) + _offset(time, self._site.zone)

    def _wall_seconds(self, times: np.ndarray) -> np.ndarray:
        return wall_seconds(times.ravel(), self._site.zone).reshape(times.shape)


def _samples(grid: TimeGrid) -> np.ndarray:
    """Times spread evenly through each step, at least one a slot. A row a step."""
    count = -(-60 * grid.step_minutes // SLOT)
    return np.asarray(grid.edges[:-1, None] + grid.seconds[:, None] * (2 * np.arange(count) + 1) // (2 * count))


def _offset(time: datetime, zone: ZoneInfo) -> int:
    return int((time.astimezone(zone).utcoffset() or timedelta()).total_seconds())


def _longitude(site: Site) -> float:
    """By default, where the site's winter time is solar time."""
    if site.config.forecast.longitude is not None:
        return site.config.forecast.longitude
    return min(_offset(datetime(2025, month, 1, tzinfo=site.zone), site.zone) for month in (1, 7)) * 360 / DAY
