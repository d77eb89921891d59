"""Limits that no plan was found to keep are eased to what the best plan reached, so that cost counts again."""

from dataclasses import replace

import numpy as np

from controller.site.water.reach import is_supplied
from controller.solve.candidate import Candidate
from controller.solve.model.constraints import water_limits
from controller.solve.model.constraints.limit import NEGLIGIBLE
from controller.solve.model.constraints.switching import SwitchingLimit
from controller.solve.model.holds import HeldCommands
from controller.solve.model.problem import Problem
from controller.solve.model.quantities import Quantity
from controller.solve.model.tank_roles import empty_tanks

_UNSTEADY = Quantity.PRESSURE, Quantity.PUMP_DUTY  # they follow the levels, which a cheaper plan must be free to move


def concede(candidate: Candidate) -> Problem:
    """The second stage of a lexicographic optimisation: no limit may be broken by more than `candidate` breaks it.

    Where customers go short, the limit is dropped altogether, since the volume unserved then speaks for it.
    """
    problem, bounds = candidate.problem, dict(candidate.problem.concessions)
    for place, check in enumerate(candidate.checks):
        limit, excess = check.limit, check.excess
        is_broken = excess > NEGLIGIBLE * limit.tolerance
        if isinstance(limit, SwitchingLimit) or not is_broken.any():
            continue
        if limit.quantity in _UNSTEADY:
            excess = is_broken * excess.max(axis=0)
        bounds[place] = bound = limit.bound + limit.sign * excess
        if candidate.unserved_m3 and limit.name == "min_level_m":
            bound[:, empty_tanks(problem, candidate.simulation.hydraulic).any(axis=0)] = np.nan
        if candidate.unserved_m3 and limit.name == "min_pressure_m":
            bound[:, (is_broken & (check.value < problem.site.full_service_pressure)).any(axis=0)] = np.nan
    return replace(problem, concessions=bounds, conceded_m3=candidate.unserved_m3)


def without_cut_off_junctions(problem: Problem) -> Problem:
    """Junctions that closures and held links cut off draw nothing and need no pressure, since no plan can help them."""
    network, site = problem.site.water, problem.site
    if not network:
        return problem
    is_shut = np.zeros((problem.grid.steps, len(network.link_ids)), dtype=bool)
    is_shut[:, [each.link for each in site.actuators]] = HeldCommands.of(problem).on == 0
    for link, steps in problem.closed_links.items():
        is_shut[steps, link] = True
    if not is_shut.any():
        return problem
    rows, row_of = np.unique(np.packbits(is_shut, axis=1), axis=0, return_index=True, return_inverse=True)[1:]
    is_cut_off = np.array([~is_supplied(network, ~is_shut[row]) for row in rows])[row_of.ravel()]
    if not (is_cut_off & (network.has_demand | np.isfinite(site.pressure_limits[0]))).any():
        return problem
    demands = dict(problem.demands)
    for junction in np.flatnonzero(is_cut_off.any(axis=0) & network.has_demand).tolist():
        demands[junction] = np.where(is_cut_off[:, junction], 0.0, demands.get(junction, np.nan))
    bounds = {
        place: np.where(is_cut_off, np.nan, limit.bound)
        for place, limit in enumerate(water_limits(problem))
        if limit.quantity == Quantity.PRESSURE
    }
    return replace(problem, demands=demands, concessions=bounds)
