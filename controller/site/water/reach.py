"""Where water can get to, by the network's layout alone."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from controller.site.water.epanet import LinkKind
from controller.site.water.network import WaterNetwork


def is_supplied(network: WaterNetwork, is_open: np.ndarray) -> np.ndarray:
    """By junction: whether water can reach it from any tank or reservoir through these links."""
    size, (source, sink) = len(network.node_ids), network.ways(is_open)
    stores = np.arange(network.junctions, size)
    edges = np.r_[source, np.full(len(stores), size)], np.r_[sink, stores]
    graph = sparse.csr_array((np.ones(len(edges[0])), edges), (size + 1, size + 1))
    return np.isin(np.arange(network.junctions), breadth_first_order(graph, size, return_predecessors=False))


def dry_valves(network: WaterNetwork, is_open: np.ndarray) -> list[int]:
    """The regulating valves that no water reaches. They pass none, but EPANET may never settle on that."""
    is_wet = np.r_[is_supplied(network, is_open), np.ones(len(network.node_ids) - network.junctions, dtype=bool)]
    regulates = np.isin(network.kind, (LinkKind.PRV, LinkKind.PSV, LinkKind.FCV))
    return np.flatnonzero(regulates & is_open & ~is_wet[network.start]).tolist()
