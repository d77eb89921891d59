"""The water network as it really is, in EPANET."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from epanet_plus import EpanetConstants as EN

from controller.site import Site
from controller.site.water.epanet import HydraulicError
from controller.site.water.reach import dry_valves
from sim.plant.conditions import Minute
from sim.plant.links import CLOSED, OPEN, Links
from sim.plant.model_mismatch import age
from telemetry.messages import Setpoint

BURST_PRESSURE_M = 50.0
_PSI_PER_M = 1.4216
_EXTRA_TRIALS = 10


class Hydraulics(NamedTuple):
    """One balanced state, in SI units."""

    heads: np.ndarray
    pressures: np.ndarray  # at the junctions
    outflows: np.ndarray
    unserved: float
    pump_speeds: list[float]
    pump_flows: np.ndarray
    pump_kw: np.ndarray
    flows: np.ndarray


class HydraulicFaults(NamedTuple):
    """What is wrong with the network, whoever controls it."""

    demand_factor: float = 1.0
    tripped: tuple[int, ...] = ()  # the pumps' links
    bursts: tuple[tuple[int, float], ...] = ()  # each one's junction, and what it loses at `BURST_PRESSURE_M`, in m³/s


class WaterSystem:
    """`solve` and `advance` in turn. While the engine finds no balance, the last flows carry on."""

    def __init__(self, site: Site, seed: int, elapsed: int, series_junctions: Iterable[int]) -> None:
        assert site.water
        self._network = network = site.water
        self.engine = engine = network.open()
        self._health = age(engine, network, site.config.plant, seed)
        self._full_service = site.full_service_pressure
        engine.call("setdemandmodel", EN.EN_PDA, 0.0, self._full_service, 0.5)
        engine.call("setoption", EN.EN_UNBALANCED, max(engine.call("getoption", EN.EN_UNBALANCED), _EXTRA_TRIALS))
        engine.restart(elapsed)
        self.links = Links(site, engine)
        self._own_multiplier = engine.call("getoption", EN.EN_DEMANDMULT)
        self._series_junctions = list(series_junctions)
        self._series_demands: list[float] = []
        self._pumps = [pump.link for pump in network.pumps]
        self._tank_nodes = [tank.node for tank in network.tanks]
        self._floors = network.elevation[self._tank_nodes]
        self._elapsed = elapsed
        self.levels = np.array([tank.initial_level for tank in network.tanks])
        self.balanced = True
        self.mishaps = HydraulicFaults()
        self._own_emitters: dict[int, float] = {}
        still, pumps = np.zeros(len(network.node_ids)), np.zeros(len(self._pumps))
        flows = np.zeros(len(network.link_ids))
        self.state = Hydraulics(
            network.elevation, still[: network.junctions], still, 0.0, pumps.tolist(), pumps, pumps, flows
        )

    def begin_at(self, levels: Iterable[float], positions: Mapping[int, float]) -> None:
        """In place of the file's initial state. A position is a pump's speed, or 1 for an open valve or pipe."""
        tanks = self._network.tanks
        self.levels = np.clip(list(levels), [tank.min_level for tank in tanks], [tank.max_level for tank in tanks])
        self._start_afresh()
        for link, position in positions.items():
            if link in self._pumps:
                self.links.move(link, position or CLOSED)
            elif bool(position) == (self.links.position(link) == CLOSED):
                self.links.move(link, OPEN if position else CLOSED)

    def suffer(self, mishaps: HydraulicFaults) -> None:
        """They replace the last ones."""
        before, self.mishaps = self.mishaps, mishaps
        if mishaps.bursts != before.bursts:
            self._set_bursts(mishaps.bursts)

    def solve(self, minute: Minute, second: int, setpoints: Mapping[str, Setpoint]) -> None:
        self.links.obey(setpoints, self.mishaps.tripped)
        self._elapsed = minute.elapsed + second
        self.engine.set_clock(self._elapsed)
        if minute.demands != self._series_demands:
            self._series_demands = minute.demands
            self.engine.call("setoption", EN.EN_DEMANDMULT, self._own_multiplier)  # `set_demand` cancels it
            for junction, flow in zip(self._series_junctions, minute.demands, strict=True):
                self.engine.set_demand(junction, flow)
        factor = minute.demand_factor * self.mishaps.demand_factor
        self.engine.call("setoption", EN.EN_DEMANDMULT, self._own_multiplier * factor)
        self.balanced = self._balance()
        if not self.balanced:
            self._start_afresh()
            self.balanced = self._balance() or self._balance_without_dry_valves()

    def advance(self, most_seconds: int) -> int:
        """Returns the seconds passed, which are fewer if a control acts or a tank fills or empties."""
        if self.balanced:
            seconds = self.links.advance(self.state.heads, self._elapsed, most_seconds)
            self.levels = self.engine.heads(self._tank_nodes) - self._floors
        else:
            seconds = most_seconds
            for index, tank in enumerate(self._network.tanks):
                volume = tank.volume(self.levels[index]) + self.state.outflows[tank.node] * seconds
                self.levels[index] = np.clip(tank.level(volume), tank.min_level, tank.max_level)
            self._start_afresh()
        return seconds

    def _set_bursts(self, bursts: Iterable[tuple[int, float]]) -> None:
        """A burst is an emitter, so what it loses is no demand and falls with pressure."""
        engine, mended, self._own_emitters = self.engine, self._own_emitters, {}
        for junction, coefficient in mended.items():
            engine.call("setnodevalue", junction + 1, EN.EN_EMITTER, coefficient)
        pressure = BURST_PRESSURE_M * (1 if engine.length_unit == 1 else _PSI_PER_M)
        per_flow = 1 / engine.flow_unit / pressure ** engine.call("getoption", EN.EN_EMITEXPON)
        for junction, flow in bursts:
            own = engine.call("getnodevalue", junction + 1, EN.EN_EMITTER)
            self._own_emitters.setdefault(junction, own)
            engine.call("setnodevalue", junction + 1, EN.EN_EMITTER, own + flow * per_flow)
            engine.call("setoption", EN.EN_EMITBACKFLOW, 0.0)  # or a drained main would draw water from its burst
        if mended:
            self._start_afresh()  # the engine goes on reporting a flow from an emitter that was set to 0

    def _balance(self) -> bool:
        with suppress(HydraulicError):
            if self.engine.solve_patiently() and not self.engine.has_absurd_heads:
                heads = self.engine.heads()
                self.state = self._read(heads, (heads - self._network.elevation)[: self._network.junctions])
                return True
        return False

    def _balance_without_dry_valves(self) -> bool:
        links = self.links
        positions = [links.position(link) for link in range(len(self._network.link_ids))]
        if not (dry := dry_valves(self._network, np.array(positions) != CLOSED)):
            return False
        self._start_afresh()
        for link in dry:
            links.move(link, CLOSED)
        is_balanced = self._balance()
        for link in dry:
            links.move(link, positions[link])
        return is_balanced

    def _read(self, heads: np.ndarray, pressures: np.ndarray) -> Hydraulics:
        engine, flows = self.engine, self.engine.flows()
        return Hydraulics(
            heads,
            pressures,
            engine.outflows(),
            float(engine.shortfalls().sum()) if pressures.min() < self._full_service else 0.0,
            [max(self.links.position(link), 0.0) for link in self._pumps],
            flows[self._pumps],
            engine.power_kw(self._pumps) / self._health,  # a worn pump draws as much, and lifts less
            flows,
        )

    def _start_afresh(self) -> None:
        """Forgets the flows that the engine would iterate from, and nothing else."""
        positions = {link: self.links.position(link) for link in self.links.switched}
        self.engine.restart(self._elapsed)
        for node, level in zip(self._tank_nodes, self.levels, strict=True):
            self.engine.set_level(node, level)
        for link, position in positions.items():
            self.links.move(link, position)
