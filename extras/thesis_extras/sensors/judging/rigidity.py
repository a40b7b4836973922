"""Which sensors the links fix, beyond those that trilateration has proved.

Connelly's test: take a random equilibrium stress of the framework at random positions. A node is
fixed if and only if every solution of the stress's equations leaves it where it is.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from thesis_extras.sensors.adjustment import Links, rigidity_matrix
from thesis_extras.sensors.first_map.assembly import spans
from thesis_extras.sensors.first_map.growth import Graph
from thesis_lib._core.arrays import Indices, Matrix

ANCHOR, LOCATED, AMBIGUOUS, DOUBTFUL = "anchor", "located", "ambiguous", "doubtful"
FEW_LINKS, CUT_OFF = "too few links", "cut off"
_LARGEST_TEST = 400  # sensors in one group; the test is dense, so a larger group stays ambiguous


def statuses(
    graph: Graph, nodes: Matrix, proven: NDArray[np.bool_], sensors: int, rng: Generator
) -> NDArray[np.object_]:
    adjacency = graph.adjacency()
    part = connected_components(adjacency, directed=False)[1]
    status = np.full(len(nodes), AMBIGUOUS, dtype=object)
    status[np.diff(graph.starts) <= nodes.shape[1]] = FEW_LINKS
    status[~np.isin(part, part[proven])] = CUT_OFF
    status[proven] = LOCATED
    doubtful = np.flatnonzero(status == AMBIGUOUS)
    groups = connected_components(adjacency[doubtful][:, doubtful], directed=False)[1]
    order = np.argsort(groups, kind="stable")
    for group in np.split(doubtful[order], np.flatnonzero(np.diff(groups[order])) + 1):
        if 1 < group.size <= _LARGEST_TEST:
            pins = np.unique(adjacency[group].indices)
            pins = pins[proven[pins]]
            if spans(nodes[pins]):
                members = np.append(group, pins)
                ends = np.column_stack(sparse.triu(adjacency[group][:, members], 1).nonzero())
                is_fixed = _are_fixed(ends, group.size, members.size, nodes.shape[1], rng)
                status[group[is_fixed]] = LOCATED
    status[sensors:] = ANCHOR
    return status


def _are_fixed(ends: Indices, free: int, size: int, dim: int, rng: Generator) -> NDArray[np.bool_]:
    ones = np.ones(len(ends))
    points = rng.standard_normal((size, dim))
    links = Links(ends, ones, ones, 0 * ones, ones)
    rigidity = rigidity_matrix(points, links, np.arange(free)).toarray()
    basis, stress = linalg.orth(rigidity), rng.standard_normal(len(ends))
    stress -= basis @ (basis.T @ stress)
    stress /= links.lengths(points)  # a force for each unit of length
    incidence = np.zeros((len(ends), size))
    incidence[np.arange(len(ends))[:, None], ends] = 1, -1
    values, modes = np.linalg.eigh(((incidence.T * stress) @ incidence)[:free, :free])
    return np.abs(modes[:, np.abs(values) < 1e-9]).max(axis=1, initial=0) < 1e-6
