"""Splits a problem into the two that a water and a power operator would each hold."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from controller.physics.pumps import PumpModel
from controller.site import Site
from controller.site.config.power import PumpLoadConfig
from controller.site.memo import per_site
from controller.solve.model.problem import Problem, PumpTerms
from controller.solve.model.ratings import Ratings
from controller.solve.model.setpoints import feeder_pumps


def water_side(
    problem: Problem, terms: PumpTerms | None = None, start: Mapping[str, np.ndarray] | None = None
) -> Problem:
    """The water network alone. `terms` has a column for every pump.

    Inverters behind its meters do as in `start`, or else PV gives all that it has and the others rest.
    """
    if not problem.site.feeder:
        return replace(problem, terms=terms)
    bill = problem.bill.without_inverters(Ratings(problem).first_dispatch(start or {}).real)
    return replace(
        problem, site=_split(problem.site)[0], bill=bill, available_kw=problem.available_kw[:, :0], terms=terms
    )


def power_side(problem: Problem, terms: PumpTerms, pump_kw: np.ndarray | None = None) -> Problem:
    """The feeder alone, with the pumps as loads. `terms` has a column for each pump that hangs on the feeder.

    `pump_kw`, with a column for every pump, is what the meters see of them.
    """
    site = _split(problem.site)[1] if problem.site.water else problem.site
    bill = problem.bill.without_pumps(0 * problem.pump_price if pump_kw is None else pump_kw, len(site.pump_ids))
    return replace(
        problem,
        site=site,
        bill=bill,
        pump_price=np.zeros_like(terms.target_kw),
        demands={},
        terms=terms,
        concessions={},
    )


@per_site
def _split(site: Site) -> tuple[Site, Site]:
    config, network = site.config, site.water
    assert config.water and config.power and network
    loads = {}
    for place in feeder_pumps(site)[0]:
        pump = network.pumps[place]
        own = config.water.pump(pump.id)
        most_kw = PumpModel(pump, network.specific_gravity).most_kw(own.max_speed if own.drive == "variable" else 1)
        loads[pump.id] = PumpLoadConfig(bus=own.bus, max_kw=1.05 * most_kw, power_factor=own.power_factor)
    power_only = config.model_copy(update={"water": None, "power": config.power.model_copy(update={"pumps": loads})})
    return (
        replace(site, config=config.model_copy(update={"power": None}), feeder=None),
        replace(site, config=power_only, water=None),
    )
