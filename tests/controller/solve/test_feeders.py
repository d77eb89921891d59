"""Feeders as engineers model them. Each plan is judged by OpenDSS, driven directly in daily mode."""

import re

import numpy as np
import pytest

import owpf
from controller.site import InputError
from controller.site.power.set_aside import set_aside
from controller.site.timegrid import TimeGrid
from controller.solve.model.problem import build_problem
from controller.solve.simulate.idle import no_worse_than_idle
from controller.solve.simulate.power import PowerSimulator
from controller.solve.simulate.setpoints import simulate_setpoints
from tests.support import bench
from tests.support.feeder_referee import daily_run
from tests.support.feeders import BASES, FARM, RADIAL, START, curtailed_kwh, feeder_site

LOWEST, HIGHEST, SUBSTATION = "grid/min_voltage_pu", "grid/max_voltage_pu", "grid/substation_kw"


@pytest.fixture
def case(reference, tmp_path):
    """A reference case without its small pump, whose schedule would take most of the time."""

    def load(name, change=str, keys=""):
        for file in (reference / "inputs/feeders" / name).iterdir():
            (tmp_path / file.name).write_bytes(file.read_bytes())
        site, feeder = tmp_path / "site.toml", tmp_path / "feeder.dss"
        site.write_text(re.sub(r"(?s)(\[water\].*)?\[power\]\n", f"[power]\n{keys}\n", site.read_text()))
        feeder.write_text(change(feeder.read_text()))
        return owpf.load_site(site)

    return load


def planned(site, **options):
    return owpf.plan(site, start=START, **options)


def judged(site, plan, measure=lambda circuit: circuit.AllBusVmagPu[3:], **options):
    return np.array([measure(circuit) for circuit in daily_run(site, plan.to_dict(), {}, **options)])


def between(bus, pairs, volts):
    def measure(circuit):
        circuit.SetActiveBus(bus)
        by_node = dict(zip(circuit.ActiveBus.Nodes, np.array(circuit.ActiveBus.Voltages).view(complex), strict=True))
        return [abs(by_node[a] - by_node[b]) / volts for a, b in pairs]

    return measure


def assert_at_the_limit_when_curtailed(site, plan, slack=3e-4):
    highest = judged(site, plan).max(axis=1)
    is_curtailed = np.subtract(plan.series["pv/farm/available_kw"], plan.series["pv/farm/p_kw"]) > 1
    assert plan.status == "ok" and is_curtailed.any()
    assert highest.max() < 1.0505 and highest[is_curtailed].min() > 1.05 - slack


def test_an_ungrounded_feeder_has_its_devices_and_voltages_between_phases(case):
    site = case("delta")
    plan = planned(site)
    assert site.devices[0].terminal.branches == ((1, 2), (2, 3), (3, 1))
    lowest = judged(site, plan, between("b", [(1, 2), (2, 3), (3, 1)], 4800)).min(axis=1)
    assert plan.series[LOWEST] == pytest.approx(lowest, abs=1e-5)


@pytest.mark.parametrize("secondary", ["buses=[s a] conns=[delta delta]", "buses=[s a.1.2.3.4] conns=[delta wye]"])
def test_a_single_phase_plant_on_an_ungrounded_feeder_needs_two_phases(tmp_path, secondary):
    script = RADIAL.replace("new line.l1", f"new transformer.t {secondary} kvs=[12.47 12.47] kvas=[5e3 5e3] xhl=3\n!")
    script = script.replace("pf=0.95", "pf=0.95 conn=delta") + "new generator.g bus1=b kv=12.47 kw=900 pf=1 conn=delta"
    with pytest.raises(InputError, match=r"no ground or neutral; name two phases, as in b\.1\.2"):
        feeder_site(tmp_path, script + BASES, FARM.replace('"b"', '"b.1"'))
    site = feeder_site(tmp_path, script + BASES, FARM.replace('"b"', '"b.2.3"'))
    highest = judged(site, planned(site), between("b", [(1, 2), (2, 3), (3, 1)], 12470)).max()
    assert highest == pytest.approx(1.05, abs=3e-4)


