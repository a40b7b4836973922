"""Whether the ranges have another scale than the anchors' coordinates."""

from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse.csgraph import dijkstra

from thesis_extras.sensors.adjustment import REJECTED, Links, NormalEquations
from thesis_extras.sensors.solver import NetworkFit
from thesis_lib._core.arrays import Matrix, Vector

_CONTRADICTION = 0.35  # of the ranges or the anchors' spread: a misfit that noise does not explain
_DETOURS = (0.8, 2.5)  # the shortest path between two anchors, over their distance
_BIAS = 0.03  # a factor this near to 1 may be the instrument's, and counts as 1
_FAR_BETTER, _SIGNIFICANT = 3.0, 25.0  # a ratio of the costs; and their difference, in variances
_TRIED, _RANGES = 10, 30  # tags that are placed anew, and links of each


def contradicts_anchors(fit: NetworkFit, nodes: Matrix, is_doubted: bool) -> bool:
    anchors, links, sensors = fit.template[fit.free.size :], fit.links, fit.free.size
    is_tied = (links.ends >= sensors).any(axis=1)
    if len(anchors) < 2 or not is_tied.any():
        return False
    # Each anchor has an equal say, so that neither one anchor nor one failed fix decides.
    owners, spread = links.ends[is_tied].max(axis=1), np.linalg.norm(np.ptp(anchors, axis=0))
    says: Any = {"weights": 1 / np.bincount(owners)[owners], "method": "inverted_cdf"}
    misfit = np.quantile(
        np.abs(links.misfits(nodes)[is_tied]), 0.55 if fit.robust else 0.75, **says
    )
    share = misfit / (min(np.median(links.distances[is_tied]), spread) or 1.0)
    kept = links.subset(fit.weighted.weights > REJECTED * links.weights)
    if share > _CONTRADICTION or (
        share > 1e-6
        and (_tags_want_factor if is_tied.all() else _map_wants_factor)(fit, nodes, kept)
    ):
        return True
    first = int(fit.degrees[sensors:].argmax())
    paths = dijkstra(fit.graph.adjacency(), indices=sensors + first)[sensors:]
    direct = np.linalg.norm(fit.network.anchors - fit.network.anchors[first], axis=1)
    is_seen = (direct > 0) & (paths < np.inf)
    detour = np.median(paths[is_seen] / direct[is_seen]) if is_seen.any() else 1.0
    return is_doubted and not _DETOURS[0] < detour < _DETOURS[1]


def _is_far_better(cost: float, cost_near_1: float, spare: int) -> bool:
    return cost_near_1 > cost * max(_FAR_BETTER, 1 + _SIGNIFICANT / max(spare, 1))


def _map_wants_factor(fit: NetworkFit, nodes: Matrix, links: Links) -> bool:
    """To first order. A factor far from 1 fails the other tests, since it crumples the map."""
    equations, roots = NormalEquations(nodes, links, fit.free, 1e-9), np.sqrt(links.weights)
    both = roots[:, None] * np.column_stack([links.misfits(nodes), links.distances])
    misfits, ranges = (
        both - equations.jacobian @ equations.solve(equations.jacobian.T @ both, 1e-3)
    ).T
    if not ranges @ ranges > 1e-9 * both[:, 1] @ both[:, 1]:  # the anchors do not fix the scale
        return False
    change = misfits @ ranges / (ranges @ ranges)
    changes = change, change.clip(-_BIAS, _BIAS)
    cost, cost_near_1 = (np.sum((misfits - one * ranges) ** 2) for one in changes)
    return _is_far_better(cost, cost_near_1, len(misfits) - nodes[fit.free].size - 1)


def _tags_want_factor(fit: NetworkFit, nodes: Matrix, links: Links) -> bool:
    """Ranges that are too long roughly fit a point outside the anchors, so start among them too."""
    dim, centre = nodes.shape[1], fit.network.anchors.mean(axis=0)
    tags = fit.free[fit.degrees[fit.free] > dim]
    tags = tags[:: 1 + tags.size // _TRIED]
    rows = [np.flatnonzero(links.ends.min(axis=1) == tag) for tag in tags]
    rows = [some[:: 1 + some.size // _RANGES] for some in rows]
    if not sum(map(len, rows)):
        return False
    owners, links = (
        np.repeat(np.arange(tags.size), list(map(len, rows))),
        links.subset(np.hstack(rows)),
    )
    places, size = nodes[links.ends.max(axis=1)] - centre, np.ptp(fit.network.anchors, axis=0).max()
    scale = np.sqrt(links.weights / links.weights.max()) / np.median(links.distances)

    def misfits(unknowns: Vector) -> Vector:
        gaps = size * unknowns[1:].reshape(-1, dim)[owners] - places
        lengths = np.sqrt(np.square(gaps).sum(axis=1) + links.rises)
        return scale * (lengths / np.exp(unknowns[0]) - links.distances)

    def least(log_factor: float, start: Matrix, reach: float) -> float:
        low, high = ((np.tile(side - centre, tags.size) / size) for side in fit.box)
        box = np.append(-reach, low), np.append(reach, high)
        first = np.clip(np.append(log_factor, start / size), *box)
        return float(least_squares(misfits, first, bounds=box, max_nfev=40).cost)

    offsets = nodes[tags] - centre
    inside = offsets * size / (4 * np.linalg.norm(offsets, axis=1, keepdims=True) + size)
    guess = np.log(size / 2 / np.median(links.distances))
    cost = min(least(guess, inside, 50.0), least(0.0, offsets, 50.0))
    spare = fit.degrees[tags].sum() - dim * tags.size - 1
    return _is_far_better(cost + 1e-12, least(0.0, offsets, _BIAS), spare)
