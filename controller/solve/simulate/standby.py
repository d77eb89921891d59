"""Puts a PRV that a plan would shut on standby instead, so that it opens by itself if a pump trips."""

from dataclasses import replace

import numpy as np

from controller.site.water.epanet import LinkKind
from controller.solve.candidate import Candidate
from controller.solve.model.setpoints import Commands
from controller.solve.model.way_out import ways_out
from controller.solve.simulate.water import WaterSimulator

_STANDBY_M = 3.0  # below the pressure that the plan expects at its outlet: beyond the usual error of a forecast
_SAME_FLOW = 1e-5  # m³/s


def with_standby_valves(candidate: Candidate) -> Candidate:
    """A PRV whose setting is below its outlet's pressure passes nothing, so the plan's flows and cost stay the same."""
    problem, run, network = candidate.problem, candidate.water, candidate.problem.site.water
    if not run or not network or candidate.unserved_m3:
        return candidate
    is_prv = np.array([each.kind == LinkKind.PRV for each in problem.site.actuators], dtype=bool)
    is_shut = ~run.commands.on & is_prv & ways_out(problem.site)
    if not is_shut.any():
        return candidate
    outlets = np.where(is_prv, network.end[[each.link for each in problem.site.actuators]], 0)
    standby = np.maximum(run.lowest_pressure[:, outlets] - _STANDBY_M, 0).round(3)
    simulator = WaterSimulator(problem)
    for _ in range(2):  # a step in which a valve then passes water, as into a main that was drained, stays as it was
        commands = Commands(run.commands.on | is_shut, np.where(is_shut, standby, run.commands.setting))
        changed = simulator.run(commands)
        differs = ~changed.balanced | (
            np.abs(changed.pump_flow - run.pump_flow) > _SAME_FLOW + 1e-3 * run.pump_flow
        ).any(axis=1)
        if not differs.any():
            found = replace(candidate, water=changed)
            return found if len(found.violations) <= len(candidate.violations) else candidate
        is_shut &= ~differs[:, None]
    return candidate
