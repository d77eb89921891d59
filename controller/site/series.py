"""Values over time."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from controller.site.timegrid import wall_seconds


@dataclass(frozen=True)
class Series:
    """`values[i]` holds from `edges[i]` to `edges[i + 1]`, in POSIX seconds. NaN is a gap."""

    edges: np.ndarray
    values: np.ndarray
    repeat: bool = False

    def means(self, edges: np.ndarray, zone: ZoneInfo) -> np.ndarray:
        """The mean over each interval of `edges`, or NaN where any of it is not covered."""
        starts, lengths = edges[:-1], np.diff(edges)
        if self.repeat:
            # Repeats follow the wall clock, so that noon stays noon in winter.
            first, last = self.edges[0], self.edges[-1]
            since_first = wall_seconds(starts, zone) - wall_seconds(self.edges[:1], zone)
            starts = np.where((starts >= first) & (starts < last), starts, first + since_first % (last - first))
        known = np.isfinite(self.values)
        covered = self._integral(known, starts, starts + lengths)
        total = self._integral(np.where(known, self.values, 0.0), starts, starts + lengths)
        return np.where(covered > lengths - 0.5, np.round(total / lengths, 9), np.nan)

    def _integral(self, values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        running = np.concatenate([[0.0], np.cumsum(values * np.diff(self.edges))])
        span = self.edges[-1] - self.edges[0]
        laps = np.maximum(ends - self.edges[0], 0) // span if self.repeat else 0
        upper = np.interp(ends - laps * span, self.edges, running) + laps * running[-1]
        return upper - np.interp(starts, self.edges, running)