@pytest.mark.parametrize("neutral", [4, 7])
def test_four_wire_voltages_are_to_the_neutral(case, neutral):
    site = case("four_wire_neutral", lambda text: re.sub(r"(?<=[xh13])\.4\b", f".{neutral}", text))
    plan = planned(site)
    assert site.devices[0].terminal.branches == ((2, neutral),)
    assert min(plan.series[LOWEST]) == pytest.approx(0.9342, abs=1e-4) and plan.status == "limits_broken"
    assert plan.series[LOWEST] == pytest.approx(
        judged(site, plan, between("h", [(1, neutral)], 240.18))[:, 0], abs=2e-5
    )


@pytest.mark.parametrize(
    "change",
    [
        str,
        lambda text: text.replace("[12.47]\n", "[12.47 0.416]\n"),
        lambda text: text.replace("[12.47]\n", "[12.47 0.69]\n"),
        lambda text: text + "\nsetkvbase bus=x kvll=0.208",
        lambda text: text.replace("new transformer", "set voltagebases=[12.47]\ncalcv\nnew transformer").removesuffix(
            "set voltagebases=[12.47]\ncalcvoltagebases\n"
        ),
    ],
    ids=["missing", "low", "high", "set by hand", "added later"],
)
def test_a_bus_with_a_wrong_voltage_base_gets_its_transformers(case, change):
    site = case("missing_voltage_base", change)
    assert "bus 'x'" in site.warnings[0] and "0.48 kV is used" in site.warnings[0]
    plan = planned(site, steps=2)
    assert plan.violations[0].where == "bus/x.1" and plan.violations[0].value == pytest.approx(0.9240, abs=3e-4)


def test_a_stray_nul_changes_nothing(case):
    without = planned(case("stray_nul", lambda text: text.replace("\0", "")))
    assert planned(case("stray_nul")).series == without.series


def test_a_hunting_control_is_reported_with_both_of_its_positions(case):
    plan = planned(case("hunting_capacitor"))
    assert (min(plan.series[LOWEST]), max(plan.series[HIGHEST])) == pytest.approx((0.9912, 1.0161), abs=1e-4)
    assert "capacitor.c hunts in 4 steps" in plan.to_dict()["warnings"][0]


def test_a_hunting_regulator_costs_no_plan(tmp_path):
    regulator = """new transformer.r buses=[b c] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
        new regcontrol.r transformer=r winding=2 vreg=122 band=1 ptratio=60
        new regcontrol.rival transformer=r winding=2 vreg=118 band=1 ptratio=60
        new load.c bus1=c kv=12.47 kw=100"""
    plan = planned(feeder_site(tmp_path, RADIAL + regulator + BASES, ""), steps=3)
    assert "transformer.r hunts in 3 steps" in plan.warnings[0]


def test_every_simulation_begins_from_the_files_own_state(case):
    site = case("capacitor_not_restored")
    plan = planned(site)
    assert min(plan.series[LOWEST]) == pytest.approx(1.0065, abs=2e-4)
    assert plan.series[LOWEST] == pytest.approx(judged(site, plan).min(axis=1), abs=1e-5)
    simulator = PowerSimulator(build_problem(site, plan.grid))
    first, second = (simulator.run(np.zeros((48, 0)), np.zeros((48, 1), complex)) for _ in range(2))
    assert first.positions == second.positions and len(set(first.positions)) == 2


@pytest.mark.parametrize("share_of_step", [0, 0.5, 1])
def test_loads_follow_their_daily_shape(case, share_of_step):
    site = case("daily_loadshape")
    assert judged(site, planned(site), share_of_step=share_of_step).max() == pytest.approx(1.05, abs=2e-4)


DIP = "mult=[" + " ".join("0.2" if 9 < hour < 15 else "1" for hour in range(1, 25)) + "]"
TIMED = {
    "normalised": "new loadshape.d npts=4 interval=6 mult=[8 2 5 10]\n~ action=normalize\nload.town.daily=d",
    "uneven hours": "new loadshape.d npts=4 hour=[3 11 13 24] mult=[1 0.1 0.3 1]\nload.town.daily=d",
    "minutes": "new loadshape.d npts=3 minterval=480 mult=[1 .2 .7] qmult=[.5 .1 2]\nload.town.daily=d",
    "actual": "new loadshape.d npts=3 interval=8 mult=[900 100 500] useactual=yes\nload.town.daily=d",
    "actual kvar": "new loadshape.d npts=3 interval=8 mult=[900 99 500] qmult=[90 300 9] use=y\nload.town.daily=d",
    "fixed": f"new loadshape.d npts=24 {DIP}\nedit load.town daily=d status=fixed",
    "yearly": "new loadshape.y npts=365 interval=24 mult=(file=year.csv)\nload.town.yearly=y",
    "generator": f"new loadshape.d npts=24 {DIP}\nnew generator.g bus1=b kv=12.47 kw=900 daily=d\nload.town.daily=d",
    "pv": f"new loadshape.d npts=24 {DIP}\nnew pvsystem.p bus1=b kv=12.47 pmpp=900 kva=900 %cutout=1 daily=d",
    "source": "new loadshape.d npts=4 interval=6 mult=[1 1.015 1 0.99]\nvsource.source.daily=d",
    "clock": """new capacitor.c bus1=b kv=12.47 kvar=900 states=[0]
        new capcontrol.c capacitor=c element=line.l2 type=time on=10 off=15""",
    "growth": "set %growth=10 year=4",
}


