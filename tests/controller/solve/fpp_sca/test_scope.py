"""What fpp-sca fits to the paper's form, and what it refuses."""

import pytest

import owpf
from controller.solve import solve
from tests.support.variants import CASES, changed_example, noon_problem

PUMP = 'P1 = { bus = "633",'
REGULATOR = "New RegControl.tap transformer=633-634 winding=2 vreg=120 ptratio=2.31\nSet VoltageBases"


@pytest.mark.parametrize("name", CASES)
def test_it_finds_the_cost_that_ipopt_does(tmp_path, name):
    changes, cost = CASES[name]
    plan = solve(noon_problem(changed_example(tmp_path, changes)), method="fpp-sca")
    assert plan.violations == []
    assert 0.98 * cost < plan.cost["total"] < 1.005 * cost  # both are local optima


def test_demands_that_change_within_a_step_still_get_their_pressure():
    plan = owpf.plan(owpf.example(), start="2026-07-13T03:00", steps=4, step_minutes=120, method="fpp-sca")
    assert plan.violations == []


def test_a_limit_that_cannot_be_met_is_named(tmp_path):
    site = changed_example(tmp_path, [("site.toml", "7 = { min_pressure_m = 40 }", "7 = { min_pressure_m = 90 }")])
    plan = solve(noon_problem(site), method="fpp-sca")
    assert [(each.limit, each.where) for each in plan.violations] == [("min_pressure_m", "junction/7")]


@pytest.mark.parametrize(
    ("file", "old", "new", "reason"),
    [
        ("site.toml", 'drive = "variable"\nmin_speed = 0.0\nmax_speed = 1.0', "", "switch pumps .*: P1, P2, P3"),
        ("site.toml", PUMP, f"{PUMP} min_speed = 0.5,", "switch pumps .*: P1;"),
        ("site.toml", PUMP, f"{PUMP} max_starts_per_day = 3,", "switch pumps .*: P1;"),
        ("site.toml", "V2 = { controlled = true }", "", "not controlled: V2"),
        ("site.toml", "[water.valves]", '[water.valves]\n"2-3" = { controlled = true }', "open or closed: 2-3"),
        ("water.inp", "[CONTROLS]", "[CONTROLS]\nLINK 3-4 CLOSED AT TIME 5", "controls and rules.*3-4"),
        ("water.inp", "9     2   HEAD pump", "9 2 POWER 100", "head curve for: P2"),
        ("site.toml", 'bus = "611"', 'bus = "611.3"', "pv pv611 is not on all three phases"),
        ("feeder.dss", "Load.652 bus1=652 kv=4.16", "Load.652 bus1=652.1 phases=1 kv=2.4", "phases of bus 652 differ"),
        ("feeder.dss", "Set VoltageBases", REGULATOR, "controls move transformer.633-634"),
    ],
)
def test_what_the_paper_cannot_express_is_refused(tmp_path, file, old, new, reason):
    problem = noon_problem(changed_example(tmp_path, [(file, old, new)]))
    with pytest.raises(owpf.InputError, match=reason) as refusal:
        solve(problem, method="fpp-sca")
    assert "use the method 'reduced'" in str(refusal.value)
