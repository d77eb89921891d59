import pytest

from controller.loop.operator.orders import FOR_GOOD
from controller.loop.service.worker import HungError
from controller.solve import solve
from controller.solve.plan import Violation
from tests.support.bench import WATER, write_site
from tests.support.rig import LEVEL, NOON, Rig, example_site, minutes

P1, SPEED = "setpoint/pump/P1", "pump/P1/speed"


@pytest.fixture
def span(site):
    return site.tanks[0].max_level - site.tanks[0].min_level


def report(rig, signal, *values):
    """A reading a minute. Returns the cycles that they caused."""
    cycles = []
    for value in values:
        rig.wait(1)
        rig.measure(signal, value)
        cycles.append(rig.controller.poll())
    return [cycle for cycle in cycles if cycle]


def planned_level(rig):
    return rig.solver.problems[-1].levels[0]


def test_each_level_of_fallback_is_alarmed_and_left_by_itself(rig):
    def rung():
        return rig.retained("status")["rung"], rig.retained("status")["alarms"]

    rig.first_cycle()
    rig.solver.fails = True
    rig.solver.replay_violations = [Violation("max_voltage_pu", "bus/611", NOON, 1.06, 1.05)]
    rig.next_cycle(9.9)
    assert rung() == ("fallback", ["solve_failed"])
    rig.solver.replay_violations = [Violation("min_pressure_m", "junction/4", NOON, 30.0, 40.0)]
    assert "junction/4 breaks min_pressure_m" in rig.next_cycle(9.8).attempt.error
    assert rung() == ("local", ["local_control", "solve_failed"])
    assert rig.retained(P1)["valid_until"] == "2026-07-13T18:00:30Z"
    rig.solver.replay_violations = []
    rig.next_cycle(9.7)
    assert rung() == ("fallback", ["solve_failed"])
    rig.solver.fails = False
    rig.next_cycle(9.6)
    assert rung() == ("plan", [])


def test_epanet_refuses_a_fallback_that_would_empty_the_tank(site, store):
    broken = []
    rig = Rig(site, store, solver=lambda *arguments: 1 / 0 if broken else solve(*arguments))
    levels = rig.first_cycle().attempt.plan.series[LEVEL]
    broken.append(True)
    assert rig.next_cycle(levels[0]).status == "fallback"
    step = max(range(1, 44), key=lambda step: levels[step] - levels[step + 4])
    rig.now = NOON + minutes(30 * step)
    rig.crash_and_restart()
    rig.broker.retained.clear()
    rig.wait(31)
    cycle = rig.first_cycle(site.tanks[0].min_level + 0.05)
    assert (cycle.status, cycle.attempt.unsafe) == ("failed", True)
    assert "no longer safe" in cycle.attempt.error


def test_a_hang_costs_one_cycle_and_the_next_starts_cold(rig):
    def hang():
        raise HungError("no answer")

    rig.first_cycle()
    rig.solver.meanwhile = hang
    assert rig.next_cycle().status == "fallback"
    rig.solver.meanwhile = lambda: None
    assert rig.next_cycle().status == "ok"
    assert [start is None for start in rig.solver.starts] == [True, False, True]


@pytest.mark.parametrize(("share", "quality"), [(0.3, "good"), (-0.3, "good"), (0.01, "bad")])
def test_a_spike_or_bad_quality_is_flagged_and_bridged(rig, span, share, quality):
    rig.first_cycle(10.0)
    rig.wait(28)
    report(rig, LEVEL, 9.95)
    rig.wait(1)
    rig.measure(LEVEL, 10 + share * span, quality=quality)
    rig.controller.begin_step()
    assert planned_level(rig) == pytest.approx(9.9, abs=0.06)
    assert sorted(rig.alarms) == ["reading_stale"] * (quality == "good") + ["sensor_faulty"]
    report(rig, LEVEL, 9.9)
    rig.next_cycle(9.85)
    assert (planned_level(rig), rig.alarms) == (9.85, [])


def test_a_fall_that_lasts_is_believed_even_below_the_tanks_minimum(rig, site):
    low = site.tanks[0].min_level - 0.2
    rig.first_cycle(10.0)
    report(rig, LEVEL, low, low, low)
    rig.next_cycle(low)
    assert (planned_level(rig), sorted(rig.alarms)) == (low, ["reading_stale", "sensor_faulty", "tank_empty"])


def test_a_rise_that_lasts_is_taken_off_the_readings(rig, span):
    rig.first_cycle(5.0)
    report(rig, LEVEL, 5.0 + 0.4 * span, 5.0 + 0.4 * span)
    rig.next_cycle(4.9 + 0.4 * span)
    assert (planned_level(rig), rig.alarms) == (pytest.approx(4.9, abs=0.02), ["sensor_faulty"])
    report(rig, LEVEL, 4.9, 4.89)
    rig.next_cycle(4.8)
    assert (planned_level(rig), rig.alarms) == (4.8, [])


def test_a_frozen_level_is_bridged_from_where_it_should_be_and_then_given_up(tmp_path, store, span):
    rig = Rig(example_site(tmp_path, "[daemon]\nbridge_minutes = 600"), store)
    rig.first_cycle(10.0)
    while "sensor_faulty" not in rig.alarms and len(rig.solver.problems) < 30:
        rig.next_cycle(10.0)
    assert 10 - 0.1 * span < planned_level(rig) < 10 - 0.05 * span
    while rig.next_cycle(10.0).status == "ok":
        pass
    assert (rig.now, report(rig, LEVEL, 10.0)) == (NOON + minutes(660), [])
    assert ([cycle.status for cycle in report(rig, LEVEL, 8.0)], planned_level(rig)) == (["ok"], 8.0)
    assert "sensor_faulty" not in rig.alarms


