"""Chooses each step's value of each input: from the topics, else the series files, else the network file."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np

from controller.site import Site
from controller.site.series import Series
from controller.site.timegrid import DAY, TimeGrid, week_seconds
from controller.solve.problem import PRICE
from telemetry.messages import Reading
from telemetry.signals import Signal


@dataclass(frozen=True)
class Outlook:
    values: dict[str, np.ndarray]  # one a step, by signal; NaN leaves a step to the network file or the default
    exhausted: list[str]  # the signals whose series file fell short, so that its last day stands in


def outlook(site: Site, grid: TimeGrid, received: Mapping[str, Series], readings: Mapping[str, Reading]) -> Outlook:
    """`readings` are the fresh ones. Each informs the present step only."""
    sources = _Sources(site, received)
    measured = {signal: reading for signal, reading in readings.items() if signal in site.forecast_ranges}
    values, exhausted = {}, []
    for signal in sorted({*received, *site.series, *measured}):
        values[signal], repeated = sources.means(signal, grid.edges)
        if repeated:
            exhausted.append(signal)
    step_start = int(grid.edges[0]) - grid.skipped_seconds
    for signal, reading in measured.items():
        second = int(reading.time.timestamp())
        if signal == PRICE and second < step_start:
            continue  # a price says nothing of the next interval's
        # What was measured before a boundary is carried across it by the change that was expected.
        change = sources.expected(signal, *grid.edges[:2]) - sources.expected(signal, second, second + 1)
        value = reading.value + np.nan_to_num(change)
        values[signal][0] = max(value, 0.0) if reading.value >= 0 and signal != PRICE else value
    return Outlook(values, exhausted)


class _Sources:
    def __init__(self, site: Site, received: Mapping[str, Series]) -> None:
        self._site = site
        self._received = received
        self._file_demands = cache(self._mean_file_demands)

    def means(self, signal: str, edges: np.ndarray) -> tuple[np.ndarray, bool]:
        """The mean over each interval, and whether a file's last day had to stand in for any."""
        zone, from_file = self._site.zone, self._site.series.get(signal)
        values = np.full(len(edges) - 1, np.nan)
        for series in (self._received.get(signal), from_file):
            if series:
                values = np.where(np.isnan(values), series.means(edges, zone), values)
        if not from_file or not np.isnan(values).any() or np.isnan(from_file.values).all():
            return values, False
        return np.where(np.isnan(values), _last_day(from_file, zone).means(edges, zone), values), True

    def expected(self, signal: str, start: int, end: int) -> float:
        """The mean from `start` to `end`, or NaN if nothing predicts it."""
        value, named = self.means(signal, np.array([start, end]))[0][0], Signal.parse(signal)
        if np.isnan(value) and named.kind == "junction" and self._site.water:
            return float(1000 * self._file_demands(start, end)[self._site.water.node_index[named.id]])
        return float(value)

    def _mean_file_demands(self, start: int, end: int) -> np.ndarray:
        water = self._site.water
        assert water
        minutes = week_seconds(np.arange(start, end, 60), self._site.zone, water.start_clock)
        periods = (minutes + water.pattern_start) // water.pattern_step
        _, firsts, counts = np.unique(periods, return_index=True, return_counts=True)
        return np.asarray(np.average([water.demands(int(minutes[first])) for first in firsts], axis=0, weights=counts))


def _last_day(series: Series, zone: ZoneInfo) -> Series:
    """The 24 hours up to the last value, repeating, with that day's mean in any gap."""
    end = series.edges[1:][np.isfinite(series.values)][-1]
    edges = np.union1d([end - DAY, end], series.edges[(series.edges > end - DAY) & (series.edges < end)])
    values = Series(series.edges, series.values).means(edges, zone)
    return Series(edges, np.where(np.isnan(values), np.nanmean(values), values), repeat=True)
