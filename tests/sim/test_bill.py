from datetime import UTC, datetime

import pytest
from pytest import approx

from tests.support.bench import WATER, Bench, write_site

PUMP_KW = 9.81 * 0.020 * 33 / 0.75
FLAT = "[tariff]\nprice_per_mwh = 100\n"
ROOF = "[power.pv]\nroof = { kw = 30 }\n"
BATTERY = "[power.batteries]\nB = { kw = 10, kwh = 100, efficiency = 0.8 }\n"


def bench_with(folder, tables, series=None, start=datetime(2026, 1, 5, tzinfo=UTC)):
    """The town takes what the pump gives, so the tank's level and the pump's power never change."""
    series = {"junction/town/demand_lps": [20, 20]} | (series or {})
    return Bench(write_site(folder, WATER + tables, series=series), start)


@pytest.mark.parametrize(("day", "price"), [("2026-01-05", 0.1), ("2026-01-10", 0.04), ("2026-07-11", 0.3)])
def test_periods_follow_the_day_and_the_month(tmp_path, day, price):
    periods = 'periods = [{ days = ["sat"], price_per_mwh = 40 }, { months = [7], price_per_mwh = 300 }]'
    bench = bench_with(tmp_path, FLAT + periods, start=datetime.fromisoformat(f"{day}T00:00Z"))
    bench.run(60)
    assert bench.totals.cost == approx(PUMP_KW * price, rel=2e-3)


def test_a_meters_own_rate_comes_before_the_series(tmp_path):
    bench = bench_with(
        tmp_path, '[meters.well]\npumps = ["PU"]\nprice_per_mwh = 70', {"grid/price_per_mwh": [900, 900]}
    )
    bench.run(60)
    assert bench.totals.cost == approx(PUMP_KW * 0.07, rel=2e-3)


def test_pv_behind_a_meter_saves_its_rate_and_exports_the_rest_with_no_feeder_file(tmp_path):
    meter = '[meters.well]\npumps = ["PU"]\npv = ["roof"]\nexport_price_per_mwh = 20\n'
    bench = bench_with(tmp_path, FLAT + ROOF + meter, {"pv/roof/available_kw": [5, 25]})
    bench.run(60)
    assert bench.totals.cost == approx((PUMP_KW - 5) * 0.1, abs=2e-3)
    bench.command("pv/roof", {"p_limit_kw": 20, "q_kvar": 0})
    bench.run(60)
    assert bench.totals.cost == approx((PUMP_KW - 5) * 0.1 - (20 - PUMP_KW) * 0.02, abs=2e-3)
    assert (bench.totals.curtailed_kwh, bench.totals.curtailment_cost) == approx((5, 0))
    assert (bench.totals.minutes_outside_voltage, bench.totals.minutes_unconverged) == (0, 0)


def test_each_month_pays_for_its_highest_step_mean_within_the_demand_periods(tmp_path):
    tariff = (
        '[tariff]\ndemand_charge_per_kw = 10\nmin_billed_kw = 1\ndemand_periods = [{ start = "23:00", end = "00:30" }]'
    )
    bench = bench_with(tmp_path, tariff, start=datetime(2026, 1, 31, 22, 30, tzinfo=UTC))
    for minutes_on in (30, 10, 15, 6, 30):  # January's first and February's last do not count
        bench.command("pump/PU", {"speed": 1})
        bench.run(minutes_on)
        bench.command("pump/PU", {"speed": 0})
        bench.run(30 - minutes_on)
    assert bench.totals.demand_charge == approx(10 * (PUMP_KW * 15 / 30 - 1) + 10 * (PUMP_KW * 6 / 30 - 1), rel=5e-3)
    assert bench.totals.cost == approx(bench.totals.demand_charge)


@pytest.mark.parametrize(
    ("kw", "cost"),
    [
        ((-10, 0), 0),  # what was bought is still there
        ((-10, 4), 4 / 0.8 / 0.8 * 0.05 - 4 * 0.15),
        ((0, 4), 4 / 0.8 / 0.8 * 0.10 - 4 * 0.15),  # never charged: replaced at the mean price
    ],
)
def test_energy_left_in_a_battery_counts_at_what_it_cost(tmp_path, kw, cost):
    bench = Bench(write_site(tmp_path, BATTERY, series={"grid/price_per_mwh": [50, 150]}))
    for each in kw:
        bench.command("battery/B", {"p_kw": each, "q_kvar": 0})
        bench.run(60)
    assert bench.totals.cost == approx(cost, abs=1e-9)
