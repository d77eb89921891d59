"""Replays named setpoints as they are."""

from collections.abc import Mapping

import numpy as np

from controller.site.errors import SolveError
from controller.solve.outcome import Outcome
from controller.solve.problem import Problem
from controller.solve.ratings import Ratings
from controller.solve.replay.power import PowerSimulator
from controller.solve.replay.water import WaterSimulator
from controller.solve.setpoints import Commands
from controller.solve.stakes import stakes_of


def replay_setpoints(problem: Problem, setpoints: Mapping[str, np.ndarray]) -> Outcome:
    site, steps = problem.site, problem.grid.steps
    water = power = None
    if site.water:
        commands = Commands.from_series(site, steps, setpoints)
        if commands is None:
            raise SolveError(f"{site.path}: the plan lacks a setpoint for one of the site's pumps or valves")
        water = WaterSimulator(problem).run(commands)
    if site.feeder:
        pump_kw = water.pump_kw if water else np.zeros((steps, len(site.pump_ids)))
        power = PowerSimulator(problem).run(pump_kw, Ratings(problem).first_dispatch(setpoints))
    return Outcome(problem, stakes_of(problem), water, power, setpoints)
