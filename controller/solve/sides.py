"""Splits a problem into the two that a water and a power operator would each hold."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from controller.physics.pumps import PumpModel
from controller.site import Site
from controller.site.config import PumpLoadConfig
from controller.solve.problem import Problem, PumpTerms
from controller.solve.setpoints import feeder_pumps

_halves: WeakKeyDictionary[Site, tuple[Site, Site]] = WeakKeyDictionary()


def water_side(problem: Problem, terms: PumpTerms | None = None) -> Problem:
    """The water network alone. `terms` has a column for every pump."""
    site = _split(problem.site)[0] if problem.site.feeder else problem.site
    return replace(problem, site=site, available_kw=problem.available_kw[:, :0], terms=terms)


def power_side(problem: Problem, terms: PumpTerms) -> Problem:
    """The feeder alone, with the pumps as loads. `terms` has a column for each pump that hangs on the feeder."""
    site = _split(problem.site)[1] if problem.site.water else problem.site
    return replace(problem, site=site, pump_price=np.zeros_like(terms.target_kw), demands={}, terms=terms)


def _split(site: Site) -> tuple[Site, Site]:
    if site not in _halves:
        config, network = site.config, site.water
        assert config.water and config.power and network
        loads = {}
        for place in feeder_pumps(site)[0]:
            pump = network.pumps[place]
            own = config.water.pump(pump.id)
            most_kw = PumpModel(pump, network.specific_gravity).most_kw(own.max_speed if own.drive == "variable" else 1)
            loads[pump.id] = PumpLoadConfig(bus=str(own.bus), max_kw=1.05 * most_kw, power_factor=own.power_factor)
        power_only = config.model_copy(
            update={"water": None, "power": config.power.model_copy(update={"pumps": loads})}
        )
        _halves[site] = (
            replace(site, config=config.model_copy(update={"power": None}), feeder=None),
            replace(site, config=power_only, water=None),
        )
    return _halves[site]