@pytest.mark.parametrize("name", TIMED)
def test_the_feeder_changes_with_time_as_its_file_says(tmp_path, name):
    (tmp_path / "year.csv").write_text("\n".join(str(1.2 - day / 250) for day in range(365)))
    site = feeder_site(tmp_path, RADIAL + TIMED[name] + BASES)
    plan, mode = planned(site), "yearly" if name == "yearly" else "daily"
    substation = judged(site, plan, lambda circuit: -circuit.TotalPower[0], share_of_step=0.5006, mode=mode)
    assert plan.series[SUBSTATION] == pytest.approx(substation, abs=0.5)
    highest = max(judged(site, plan, share_of_step=share, mode=mode).max() for share in (0, 0.5, 1))
    assert plan.status == "ok" and highest == pytest.approx(1.05, abs=3e-4)


def test_a_load_multiplier_replaces_the_loads_shapes_but_not_the_generators(tmp_path):
    site = feeder_site(tmp_path, RADIAL + TIMED["generator"] + BASES + "plot circuit", multiplier=0.7)
    plan = planned(site)
    substation = judged(site, plan, lambda circuit: -circuit.TotalPower[0], share_of_step=0.5006)
    assert plan.series[SUBSTATION] == pytest.approx(substation, abs=0.5)
    assert [line.partition(":")[0] for line in set_aside(site.feeder, [], True)] == ["the shapes of load.town", "plot"]


def test_a_shape_whose_file_is_missing_is_set_aside_with_a_warning(tmp_path):
    shape = "new loadshape.d npts=24\n~ mult=(file=gone.csv)\nnew generator.g bus1=b kv=12.47 kw=90 daily=d"
    site = feeder_site(tmp_path, RADIAL + shape + BASES)
    assert "line 8: loadshape.d is set aside" in site.warnings[0] and planned(site, steps=2).status == "ok"


@pytest.mark.parametrize("control", ["", "new storagecontroller.c element=line.l1 modedis=peakshave kwtarget=300\n"])
def test_a_battery_replaces_the_storage_of_its_name(case, control):
    without = planned(case("storage_counted_twice", lambda text: text.replace("new storage", "!")))
    plan = planned(case("storage_counted_twice", lambda text: text + control))
    assert plan.series[SUBSTATION] == pytest.approx(without.series[SUBSTATION], abs=0.01)


def test_plans_expect_a_volt_var_inverter_to_respond(case):
    site = case("volt_var")
    assert_at_the_limit_when_curtailed(site, plan := planned(site))
    assert curtailed_kwh(plan) == pytest.approx(15343, rel=0.005)


OTHER = "new pvsystem.other bus1=b kv=12.47 pmpp=1000 kva=1200 irradiance=1\n"
CURVES = """new xycurve.vv npts=4 xarray=[0.5 1.02 1.06 1.5] yarray=[0 0 -0.44 -0.44]
    new xycurve.vw npts=4 xarray=[0.5 1.03 1.1 1.5] yarray=[1 1 0 0]\n"""
RESPONDING = {
    "holds voltage": "new generator.g bus1=b kv=12.47 kw=500 model=3 vpu=1.03 maxkvar=600 minkvar=-600",
    "holds upstream": "new generator.g bus1=a kv=12.47 kw=500 model=3 vpu=1.02 maxkvar=4000 minkvar=-4000",
    "of rated kvar": OTHER + CURVES + "new invcontrol.i mode=voltvar vvc_curve1=vv refreactivepower=varmax",
    "volt-watt": OTHER + CURVES + "new invcontrol.i mode=voltwatt voltwatt_curve=vw",
    "both, twice": OTHER
    + OTHER.replace("other bus1=b", "third bus1=a")
    + CURVES
    + "new invcontrol.i combimode=vv_vw voltwatt_curve=vw vvc_curve1=vv",
}


