"""What is wrong with a replayed schedule, and which stations could mend it."""

import numpy as np

from controller.solve.limits import DEEPEST_PRESSURE_M, END_LEVEL_SLACK_M
from controller.solve.outcome import Outcome
from controller.solve.replay.water import WaterRun
from controller.solve.switching.influence import Influence
from controller.solve.switching.outputs import Outputs
from controller.solve.switching.stations import Station


def run_of(outcome: Outcome) -> WaterRun:
    assert outcome.water
    return outcome.water


def wrecked_steps(outputs: Outputs, run: WaterRun) -> tuple[np.ndarray, np.ndarray]:
    """Where a tank is empty or EPANET does not balance, by step; and where a zone is cut off, by step and zone."""
    is_empty = (run.lowest_levels < outputs.bottom + 1e-4).any(axis=1)
    return is_empty | ~run.balanced, outputs.of_run(run)[:, outputs.room] <= -DEEPEST_PRESSURE_M / 2


def is_wreck(outputs: Outputs, outcome: Outcome) -> bool:
    """Whether it is too far gone for the surrogate to be anchored to it."""
    return bool(outcome.penalty) and any(each.any() for each in wrecked_steps(outputs, run_of(outcome)))


def at_fault(
    outputs: Outputs, influence: Influence, stations: list[Station], outcome: Outcome, with_drains: bool
) -> list[int]:
    """The stations that could mend what this outcome breaks. `with_drains` adds those that draw on a low tank."""
    run, problem = run_of(outcome), outputs.problem
    is_low = (run.lowest_levels < outputs.lowest).any(axis=0) | (
        run.levels[-1] < problem.end_levels - END_LEVEL_SLACK_M
    )
    is_short = (outputs.of_run(run)[:, outputs.room] < -0.01).any(axis=0)
    blamed = influence.fills[:, is_low].any(axis=1) | influence.presses[:, is_short].any(axis=1)
    if with_drains:
        blamed |= influence.drains[:, is_low].any(axis=1)
    places, actuators = {each.where for each in outcome.violations}, problem.site.actuators
    blamed |= [any(f"pump/{actuators[column].id}" in places for column in each.columns) for each in stations]
    return np.flatnonzero(blamed).tolist() or list(range(len(stations)))
