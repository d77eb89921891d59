"""The `decoupled` method: the water operator minimises its own bill, and the power operator serves what it draws."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from controller.solve.outcome import Outcome
from controller.solve.problem import Problem, PumpTerms
from controller.solve.reduced.method import plan_reduced
from controller.solve.setpoints import feeder_pumps
from controller.solve.sides import power_side, water_side
from controller.solve.stakes import stakes_of
from controller.solve.work import Work

_WATER_SHARE = 0.8  # of a time limit


def plan_decoupled(problem: Problem, start: Mapping[str, np.ndarray], work: Work) -> Outcome:
    if not (problem.site.water and problem.site.feeder):
        return plan_reduced(problem, start, work)
    return serve(problem, plan_reduced(water_side(problem), start, work.part(_WATER_SHARE)), start, work)


def serve(problem: Problem, water: Outcome, start: Mapping[str, np.ndarray], work: Work) -> Outcome:
    """Completes a plan of the water side: the feeder is planned with its pumps as fixed loads."""
    loads = PumpTerms(water.pump_kw[:, feeder_pumps(problem.site)[0]])
    power = plan_reduced(power_side(problem, loads), start, work)
    assert power.power
    run = replace(power.power, pump_kw=water.pump_kw)
    return Outcome(problem, stakes_of(problem), water.water, run, {**power.point, **water.point})
