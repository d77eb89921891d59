"""Which parts of a water network stay in the subproblem, and which are eliminated."""

import numpy as np

from controller.physics.friction import head_loss
from controller.physics.pipe_network import PipeNetwork
from controller.physics.pumps import PumpModel
from controller.site import Site
from controller.site.memo import per_site
from controller.site.water.epanet import LinkKind
from controller.solve.model.starts import is_adjustable, is_switched

_SLOWEST_M_PER_S = 0.02  # a still pipe's tangent has no resistance, so its slope is taken at this speed
_ONE_WAY_OR_REGULATING = (LinkKind.CHECK_VALVE, LinkKind.PRV, LinkKind.PSV, LinkKind.FCV, LinkKind.PBV)


class WaterLayout:
    """The links that are kept are the pumps, then the check valves and regulating valves. Arrays here follow `kept`.

    The ports are the junctions at their ends, then the tanks, then the reservoirs.
    """

    def __init__(self, site: Site) -> None:
        network = site.water
        assert network
        self.pumps = [PumpModel(pump, network.specific_gravity) for pump in network.pumps]
        valves = np.flatnonzero(np.isin(network.kind, _ONE_WAY_OR_REGULATING))
        self.kept = np.r_[[pump.link for pump in network.pumps], valves].astype(int)
        self.passive = np.setdiff1d(np.arange(len(network.kind)), self.kept)
        self.kind = network.kind[self.kept]

        ends = np.unique(np.r_[network.start[self.kept], network.end[self.kept]])
        junctions = ends[ends < network.junctions]
        self.ports = np.r_[junctions, [tank.node for tank in network.tanks], network.reservoirs].astype(int)
        self.junction_ports = slice(0, len(junctions))
        self.tank_ports = slice(len(junctions), len(junctions) + len(network.tanks))
        self.pipes = PipeNetwork(
            len(network.node_ids), network.start[self.passive], network.end[self.passive], self.ports
        )
        port_of = np.zeros(len(network.node_ids), dtype=int)
        port_of[self.ports] = np.arange(len(self.ports))
        self.start, self.end = port_of[network.start[self.kept]], port_of[network.end[self.kept]]
        ports = np.arange(len(self.ports))[:, None]
        leaves = (self.start == ports).astype(float) - (self.end == ports)
        self.links_at = np.argsort(leaves == 0, axis=1, kind="stable")[
            :, : np.count_nonzero(leaves, axis=1).max(initial=0)
        ]
        self.leaves = np.take_along_axis(leaves, self.links_at, axis=1)

        column_of = {actuator.link: column for column, actuator in enumerate(site.actuators)}
        self.column = np.array([column_of.get(link, -1) for link in self.kept.tolist()], dtype=int)
        commanded = [site.actuators[column] if column >= 0 else None for column in self.column]
        self.adjustable = np.array([bool(each and is_adjustable(each)) for each in commanded], dtype=bool)
        self.switched = np.array([bool(each and is_switched(each)) for each in commanded], dtype=bool)
        speeds = [each.speed_range if each else (1.0, 1.0) for each in commanded[: len(self.pumps)]]
        self.min_speed, self.max_speed = np.array(speeds).reshape(-1, 2).T
        pipe_flow = np.pi / 4 * network.diameter[valves] ** 2  # at 1 m/s
        largest = max((pump.rated_flow for pump in self.pumps), default=np.inf)
        self.typical_flow = np.r_[[pump.rated_flow for pump in self.pumps], np.minimum(pipe_flow, largest)]

        self.flow_scale = float(self.typical_flow.mean()) if len(self.kept) else 0.1
        self.slope_when_still = head_loss(network, _SLOWEST_M_PER_S * np.pi / 4 * network.diameter**2)[1]

        zones = self.pipes.ports_of[: network.junctions, 0]
        self.zones = [np.flatnonzero(zones == zone) for zone in np.unique(zones)]
        joined = self.pipes.ports_of[self.ports]
        first, slot = np.nonzero(joined > ports)
        self.port_pairs = first, slot, joined[first, slot]
        zone = joined[:, 0]
        stores = np.isin(zone, zone[self.junction_ports.stop :])
        self._ways = [(zone[at][:, None] == zone[at]) & ~stores[at] for at in (self.start, self.end)]
        demand_zones = zones[network.has_demand]
        self._feeds_taps = np.isin(zone[self.end], demand_zones) & self._ways[1].diagonal() & self.adjustable
        self._upstream = (zone[self.end][:, None] == zone[self.start]) & ~stores[self.start]
        is_fed_on_command = self.adjustable @ self._upstream & ~np.isin(zone[self.start], demand_zones)
        is_automatic_pump = (self.kind == LinkKind.PUMP) & (self.column < 0)
        self._behind_automatic_pump = is_automatic_pump @ self._upstream & (self.kind > LinkKind.PUMP) & self.adjustable
        self._in_series = (self.kind == LinkKind.CHECK_VALVE) & is_fed_on_command

    def lifelines(self, is_wet: np.ndarray) -> np.ndarray:
        """The commanded links into a zone with taps, no tank and no inflow. They must hold its pressure even so."""
        return np.asarray(~(is_wet @ self._ways[1]) & self._feeds_taps)

    def awaiting(self, may_flow: np.ndarray) -> np.ndarray:
        """The commanded valves that are dry only because an automatic pump rests. It must not start against them."""
        return np.asarray(~(may_flow @ self._upstream) & self._behind_automatic_pump)

    def dead_ends(self, flowing: np.ndarray, is_wet: np.ndarray) -> np.ndarray:
        """The commanded links that are a zone's ways out, or its ways in, where all of those are shut; and the check
        valves that only a dry commanded link feeds.

        No one link can start the flow through such a zone, so it would stay shut whatever its water was worth.
        """
        all_shut = np.any([~(flowing @ ways) & ways.diagonal() for ways in self._ways], axis=0)
        return np.asarray(all_shut & self.adjustable | ~(is_wet @ self._upstream) & self._in_series)


@per_site
def layout_of(site: Site) -> WaterLayout:
    return WaterLayout(site)
