"""Simulates injections in OpenDSS."""

import weakref
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from controller.site import Site
from controller.site.memo import per_site
from controller.site.power.feeder import admittance_matrix
from controller.site.power.generators import Generator
from controller.site.power.opendss import OpenDss, PowerFlowError
from controller.site.timegrid import iso, wall_seconds
from controller.solve.model.problem import Problem
from controller.solve.model.setpoints import drawn_kva
from telemetry import signals

Positions = tuple[Any, ...]

_SLOW_NODE_STEPS = 150_000


class StepFlow(NamedTuple):
    """In the middle of a step, but for the two extremes."""

    voltage_pu: np.ndarray
    lowest_pu: np.ndarray
    highest_pu: np.ndarray
    substation_kw: float
    losses_kw: float
    amps: list[float]
    generation: list[complex]
    positions: Positions
    hunting: list[str]


@dataclass(frozen=True)
class PowerRun:
    """What OpenDSS showed, with a row a step. A step that did not converge has the values of one that did."""

    pump_kw: np.ndarray
    dispatch: np.ndarray
    voltage_pu: np.ndarray  # at `feeder.monitored`, in the middle of the step
    lowest_pu: np.ndarray  # at any time in the step, and with the state's voltage bias
    highest_pu: np.ndarray
    substation_kw: np.ndarray
    losses_kw: np.ndarray
    amps: np.ndarray  # in each of `site.current_limits`
    generation: np.ndarray  # of each of `varying_generators`, before any volt-watt curve
    positions: list[Positions]  # where the feeder's own controls put its taps and capacitors
    converged: np.ndarray
    warnings: list[str]


def varying_generators(site: Site) -> list[Generator]:
    """Those of the feeder file, if the output of any can change."""
    feeder = site.feeder
    assert feeder
    kept = [each for each in feeder.generators if each.element not in site.replaced_elements]
    return kept if feeder.has_varying_generators else []


def is_slow_to_simulate(problem: Problem) -> bool:
    """Whether a simulation takes seconds. A method should then make few, and leave the rest to the final cut-back."""
    feeder = problem.site.feeder
    return bool(feeder and feeder.has_moving_taps and len(feeder.node_names) * problem.grid.steps > _SLOW_NODE_STEPS)


@per_site
def _spare_engines(site: Site) -> list[OpenDss]:
    return []


def _borrow_engine(site: Site, user: object) -> OpenDss:
    """For as long as `user` lives. Clearing an engine for a new circuit takes a tenth of a small site's warm solve."""
    spares = _spare_engines(site)
    try:
        engine = spares.pop()
    except IndexError:
        engine = site.open_feeder()
    if engine.is_stateless:
        engine.forget()
        weakref.finalize(user, lambda: spares.append(engine) if engine.is_stateless else None)
    return engine


