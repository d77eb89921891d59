"""The tanks of which a plan can ask less, or nothing."""

from typing import Literal

import numpy as np

from controller.site import Site
from controller.site.memo import per_site
from controller.site.water.epanet import LinkState
from controller.site.water.float_switches import refill_levels
from controller.solve.model.problem import Problem, per_problem
from controller.solve.simulate.water_steps import WaterSteps

Reason = Literal["site", "idle", "float"]


@per_site
def unplanned_tanks(site: Site) -> dict[str, Reason]:
    """Nothing is asked of a tank that the site sets aside, or that is idle: all its links are shut, and nothing opens
    them. One that only a float valve or switch fills must not run dry, but may end anywhere.
    """
    assert site.water and site.config.water
    network, engine = site.water, site.water.open()
    engine.restart(0)
    may_open = engine.states() != LinkState.CLOSED
    may_open[[*engine.automatic_links(), *(each.link for each in site.actuators)]] = True
    may_open[[network.link_index[each.id] for each in site.interlocks.followers]] = True
    engine.close()
    reasons: dict[str, Reason] = dict.fromkeys(refill_levels(site), "float")
    for tank in network.tanks:
        config = site.config.water.tank(tank.id)
        if not config.planned:
            reasons[tank.id] = "site"
        elif not may_open[(network.start == tank.node) | (network.end == tank.node)].any():
            reasons[tank.id] = "idle"
        elif config.end_level_m is not None:
            reasons.pop(tank.id, None)
    return reasons


@per_problem
def tanks_in_use(problem: Problem) -> np.ndarray:
    """By step and tank. A tank is also out of use while closures shut all of its links."""
    network, reasons = problem.site.water, unplanned_tanks(problem.site)
    assert network
    in_use = np.tile([reasons.get(tank.id, "float") == "float" for tank in network.tanks], (problem.grid.steps, 1))
    for column, tank in enumerate(network.tanks if problem.closed_links else ()):
        links = np.flatnonzero((network.start == tank.node) | (network.end == tank.node)).tolist()
        if all(link in problem.closed_links for link in links):
            in_use[np.all([problem.closed_links[link] for link in links], axis=0), column] = False
    return in_use.astype(bool)


def empty_tanks(problem: Problem, run: WaterSteps) -> np.ndarray:
    """By step and tank: whether one that is in use reaches its minimum, where EPANET cuts it off."""
    bottoms = np.array([tank.min_level for tank in problem.site.tanks])
    return np.asarray((run.lowest_levels < bottoms + 1e-4) & tanks_in_use(problem))
