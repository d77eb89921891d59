"""The commanded valves and pipes that keep customers supplied if one pump trips: an N−1 criterion."""

import numpy as np

from controller.site import Site
from controller.site.memo import per_site
from controller.site.water.epanet import LinkState
from controller.site.water.reach import is_supplied


@per_site
def ways_out(site: Site) -> np.ndarray:
    """By actuator: whether, with some pump stopped, water reaches a customer only through it.

    A link that the network file has shut, that follows an interlock, or that the site lets plans isolate, is not one.
    """
    network, config = site.water, site.config.water
    assert network and config
    found = np.zeros(len(site.actuators), dtype=bool)
    valves = [
        (column, each.link)
        for column, each in enumerate(site.actuators)
        if not (each.pump or each.is_interlocked or config.valves[each.id].may_isolate)
    ]
    if not valves:
        return found
    engine = network.open()
    engine.restart(0)
    is_open = engine.states() != LinkState.CLOSED
    engine.close()
    is_open[[pump.link for pump in network.pumps]] = [config.pump(name).in_service for name in site.pump_ids]

    def supplied(*shut: int) -> int:
        return int((network.has_demand & is_supplied(network, is_open & ~np.isin(np.arange(len(is_open)), shut))).sum())

    after_trip = {pump.link: supplied(pump.link) for pump in network.pumps}
    for column, link in valves:
        found[column] = is_open[link] and any(supplied(pump, link) < count for pump, count in after_trip.items())
    return found
