"""The steps of a plan, and the local wall clock that patterns and tariffs follow."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

DAY = 86400
WEEK = 7 * DAY
_FIRST_MONDAY = 4 * DAY  # 1 January 1970 was a Thursday


@dataclass(frozen=True)
class TimeGrid:
    """Equal steps, of which the first may be cut short."""

    start: datetime
    step_minutes: int
    steps: int
    skipped_seconds: int = 0  # the part of the first step that had passed by `start`

    @classmethod
    def at(cls, time: datetime, step_minutes: int, steps: int, zone: ZoneInfo) -> "TimeGrid":
        """The grid that starts at `time` and keeps to the site's step boundaries."""
        start = time.astimezone(UTC).replace(microsecond=0)
        skipped = start - step_boundary(start, step_minutes, zone)
        return cls(start, step_minutes, steps, int(skipped.total_seconds()))

    @cached_property
    def edges(self) -> np.ndarray:
        """Each step's start and the last one's end, in whole POSIX seconds."""
        start = int(self.start.timestamp())
        edges = start - self.skipped_seconds + 60 * self.step_minutes * np.arange(self.steps + 1)
        edges[0] = start
        return edges

    @cached_property
    def seconds(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def hours(self) -> np.ndarray:
        return self.seconds / 3600

    def time(self, edge: int) -> datetime:
        """When step number `edge` begins; `steps` gives the horizon's end."""
        return datetime.fromtimestamp(int(self.edges[edge]), UTC)

    def step_at(self, time: datetime) -> int | None:
        step = int(np.searchsorted(self.edges, time.timestamp(), side="right")) - 1
        return step if 0 <= step < self.steps else None


def step_boundary(time: datetime, step_minutes: int, zone: ZoneInfo) -> datetime:
    """The last one at or before `time`. They count from standard time's midnight, so no clock change moves one."""
    local = time.astimezone(zone)
    standard = (local.utcoffset() or timedelta()) - (local.dst() or timedelta())
    second = int(time.timestamp())
    return datetime.fromtimestamp(second - (second + int(standard.total_seconds())) % (60 * step_minutes), UTC)


def wall_seconds(times: np.ndarray, zone: ZoneInfo) -> np.ndarray:
    """POSIX seconds as the local wall clock shows them: `% DAY` gives the time of day."""
    offsets = [datetime.fromtimestamp(time, zone).utcoffset() or timedelta() for time in times.tolist()]
    return times + np.array([int(offset.total_seconds()) for offset in offsets], dtype=int)


def week_seconds(times: np.ndarray, zone: ZoneInfo, start_clock: int = 0) -> np.ndarray:
    """Wall-clock seconds since the last Monday at `start_clock` seconds past midnight."""
    return (wall_seconds(times, zone) - _FIRST_MONDAY - start_clock) % WEEK


def iso(time: datetime) -> str:
    return time.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
