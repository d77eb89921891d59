from collections import Counter
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from controller.solve import solve
from storage.records import ReadingRecord
from storage.store import Store
from tests.support import bench
from tests.support.rig import LEVEL, NOON, Rig, example_site, minutes

PRICE, DEMAND, VOLTAGE = "grid/price_per_mwh", "junction/3/demand_lps", "grid/max_voltage_pu"
SUN, OUTPUT = "pv/pv634/available_kw", "pv/pv634/p_kw"
TOWN, GAUGE, TANK = "junction/town/demand_lps", "junction/town/pressure_m", "tank/T/level_m"  # on the bench
NO_SERIES = [('[[series]]\nfile = "series.csv"\nrepeat = true', "")]


@pytest.fixture(scope="module")
def bare_site(tmp_path_factory):
    return example_site(tmp_path_factory.mktemp("site"), replace=NO_SERIES)


@pytest.fixture
def any_store(database_url):
    with Store(database_url) as opened:
        yield opened


def test_demand_is_learnt_from_the_logged_history_and_marked(bare_site, any_store):
    times = [NOON - minutes(10 * count) for count in range(1, 3 * 144)]
    afternoon = [12 <= time.astimezone(bare_site.zone).hour < 18 for time in times]
    any_store.write(
        ReadingRecord(bare_site.name, DEMAND, time + minutes(late), value + 30 * is_afternoon, quality)
        for time, is_afternoon in zip(times, afternoon, strict=True)
        for late, value, quality in ((0, 19, "good"), (1, 21, "good"), (2, 900, "bad"))
    )
    rig = Rig(bare_site, any_store)
    inputs = rig.history.details(rig.first_cycle().id).inputs
    assert inputs["forecasts"][DEMAND] == pytest.approx([50] * 12 + [20] * 36, abs=0.1)
    assert inputs["estimated"] == {DEMAND: "history"} | {f"pv/{pv}/available_kw": "clear_sky" for pv in bare_site.pv}
    assert inputs["forecasts"][SUN][0] > 150 and inputs["forecasts"][SUN][24] == 0


def after_four_hours_of(readings, folder, store, tables=""):
    """The town's forecast from the present step on, before and after a restart. Its network file has 10 L/s."""
    rig = Rig(bench.write_site(folder, bench.WATER + "[daemon]\nfrozen_minutes = 0\n" + tables), store)
    forecasts = []
    for step in range(9):
        rig.wait(30)
        if step == 8:
            rig.crash_and_restart()
        for signal, value in ({TANK: 3} | readings).items():
            rig.measure(signal, value)
        forecasts.append(rig.controller.begin_step().snapshot.forecasts.get(TOWN, np.full(48, np.nan)))
    return np.nan_to_num(forecasts[-2:], nan=10)


@pytest.mark.parametrize(
    "readings",
    [{TOWN: 0, GAUGE: 0}, {TOWN: 4, GAUGE: 2}, {TOWN: 0}, {TOWN: 4, TANK: 0}],
    ids=["dry", "a trickle", "a still meter and no gauge", "an empty tank and no gauge"],
)
def test_a_junction_that_runs_dry_has_not_stopped_asking(tmp_path, store, readings):
    assert after_four_hours_of(readings, tmp_path, store) == pytest.approx(10)


@pytest.mark.parametrize("evidence", [{GAUGE: 0}, {TANK: 0}])
def test_a_zone_that_runs_dry_has_not_stopped_asking(tmp_path, store, evidence):
    readings = {"zone/all/demand_lps": 4} | evidence
    assert after_four_hours_of(readings, tmp_path, store, "[scada.zones.all]") == pytest.approx(10)


@pytest.mark.parametrize("readings", [{TOWN: 0, GAUGE: 25}, {TOWN: 4, GAUGE: 25, TANK: 0}, {TOWN: 4}])
def test_a_low_demand_that_is_served_is_believed(tmp_path, store, readings):
    forecasts = after_four_hours_of(readings, tmp_path, store)
    assert forecasts[:, 0] == pytest.approx(readings[TOWN])
    assert (forecasts[:, 1] < 6).all()


