"""A pump trips, on the bundled site. Junctions 3 to 5 have no tank: P2 feeds them, or P1 through the PRV V1."""

from dataclasses import replace

import numpy as np
import pytest

from controller.loop.operator.orders import FOR_GOOD, Action, Verb
from controller.loop.service.worker import HungError
from controller.solve.plan import RestrictionPoint, Violation
from tests.support.rig import FakeSolver, Rig, minutes

GAUGE = "junction/3/pressure_m"
FROM_P1 = {"pump/P1/speed": 0.8, "pump/P2/speed": 0.0, "valve/V1/setting": 30.0, "valve/V2/open": 0}
FULL = 20.0  # above 12 m the own controls stop P1


class WholeSolver(FakeSolver):
    """Its plans can be simulated."""

    def __call__(self, *arguments):
        plan = super().__call__(*arguments)
        point = plan.restriction_point
        values = {**point.values, **{name: np.array(each, dtype=float) for name, each in plan.series.items()}}
        return replace(plan, restriction_point=RestrictionPoint(point.edges, values))


def running(site, store, series, level=FULL):
    rig = Rig(site, store, solver=WholeSolver())
    rig.solver.series = series
    rig.measure(GAUGE, 45.0)
    rig.first_cycle(level)
    rig.wait(1)
    for pump in ("P1", "P2"):
        rig.measure(f"pump/{pump}/speed", series[f"pump/{pump}/speed"])
    assert not rig.controller.poll()
    return rig


def trip(rig, pump, pressure=0.0):
    rig.wait(1)
    for signal, value in {f"pump/{pump}/speed": 0.0, f"pump/{pump}/flow_lps": 0.0, GAUGE: pressure}.items():
        rig.measure(signal, value)


def hang(rig, meanwhile, level=FULL):
    """The next boundary's cycle, and the pumps' setpoints as they were while its solver hung."""
    seen = {}

    def solve():
        meanwhile()
        rig.controller.attend()
        seen.update({name: rig.retained(f"setpoint/pump/{name}") for name in ("P1", "P2")})
        raise HungError("no answer")

    rig.solver.meanwhile = solve
    return rig.next_cycle(level), seen


def test_a_trip_that_the_flow_meter_bears_out_is_planned_around_at_once(site, store):
    rig = running(site, store, FROM_P1)
    trip(rig, "P1", pressure=45.0)
    cycle = rig.controller.poll()
    assert (cycle.trigger, cycle.snapshot.state.holds) == ("read_back", {"pump/P1/speed": (0, FOR_GOOD)})


def test_a_stopped_read_back_beside_a_flow_is_no_trip_yet(site, store):
    rig = running(site, store, FROM_P1)
    rig.wait(1)
    rig.measure("pump/P1/speed", 0.0)
    rig.measure("pump/P1/flow_lps", 60.0)
    assert not rig.controller.poll()


def test_customers_who_lose_their_pressure_get_a_plan_at_once_but_a_stuck_gauge_only_one(site, store):
    rig, triggers = running(site, store, FROM_P1), []
    for _ in range(5):
        rig.wait(1)
        rig.measure(GAUGE, 0.0)
        triggers += [cycle.trigger] if (cycle := rig.controller.poll()) else []
    assert triggers == ["deviation"]


def test_a_trip_while_the_solver_hangs_goes_to_local_control_without_a_gap(site, store):
    rig = running(site, store, FROM_P1)
    cycle, seen = hang(rig, lambda: trip(rig, "P1"))
    ends = (rig.now + minutes(0.5)).strftime("%Y-%m-%dT%H:%M:%SZ")
    assert (seen["P2"]["speed"], seen["P2"]["valid_until"]) == (1.0, ends)  # the network file's speed
    assert not cycle.dispatch
    rig.solver.meanwhile = lambda: None
    assert rig.next_cycle(FULL).snapshot.state.holds == {"pump/P1/speed": (0, FOR_GOOD)}


def test_even_then_no_pump_is_started_against_an_order(site, store):
    rig = running(site, store, FROM_P1)
    rig.controller.operator_interface.submit(Action(Verb.HOLD, "test", "pump/P2/speed", 0.0, rig.now + minutes(300)))
    rig.controller.poll()
    _, seen = hang(rig, lambda: trip(rig, "P1"))
    assert seen["P2"]["speed"] == 0


@pytest.mark.parametrize("level", [FULL, 10.5], ids=["above the float switch", "between its levels"])
@pytest.mark.parametrize(("tripped", "status"), [(True, "fallback"), (False, "failed")])
def test_an_unsafe_plan_is_kept_only_if_local_control_could_cut_customers_off(site, store, tripped, status, level):
    rig = running(site, store, FROM_P1 | {"pump/P2/speed": 0.7}, level)
    if tripped:
        trip(rig, "P2", pressure=30.0)
        rig.controller.poll()
    rig.solver.replay_violations = [Violation("min_pressure_m", "junction/5", rig.now + minutes(30), 33.0, 40.0)]
    cycle, _ = hang(rig, lambda: None, level)
    assert cycle.status == status


def test_a_full_search_follows_news_and_comes_every_third_step(site, store):
    rig = running(site, store, FROM_P1)
    searches = [rig.next_cycle(FULL).snapshot.state.search for _ in range(6)]
    assert sorted(searches) == ["quick"] * 4 + ["usual"] * 2
    trip(rig, "P1")
    assert rig.controller.poll().snapshot.state.search == "usual"
