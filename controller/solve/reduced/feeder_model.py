"""A problem's feeder over all of its steps, with its taps where the last simulation left them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from controller.physics.powerflow import Flow, PowerFlow
from controller.physics.voltage_response import equilibrium, voltage_changes
from controller.site import Site
from controller.site.errors import SolveError
from controller.site.memo import per_site
from controller.site.power.feeder import Connection
from controller.solve.model.problem import Problem
from controller.solve.model.setpoints import drawn_kva
from controller.solve.simulate.power import Positions, PowerRun, PowerSimulator, varying_generators

_MOST_RESPONDING = 40  # the largest generators; any others keep the output that they were last simulated with
_RESPONSE_ROUNDS = 6
_RESPONSE_SETTLED_PU = 2e-6
_RELIEFS = (1.0, 0.5, 0.2, 0.0)  # of the power in a step that has no power flow, so that its numbers stay finite


@dataclass
class _Group:
    """The steps that share one position of the taps."""

    steps: np.ndarray
    network: PowerFlow
    currents: sparse.csr_array  # from voltages to the phase currents of the limited elements
    last: Flow | None = None  # the latest that converged with all of its power


@dataclass(frozen=True)
class FeederState:
    """Each quantity has a row a step. `weights` give a quantity's differential, as `PowerFlow.gradient` takes them."""

    flows: list[Flow]
    voltage: np.ndarray
    voltage_pu: np.ndarray
    substation_kw: np.ndarray
    substation_weights: np.ndarray
    losses_kw: np.ndarray
    losses_weights: np.ndarray
    current: np.ndarray
    converged: np.ndarray
    slope: np.ndarray | None = None  # of each responding generator's output, for a pu of its voltage
    response_pu: np.ndarray | None = None  # how each device's draw moves their voltages, once they have responded


_Network = tuple[PowerFlow, sparse.csr_array, np.ndarray]  # with `_Group.currents`, and the element of each phase


@per_site
def _fixed_networks(site: Site) -> dict[Positions, _Network]:
    """A feeder whose taps never move has one network, for every solve."""
    return {}


