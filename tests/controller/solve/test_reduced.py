"""The default method on the paper's system."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

import owpf
from controller.site.timegrid import TimeGrid
from controller.solve import solve
from controller.solve.model.problem import State, build_problem
from controller.solve.reduced.water_block import WaterBlock
from tests.support import EXAMPLE
from tests.support.problems import problem_for
from tests.support.referee import faults
from tests.support.variants import changed_example

MORNING = "2026-07-13T06:00"
CHANGES = {
    "pumps on single phases": [("site.toml", '"645"', '"611.3"'), ("site.toml", '"684"', '"652.1"')],
    "another pump": [("water.inp", " pump    0  139\n pump  200  119\n pump  400   59", "pump 250 100")],
    "no commanded valve": [("site.toml", "controlled = true", "controlled = false")],
    "a pump left alone": [("site.toml", "P2 = { bus", "P2 = { controlled = false, bus")],
}


# IPOPT's optima of the full nonlinear model.
@pytest.mark.parametrize(
    ("name", "start", "steps", "optimum"),
    [
        ("site", MORNING, 24, 216.94),
        ("site", "2026-07-13T00:00", 48, 289.98),
        ("site", "2026-07-14T00:00", 48, 549.60),
        ("near_pv", MORNING, 24, 188.01),
    ],
)
def test_reaches_the_known_optima(name, start, steps, optimum):
    site = owpf.load_site(EXAMPLE / f"{name}.toml")
    plan = owpf.plan(site, start=start, steps=steps)
    assert plan.status == "ok"
    assert faults(site, plan.to_dict()) == []
    assert plan.cost["total"] <= 1.003 * optimum


@pytest.mark.parametrize("change", CHANGES)
def test_other_pumps_and_buses(tmp_path, change):
    site = changed_example(tmp_path, CHANGES[change])
    plan = owpf.plan(site, start=MORNING, steps=24)
    assert plan.status == "ok"
    assert faults(site, plan.to_dict()) == []


def test_a_warm_start_takes_fewer_iterations_to_the_same_cost():
    site = owpf.load_site(EXAMPLE / "near_pv.toml")
    earlier = owpf.plan(site, start="2026-07-13T00:00")
    cold, warm = (owpf.plan(site, start="2026-07-13T00:30", start_from=each) for each in (None, earlier))
    assert warm.status == "ok"
    assert warm.iterations < cold.iterations
    assert warm.cost["total"] <= 1.005 * cold.cost["total"]


def test_a_plan_does_not_depend_on_those_that_used_its_feeder_before():
    site = owpf.load_site(EXAMPLE / "site.toml")
    first = owpf.plan(site, start=MORNING, steps=8)
    owpf.plan(site, start="2026-07-14T12:00", steps=3)
    assert owpf.plan(site, start=MORNING, steps=8).progress == first.progress


def test_flows_too_small_to_command_are_rounded_before_the_one_simulation(monkeypatch):
    problem = problem_for(EXAMPLE / "site.toml", MORNING, 24, None)
    cold = solve(problem, method="decoupled")
    state = State({"tank/10/level_m": cold.series["tank/10/level_m"][0]}, {"tank/10/level_m": 10.0})
    later = build_problem(problem.site, replace(problem.grid, start=problem.grid.time(1)), state=state)
    corrections, correct = [], WaterBlock.correct
    monkeypatch.setattr(WaterBlock, "correct", lambda *args, **kwargs: corrections.append(correct(*args, **kwargs)))
    warm = solve(later, cold.restriction_point, "decoupled")
    assert faults(problem.site, cold.to_dict()) == warm.violations == []
    assert len(corrections) == 1  # from the simulation of its start
    assert all(flow == 0 or flow > 13 for flow in warm.series["pump/P1/flow_lps"])  # 5% of its rated flow


def test_a_check_valve_that_an_earlier_plan_shut_can_open_again():
    site = owpf.load_site(EXAMPLE / "near_pv.toml")
    cold = owpf.plan(site, start="2026-07-13T00:00")
    point = {name: values.copy() for name, values in cold.restriction_point.values.items()}
    # From 08:00 the tank's inlet is dry, with its valve free to open and the check valve behind that shut.
    for name in ("link/1-10/flowing", "link/1-10/flow_lps", "link/fill/flow_lps", "valve/fill/open"):
        point[name][16:] = 0
    point["link/fill/flowing"][16:] = 1
    stuck = replace(cold, restriction_point=replace(cold.restriction_point, values=point))
    warm = owpf.plan(site, start="2026-07-13T00:00", start_from=stuck)
    assert warm.cost["total"] <= 1.005 * cold.cost["total"]


def test_a_float_switch_never_starts_its_pump_against_a_shut_valve(tmp_path):
    rests_at_first = ("water.inp", "CLOSED IF NODE 10 ABOVE 12", "CLOSED IF NODE 10 ABOVE 9.9")
    site = changed_example(tmp_path, [("site.toml", "P1 = { bus", "P1 = { controlled = false, bus"), rests_at_first])
    plan = owpf.plan(site, start="2026-07-13T16:00", steps=48)
    assert faults(site, plan.to_dict()) == []
    speed, fill = (np.array(plan.series[name]) for name in ("pump/P1/speed", "valve/fill/open"))
    assert (speed == 0).any()
    assert fill[speed == 0].all()


def test_a_first_step_of_seconds_keeps_the_setpoints_of_the_next():
    site = owpf.load_site(EXAMPLE / "site.toml")
    grid = TimeGrid.at(datetime(2026, 7, 13, 4, 29, 57, tzinfo=site.zone), 30, 24, site.zone)
    plan = solve(build_problem(site, grid))
    assert (grid.seconds[0], plan.status) == (3, "ok")
    setpoints = [values for name, values in plan.series.items() if name.endswith(("/speed", "/open"))]
    assert [values[0] for values in setpoints] == [values[1] for values in setpoints]


def test_the_referee_catches_a_plan_that_was_tampered_with():
    site = owpf.load_site(EXAMPLE / "site.toml")
    plan = owpf.plan(site, start=MORNING, steps=16).to_dict()

    def with_series(changes):
        return " ".join(faults(site, plan | {"series": plan["series"] | changes}))

    uncurtailed = {f"pv/{name}/p_kw": plan["series"][f"pv/{name}/available_kw"] for name in site.pv}
    assert "tank 10 ends at" in with_series({"pump/P1/speed": [0.0] * 16})
    assert "junction 5 has" in with_series({"pump/P3/speed": [0.05] * 16})
    assert "voltages span" in with_series(uncurtailed)
    assert "the costs are" in " ".join(faults(site, plan | {"cost": plan["cost"] | {"water": 0.0}}))
