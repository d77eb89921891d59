"""When demand cannot be met in full: how much is unserved, and the commands that leave least of it so."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from controller.solve.accounting.baseline import baseline_water
from controller.solve.candidate import AS_MUCH, Candidate
from controller.solve.context import SolveContext
from controller.solve.model.problem import Problem, per_problem
from controller.solve.model.setpoints import Commands
from controller.solve.model.starts import is_switched
from controller.solve.scheduling.rounding import nearest_allowed
from controller.solve.simulate.water import WaterRun, WaterSimulator

_FLOWING = 1e-5  # m³/s
_STRETCHES = 8
_MOST_STOPPING_ROUNDS = 3  # stopping one pump can leave another idle


def own_schedule(problem: Problem) -> Commands:
    """What the network file's controls do, step by step. Links that do not switch are on."""
    site, commands = problem.site, Commands.all_on(problem.site, problem.grid.steps)
    run = baseline_water(problem)
    assert run.hydraulics
    for column, actuator in enumerate(site.actuators):
        if actuator.pump:
            pump = site.pump_ids.index(actuator.id)
            # In a step in which it switched, it counts as on if it gave over half of what it does when running.
            is_on = run.pump_flow[:, pump] > np.maximum(
                np.nan_to_num(run.most_duty[:, pump]) / 2 * _speed(run.pump_speed[:, pump]), _FLOWING
            )
        else:
            is_on = np.abs(run.hydraulics.flows[:, actuator.link]) > _FLOWING
        commands.on[:, column] &= is_on | (not is_switched(actuator))
    return commands


def _speed(at_step_start: np.ndarray) -> np.ndarray:
    return np.where(at_step_start > 0, at_step_start, 1.0)


@per_problem
def plain_schedules(problem: Problem) -> list[Commands]:
    """The own controls, and all pumps on, each as nearly as the rules on starts and the interlocks allow."""
    plain = own_schedule(problem), Commands.all_on(problem.site, problem.grid.steps)
    return [replace(each, on=nearest_allowed(problem, each.on)) for each in plain]


def least_unserved(found: Candidate, context: SolveContext) -> Candidate:
    """Under pressure-driven demand, `found` or whatever serves more. `found` is of the water network alone.

    The plain schedules are tried whole. Then links, and stretches of time, go back to what `found` has them do wherever
    that serves as much: a shortage in one zone, or for an hour, is no reason to pump at any price everywhere all day.
    """
    problem = replace(found.problem, pressure_driven=True)
    simulator = WaterSimulator(problem)

    def simulated(commands: Commands) -> Candidate:
        return Candidate(problem, found.penalties, simulator.run(commands), None, found.point)

    wanted = found.simulation.hydraulic.commands
    best = first = simulated(wanted)
    if not first.unserved_m3:
        return first
    for plain in map(simulated, plain_schedules(problem)):
        if not plain.breaks_switching and (best.breaks_switching or plain.unserved_m3 < best.unserved_m3 / AS_MUCH):
            best = plain
    allowed_m3 = AS_MUCH * best.unserved_m3

    def better_of(commands: Commands) -> Candidate:
        present = best.simulation.hydraulic.commands
        if context.out_of_time or commands.does_as(present):
            return best
        trial = simulated(commands)
        merits = [each.merit - found.penalties.unserved * each.unserved_m3 for each in (trial, best)]
        return (
            trial if trial.unserved_m3 <= allowed_m3 and merits[0] <= merits[1] and not trial.breaks_switching else best
        )

    for part in _parts(*wanted.on.shape) if best is not first else ():
        present = best.simulation.hydraulic.commands
        best = better_of(
            Commands(np.where(part, wanted.on, present.on), np.where(part, wanted.setting, present.setting))
        )
    for _ in range(_MOST_STOPPING_ROUNDS):
        best = better_of(without_idle_pumps(problem, best.simulation.hydraulic))
    return best


def without_idle_pumps(problem: Problem, run: WaterRun) -> Commands:
    """With each commanded pump stopped in the steps in which it mostly delivers nothing, as far as its rules allow."""
    site, on = problem.site, run.commands.on.copy()
    for column, actuator in enumerate(site.actuators):
        if actuator.pump:
            on[:, column] &= run.idle[:, site.pump_ids.index(actuator.id)] < 0.5
    return replace(run.commands, on=nearest_allowed(problem, on))


def _parts(steps: int, actuators: int) -> Iterator[np.ndarray]:
    """Masks of a table of commands: each link, then each stretch of time from the last to the first."""
    yield from np.eye(actuators, dtype=bool)[:, None]
    for stretch in np.array_split(np.arange(steps), min(steps, _STRETCHES))[::-1]:
        yield np.isin(np.arange(steps), stretch)[:, None]
