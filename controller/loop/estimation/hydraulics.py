"""The network's steady state at one moment, from EPANET, and its derivatives by what is not known exactly."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from epanet_plus import EpanetConstants as EN
from scipy import sparse
from scipy.sparse.linalg import splu

from controller.loop.estimation.positions import Position
from controller.loop.estimation.zones import SupplyZones
from controller.physics.pumps import PumpModel
from controller.site import Site
from controller.site.water.epanet import HydraulicError, LinkKind, LinkState
from controller.site.water.reach import dry_valves

_CLEARANCE_M = 0.005  # EPANET shuts a tank off at its very ends
_FULL_SERVICE_M = 0.5  # demand is driven by pressure only so that a zone that is cut off draws nothing
_FACTOR_DEADBAND = 0.03  # the derivatives make up for less
_MOST_SOLVES, _SETTLED = 3, 0.001
_SHUT = 1e8  # m for each m³/s, as in the engine
_LEAST_SLOPE_PER_S = 0.025 * 0.1 / 9.81  # f v ÷ g: Darcy's law is linearised at no less than 0.1 m/s
_HAS_SETTING = (LinkKind.PRV, LinkKind.PSV, LinkKind.PBV, LinkKind.FCV, LinkKind.TCV, LinkKind.PCV)


class SteadyState(NamedTuple):
    values: np.ndarray  # each node's head, each link's flow, then each tank's inflow
    states: np.ndarray  # of the links
    levels: np.ndarray
    speeds: np.ndarray
    wear: np.ndarray  # the share of its head that each pump has lost
    demands: np.ndarray  # as forecast
    factors: np.ndarray  # by zone, the share added to its demand; then the logarithm of the factor on its friction


class Hydraulics:
    """With a = d(head loss)/dq for each link, the derivatives solve the linearised network equations:

        δH_start − δH_end − a δq = head loss × δfriction (a pipe), or head gain × δwear (a pump)
        Σ δq_in − Σ δq_out = δdemand

    A link of which nothing is known stays under the file's own controls.
    """

    def __init__(self, site: Site, zones: SupplyZones) -> None:
        assert site.water
        self._network = network = site.water
        self._zones, self._engine = zones, network.open()
        self._engine.call("setdemandmodel", EN.EN_PDA, 0.0, _FULL_SERVICE_M, 0.5)
        self._engine.refine_accuracy()
        self._engine.restart(0)
        self.switched = sorted({*self._engine.automatic_links(), *(each.link for each in site.actuators)})
        self._pumps = {pump.link: PumpModel(pump) for pump in network.pumps}
        self._tank_nodes = np.array([tank.node for tank in network.tanks])
        self._ends = np.array([(tank.min_level, tank.max_level) for tank in network.tanks]).T
        self.first_flow = len(network.node_ids)
        self.first_inflow = self.first_flow + len(network.link_ids)
        links = np.arange(len(network.link_ids))
        self._into = sparse.csr_array(
            (np.repeat([1.0, -1.0], len(links)), (np.r_[network.end, network.start], np.r_[links, links])),
            (self.first_flow, len(links)),
        )[self._tank_nodes]
        self._taken: set[int] = set()
        self._forecast, self._demands = np.zeros((2, network.junctions))
        self._demands[:] = np.nan
        self._factors = np.zeros(2 * len(network.tanks))
        self._flows = np.zeros(len(links))

    def set_conditions(self, elapsed: int, forecast: np.ndarray, factors: np.ndarray) -> None:
        """`forecast` has each junction's demand. The engine is told only of what has changed enough to matter."""
        engine, network, zone = self._engine, self._network, self._zones.of_node
        engine.set_clock(elapsed)
        factors = np.clip(factors, -0.9, 2)
        has_changed = np.abs(factors - self._factors) > _FACTOR_DEADBAND
        self._forecast, self._factors = forecast, np.where(has_changed, factors, self._factors)
        demands = forecast * (1 + self._factors[zone[: network.junctions]])
        for junction in np.flatnonzero(demands != self._demands).tolist():
            engine.set_demand(junction, float(demands[junction]))
        self._demands, friction = demands, len(network.tanks) + zone[network.end]
        for pipe in np.flatnonzero(has_changed[friction] & (network.kind <= LinkKind.PIPE)).tolist():
            length = network.length[pipe] * np.exp(self._factors[friction[pipe]])  # head loss goes with length
            engine.call("setlinkvalue", pipe + 1, EN.EN_LENGTH, float(length / engine.length_unit))

    def solve(
        self, levels: np.ndarray, is_full: np.ndarray, positions: Mapping[int, Position], wear: np.ndarray
    ) -> SteadyState | None:
        """What wear takes from a pump depends on its flow, so it solves again until the flows have settled."""
        pumps, state = list(self._pumps), None
        for _ in range(_MOST_SOLVES):
            before, state = self._flows[pumps], self._solve(levels, is_full, positions, wear)
            if not state and (dry := self._dry_valves(positions)):
                positions = {**positions, **dict.fromkeys(dry, Position(0.0))}
                state = self._solve(levels, is_full, positions, wear)
            flows = self._flows[pumps]
            if not state or ((np.abs(wear * (flows - before)) <= _SETTLED * flows) | (flows < 1e-4)).all():
                break
        return state

    def _dry_valves(self, positions: Mapping[int, Position]) -> list[int]:
        shut = [link for link, position in positions.items() if not position.value]
        is_open = ~np.isin(np.arange(len(self._flows)), shut)
        return [link for link in dry_valves(self._network, is_open) if link in positions]

    def _solve(
        self, levels: np.ndarray, is_full: np.ndarray, positions: Mapping[int, Position], wear: np.ndarray
    ) -> SteadyState | None:
        engine, (bottoms, tops) = self._engine, self._ends
        levels = np.where(is_full, tops, np.clip(levels, bottoms + _CLEARANCE_M, tops - _CLEARANCE_M))
        for node, level in zip(self._tank_nodes.tolist(), levels.tolist(), strict=True):
            engine.set_level(node, level)
        pumps, states = list(self._pumps), engine.states()
        wear = wear * [link in positions for link in pumps]
        for link, position in positions.items():
            if position.is_sure and link not in self._taken:
                self._taken.add(link)
                engine.take_over(link)
            if link in self._pumps:
                engine.set_setting(link, self._worn_speed(link, position.value, wear[pumps.index(link)]))
            else:
                self._set_valve(link, position, states[link])
        with suppress(HydraulicError):
            if engine.solve_patiently():
                self._flows = engine.flows()
                values = np.concatenate([engine.heads(), self._flows, self._into @ self._flows])
                speeds = np.array([engine.setting(link) for link in pumps])
                if np.isfinite(values).all():
                    return SteadyState(values, engine.states(), levels, speeds, wear, self._forecast, self._factors)
        return None

    def derivatives(self, state: SteadyState) -> np.ndarray | None:
        """Of its values. The columns: by tank, level, demand factor, added demand and friction; then by pump, wear."""
        network, zones, tanks = self._network, self._zones, len(self._tank_nodes)
        nodes, count, junctions = self.first_flow, len(network.link_ids), np.arange(network.junctions)
        heads, rows = state.values[:nodes], nodes + np.arange(count)
        loss, is_open = heads[network.start] - heads[network.end], state.states > LinkState.CLOSED
        is_active = state.states == LinkState.ACTIVE
        holds_start, holds_end = (is_active & (network.kind == kind) for kind in (LinkKind.PSV, LinkKind.PRV))
        slopes = np.where(is_open & ~(is_active & (network.kind == LinkKind.FCV)), self._slopes(state, loss), _SHUT)
        is_junction = np.arange(nodes) < network.junctions
        entries = [
            (np.arange(nodes), np.arange(nodes), np.where(is_junction, -1e-12, 1.0)),
            (network.end, rows, 1.0 * is_junction[network.end]),
            (network.start, rows, -1.0 * is_junction[network.start]),
            (rows, network.start, 1.0 * ~holds_end),
            (rows, network.end, -1.0 * ~holds_start),
            (rows, rows, -np.where(holds_start | holds_end, 1e-6, slopes)),
        ]
        row, column, value = (np.concatenate(each) for each in zip(*entries, strict=True))
        causes, zone = np.zeros((nodes + count, 4 * tanks + len(self._pumps))), zones.of_node[junctions]
        causes[self._tank_nodes, np.arange(tanks)] = 1
        causes[junctions, tanks + zone] = state.demands
        causes[junctions, 2 * tanks + zone] = zones.mean_demands / (zones.totals(zones.mean_demands)[zone] + 1e-12)
        causes[rows, 3 * tanks + zones.of_node[network.end]] = loss * is_open * (network.kind <= LinkKind.PIPE)
        pumps = np.array(list(self._pumps), dtype=int)
        causes[nodes + pumps, 4 * tanks + np.arange(len(pumps))] = -(loss * is_open)[pumps] / (1 - state.wear)
        try:
            effects = splu(sparse.csc_array((value, (row, column)), (nodes + count,) * 2)).solve(causes)
        except RuntimeError:
            return None
        return np.vstack([effects, self._into @ effects[nodes:]]) if np.isfinite(effects).all() else None

    def droops(self, state: SteadyState) -> np.ndarray:
        """By pump, how far its head is below that at no flow, as a share of its head."""
        network, pumps = self._network, list(self._pumps)
        gains = np.maximum(state.values[network.end[pumps]] - state.values[network.start[pumps]], 0.1)
        shutoffs = np.array([model.shutoff_head for model in self._pumps.values()]) * state.speeds**2
        return np.asarray(np.clip(shutoffs / gains - 1, 0, 2))

    def _slopes(self, state: SteadyState, loss: np.ndarray) -> np.ndarray:
        network, flows = self._network, np.abs(state.values[self.first_flow : self.first_inflow])
        diameter = np.maximum(network.diameter, 0.01)
        least = _LEAST_SLOPE_PER_S * np.maximum(network.length, 1) / (np.pi / 4 * diameter**3)
        slopes = np.maximum((1.852 if network.formula == "H-W" else 2) * np.abs(loss) / np.maximum(flows, 1e-4), least)
        for (link, model), speed in zip(self._pumps.items(), state.speeds.tolist(), strict=True):
            if state.states[link] > LinkState.CLOSED:
                slopes[link] = max(-float(model.head(flows[link], speed)[1]), 1.0)
        return np.asarray(slopes)

    def _worn_speed(self, link: int, speed: float, wear: float) -> float:
        """The speed at which the file's curve gives as much head as the worn pump, at about its present flow."""
        if not speed:
            return 0.0
        model = self._pumps[link]
        flow = self._flows[link] if self._flows[link] > 1e-4 else model.rated_flow * speed
        head, slope = map(float, model.head(np.asarray(flow), speed))
        return speed * float(np.sqrt(np.clip(1 - 2 * wear * head / max(2 * head - flow * slope, 1e-6), 0.25, 2)))

    def _set_valve(self, link: int, position: Position, state: int) -> None:
        engine, network = self._engine, self._network
        has_setting = network.kind[link] in _HAS_SETTING
        if not position.value:
            engine.set_open(link, False)
        elif has_setting and position.setting is not None:
            engine.set_setting(link, position.setting)
        elif state == LinkState.CLOSED and not (has_setting and engine.setting(link)):
            if has_setting and link not in self.switched and network.initial_setting[link] > 0:
                engine.set_setting(link, float(network.initial_setting[link]))
            else:
                engine.set_open(link, True)