def test_a_surge_that_takes_the_pressure_away_still_counts_in_the_present_step(tmp_path, store):
    assert after_four_hours_of({TOWN: 30, GAUGE: 2}, tmp_path, store)[:, 0] == pytest.approx(30)


def test_prices_that_stop_coming_repeat_their_last_day_after_a_restart_too(bare_site, store):
    rig = Rig(bare_site, store)
    rig.forecast(PRICE, [float(step) for step in range(48)])
    rig.first_cycle()
    rig.wait(25 * 60)
    rig.crash_and_restart()
    snapshot = rig.first_cycle().snapshot
    assert (snapshot.forecasts[PRICE].tolist(), snapshot.estimated[PRICE]) == ([*range(2, 48), 0, 1], "last_day")


@pytest.mark.parametrize(("output", "voltage", "learnt"), [(60.0, 1.03, [60.0]), (99.0, 1.03, []), (60.0, 1.051, [])])
def test_only_output_that_nothing_held_back_counts_as_sun(bare_site, store, output, voltage, learnt):
    rig = Rig(bare_site, store)
    rig.solver.series = {OUTPUT: 100.0}
    rig.first_cycle()
    rig.wait(10)
    rig.measure(OUTPUT, output)
    rig.measure(VOLTAGE, voltage)
    rig.next_cycle()
    assert [(row.value, row.quality) for row in rig.history.readings(SUN)] == [(kw, "inferred") for kw in learnt]


@pytest.mark.parametrize(("voltage", "learnt"), [(1.02, 1), (1.049, 0), (None, 0)])
def test_under_local_control_output_counts_only_at_a_low_voltage(bare_site, store, voltage, learnt):
    rig = Rig(bare_site, store)
    rig.measure(OUTPUT, 60.0)
    if voltage:
        rig.measure(VOLTAGE, voltage)
    rig.first_cycle()
    assert len(rig.history.readings(SUN)) == learnt


def test_a_tank_that_falls_faster_than_planned_is_corrected_for_across_a_restart(rig):
    rig.first_cycle(level=10.0)
    first = rig.next_cycle(level=9.7).snapshot.state
    # 0.2 m below the plan in a tank 25 m across, spread over two days.
    assert first.inflow_bias == {"10": pytest.approx(-0.2 * np.pi * 12.5**2 / 172800, rel=0.01)}
    assert first.margins[LEVEL] == pytest.approx(3.0, rel=0.05)
    rig.crash_and_restart()
    again = rig.first_cycle(level=9.7).snapshot.state
    assert (again.inflow_bias, again.margins[LEVEL]) == (first.inflow_bias, first.margins[LEVEL])


def test_a_voltage_beyond_its_limit_brings_a_new_plan_further_from_it_but_not_at_once(rig):
    rig.solver.series = {VOLTAGE: 1.045, "grid/min_voltage_pu": 0.98}
    before, triggers = rig.first_cycle().snapshot.state.margins[VOLTAGE][0], {}
    for minute in range(1, 30):
        rig.wait(1)
        rig.measure(VOLTAGE, 1.056 if minute < 13 else 1.0505)
        if cycle := rig.controller.poll():
            triggers[minute] = cycle.trigger
            state = cycle.snapshot.state
    assert state.margins[VOLTAGE][0] + state.voltage_bias[VOLTAGE] > before
    assert triggers == {5: "deviation", 10: "deviation"}
    assert rig.next_cycle().trigger == "boundary"


def test_a_junction_with_no_gauge_gets_a_margin_once_a_plan_holds_it_at_its_limit(tmp_path, store):
    tables = f"[horizon]\nsteps = 2\n{bench.WATER}[water.pump_defaults]\ndrive = 'variable'\n"
    # A second pump, with no tank, lifts straight to the hill.
    hill = "[JUNCTIONS]\nhill 10 5\n[PUMPS]\nbooster well hill HEAD curve\n"
    rig = Rig(bench.write_site(tmp_path, tables, hill), store, solver=solve)
    speeds = []
    for _ in range(2):
        rig.measure(TANK, 3)
        speeds.append(rig.controller.begin_step().dispatch.setpoints()["pump", "booster"].speed)
        rig.wait(30)
    # The pump's head is 44 m × speed² − 11 m × (5 L/s ÷ 20 L/s)².
    assert [44 * speed**2 - 11 / 16 for speed in speeds] == pytest.approx([20, 23], abs=0.1)


