"""Steps on any clock, and a plan's point shifted onto later ones."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from controller.site.timegrid import TimeGrid, week_seconds
from controller.solve.plan import RestrictionPoint

ZONES = st.sampled_from(["UTC", "America/Chicago", "Asia/Kathmandu", "Australia/Lord_Howe"]).map(ZoneInfo)
MINUTES = st.sampled_from([5, 15, 30, 60, 120])
CLOCK_CHANGES = [datetime(2026, *day, tzinfo=UTC) for day in ((3, 8, 8), (4, 4, 15), (10, 3, 15), (11, 1, 7))]
TIMES = st.builds(lambda at, by: at + timedelta(seconds=by), st.sampled_from(CLOCK_CHANGES), st.integers(-90000, 90000))


@given(TIMES, MINUTES, ZONES, st.integers(0, 200_000))
def test_later_grids_keep_the_same_boundaries_through_a_clock_change(time, minutes, zone, later):
    grid, following = (TimeGrid.at(time + timedelta(seconds=each), minutes, 6, zone) for each in (0, later))
    assert grid.time(0) == time
    assert 0 < grid.seconds[0] <= 60 * minutes
    assert (grid.seconds[1:] == 60 * minutes).all()
    assert (following.edges[1] - grid.edges[1]) % (60 * minutes) == 0
    assert [grid.step_at(grid.time(edge)) for edge in range(7)] == [0, 1, 2, 3, 4, 5, None]


@given(TIMES, ZONES)
def test_patterns_follow_the_wall_clock_from_monday(time, zone):
    local = time.astimezone(zone)
    since_monday = timedelta(days=local.weekday(), hours=local.hour, minutes=local.minute, seconds=local.second)
    assert week_seconds(np.array([int(time.timestamp())]), zone)[0] == since_monday.total_seconds()


@given(TIMES, MINUTES, ZONES, st.integers(0, 400))
def test_a_days_point_shifts_round_the_clock(time, minutes, zone, steps_later):
    steps = 1440 // minutes
    grid = TimeGrid.at(time, minutes, steps, zone)
    later = TimeGrid.at(time + timedelta(minutes=minutes * steps_later), minutes, steps, zone)
    point = RestrictionPoint.from_dict(RestrictionPoint(grid.edges, {"x": np.arange(steps)}).to_dict())
    assert point.shifted(later)["x"].tolist() == np.roll(np.arange(steps), -steps_later).tolist()
