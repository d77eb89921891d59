"""Eliminates the passive part of a water network, leaving only its ports: the nodes where something else connects."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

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
        steps, nodes, slots = len(conductance), self._nodes, self.ports_of.shape[1]
        offsets = nodes * np.arange(steps)[:, None]
        start, end, g = (self.start + offsets).ravel(), (self.end + offsets).ravel(), conductance.ravel()
        laplacian = sparse.csr_array(
            (np.r_[g, g, -g, -g], (np.r_[start, end, start, end], np.r_[start, end, end, start])), (steps * nodes,) * 2
        )
        heads = np.zeros((steps, nodes, 1 + slots))
        heads[:, self.ports, 0] = port_heads
        heads[:, self.ports, 1 + self._slot] = 1
        heads = heads.reshape(steps * nodes, -1)
        leaving = (demand + (self._incidence @ free_flow.T).T).ravel()
        inner, ports = (self._inner + offsets).ravel(), (self.ports + offsets).ravel()
        if len(inner):
            rows = laplacian[inner]
            known = rows @ heads
            known[:, 0] += leaving[inner]
            matrix = (rows[:, inner] + _ANCHOR * sparse.eye_array(len(inner))).tocsc()
            heads[inner] = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve(-known)
        outflow = laplacian[ports] @ heads
        outflow[:, 0] += leaving[ports]
        heads, outflow = heads.reshape(steps, nodes, -1), outflow.reshape(steps, len(self.ports), -1)
        return PortModel(heads[..., 0], heads[..., 1:], outflow[..., 0], outflow[..., 1:])

    def heads(self, model: PortModel, port_change: np.ndarray) -> np.ndarray:
        """Every node's head once the ports' heads have changed by so much."""
        return np.asarray(model.heads + np.einsum("tns,tns->tn", model.head_gain, port_change[:, self.ports_of]))