def test_a_still_level_is_believed_while_the_model_expects_it_still(tmp_path, store):
    rig = Rig(write_site(tmp_path, WATER + "[water.pump_defaults]\ndrive = 'variable'"), store)
    rig.solver.series = {"pump/PU/speed": (35.75 / 44) ** 0.5}  # which lifts the town's 10 L/s to a level of 3 m
    for _ in range(24):
        rig.measure("tank/T/level_m", 3.0)
        assert rig.controller.begin_step().status == "ok"
        rig.wait(30)
    assert rig.history.alarms() == []


def test_a_meter_that_falls_silent_is_flagged(rig):
    rig.measure("grid/load_multiplier", 0.5)
    rig.first_cycle()
    rig.next_cycle()
    rig.next_cycle()
    assert [(each.code, each.subject) for each in rig.history.alarms()] == [("reading_stale", "grid/load_multiplier")]


def test_a_pump_that_will_not_run_is_planned_around_but_still_asked(rig):
    rig.first_cycle()
    assert report(rig, SPEED, *[0.0] * 5) == []
    (around,) = report(rig, SPEED, 0.0, 0.0)
    assert (around.trigger, around.snapshot.state.holds) == ("read_back", {SPEED: (0, FOR_GOOD)})
    # The first plan's last step was its fastest.
    assert (rig.retained(P1)["speed"], rig.retained("plan")["series"][SPEED][0]) == (pytest.approx(0.97), 0)
    assert rig.alarms == ["pump_not_following"]
    (back,) = report(rig, SPEED, 0.5, 0.5)
    assert (back.snapshot.state.holds, rig.alarms) == ({}, [])


@pytest.mark.parametrize(
    ("flow_lps", "power_kw", "runs"),
    [
        (lambda k: 80 + k % 3, lambda k: 40 + k % 2, True),
        (lambda k: 80 + k % 3, None, False),  # as a meter on a shared main would read
        (lambda k: 80 + k % 3, lambda k: 0.1 * (k % 2), False),
        (lambda k: 80, lambda k: 40, False),  # frozen as the pump tripped
        (lambda k: max(80 - 40 * k, 0), lambda k: max(40 - 3 * k, 0), False),  # the power is a running mean
    ],
    ids=["both", "flow alone", "no power", "frozen", "running down"],
)
def test_a_stop_is_disbelieved_only_while_two_live_meters_deny_it(rig, flow_lps, power_kw, runs):
    rig.first_cycle()
    for minute in range(40):
        rig.measure("pump/P1/flow_lps", flow_lps(minute))
        if power_kw:
            rig.measure("pump/P1/power_kw", power_kw(minute))
        report(rig, SPEED, 0.0)
        if minute == 20:
            assert "sensor_faulty" not in rig.alarms
    assert rig.next_cycle().snapshot.state.holds == ({} if runs else {SPEED: (0, FOR_GOOD)})
    codes = {each.code for each in rig.history.alarms() if each.subject == SPEED} - {"reading_stale"}
    assert codes == {"sensor_faulty" if runs else "pump_not_following"}


@pytest.mark.parametrize(
    ("read_back", "meters"),
    [("frozen", ["flow_lps", "power_kw"]), ("bad", ["flow_lps"]), ("bad", ["power_kw"]), ("silent", ["flow_lps"])],
)
def test_a_pump_that_is_reset_behind_a_broken_read_back_is_counted_on_again(rig, read_back, meters):
    rig.first_cycle()
    report(rig, SPEED, *[0.0] * 9)
    rig.next_cycle()
    rig.next_cycle()
    assert "pump_not_following" in rig.alarms
    if read_back != "silent":
        rig.measure(SPEED, 0.0, quality="bad" if read_back == "bad" else "good")
    for meter in meters:
        rig.measure(f"pump/P1/{meter}", 60.0)
    assert rig.controller.poll().snapshot.state.holds == {}
    assert "pump_not_following" not in rig.alarms


def test_a_failed_pump_that_its_local_controls_start_is_counted_on_again(rig):
    rig.first_cycle()
    report(rig, SPEED, *[0.0] * 7)
    rig.wait(90)  # its setpoint has run out
    rig.measure(SPEED, 0.2)
    assert (rig.next_cycle().snapshot.state.holds, rig.alarms) == ({}, [])


def test_a_pump_that_will_not_stop_is_planned_as_running_and_tried_again_later(rig):
    rig.solver.series = {SPEED: 0.0}
    rig.first_cycle()
    (around,) = report(rig, SPEED, *[0.8] * 6)
    assert around.snapshot.state.holds == {SPEED: (0.8, NOON + minutes(66))}
    rig.next_cycle()
    rig.next_cycle()
    rig.wait(5)
    (again,) = report(rig, LEVEL, 10.0)
    assert (again.snapshot.state.holds, rig.alarms) == ({}, ["pump_not_following"])
    report(rig, SPEED, 0.0)
    assert rig.alarms == []


def test_a_pump_is_not_faulted_for_a_setpoint_that_the_broker_never_carried(rig):
    rig.first_cycle()
    rig.bus.lose_connection()
    rig.wait(20)
    rig.controller.poll()
    rig.bus.reconnect()
    report(rig, SPEED, 0.0, 0.0, 0.0)
    assert rig.alarms == []
