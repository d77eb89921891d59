"""`owpf plan`."""

import json

import pytest

from tests.support import EXAMPLE
from tests.support.cli import invoke
from tests.support.village import FEATURES, MONDAY, NO_TANK, Village

NOON = (EXAMPLE / "site.toml", "--start", "2026-07-13T11:00", "--steps", 4)


def test_json_has_a_value_a_step_for_every_device():
    result = invoke("plan", *NOON, "--json")
    plan = json.loads(result.stdout)
    assert result.exit_code == 0
    assert (plan["start"], plan["end"], plan["step_minutes"]) == ("2026-07-13T16:00:00Z", "2026-07-13T18:00:00Z", 30)
    assert (plan["status"], plan["method"], plan["violations"]) == ("ok", "reduced", [])
    assert set(plan["cost"]) == {"water", "curtailment", "substation", "regularization", "total"}
    assert 2 * plan["cost"]["total"] == pytest.approx(sum(plan["cost"].values()))
    wanted = {"pump/P1/speed", "valve/fill/open", "valve/V1/setting", "tank/10/level_m", "pv/pv634/q_kvar"}
    assert wanted < set(plan["series"])
    assert {len(values) for values in plan["series"].values()} == {4}
    assert "max_voltage_pu" in {each["limit"] for each in plan["binding"]}


def test_the_table_shows_the_same_plan_in_local_time():
    plan, text = json.loads(invoke("plan", *NOON, "--json").stdout), invoke("plan", *NOON).stdout
    rows = [line.split() for line in text.splitlines() if line[:2].isdigit()]
    assert text.startswith("cohen13: 4 steps of 30 min from Mon 2026-07-13 11:00 CDT")
    assert [row[0] for row in rows] == ["11:00", "11:30", "12:00", "12:30"]
    assert [row[8] for row in rows] == [f"{level:.2f}" for level in plan["series"]["tank/10/level_m"]]
    assert f"Cost {plan['cost']['total']:.2f} USD" in text
    assert text.endswith("Every limit holds in the replay.\n")


def test_a_large_site_gets_a_line_for_each_device(tmp_path):
    spares = "".join(f"S{number} R J1 HEAD head\n" for number in range(7))
    keys = {"water.pump_defaults": "in_service = false", "water.pumps": "A = { in_service = true }"}
    site = Village(more=f"[PUMPS]\n{spares}", keys=keys).site(tmp_path)
    text = invoke("plan", site.path, "--start", MONDAY, "--steps", 4).stdout
    rows = {line.split()[0]: line.split()[1:] for line in text.splitlines() if line}
    assert rows["pump/S3"] == ["....", "0.0", "0"]
    assert "#" in rows["pump/A"][0]
    assert rows["tank/T"][0] == "3.00"


def test_demand_that_cannot_be_met_is_named_and_exits_3(tmp_path):
    site = (NO_TANK | Village(keys={"water.junctions": "J3 = { min_pressure_m = 58 }"})).site(tmp_path)
    arguments = "plan", site.path, "--start", MONDAY, "--steps", 6, "--step-minutes", 120
    table, result = invoke(*arguments), invoke(*arguments, "--json")
    plan = json.loads(result.stdout)
    (broken,) = plan["violations"]
    assert (table.exit_code, result.exit_code, plan["status"]) == (3, 3, "limits_broken")
    assert (broken["limit"], broken["where"], broken["bound"]) == ("min_pressure_m", "junction/J3", 58)
    assert broken["time"] == "2026-01-05T08:00:00Z"  # the peak of demand
    assert broken["amount"] == pytest.approx(58 - broken["value"])
    assert plan["series"]["pump/A/speed"][4] == plan["series"]["pump/B/speed"][4] == 1
    assert "junction/J3 breaks min_pressure_m = 58 by" in table.stdout
    assert "junction/J3 breaks min_pressure_m = 58 by" in result.stderr


def test_a_town_that_outgrows_its_pumps_is_still_served_as_far_as_they_can(tmp_path):
    site = FEATURES["a PBV"].site(tmp_path)
    (FEATURES["a PBV"] | Village(more="[OPTIONS]\nDemand Multiplier 4")).write_network(tmp_path)
    result = invoke("plan", site.path, "--start", "2026-01-05T06:00", "--steps", 6, "--step-minutes", 60, "--json")
    series = json.loads(result.stdout)["series"]
    assert result.exit_code == 3
    assert series["pump/A/speed"] == series["pump/B/speed"] == [1] * 6