class PowerSimulator:
    """The problem's feeder in OpenDSS. Its controls begin where the file leaves them and act from step to step."""

    def __init__(self, problem: Problem) -> None:
        assert problem.site.feeder
        self.problem, self.feeder = problem, problem.site.feeder
        self.engine = _borrow_engine(problem.site, self)
        self.initial_positions = self.engine.initial_positions
        self.bias_pu = [
            problem.state.voltage_bias.get(side, 0.0) for side in (signals.MIN_VOLTAGE, signals.MAX_VOLTAGE)
        ]
        self._generators = varying_generators(problem.site)
        self._is_timed = bool(self.feeder.timing.clocked or (self.feeder.timing.loads and problem.follows_shapes.any()))
        self._order: np.ndarray | None = None

    @property
    def acts_by_itself(self) -> bool:
        """Whether it takes a simulation to know the feeder's state in each step."""
        return bool(self.initial_positions or self._generators or self._is_timed)

    @cached_property
    def load_factors(self) -> np.ndarray | None:
        """The loads' shapes in the middle of each step, as `PowerFlow.solve` takes them."""
        if not (self._is_timed and self.feeder.timing.loads):
            return None
        factors = np.array([self.feeder.timing.load_factors(wall) for wall in self._instants[:, 1].tolist()])
        return np.where(self.problem.follows_shapes[:, None], factors, 1 + 1j)

    def run(self, pump_kw: np.ndarray, dispatch: np.ndarray) -> PowerRun:
        self.engine.restart()
        drawn = drawn_kva(self.problem.site, pump_kw, dispatch)
        return self.collect(pump_kw, dispatch, [self.step(step, each) for step, each in enumerate(drawn)])

    def step(self, step: int, drawn: np.ndarray) -> StepFlow | None:
        """From where the last step left the controls. None if there is no power flow, and then they stay there."""
        engine, positions = self.engine, self.engine.positions
        voltages, hunting = list[np.ndarray](), list[str]()
        try:
            for instant in range(3) if self._is_timed else [1]:
                if self._is_timed:
                    engine.set_clock(self._instants[step, instant], self.problem.follows_shapes[step])
                engine.solve(drawn.tolist(), self.problem.load_multiplier[step])
                voltages.append(self._voltage_pu())
                if instant == 1:
                    amps = [engine.amps(element) for element in self.problem.site.current_limits]
                    generation = [engine.unregulated_kva(g.element, bool(g.volt_watt)) for g in self._generators]
                    middle = voltages[-1], engine.substation_kw(), engine.losses_kw(), engine.positions
                if engine.hunts:  # the limits must hold wherever it is
                    hunting += engine.hunt_once() or ["a control"]
                    voltages.append(self._voltage_pu())
        except PowerFlowError:
            engine.positions = positions
            return None
        lowest, highest = reduce(np.minimum, voltages) + self.bias_pu[0], reduce(np.maximum, voltages) + self.bias_pu[1]
        return StepFlow(middle[0], lowest, highest, middle[1], middle[2], amps, generation, middle[3], hunting)

    def collect(self, pump_kw: np.ndarray, dispatch: np.ndarray, flows: list[StepFlow | None]) -> PowerRun:
        path, grid = self.feeder.script.path, self.problem.grid
        if not (last := next(filter(None, flows), None)):
            raise PowerFlowError(
                f"{path}: the power flow does not converge in OpenDSS at {iso(grid.start)} or any later step; "
                "check the loads, and the devices' buses and sizes"
            )
        rows = [last := flow or last for flow in flows]
        hunts = Counter(name for flow in flows if flow for name in set(flow.hunting))
        warnings = [
            f"{path}: {name} hunts in {count} step{'s' * (count > 1)}, so the plan allows for both of its positions; "
            "widen its deadband"
            for name, count in sorted(hunts.items())
        ]
        *arrays, positions, _ = zip(*rows, strict=True)
        converged = np.array([flow is not None for flow in flows])
        voltage, lowest, highest, substation, losses, amps, generation = map(np.array, arrays)
        return PowerRun(
            *(pump_kw, dispatch, voltage, lowest, highest, substation, losses, amps, generation),
            *(list(positions), converged, warnings),
        )

    def admittances(self, positions: Positions) -> tuple[sparse.csc_array, list[sparse.csr_array]]:
        """With the taps so: the network's Y, and the matrix from voltages to each limited element's currents."""
        engine, size = self.engine, len(self.feeder.node_names)
        limited = self.problem.site.current_limits
        if not (engine.self_acting_elements or limited):
            return self.feeder.fixed_admittance, []
        engine.positions = positions
        engine.run("buildy")
        order = self._node_order()
        currents = []
        for element in limited:
            nodes, admittance = engine.admittance(element)
            matrix = np.zeros((engine.circuit.ActiveCktElement.NumPhases, size + 1), dtype=complex)
            np.add.at(matrix.T, nodes, admittance[: len(matrix)].T)
            currents.append(sparse.csr_array(matrix[:, order]))
        moved = admittance_matrix(engine, engine.self_acting_elements, size)[order][:, order]
        return self.feeder.fixed_admittance + moved, currents

    @cached_property
    def _instants(self) -> np.ndarray:
        """Each step's start, middle and end on the site's clock.

        A shape's point may be meant for the time before it, after it or around it. Each step reaches a second into its
        neighbours, so that the limits hold for all three.
        """
        grid = self.problem.grid
        begins = wall_seconds(grid.edges[:-1], self.problem.site.zone)
        return np.asarray(np.c_[begins - 1, begins + grid.seconds // 2 + 1, begins + grid.seconds + 1])

    def _voltage_pu(self) -> np.ndarray:
        return np.asarray(np.abs(self.feeder.monitored_phasors(self.engine.voltages()[self._node_order()])))

    def _node_order(self) -> np.ndarray:
        """Where the engine keeps each of the feeder's nodes."""
        if self._order is None:
            self._order = self.engine.node_places(self.feeder.node_names)
        return self._order
