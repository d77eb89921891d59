"""The estimator by itself, on bare EPANET under a simple timetable."""

from datetime import timedelta

import numpy as np
import pytest
from pydantic import TypeAdapter

import owpf
from controller.loop.estimation.estimator import EstimatorState, WaterEstimator
from controller.loop.estimation.hydraulics import Hydraulics
from controller.loop.estimation.positions import Position
from controller.loop.estimation.water_filter import WaterFilter
from controller.loop.estimation.zones import SupplyZones
from controller.loop.operator.orders import Action, Verb
from controller.loop.state.read_backs import ReadBacks
from telemetry.messages import Reading
from tests.support.bare_plant import MONDAY, bare_plant, lying_level
from tests.support.rig import Rig

LEVEL, STORED = "tank/T/level_m", TypeAdapter(EstimatorState)


def watch(site, hours, tamper=lambda plant, readings: None, network=None, restart_at=None, every=2, **instruments):
    """The last sensors, and the first text of each alarm. A pump called PU runs at night, and when its tank is low."""
    read_backs, alarms, setpoints = ReadBacks(site), {}, {}
    estimator = WaterEstimator(site, read_backs, EstimatorState())
    with bare_plant(network or site.water.inp.path, **instruments) as plant:
        while plant.hours < hours:
            tamper(plant, readings := plant.read())
            now = MONDAY + timedelta(seconds=plant.seconds)
            if plant.hours == restart_at:
                estimator = WaterEstimator(site, read_backs, STORED.validate_json(STORED.dump_json(estimator.stored())))
            for signal, value in readings.items():
                for each in read_backs, estimator:
                    each.observe(signal, Reading(time=now, value=value))
            estimator.advance(now, None)
            faults = {each.signal: each.fault() for each in estimator.sensors if each.fault()}
            alarms = faults | estimator.bursts() | alarms
            if "PU" in plant.pumps and plant.seconds % 3600 == 0:
                at_night = (plant.hours + 2) % 24 < 8 and plant.level("T") < 5.2
                setpoints = {"pump/PU/speed": 1.0 if at_night else 0.93 * (plant.level("T") < 1.6)}
            for _ in range(every):
                plant.step(setpoints)
    return estimator.sensors, alarms


@pytest.mark.parametrize(
    ("lie", "hours", "word", "error_m"),
    [
        (("drift", 2.0, 7), 30, "above what pump/PU/flow_lps", 1.9),
        (("drift", -1.5, 3), 30, "below what pump/PU/flow_lps", -1.7),
        (("jump", 0.4, 2), 4, "jumped by +0.4", 0.4),
        (("jump", -2.0, 2), 4, "jumped by -", -2.0),
        (("stuck", 0.01, 1), 5, "stuck", 0.0),
    ],
)
def test_a_lie_is_named_and_sized_also_across_a_restart(town, lie, hours, word, error_m):
    (sensor,), alarms = watch(town(), hours, lying_level("T", *lie), restart_at=hours - 1)
    assert word in alarms[LEVEL] and sensor.fault()
    assert sensor.correction_m == pytest.approx(error_m, abs=0.25)


def worn_from(hour, share):
    return lambda plant, _: plant.wear("PU", share) if plant.hours == hour else None


def meter_gains(plant, readings):
    readings["pump/PU/flow_lps"] *= 1.2 if plant.hours > 3 else 1


@pytest.mark.parametrize(
    "tamper",
    [
        worn_from(0, 0.1),
        worn_from(3, 0.08),
        worn_from(10, 0.04),
        lambda plant, _: plant.draw("J2", 3) if plant.hours == 10 else None,
        lambda plant, _: plant.draw("J2", -3) if plant.hours == 10 else None,
        meter_gains,
    ],
    ids=["worn", "fails while running", "fails while off", "more demand", "less demand", "flow meter"],
)
def test_a_worn_pump_or_a_changed_demand_is_not_a_bad_sensor(town, tamper):
    (sensor,), alarms = watch(town(), 28, tamper)
    assert (alarms, sensor.correction_m) == ({}, 0)


def test_an_aged_c_town_raises_one_alarm_for_the_one_level_that_lies(reference):
    site, aged = owpf.load_site(reference / "sites/c_town.toml"), reference / "histories/aged_c_town/true.inp"
    gauges = ["valve/V2/open", "junction/J230/pressure_m", "junction/J576/pressure_m"]
    _, alarms = watch(site, 30, lying_level("T5", "stuck", 0.001, 20), aged, every=3, level_noise_m=0.01, gauges=gauges)
    assert list(alarms) == ["tank/T5/level_m"]


