"""Pumps that start and stop: against every possible schedule, and across cycles."""

from datetime import datetime, timedelta
from itertools import groupby, product
from operator import length_hint

import numpy as np
import pytest
from epanet_plus import EpanetConstants as EN

from controller.site.timegrid import TimeGrid
from controller.solve import solve
from controller.solve.model.problem import PumpHistory, State, build_problem
from controller.solve.scheduling import tuning
from controller.solve.scheduling.move_evaluator import MoveEvaluator
from controller.solve.scheduling.neighbourhoods import Neighbourhoods
from controller.solve.scheduling.rescheduling import Move
from controller.solve.scheduling.search import LargeNeighbourhoodSearch
from tests.support.referee import faults, opened
from tests.support.village import FLOAT_SWITCHES, MONDAY, TANK, Village

START, HOUR = datetime.fromisoformat(MONDAY), timedelta(hours=1)
PRICES = np.array([40.0, 210, 50, 230, 220, 60, 240, 70, 200])
ONE_PUMP = Village({"B R J1 HEAD head\n": "", FLOAT_SWITCHES: "", TANK: "T 50 3 0.5 6 10 0"})

RULES = {  # with what each adds to a schedule's cost
    "max_starts_per_day = 1": lambda on: np.inf if starts(on) > 1 else 0,
    "min_on_minutes = 120": lambda on: np.inf if shortest(on, 1) < 2 else 0,
    "min_off_minutes = 120": lambda on: np.inf if shortest(on, 0) < 2 else 0,
    "start_cost = 4": lambda on: 4 * starts(on),
}


def site_with(folder, keys):
    return (ONE_PUMP | Village(keys={"water.pump_defaults": keys, "water.tanks": "T = {}"})).site(folder)


def problem(site, state=None, hours_later=0):
    prices = PRICES[hours_later:]
    return build_problem(
        site, TimeGrid(START + hours_later * HOUR, 60, len(prices)), {"grid/price_per_mwh": prices}, state
    )


def schedule(plan):
    return [int(speed) for speed in plan.series["pump/A/speed"]]


def starts(on):
    return int((np.diff(on) > 0).sum())


def shortest(on, value):
    """The fewest steps of a run that both begins and ends within the plan."""
    runs = [(key, len(list(run))) for key, run in groupby(on)][1:-1]
    return min((length for key, length in runs if key == value), default=np.inf)


def best_of(costs, keys):
    return min(cost + (RULES[keys](on) if keys else 0) for on, cost in costs.items())


