"""Each operating rule, with fixed and with variable speeds. The plan without the rule breaks it."""

from typing import NamedTuple

import numpy as np
import pytest

from tests.support.ruled import DRIVES, limit, ruled_site, valid_series
from tests.support.village import TANK, Village

TWO_SOURCES = Village({"B R J1": "B W J1"}, "[RESERVOIRS]\nW 15")
BIG_TANK = Village({TANK: "T 50 3 0.5 6 24 0"})
LEVEL, SLACK = "tank/T/level_m", 1.003


class Case(NamedTuple):
    rules: str
    holds: object  # of a plan's series
    village: Village = Village()
    drives: tuple[str, ...] = tuple(DRIVES)


def runs(series, pump):
    return series[f"pump/{pump}/speed"] > 0


def duties(series):
    pairs = ((series[f"pump/{name}/flow_lps"], series[f"pump/{name}/speed"]) for name in "AB")
    return np.concatenate([flow[speed > 0] / speed[speed > 0] for flow, speed in pairs])


def pumping_kw(series):
    return series["pump/A/power_kw"] + series["pump/B/power_kw"]


def largest_change(values):
    return np.abs(np.diff(values)).max()


def follows(series, valve, opens):
    return ((series.get(f"valve/{valve}/open", np.ones(12)) > 0) == (runs(series, "B") == opens)).all()


CASES = {
    "only_with": Case('pumps.B.only_with = ["A"]', lambda s: (runs(s, "A") >= runs(s, "B")).all(), TWO_SOURCES),
    "not_with": Case('pumps.B.not_with = ["A"]', lambda s: not (runs(s, "A") & runs(s, "B")).any()),
    "max_running": Case(
        'stations.Works = { pumps = ["A", "B"], max_running = 1 }', lambda s: not (runs(s, "A") & runs(s, "B")).any()
    ),
    **{
        f"{key}, {controlled = }": Case(
            f'valves.cross = {{ {key} = ["B"], controlled = {controlled} }}',
            lambda s, key=key: follows(s, "cross", key == "open_with"),
            TWO_SOURCES,
        )
        for key in ("closed_with", "open_with")
        for controlled in ("true", "false")
    },
    "min_flow_lps": Case("pumps.A.min_flow_lps = 45\npumps.B.min_flow_lps = 45", lambda s: duties(s).min() > 44.9),
    "max_flow_lps": Case(
        "pumps.A.max_flow_lps = 43\npumps.B.max_flow_lps = 43", lambda s: duties(s).max() < 43.1, drives=("fixed",)
    ),
    "max_level_m": Case("tanks.T.max_level_m = 3.4", lambda s: s[LEVEL].max() < 3.41),
    "end_level_m": Case("tanks.T.end_level_m = 4.5", lambda s: s[LEVEL][-1] > 4.49),
    "cost_per_m3": Case("sources.W.cost_per_m3 = 0.5", lambda s: s["pump/B/flow_lps"].max() < 0.1, TWO_SOURCES),
    "full by 06:00": Case(limit(LEVEL, 'min = 5, start = "06:00", end = "06:00"'), lambda s: s[LEVEL][5] > 4.99),
    "a highest level": Case(
        limit(LEVEL, 'max = 3, start = "08:00", end = "09:00"'), lambda s: s[LEVEL][7:9].max() < 3.01
    ),
    "a level's change": Case(limit(LEVEL, "max_change = 0.7"), lambda s: largest_change([3, *s[LEVEL]]) < 0.71),
    "a least pressure": Case(
        limit("junction/J3/pressure_m", 'min = 34.4, start = "03:00", end = "06:00"'),
        lambda s: s["water/min_pressure_m"][3:6].min() > 34.3,
    ),
    "a highest pressure": Case(limit("junction/J1/pressure_m", "max = 56"), lambda s: pumping_kw(s).max() < 50),
    "a least flow": Case(
        limit("pump/A/flow_lps", 'min = 30, start = "10:00", end = "12:00"'),
        lambda s: s["pump/A/flow_lps"][10:].min() > 29.9,
    ),
    "a highest power": Case(
        limit("pump/A/power_kw", 'max = 10, start = "06:00", end = "08:00"'),
        lambda s: s["pump/A/power_kw"][6:8].max() < 10 * SLACK,
    ),
    "a highest speed": Case(
        limit("pump/A/speed", 'max = 0.9, start = "06:00", end = "09:00"'),
        lambda s: s["pump/A/speed"][6:9].max() < 0.902,
    ),
    "a slow works": Case(
        limit("source/R/flow_lps", "max_change = 10"),
        lambda s: largest_change(s["pump/A/flow_lps"] + s["pump/B/flow_lps"]) < 10 * SLACK,
        BIG_TANK,
    ),
    "a pipe's flow": Case(
        limit("valve/main/flow_lps", "max = 60"),
        lambda s: (s["pump/A/flow_lps"] + s["pump/B/flow_lps"]).max() < 60 * SLACK,
    ),
    "all pumping": Case(limit("water/power_kw", "max = 40"), lambda s: pumping_kw(s).max() < 40 * SLACK),
}


@pytest.fixture(scope="module")
def without_rules(tmp_path_factory):
    planned = {}

    def series(village, drive):
        if (key := (repr(village), drive)) not in planned:
            planned[key] = valid_series(ruled_site(tmp_path_factory.mktemp("free"), "", drive, village))
        return planned[key]

    return series


@pytest.mark.parametrize(("name", "drive"), [(name, drive) for name, case in CASES.items() for drive in case.drives])
def test_a_rule_is_kept(tmp_path, without_rules, name, drive):
    case = CASES[name]
    assert case.holds(valid_series(ruled_site(tmp_path, case.rules, drive, case.village)))
    assert not case.holds(without_rules(case.village, drive))
