"""Unbalanced power flow for many steps at once, and the gradient of any function of its voltages.

Y·v = i_source − Cᵀ·i(C·v), where C takes node voltages to the voltage across each load and i = conj(s / u) is the
current that a load draws. Both the flow and its adjoint are fixed points on one factorisation of Y.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from controller.site.power.feeder import Connection, Feeder, Load

_DENSE_UP_TO = 600  # nodes; beyond this an explicit inverse costs more than it saves
_MAX_SWEEPS = 60
_NEARLY = 1e4  # tolerances: a step that is this close when the sweeps run out is slow, and not diverging
_ROUGH = np.complex64  # twice as fast, and a gradient needs only three digits


@dataclass(frozen=True)
class Flow:
    """A solved power flow. The last three have a column a load: di = `direct`·du + `conjugate`·conj(du)."""

    voltage: np.ndarray
    converged: np.ndarray  # by step
    across: np.ndarray
    direct: np.ndarray
    conjugate: np.ndarray


class PowerFlow:
    """A feeder with its taps in one position, and a constant-power device on each connection."""

    def __init__(
        self, feeder: Feeder, admittance: sparse.csc_array, loads: Sequence[Load], devices: Sequence[Connection]
    ) -> None:
        self.feeder, self.admittance = feeder, admittance
        self._transposed, self._source_transposed = admittance.T, feeder.source_admittance.T
        nodes = len(feeder.node_names)
        live = set(feeder.live.tolist())
        loads = [load for load in loads if load.node in live or load.other_node in live]
        spread = [(device, each, branch) for device, each in enumerate(devices) for branch in each.branches]
        self._share = np.zeros((len(devices), len(loads) + len(spread)))  # VA for each of a device's kVA
        for device, each, branch in spread:
            self._share[device, len(loads)] = 1000 / len(each.branches)
            loads.append(Load("device", *branch, 0, each.volts, 0.0, False, 0.3, 0.5, 2.0))
        shaped = {f"load.{each.name}": column for column, each in enumerate(feeder.timing.loads)}
        self._shape_column = np.array([shaped.get(load.element, -1) for load in loads], dtype=int)
        self._load = {name: np.array([getattr(load, name) for load in loads]) for name in Load._fields}
        ends = np.r_[self._load["node"], self._load["other_node"]].astype(int) % (nodes + 1)
        signs, rows = np.repeat([1.0, -1.0], len(loads)), np.tile(np.arange(len(loads)), 2)
        self._across = sparse.csr_array((signs, (rows, ends)), (len(loads), nodes + 1))[:, :nodes]

        # A part that is cut off has no voltage of its own; a leak to ground says so.
        leak = sparse.diags_array(np.where(np.isin(np.arange(nodes), feeder.live), 0, 1e-9))
        self._factors = splu((admittance + feeder.source_admittance + leak).tocsc())
        self._no_load = self._factors.solve(feeder.source_current)
        self._drop = self._mutual = None
        if nodes <= _DENSE_UP_TO:
            self._drop = self._factors.solve(self._across.T.toarray().astype(complex))
            self._mutual = self._across @ self._drop

    def solve(
        self,
        drawn_kva: np.ndarray,
        load_multiplier: np.ndarray,
        load_factors: np.ndarray | None = None,
        near: Flow | None = None,
    ) -> Flow:
        """`load_factors` has a row of `Timing.load_factors` a step. Sweeps begin from a flow that is `near`."""
        load = self._load
        nominal = load["power"] * np.where(load["follows_multiplier"], load_multiplier[:, None], 1)
        if load_factors is not None:
            factors = np.c_[load_factors, np.full(len(nominal), 1 + 1j)][:, self._shape_column]
            nominal = nominal.real * factors.real + 1j * nominal.imag * factors.imag
        nominal = nominal + drawn_kva @ self._share
        unloaded = self._across @ self._no_load

        def sweep(across: np.ndarray) -> np.ndarray:
            current = np.conj(nominal * self._voltage_response(across)[0] / across)
            if self._mutual is not None:
                return np.asarray(unloaded - current @ self._mutual.T)
            return np.asarray(unloaded - (self._across @ self._voltage_drop(current).T).T)

        first = near.across if near else np.tile(unloaded, (len(nominal), 1))
        across, converged = _fixed_point(sweep, first, 1e-8 * load["base_volts"])
        factor, exponent = self._voltage_response(across)
        current = np.conj(nominal * factor / across)
        return Flow(
            self._no_load - self._voltage_drop(current),
            converged,
            across,
            direct=exponent / 2 * current / across,
            conjugate=(exponent / 2 - 1) * current / np.conj(across),
        )

    def gradient(self, flow: Flow, steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each row, how Re(weights·v) in that row's step grows with each device's draw: per kW + j·per kvar."""
        direct, conjugate = flow.direct.astype(_ROUGH)[steps], flow.conjugate.astype(_ROUGH)[steps]
        first = self._adjoint(weights).astype(_ROUGH)
        mutual = None if self._mutual is None else self._mutual.astype(_ROUGH)

        def sweep(adjoint: np.ndarray) -> np.ndarray:
            feedback = adjoint * direct + np.conj(adjoint * conjugate)
            return first - (self._adjoint(feedback @ self._across) if mutual is None else feedback @ mutual)

        adjoint, _ = _fixed_point(sweep, first, 1e-3 * np.abs(first).max(axis=1, keepdims=True, initial=1e-30))
        devices = self._share.any(axis=0)
        return np.asarray(-(adjoint[:, devices] / np.conj(flow.across[:, devices])[steps]) @ self._share.T[devices])

    def substation_kw(self, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The power that the sources give, and its weights for `gradient`."""
        source = self.feeder.source_admittance
        current = np.conj(self.feeder.source_current - (source @ voltage.T).T)
        return (voltage * current).real.sum(axis=1) / 1000, (
            current - (self._source_transposed @ np.conj(voltage).T).T
        ) / 1000

    def losses_kw(self, voltage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What lines and transformers lose, and its weights for `gradient`."""
        current = np.conj((self.admittance @ voltage.T).T)
        return (voltage * current).real.sum(axis=1) / 1000, (current + (self._transposed @ np.conj(voltage).T).T) / 1000

    def _voltage_drop(self, current: np.ndarray) -> np.ndarray:
        if self._drop is not None:
            return np.asarray(current @ self._drop.T)
        return np.asarray(self._factors.solve(self._across.T @ current.T).T)

    def _adjoint(self, weights: np.ndarray) -> np.ndarray:
        if self._drop is not None:
            return np.asarray(weights @ self._drop)
        return np.asarray((self._across @ self._factors.solve(weights.T, trans="T")).T)

    def _voltage_response(self, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each load's power as a share of nominal, and the local exponent of that in voltage, as OpenDSS has them."""
        load = self._load
        pu = np.abs(across) / load["base_volts"]
        exponent, low, least, most = (load[name] for name in ("exponent", "low_pu", "min_pu", "max_pu"))
        inside = np.minimum(np.maximum(pu, least), most)
        factor = inside**exponent if exponent.any() else np.ones_like(pu)
        if (inside == pu).all():
            return factor, exponent
        rise = (least ** (exponent - 1) - low) / np.maximum(least - low, 1e-9)
        current = np.where(pu > low, low + rise * (pu - low), pu)
        return (
            np.where(pu < least, pu * current, factor * (pu / inside) ** 2),
            np.where(pu > most, 2.0, np.where(pu < least, 1 + np.where(pu > low, rise, 1) * pu / current, exponent)),
        )


def _fixed_point(
    sweep: Callable[[np.ndarray], np.ndarray], value: np.ndarray, tolerance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    for _ in range(_MAX_SWEEPS):
        previous, value = value, sweep(value)
        if np.all(np.abs(value - previous) <= tolerance):
            return value, np.ones(len(value), dtype=bool)
    return value, (np.abs(value - previous) <= _NEARLY * tolerance).all(axis=1)
