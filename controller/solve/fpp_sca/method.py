"""The `fpp-sca` method: the paper's Algorithms 1 and 2, and the simulation of their result."""

from collections.abc import Mapping

import numpy as np

from controller.site.errors import SolveError
from controller.solve.candidate import Candidate, better
from controller.solve.context import SolveContext
from controller.solve.fpp_sca.restrictions import value
from controller.solve.fpp_sca.scope import check_terms, check_water
from controller.solve.fpp_sca.subproblem import Subproblem, subproblem_for
from controller.solve.model.penalties import PenaltyWeights, penalty_weights
from controller.solve.model.problem import Problem
from controller.solve.model.setpoints import Commands
from controller.solve.plan import Iteration
from controller.solve.simulate.power import PowerSimulator
from controller.solve.simulate.water import WaterSimulator

_MAX_PURSUITS, _MAX_REFINEMENTS, _MAX_SIMULATIONS = 10, 40, 4
_MOMENTUM = 0.8  # how far the pumps' restriction point runs ahead of the solution, while the objective falls
_NEARLY_FEASIBLE = 100.0  # tolerances; the refinement keeps its slacks, and so closes the rest
_LONG_STEPS = 8  # the first refinements move far, so no fit is expected to hold over them
_PATIENCE = 4
_SETTLED = 2e-4  # of the objective
_SETTLED_WARM = 1e-3  # what is left over then is taken up by the next cycle


def plan_fpp_sca(problem: Problem, start: Mapping[str, np.ndarray], context: SolveContext) -> Candidate:
    site, steps, penalties = problem.site, problem.grid.steps, penalty_weights(problem)
    check_terms(problem)
    water = WaterSimulator(problem) if site.water else None
    power = PowerSimulator(problem) if site.feeder else None
    commands, first = Commands.from_series(site, steps, start), None
    is_flat = commands is None or not start
    if water:
        check_water(site, water.automatic_links)
        first = water.run(commands or Commands.all_on(site, steps), detailed=True)

    with subproblem_for(problem, first, power) as subproblem:
        subproblem.begin(problem, penalties, first, start, is_flat)
        if is_flat:
            pursue_feasibility(subproblem, context)
        best: Candidate | None = None
        for _ in range(_MAX_SIMULATIONS):
            try:
                refine(subproblem, penalties, context, _SETTLED if is_flat else _SETTLED_WARM)
            except SolveError:
                if best is None:
                    raise
                break
            candidate, last = _simulate(problem, penalties, subproblem, water, power), best
            best = better(best, candidate)
            is_repeat = last and abs(candidate.merit - last.merit) < _SETTLED * abs(last.merit)
            if not candidate.violations or is_repeat or context.out_of_time:
                break
            if candidate.water:
                subproblem.correct(candidate.water)
    assert best
    return best


def pursue_feasibility(subproblem: Subproblem, context: SolveContext) -> None:
    """Algorithm 1. It also ends when the slacks stop falling, as they do where a limit cannot be met."""
    last = np.inf
    for _ in range(_MAX_PURSUITS):
        violation = subproblem.step(subproblem.feasibility)
        context.progress.append(Iteration("feasibility", float(value(subproblem.cost)), subproblem.infeasibility))
        if subproblem.infeasibility < _NEARLY_FEASIBLE or violation > 0.9 * last or context.out_of_time:
            break
        last = violation


def refine(
    subproblem: Subproblem, penalties: PenaltyWeights, context: SolveContext, tolerance: float = _SETTLED
) -> None:
    """Algorithm 2, with the slacks kept under a penalty. It takes one step even when time is up, to have a plan."""
    last, momentum, settled = np.inf, 0.0, 0
    for count in range(_MAX_REFINEMENTS):
        objective = subproblem.step(subproblem.refinement, momentum)
        momentum = _MOMENTUM if objective < last < np.inf and subproblem.infeasibility < _NEARLY_FEASIBLE else 0.0
        context.progress.append(Iteration("refinement", float(value(subproblem.cost)), subproblem.infeasibility))
        is_held = subproblem.der is not None and subproblem.der.hold_batteries()
        is_still = abs(last - objective) < tolerance * max(abs(objective), penalties.money)
        settled = settled + 1 if is_still and not is_held else 0
        # Beside the penalty of a broken limit, slacks can be too small for Clarabel to care about.
        if settled >= (1 if subproblem.infeasibility <= 1 else _PATIENCE) or context.out_of_time:
            break
        last = objective
        if subproblem.pumps and count >= _LONG_STEPS:
            subproblem.pumps.check_fit()
        for equality in subproblem.equalities:
            equality.adapt_penalty()


def _simulate(
    problem: Problem,
    penalties: PenaltyWeights,
    subproblem: Subproblem,
    water: WaterSimulator | None,
    power: PowerSimulator | None,
) -> Candidate:
    run = water.run(subproblem.commands(), detailed=True) if water else None
    pump_kw = run.pump_kw if run else np.zeros((problem.grid.steps, len(problem.site.pump_ids)))
    return Candidate(
        problem, penalties, run, power.run(pump_kw, subproblem.dispatch) if power else None, subproblem.point()
    )
