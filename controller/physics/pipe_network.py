"""Eliminates the passive part of a water network, leaving only its ports: the nodes where something else connects."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

_NEGLIGIBLE = 1e-7
_DENSE_UP_TO = 40  # nodes; below this, building sparse matrices costs more than it saves
_ANCHOR = 1e-13  # keeps a node with no path to a port from making the matrix singular


@dataclass(frozen=True)
class PortModel:
    """Heads and flows, to first order in the change of the ports' heads.

    A node follows only the ports of its own zone. `PipeNetwork.ports_of` lists those, and orders the last axis of the
    two gains.
    """

    heads: np.ndarray  # step × node
    head_gain: np.ndarray
    outflow: np.ndarray  # step × port: what leaves a port through pipes and as demand
    outflow_gain: np.ndarray


class PipeNetwork:
    """Kron reduction of q = q₀ + g·(h_start − h_end) over the links, for all steps on one factorisation."""

    def __init__(self, nodes: int, start: np.ndarray, end: np.ndarray, ports: np.ndarray) -> None:
        self.start, self.end, self.ports = start, end, ports
        self._nodes = nodes
        self._inner = np.setdiff1d(np.arange(nodes), ports)
        links = np.arange(len(start))
        signs = np.repeat([1.0, -1.0], len(start))
        self._incidence = sparse.csr_array((signs, (np.r_[start, end], np.r_[links, links])), (nodes, len(start)))
        _, zone = connected_components(sparse.coo_array((np.ones(len(start)), (start, end)), (nodes, nodes)), False)
        # Zones do not touch, so the k-th ports of all zones can share one right-hand side.
        self._slot = np.array([np.sum(zone[ports[:k]] == zone[port]) for k, port in enumerate(ports)])
        table = np.zeros((zone.max() + 1, self._slot.max() + 1), dtype=int)
        table[zone[ports], self._slot] = np.arange(len(ports))
        self.ports_of = table[zone]

    def reduce(
        self, conductance: np.ndarray, free_flow: np.ndarray, demand: np.ndarray, port_heads: np.ndarray
    ) -> PortModel:
        """`free_flow` is q₀, the flow with no head across the link; `demand` has a column for every node."""
        heads = np.zeros((len(conductance), self._nodes, 1 + self.ports_of.shape[1]))
        heads[:, self.ports, 0] = port_heads
        heads[:, self.ports, 1 + self._slot] = 1
        leaving = np.zeros(heads.shape)
        leaving[..., 0] = demand + (self._incidence @ free_flow.T).T
        eliminate = self._eliminate_dense if self._nodes <= _DENSE_UP_TO else self._eliminate_sparse
        outflow = eliminate(conductance, heads, leaving)
        head_gain, outflow_gain = (each[..., 1:] * (np.abs(each[..., 1:]) > _NEGLIGIBLE) for each in (heads, outflow))
        return PortModel(heads[..., 0], head_gain, outflow[..., 0], outflow_gain)

    def heads(self, model: PortModel, port_change: np.ndarray) -> np.ndarray:
        """Every node's head once the ports' heads have changed by so much."""
        return np.asarray(model.heads + np.einsum("tns,tns->tn", model.head_gain, port_change[:, self.ports_of]))

    def _eliminate_dense(self, conductance: np.ndarray, heads: np.ndarray, leaving: np.ndarray) -> np.ndarray:
        """Fills in the inner nodes' `heads`, and returns what leaves each port."""
        incidence, inner = self._incidence.toarray(), self._inner
        laplacian = (incidence * conductance[:, None, :]) @ incidence.T
        matrix = laplacian[:, inner][:, :, inner] + _ANCHOR * np.eye(len(inner))
        heads[:, inner] = np.linalg.solve(matrix, -(laplacian[:, inner] @ heads + leaving[:, inner]))
        return np.asarray(laplacian[:, self.ports] @ heads + leaving[:, self.ports])

    def _eliminate_sparse(self, conductance: np.ndarray, heads: np.ndarray, leaving: np.ndarray) -> np.ndarray:
        steps, size = len(conductance), len(conductance) * self._nodes
        offsets = self._nodes * np.arange(steps)[:, None]
        start, end, g = (self.start + offsets).ravel(), (self.end + offsets).ravel(), conductance.ravel()
        entries = np.r_[g, g, -g, -g], (np.r_[start, end, start, end], np.r_[start, end, end, start])
        laplacian = sparse.csr_array(entries, (size, size))
        heads, leaving = heads.reshape(size, -1), leaving.reshape(size, -1)
        inner, ports = (self._inner + offsets).ravel(), (self.ports + offsets).ravel()
        if len(inner):
            rows = laplacian[inner]
            matrix = (rows[:, inner] + _ANCHOR * sparse.eye_array(len(inner))).tocsc()
            factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            heads[inner] = factors.solve(-(rows @ heads + leaving[inner]))
        return np.asarray(laplacian[ports] @ heads + leaving[ports]).reshape(steps, len(self.ports), -1)
