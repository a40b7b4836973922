"""Patches that hang on few nodes. Noise can fold such a patch over at little cost to the fit."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from thesis_extras.sensors.adjustment import adjust_briefly
from thesis_extras.sensors.first_map.bodies import mirrored
from thesis_extras.sensors.solver import NetworkFit
from thesis_lib._core.arrays import Indices, Matrix

_FEW = 6  # nodes that a thin patch hangs on
_LARGEST = 40  # sensors in a patch
_FLAT = 300.0  # noise variances: nodes farther from one line than this hold a patch firmly
_MOST_MAPS = 12
_RARE = 0.05  # of the pairs of near nodes: with more unlinked, a missing link means nothing


def thin_patches(fit: NetworkFit) -> Iterator[tuple[Indices, Indices]]:
    """Each with its rim, the nodes it hangs on. It grows by the sensor that adds least rim."""
    graph, seen = fit.graph, set()

    @cache
    def around(node: int) -> set[int]:
        return set(graph.neighbours[graph.starts[node] : graph.starts[node + 1]].tolist())

    for first in np.flatnonzero(np.isin(fit.degrees[fit.free], range(1, 2 * _FEW + 1))).tolist():
        patch, rim = frozenset([first]), around(first)
        while len(patch) < _LARGEST and len(rim) <= 2 * _FEW and min(rim) < fit.free.size:
            reached, sensors = patch | rim, (one for one in rim if one < fit.free.size)
            new = min((len(around(k) - reached), -len(around(k) & patch), k) for k in sensors)[2]
            patch = patch | {new}
            rim = (rim | around(new)) - patch
            if not rim or hash(patch) in seen:
                break
            seen.add(hash(patch))
            if len(rim) <= _FEW:
                yield np.array(list(patch)), np.array(list(rim))


def folded_maps(
    fit: NetworkFit, nodes: Matrix, patches: list[tuple[Indices, Indices]], noise: float
) -> Iterator[Matrix]:
    """Maps in which patches are mirrored in the nodes that they hang on, the flattest first."""
    spreads = np.array([_spread(nodes[rim]) for _, rim in patches]) * fit.unit_weight / noise**2
    waiting = [patches[k] for k in np.argsort(spreads) if spreads[k] < _FLAT]
    for _ in range(_MOST_MAPS):
        if not waiting:
            return
        image, is_taken, later = nodes.copy(), np.zeros(len(nodes), bool), []
        for patch, rim in waiting:
            if is_taken[patch].any() or is_taken[rim].any():
                later.append((patch, rim))
            else:
                image[patch] = np.clip(mirrored(nodes[patch], nodes[rim]), *fit.box)
                is_taken[patch] = is_taken[rim] = True
        adjust_briefly(image, fit.links, fit.free, fit.robust, 12, 1e-3, fit.box)
        yield image
        waiting = later


def _spread(points: Matrix) -> float:
    """The sum of their squared distances from the nearest line, or in space the nearest plane."""
    return float(np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[-1] ** 2)


def overlaps(fit: NetworkFit, nodes: Matrix, is_fixed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether each node is within two links of a place where the map may lie on itself.

    That shows as two near nodes with no link and few neighbours in common. Pairs with more in
    common tell how often a link is merely missing.
    """
    fixed, linked = np.flatnonzero(is_fixed), fit.graph.adjacency().sign()
    reach = 0.85 * np.quantile(fit.graph.distances, 0.9)
    pairs = fixed[KDTree(nodes[fixed]).query_pairs(reach, output_type="ndarray")]
    pairs, marks = pairs[pairs.min(axis=1) < fit.free.size], np.zeros(len(nodes))
    if len(pairs):
        is_missing = linked[*pairs.T] == 0
        is_tied = (linked[pairs[:, 0]] * linked[pairs[:, 1]]).sum(axis=1) > nodes.shape[1]
        if np.mean([True, *is_missing[is_tied]]) < _RARE:
            marks[pairs[is_missing & ~is_tied]] = 1
    for _ in range(2):
        marks += linked @ marks
    return marks > 0