@pytest.fixture(scope="module")
def costs(tmp_path_factory):
    """In EPANET alone, the cost of each schedule that keeps the tank from emptying and refills it."""
    found = {}
    with opened(ONE_PUMP.write_network(tmp_path_factory.mktemp("village"))) as call:
        pump, tank = call("getlinkindex", "A"), call("getnodeindex", "T")
        call("openH")
        for on in product((0, 1), repeat=len(PRICES)):
            call("initH", 10)
            time, cost, level = 0, 0.0, 3.0
            while time < 3600 * len(on) and level > 0.52:
                call("setlinkvalue", pump, EN.EN_SETTING, float(on[time // 3600]))
                call("runH")
                kw, seconds = call("getlinkvalue", pump, EN.EN_ENERGY), call("nextH")
                cost += PRICES[time // 3600] * kw * seconds / 3.6e6
                time, level = time + seconds, call("getnodevalue", tank, EN.EN_HEAD) - 50
            if level >= 3:
                found[on] = cost
    return found


@pytest.mark.parametrize("keys", RULES)
def test_keeps_a_rule_that_costs_money(tmp_path, costs, keys):
    site = site_with(tmp_path, keys)
    plan = solve(problem(site))
    assert best_of(costs, keys) > min(costs.values()), "the rule must bind"
    assert faults(site, plan.to_dict()) == []
    assert plan.cost["total"] - plan.cost["water"] == pytest.approx(RULES[keys](schedule(plan)))


@pytest.mark.parametrize("keys", ["", *RULES])
def test_finds_the_best_of_all_schedules(tmp_path, costs, keys):
    site = site_with(tmp_path, keys)
    plan = solve(problem(site))
    assert faults(site, plan.to_dict()) == []
    assert plan.cost["total"] <= 1.002 * best_of(costs, keys)  # it can be less: a plan may end a few mm short


def test_earlier_starts_count_until_they_are_a_day_old(tmp_path):
    history = PumpHistory(False, START - 2 * HOUR, (START - 22.5 * HOUR, START - 3 * HOUR))
    plan = solve(problem(site_with(tmp_path, "max_starts_per_day = 2"), State(pumps={"A": history})))
    assert plan.status == "ok"
    assert schedule(plan)[:2] == [0, 0]
    assert starts(schedule(plan)) == 1


@pytest.mark.parametrize(("keys", "running"), [("min_on_minutes = 150", True), ("min_off_minutes = 150", False)])
def test_a_minimum_time_that_began_before_the_plan_is_served(tmp_path, keys, running):
    plan = solve(problem(site_with(tmp_path, keys), State(pumps={"A": PumpHistory(running, START - HOUR)})))
    assert plan.status == "ok"
    assert schedule(plan)[:2] == [running] * 2


@pytest.mark.parametrize("speed", [0, 1])
def test_plans_around_a_hold(tmp_path, speed):
    site = site_with(tmp_path, "")
    plan = solve(problem(site, State(holds={"pump/A/speed": (speed, START + 2 * HOUR)})))
    assert schedule(plan)[:2] == [speed] * 2
    assert faults(site, plan.to_dict()) == []


def test_a_pump_out_of_service_stays_off(tmp_path):
    site = Village(keys={"water.pumps": "A = { in_service = false }"}).site(tmp_path)
    plan = solve(problem(site))
    assert not any(schedule(plan))
    assert faults(site, plan.to_dict()) == []


def test_a_time_limit_that_has_already_passed_still_gives_a_true_plan(tmp_path):
    site = Village().site(tmp_path)
    plan = solve(problem(site), time_limit=1e-9)
    assert plan.iterations <= 2
    assert plan.status == "ok"
    assert faults(site, plan.to_dict()) == []


def test_plans_repeat_and_the_next_cycle_does_not_swap_twin_pumps(tmp_path):
    site = Village().site(tmp_path)
    first, again = solve(problem(site)), solve(problem(site))
    assert again.series == first.series
    state = State(
        readings={"tank/T/level_m": first.series["tank/T/level_m"][0]},
        end_targets={"tank/T/level_m": 3.0},
        pumps={name: PumpHistory(first.series[f"pump/{name}/speed"][0] > 0) for name in "AB"},
    )
    second = solve(problem(site, state, hours_later=1), first.restriction_point)
    for name in "AB":
        assert second.series[f"pump/{name}/speed"] == first.series[f"pump/{name}/speed"][1:]


@pytest.mark.parametrize("keys", ["", *RULES])
@pytest.mark.parametrize("most_tanks", [0, 2], ids=["by prices", "by worth"])
def test_one_beam_followed_in_epanet_finds_the_best_of_all_schedules(tmp_path, monkeypatch, costs, keys, most_tanks):
    moves = iter([Move([0], change_penalty=0.0, trust_fraction=1.0, width=200, at_full_tanks=False, exact_width=200)])
    monkeypatch.setattr(tuning, "VALUE_FUNCTION_TANKS", most_tanks)
    monkeypatch.setattr(LargeNeighbourhoodSearch, "_is_worth_going_on", lambda *_: length_hint(moves))
    monkeypatch.setattr(Neighbourhoods, "draw", lambda *_, **__: next(moves))
    monkeypatch.setattr(MoveEvaluator, "local_search", lambda _, here, key: here)
    plan = solve(problem(site_with(tmp_path, keys)))
    assert plan.status == "ok"
    assert plan.cost["total"] <= 1.002 * best_of(costs, keys)


def test_the_estimate_of_the_best_cost_is_below_every_schedule_and_near_the_plan(tmp_path, costs):
    plan = solve(problem(site_with(tmp_path, "")))
    assert (
        0.8 * plan.cost["total"] < plan.to_dict()["best_cost_estimate"] <= min(plan.cost["total"], best_of(costs, ""))
    )


@pytest.mark.parametrize("keys", ["", *list(RULES)[:2]])
def test_retiming_alone_makes_a_dear_schedule_cheaper_and_keeps_its_rules(tmp_path, monkeypatch, costs, keys):
    site = site_with(tmp_path, keys)
    monkeypatch.setattr(MoveEvaluator, "make", lambda *_, **__: None)
    monkeypatch.setattr(MoveEvaluator, "local_search", lambda _, here, key: here)
    monkeypatch.setattr(tuning, "RETIMING_AFTER", 0)
    plan = solve(problem(site))
    assert faults(site, plan.to_dict()) == []
    dear, best = plan.progress[0].cost, best_of(costs, keys)
    assert dear - plan.cost["total"] > 0.75 * (dear - best) > 0