def test_a_level_far_from_the_plans_brings_a_new_plan(rig):
    rig.first_cycle(level=10.0)
    triggers = []
    for level in (9.5, 7.0):
        rig.wait(10)
        rig.measure(LEVEL, level)
        triggers.append((cycle := rig.controller.poll()) and cycle.trigger)
    assert triggers == [None, "deviation"]


def test_a_pressure_far_below_its_limit_brings_a_new_plan(rig):
    rig.first_cycle()
    triggers = []
    for pressure in (38.0, 30.0):  # the limit is 40 m
        rig.wait(10)
        rig.measure("junction/4/pressure_m", pressure)
        triggers.append((cycle := rig.controller.poll()) and cycle.trigger)
    assert triggers == [None, "deviation"]


def test_a_replaced_series_file_is_used_and_a_blank_one_is_alarmed(tmp_path, store):
    rig = Rig(example_site(tmp_path), store)
    rig.first_cycle()
    seen = []
    for price in (77, "", 88):
        rows = [f"2026-07-13T{hour}:00Z,{price},0.5" for hour in ("00", "12")]
        (tmp_path / "series.csv").write_text("\n".join([f"time,{PRICE},grid/load_multiplier", *rows]))
        cycle = rig.next_cycle()
        seen.append((cycle.status, cycle.snapshot.forecasts[PRICE][5], rig.alarms))
    assert seen == [("ok", 77, []), ("ok", 77, ["series_invalid"]), ("ok", 88, [])]


@pytest.mark.parametrize(
    ("midnight", "steps"), [(datetime(2026, 3, 8, 6, tzinfo=UTC), 46), (datetime(2026, 11, 1, 5, tzinfo=UTC), 50)]
)
def test_a_day_on_which_the_clocks_change_loses_and_doubles_nothing(tmp_path, store, midnight, steps):
    site = bench.write_site(tmp_path, f'timezone = "America/Chicago"\n{bench.WATER}')
    count = 3 * 48

    def clock_demand(time):
        return 10.0 + time.astimezone(site.zone).hour

    past = [midnight - minutes(30 * step) for step in range(1, count)]
    store.write(ReadingRecord(site.name, TOWN, time, clock_demand(time), "good") for time in past)
    rig = Rig(site, store, midnight)
    rig.forecast(PRICE, [float(step) for step in range(count)])
    cycles = []
    for step in range(steps):
        rig.measure(TANK, 8 - step / 10)
        cycles.append(rig.controller.begin_step())
        rig.wait(30)
    assert rig.now.astimezone(site.zone).time().isoformat() == "00:00:00"
    assert [cycle.snapshot.forecasts[PRICE][0] for cycle in cycles] == list(range(steps))
    assert cycles[0].snapshot.forecasts[TOWN].tolist() == [clock_demand(midnight + minutes(30 * k)) for k in range(48)]
    assert Counter(cycle.dispatch.step_end - cycle.start_time for cycle in cycles) == {timedelta(minutes=30): steps}
    (day,) = rig.history.days(site.zone)
    assert (day.hours, day.pump_kwh) == (steps / 2, 10 * steps / 2)


def test_a_meter_that_was_last_read_while_its_junction_was_dry_does_not_set_the_demand(tmp_path, store):
    rig = Rig(bench.write_site(tmp_path, bench.WATER), store)
    rig.measure(TOWN, 0)
    rig.measure(GAUGE, 0)
    rig.controller.poll()
    rig.wait(5)
    rig.measure(GAUGE, 25)
    rig.measure(TANK, 3)
    assert rig.controller.poll().snapshot.forecasts[TOWN][0] == pytest.approx(10)