class FeederModel:
    def __init__(self, problem: Problem, simulator: PowerSimulator) -> None:
        site = problem.site
        assert site.feeder
        self.problem, self.feeder, self._simulator = problem, site.feeder, simulator
        self._networks = {} if simulator.initial_positions else _fixed_networks(site)
        self._offsets: tuple[np.ndarray | float, np.ndarray | float] = 0.0, 0.0
        self._generators = generators = varying_generators(site)
        self._unregulated = np.tile(np.array([each.output for each in generators], complex), (problem.grid.steps, 1))
        self._generation = self._unregulated.copy()
        responding = [k for k, each in enumerate(generators) if each.responds]
        self._responding = sorted(responding, key=lambda k: -(generators[k].kva or np.inf))[:_MOST_RESPONDING]
        self._place_taps([simulator.initial_positions] * problem.grid.steps)

    def correct(self, run: PowerRun) -> None:
        """Takes the taps and the generators from a simulation, and adds whatever else it shows that the model lacks."""
        self._place_taps(run.positions)
        self._offsets, self._unregulated, self._generation = (0.0, 0.0), run.generation, run.generation.copy()
        state = self.solve(drawn_kva(self.problem.site, run.pump_kw, run.dispatch))
        known = run.converged & state.converged
        self._offsets = (
            (run.voltage_pu - state.voltage_pu) * known[:, None],
            (run.substation_kw - state.substation_kw) * known,
        )

    def solve(self, drawn: np.ndarray) -> FeederState:
        state, responding = self._flow(drawn), self._responding
        if not responding:
            return state
        generators, devices = [self._generators[k] for k in responding], drawn.shape[1]
        for _ in range(_RESPONSE_ROUNDS):
            pu, gradient = self._own_voltages(state)
            rise, before = -gradient[:, :, devices:][:, :, responding], self._generation[:, responding]
            output, slope = equilibrium(generators, self._unregulated[:, responding], before, pu, rise)
            self._generation[:, responding] = output
            state = self._flow(drawn)
            if np.abs(rise).max() * np.abs(output - before).max() < _RESPONSE_SETTLED_PU:
                break
        return replace(state, slope=slope, response_pu=voltage_changes(rise, slope, gradient[:, :, :devices]))

    def gradient(self, state: FeederState, steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each row of `weights`, in its step: the change for each device's kW drawn + j·the change for its kvar."""
        direct, of_generators = np.hsplit(self._gradient(state, steps, weights), [len(self.problem.site.devices)])
        if state.slope is None or state.response_pu is None:
            return direct
        per_pu = -(of_generators[:, self._responding] * np.conj(state.slope[steps])).real
        return np.asarray(direct + np.einsum("rg,rgd->rd", per_pu, state.response_pu[steps]))

    def voltage_weights(self, state: FeederState, steps: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """For Σ factor × per-unit voltage over the monitored nodes."""
        feeder, (rows, columns) = self.feeder, np.nonzero(factors)
        ends = feeder.monitored[columns], feeder.monitored_against[columns]
        return _across(state.voltage, steps, rows, *ends, factors[rows, columns] / feeder.monitored_volts[columns])[1]

    def _flow(self, drawn: np.ndarray) -> FeederState:
        """With the generators as they are."""
        flows, parts, drawn = [], [], np.c_[drawn, -self._generation]
        for group in self._groups:
            flow, converged = self._group_flow(group, drawn[group.steps])
            flows.append(flow)
            totals = *group.network.substation_kw(flow.voltage), *group.network.losses_kw(flow.voltage)
            parts.append((flow.voltage, *totals, (group.currents @ flow.voltage.T).T, converged))
        order = np.argsort(np.concatenate([group.steps for group in self._groups]))
        voltage, substation, *rest = (np.concatenate(each)[order] for each in zip(*parts, strict=True))
        voltage_pu = np.abs(self.feeder.monitored_phasors(voltage)) + self._offsets[0]
        return FeederState(flows, voltage, voltage_pu, substation + self._offsets[1], *rest)

    def _group_flow(self, group: _Group, drawn: np.ndarray) -> tuple[Flow, np.ndarray]:
        multiplier, factors = self.problem.load_multiplier[group.steps], self._simulator.load_factors
        shares, converged = np.ones(len(drawn)), np.zeros(len(drawn), dtype=bool)
        near, group.last = group.last, None
        for relief in _RELIEFS:
            shares[~converged] = relief
            with np.errstate(all="ignore"):
                flow = group.network.solve(
                    drawn * shares[:, None],
                    multiplier * shares,
                    None if factors is None else factors[group.steps],
                    near,
                )
            if (converged := flow.converged).all():
                group.last = flow if relief == 1 else None
                return flow, shares == 1
            near = None
        raise SolveError(f"{self.feeder.script.path}: the power flow diverges; check the devices' sizes")

    def _gradient(self, state: FeederState, steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """With a column for each device and then each generator, none of which responds."""
        result = np.zeros((len(steps), len(self.problem.site.devices) + len(self._generators)), dtype=complex)
        for number, (group, flow) in enumerate(zip(self._groups, state.flows, strict=True)):
            if (rows := self._group_of[steps] == number).any():
                result[rows] = group.network.gradient(flow, np.searchsorted(group.steps, steps[rows]), weights[rows])
        return result

    def _own_voltages(self, state: FeederState) -> tuple[np.ndarray, np.ndarray]:
        """By step and responding generator: its mean voltage in pu, and `_gradient` of that."""
        steps, voltages, gradients = np.arange(self.problem.grid.steps), [], []
        for generator in (self._generators[k] for k in self._responding):
            count = len(generator.branches)
            ends = np.tile(np.array(generator.branches).T, len(steps))
            factors = np.full(ends.shape[1], 1 / (count * generator.branch_volts))
            pu, weights = _across(state.voltage, steps, np.repeat(steps, count), ends[0], ends[1], factors)
            voltages.append(pu)
            gradients.append(self._gradient(state, steps, weights))
        return np.stack(voltages, axis=1), np.stack(gradients, axis=1)

    def current_weights(self, state: FeederState, steps: np.ndarray, phases: np.ndarray) -> np.ndarray:
        weights = np.zeros((len(steps), len(self.feeder.node_names)), dtype=complex)
        for number, group in enumerate(self._groups):
            rows = self._group_of[steps] == number
            weights[rows] = group.currents[phases[rows]].toarray()
        return np.asarray(weights * np.exp(-1j * np.angle(state.current[steps, phases]))[:, None])

    def _place_taps(self, positions: list[Positions]) -> None:
        self._groups: list[_Group] = []
        self._group_of = np.zeros(len(positions), dtype=int)
        # A large feeder's taps are seldom in one position twice, and each network is megabytes.
        for unused in self._networks.keys() - set(positions):
            del self._networks[unused]
        for position in dict.fromkeys(positions):
            if position not in self._networks:
                self._networks[position] = self._network(position)
            steps = np.array([step for step, each in enumerate(positions) if each == position])
            self._group_of[steps] = len(self._groups)
            network, currents, self.element_of_phase = self._networks[position]
            self._groups.append(_Group(steps, network, currents))

    def _network(self, position: Positions) -> _Network:
        site, feeder = self.problem.site, self.feeder
        admittance, currents = self._simulator.admittances(position)
        element_of_phase = np.repeat(np.arange(len(currents)), [each.shape[0] for each in currents]).astype(int)
        left_out = {*site.replaced_elements, *(each.element for each in self._generators)}
        connections = [feeder.connection(device.terminal) for device in site.devices]
        connections += [Connection(each.branches, each.branch_volts) for each in self._generators]
        network = PowerFlow(feeder, admittance, [x for x in feeder.loads if x.element not in left_out], connections)
        stacked = sparse.vstack([sparse.csr_array((0, len(feeder.node_names))), *currents], format="csr")
        return network, stacked, element_of_phase


def _across(
    voltage: np.ndarray, steps: np.ndarray, rows: np.ndarray, nodes: np.ndarray, others: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Σ factor × |v[node] − v[other]| over each row's terms, in that row's step, and its differential's weights."""
    across = voltage[steps[rows], nodes] - np.where(others < 0, 0, voltage[steps[rows], others])
    each = factors * np.conj(across) / np.abs(across)
    weights = np.zeros((len(steps), voltage.shape[1]), dtype=complex)
    weights[rows, nodes] = each
    np.subtract.at(weights, (rows[others >= 0], others[others >= 0]), each[others >= 0])
    return np.bincount(rows, factors * np.abs(across), len(steps)), weights