def test_the_derivatives_are_those_of_epanet(reference):
    site = owpf.load_site(reference / "sites/c_town.toml")
    network, levels = site.water, np.array([tank.max_level / 2 for tank in site.tanks])
    hydraulics, tanks = Hydraulics(site, SupplyZones.of(network)), len(levels)
    running = {pump.link: Position(float(pump.id in ("PU1", "PU4", "PU7", "PU8", "PU10"))) for pump in network.pumps}

    def solved(causes):
        hydraulics.set_conditions(0, network.demands(0), np.r_[causes[7:14], causes[21:28]])
        return hydraulics.solve(levels + causes[:tanks], np.zeros(tanks, dtype=bool), running, causes[28:])

    derivatives = hydraulics.derivatives(solved(np.zeros(39)))[-tanks:]
    for column in (1, 4, 7 + 4, 21 + 1, 28 + 3):  # two levels, a demand, a friction and a pump's wear
        step = 0.04 * (np.arange(39) == column)
        expected = (solved(step).values - solved(-step).values)[-tanks:] / 0.08
        assert derivatives[:, column] == pytest.approx(expected, abs=0.06 * np.abs(expected).max())


def test_a_tank_that_no_pump_feeds_is_followed_too(town, tmp_path):
    text = town().water.inp.text.replace("R 10", "R 46").replace("PU R J1 HEAD C", "").replace("LINK PU", "LINK IN")
    (tmp_path / "gravity.inp").write_text(text.replace("[PIPES]", "[PIPES]\nIN R J1 100 200 120 0 Open"))
    site = town(**{"water.network": str(tmp_path / "gravity.inp")})
    assert watch(site, 12, gauges=["valve/IN/open"])[1] == {}
    assert LEVEL in watch(site, 4, lying_level("T", "jump", 1, 3), gauges=["valve/IN/open"])[1]


def test_a_tank_that_is_out_of_service_may_be_recalibrated_or_silent(town, store):
    rig, other = Rig(town("two_tanks"), store, MONDAY), "tank/T2/level_m"

    def step(minutes, levels):
        rig.wait(minutes)
        for signal, value in levels.items():
            rig.measure(signal, value)
        return rig.controller.begin_step()

    for level in (3.0, 5.0, 5.0):
        step(5, {LEVEL: 3.0, other: level})
    assert rig.alarms == ["sensor_faulty"]
    rig.controller.operator_interface.submit(Action(Verb.OUT_OF_SERVICE, "operator", "T2"))
    step(5, {LEVEL: 3.0, other: 5.0})
    assert "sensor_faulty" not in rig.alarms
    assert [step(60, {LEVEL: 3 - hour / 10}).status for hour in range(6)] == ["ok"] * 6


def test_control_outlasts_a_filter_that_breaks_down(town, store, monkeypatch, caplog):
    rig = Rig(town(), store, MONDAY)
    monkeypatch.setattr(WaterFilter, "advance", lambda *_: 1 / 0)
    rig.measure(LEVEL, 3.0)
    assert rig.controller.begin_step().snapshot.state.readings[LEVEL] == 3.0
    assert "The state estimator failed" in caplog.text


def test_the_model_balances_with_an_open_prv_behind_a_stopped_pump(site):
    """P1 alone feeds V1. Once it has stopped, all that P2 lifts goes to junctions 3 to 5."""
    water, link = site.water, site.water.link_index
    hydraulics, valves = Hydraulics(site, SupplyZones.of(water)), {"V2": Position(0.0), "fill": Position(0.0)}
    hydraulics.set_conditions(16 * 3600, demands := water.demands(16 * 3600), np.array([-0.1, 0.0]))
    for first, second, setting in ((0.6, 0.0, 30.0), (0.0, 0.61, 17.9)):
        speeds = {"P1": Position(first), "P2": Position(second), "P3": Position(0.55), "V1": Position(1.0, setting)}
        positions = {link[name]: each for name, each in (speeds | valves).items()}
        state = hydraulics.solve(np.array([14.0]), np.array([False]), positions, np.zeros(3))
    served = 0.9 * sum(demands[water.node_index[name]] for name in "345")
    assert state.values[hydraulics.first_flow + link["P2"]] == pytest.approx(served, rel=1e-3)


def test_a_drift_that_a_pump_cannot_prove_yet_is_already_allowed_for(reference):
    """The flow of C-Town's PU4 changes by only 1% for each metre in T3."""
    site = owpf.load_site(reference / "sites/c_town.toml")
    sensors, alarms = watch(site, 36, lying_level("T3", "drift", 1.5, 0), gauges=["valve/V2/open"])
    possible = {each.signal: each.possible_bias_m() for each in sensors}
    assert not alarms and possible.pop("tank/T3/level_m") > 1.5 * 36 / 24 > 1.5 > max(possible.values())
