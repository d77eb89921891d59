"""Previews and flexibility, on a network whose answers can be worked out by hand."""

import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from controller.loop.operator.orders import Action, Verb
from controller.site import InputError, load_site
from sim.closed_loop import ClosedLoop
from storage.store import Store
from tests.support.bench import MONDAY
from tests.support.cli import invoke
from tests.support.histories import float_switch_site

KW = 9.806 * 33 / 750 * 20  # at full speed, which serves the town twice over


def at(hours):
    return (MONDAY + timedelta(hours=hours)).isoformat()


@pytest.fixture(autouse=True)
def no_database(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("OWPF_DATABASE", raising=False)


def with_history(site):
    """One cycle, at the start of Monday."""
    with Store("history.db") as store:
        list(ClosedLoop(site, store, MONDAY).run(MONDAY + timedelta(minutes=1)))
    return site


def everything_stored():
    with closing(sqlite3.connect("history.db")) as connection:
        return list(connection.iterdump())


def test_a_preview_says_who_would_lose_water_and_when_and_stores_nothing(tmp_path):
    site = float_switch_site(tmp_path)
    network = tmp_path / "water.inp"
    network.write_text(network.read_text().replace("T 40 3 0 9 20 0", "T 40 3 0 9 6 0"))
    with_history(load_site(site.path))
    before, order = (
        everything_stored(),
        ["operate", site.path, "out-of-service", "PU", "--from", at(0), "--until", at(4)],
    )
    result = json.loads(invoke(*order, "--preview", "--json").stdout)
    # The tank holds 84.8 m³, which lasts the town 2.36 hours of the 4.
    assert (result["verdict"], result["is_live"], result["without_order"]["unserved_m3"]) == ("supply_lost", True, 0)
    assert result["with_order"]["unserved_m3"] == pytest.approx(4 * 36 - 84.8, abs=2.5)
    (dry,) = result["with_order"]["without_water"]
    assert (dry["junction"], dry["since"]) == ("town", "2026-01-05T02:00:00Z") and dry["hours"] in (2, 3)
    shown = invoke(*order, "--preview")
    assert "Junction town would lose water between Mon 5 Jan 02:00 UTC and" in shown.stdout
    assert shown.exit_code == 3 and everything_stored() == before


def test_a_preview_prices_pumping_that_moves_to_dear_hours(tmp_path):
    site = with_history(float_switch_site(tmp_path))
    order = "at-most", "water/power_kw", "--value", "0", "--from", at(0), "--until", at(3), "--preview", "--json"
    result = json.loads(invoke("operate", site.path, *order).stdout)
    assert result["verdict"] == "ok"
    assert result["extra_cost"]["total"] == pytest.approx(3 * KW * (0.2 - 0.02), rel=0.05)
    (lowest,) = result["with_order"]["lowest_levels"]
    assert (lowest["level_m"], lowest["time"]) == (pytest.approx(3 - 108 / 314.2, abs=0.01), "2026-01-05T03:00:00Z")


@pytest.mark.parametrize(("subject", "verdict"), [("V", "supply_lost"), ("T", "supply_lost"), ("well", "ok")])
def test_other_equipment_can_be_previewed_from_the_files_alone(tmp_path, subject, verdict):
    site = float_switch_site(tmp_path)
    order = "out-of-service", subject, "--from", at(3), "--until", at(5), "--preview", "--json"
    result = json.loads(invoke("operate", site.path, *order).stdout)
    assert (result["verdict"], result["is_live"]) == (verdict, False)
    assert result["with_order"]["unserved_m3"] == pytest.approx(72 * (verdict != "ok"), abs=1)
    assert not (tmp_path / "history.db").exists()


def test_a_pause_is_previewed_on_the_own_controls(tmp_path):
    site = with_history(float_switch_site(tmp_path))
    result = json.loads(
        invoke("operate", site.path, "pause", "--from", at(3), "--until", at(6), "--preview", "--json").stdout
    )
    assert (result["since"], result["until"]) == ("2026-01-05T03:00:00Z", "2026-01-05T06:00:00Z")
    assert result["with_order"]["plan"]["start_levels_m"]["tank/T/level_m"] > 3.2  # as the plan leaves it
    assert result["verdict"] == "ok" and "the network file's controls" in result["notes"][-1]


def test_an_offer_is_kept_in_closed_loop_at_about_its_price(tmp_path):
    site = with_history(float_switch_site(tmp_path))
    result = json.loads(invoke("flex", site.path, "--from", at(1), "--until", at(2), "--json").stdout)
    assert result["planned_kw"] == result["shed_kw"] == pytest.approx(KW, abs=0.2)
    assert [each["cost"] for each in result["shed"]] == sorted(each["cost"] for each in result["shed"])
    offer = result["shed"][-1]
    assert offer["cost_per_mwh"] == pytest.approx(200 - 20, rel=0.1) and offer["step_kw"] == [0]
    with Store("sqlite://") as store:
        loop, (start, until) = ClosedLoop(site, store, MONDAY), (datetime.fromisoformat(at(each)) for each in (1, 2))
        order = Action(Verb(offer["action"]), "trader", result["signal"], offer["value"], until, start)
        loop.controller.operator_interface.submit(order)
        list(loop.run(start))
        before = loop.plant.meter.totals.pump_kwh
        assert [cycle.status for cycle in loop.run(until)] == ["ok"]
    assert loop.plant.meter.totals.pump_kwh - before < 0.05


def test_an_idle_plan_has_nothing_to_shed_but_can_add(tmp_path):
    path = float_switch_site(tmp_path).path
    path.write_text(path.read_text() + "\n[water.tanks]\nT.end_level_m = 2.5\n")  # the cheap hours then pump enough
    site = with_history(load_site(path))
    text = " ".join(invoke("flex", site.path, "--from", at(3), "--until", at(4)).stdout.split())
    assert "It can shed 0 kW" in text and "the plan draws next to nothing then" in text
    assert "at-least water/power_kw --value" in text
    with pytest.raises(InputError, match="must end after it begins"):
        invoke("flex", site.path, "--from", at(5), "--until", at(4))


def test_bookings_are_listed_and_cancelled_from_the_command_line(tmp_path):
    site = with_history(float_switch_site(tmp_path))
    start = (datetime.now(UTC) + timedelta(days=2)).replace(hour=18, minute=0, second=0, microsecond=0)
    times = "--from", start.isoformat(), "--until", start.isoformat()
    lines = invoke("operate", site.path, "at-least", "tank/T/level_m", "--value", "90%", *times, "--by", "Ada").stdout
    short_id, text = lines.splitlines()[-1].split(maxsplit=1)
    assert text == f"tank/T/level_m is at least 8.1 at {start:%a} {start.day} {start:%b} 18:00 UTC, by Ada"
    (booked,) = json.loads(invoke("operate", site.path, "--json").stdout)["booked"]
    assert booked["id"].startswith(short_id)
    cancelled = invoke("operate", site.path, "cancel", short_id).stdout
    assert cancelled.startswith("Cancelled: tank/T") and cancelled.endswith("\nNo orders are in force\n")