@pytest.mark.parametrize("name", RESPONDING)
def test_no_more_is_curtailed_than_responding_generators_need(tmp_path, name):
    site = feeder_site(tmp_path, RADIAL + RESPONDING[name] + BASES, multiplier=0.4)
    assert_at_the_limit_when_curtailed(site, planned(site), slack=6e-4)


def test_one_step_with_no_power_flow_is_reported_and_the_others_are_planned(tmp_path):
    script = RADIAL + "load.town.kw=1500 vminpu=0 vlowpu=0" + BASES
    ordinary = planned(feeder_site(tmp_path, script, multiplier=0.3), step_minutes=60, steps=24)
    site = feeder_site(tmp_path, script, multiplier=np.where(np.arange(24) == 2, 10, 0.3))
    plan = planned(site, step_minutes=60, steps=24)
    assert [(each.limit, each.time.hour, each.steps) for each in plan.violations] == [("unconverged_power_flows", 2, 1)]
    assert curtailed_kwh(plan) == pytest.approx(curtailed_kwh(ordinary), rel=1e-3)


@pytest.mark.parametrize("method", ["reduced", "fpp-sca"])
def test_a_plan_exports_up_to_its_limit(case, method):
    site = case("deaf_inverter", keys="max_export_kw = 500")
    plan = planned(site, method=method, step_minutes=120, steps=8)
    assert plan.status == "ok"
    assert judged(site, plan, lambda circuit: circuit.TotalPower[0]).max() == pytest.approx(500, abs=1)


def test_a_battery_keeps_an_import_limit(tmp_path):
    tables = 'max_import_kw = 600\n[power.batteries]\nbank = { bus = "b", kw = 500, kwh = 2000 }'
    site = feeder_site(tmp_path, RADIAL + BASES, tables, np.where(np.arange(24) == 18, 1, 0.5))
    assert judged(site, planned(site), lambda circuit: -circuit.TotalPower[0]).max() == pytest.approx(600, abs=1)


def test_setpoints_that_break_a_limit_which_idle_devices_keep_are_cut_back(tmp_path):
    site = feeder_site(tmp_path, RADIAL + BASES, multiplier=0.4)
    problem = build_problem(site, TimeGrid(planned(site, steps=1).start, 60, 24))
    uncurtailed = simulate_setpoints(problem, {})
    cut = no_worse_than_idle(uncurtailed)
    assert uncurtailed.violations and not cut.violations
    assert cut.power.dispatch.real.sum() > 0.6 * problem.available_kw.sum()


def test_only_the_plant_that_lifts_the_voltage_is_cut_back(tmp_path):
    site = feeder_site(tmp_path, RADIAL + BASES, FARM + 'near = { bus = "s", kw = 500 }', multiplier=0.4)
    problem = build_problem(site, TimeGrid(planned(site, steps=1).start, 60, 24), {"pv/near/available_kw": [500] * 24})
    cut = no_worse_than_idle(simulate_setpoints(problem, {}))
    assert not cut.violations and (cut.power.dispatch[:, 1] == 500).all()


@pytest.mark.parametrize(("most_kw", "status"), [(103, "ok"), (50, "limits_broken")])
def test_a_switched_pump_keeps_an_import_limit_unless_the_town_would_go_short(tmp_path, most_kw, status):
    """It draws 8.6 kW and must run half of the time. The cheap hours are those in which the works take 100 kW."""
    (tmp_path / "works.dss").write_text(bench.FEEDER + "New Load.works bus1=end kv=10 kw=100 pf=1")
    tables = f'[horizon]\nstep_minutes = 60\nsteps = 8\n{bench.WATER}pumps.PU.bus = "end"\n'
    tables += f'[power]\nnetwork = "works.dss"\nmax_import_kw = {most_kw}\n'
    series = {"grid/price_per_mwh": [10] * 3 + [200] * 5, "grid/load_multiplier": [1] * 3 + [0.8] * 5}
    plan = owpf.plan(bench.write_site(tmp_path, tables, series=series), start=bench.MONDAY)
    assert plan.status == status and {each.limit for each in plan.violations} <= {"max_import_kw"}
    assert status != "ok" or (max(plan.series[SUBSTATION]) < 103 and not any(plan.series["pump/PU/speed"][:3]))
