"""Two ways past the folds that noise puts in a grown map."""

import numpy as np
from numpy.random import Generator
from scipy import linalg
from scipy.sparse.csgraph import connected_components, dijkstra

from thesis_extras.sensors.adjustment import Links, NormalEquations, adjust_briefly
from thesis_extras.sensors.first_map.growth import Graph
from thesis_lib._core.arrays import Matrix

_LANDMARKS = 16
_PRESSURES, _DAMPING = np.geomspace(1e-4, 1, 20), 3e-3  # shares of the links' stiffness


def scaled_map(
    graph: Graph, links: Links, nodes: Matrix, sensors: int, robust: bool, rng: Generator
) -> Matrix:
    """`nodes`, with the largest part laid out by classical scaling of paths from landmarks.

    It is bent where the network is not convex, but not folded.
    """
    adjacency, dim = graph.adjacency(), nodes.shape[1]
    part = connected_components(adjacency, directed=False)[1]
    members = np.flatnonzero(part == np.bincount(part).argmax())
    if members.size <= _LANDMARKS:  # so few that chance does as well
        shifts = links.distances.max() * rng.standard_normal(nodes.shape)
        return nodes + shifts * (np.arange(len(nodes)) < sensors)[:, None]
    landmarks, paths = [rng.integers(members.size)], np.empty((_LANDMARKS, members.size))
    for k in range(_LANDMARKS):  # each as far as possible from those before
        paths[k] = dijkstra(adjacency, indices=members[landmarks[k]])[members]
        landmarks.append(paths[: k + 1].min(axis=0).argmax())
    squares = paths**2
    among = squares[:, landmarks[:-1]]
    values, axes = np.linalg.eigh(
        (among.mean(0) + among.mean(1)[:, None] - among - among.mean()) / 2
    )
    axes = axes[:, -dim:] / np.sqrt(np.maximum(values[-dim:], 1e-6 * values[-1] + 1e-300))
    mapped = nodes.copy()
    mapped[members] = (among.mean(axis=1) - squares.T) @ axes / 2
    inside = links.subset(np.flatnonzero(part[links.ends[:, 0]] == part[members[0]]))
    mapped[members] *= inside.distances.sum() / np.sum(inside.distances + inside.misfits(mapped))
    mapped[members] += 0.01 * np.median(inside.distances) * rng.standard_normal((members.size, dim))
    adjust_briefly(mapped, inside, members, robust, 5)  # anchors too, to straighten it
    anchors = members[members >= sensors]
    if anchors.size:
        here, there = mapped[anchors].mean(axis=0), nodes[anchors].mean(axis=0)
        turn = linalg.orthogonal_procrustes(mapped[anchors] - here, nodes[anchors] - there)[0]
        mapped[members] = (mapped[members] - here) @ turn + there
        mapped[anchors] = nodes[anchors]
    return mapped


def unfolded(nodes: Matrix, links: Links, sensors: int, rng: Generator) -> Matrix:
    """Lift the sensors in random waves along one more axis, and press them flat while adjusting.

    A part can then turn over, which in its own dimensions it cannot.
    """
    free, reach, dim = np.arange(sensors), np.median(links.distances) or 1.0, nodes.shape[1]
    phases = nodes[free] @ rng.standard_normal((dim, 6)) / (3 * reach) + rng.uniform(0, 7, 6)
    lifted = np.column_stack([nodes, np.zeros(len(nodes))])
    lifted[free, dim] = np.sin(phases).sum(axis=1) * 2 * reach * 3 ** rng.uniform(-1, 1)
    is_height = np.arange(sensors * (dim + 1)) % (dim + 1) == dim
    for pressure in _PRESSURES:
        equations = NormalEquations(lifted, links, free, pressure * is_height + _DAMPING)
        forces = np.sqrt(links.weights) * links.misfits(lifted) @ equations.jacobian
        springs = equations.ridge * is_height * pressure / (pressure + _DAMPING)
        forces += springs * lifted[free].ravel()
        lifted[free] -= equations.solve(forces[:, None], 3e-2).reshape(sensors, -1)
    return lifted[:, :dim].copy()
