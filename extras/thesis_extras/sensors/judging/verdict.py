"""How far each position can be trusted."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import chdtr, fdtri

from thesis_extras.sensors.adjustment import REJECTED, variances
from thesis_extras.sensors.first_map.bodies import aligned
from thesis_extras.sensors.judging.patches import folded_maps, overlaps, thin_patches
from thesis_extras.sensors.judging.rigidity import (
    AMBIGUOUS,
    ANCHOR,
    DOUBTFUL,
    LOCATED,
    statuses,
)
from thesis_extras.sensors.solver import NetworkFit
from thesis_lib._core.arrays import Matrix, Vector

_COVERAGE = 0.93  # of the errors that lie within two standard errors, however few the spare links
_CLEAR = 9.0  # noise variances by which a map must beat another, which is then right 1 in 700
_FAR = 3.0  # standard errors beyond which an alternative position makes a sensor ambiguous


def judge(fit: NetworkFit, nodes: Matrix, rng: Generator) -> tuple[Any, Vector]:
    """Each node's status and standard error."""
    status = statuses(fit.graph, nodes, fit.first_map.proven, fit.free.size, rng)
    # Any point fits once the robust fit has rejected all but `dim` of its links.
    is_kept = fit.weighted.weights > REJECTED * fit.links.weights
    is_hollow = (fit.node_sums(is_kept) <= nodes.shape[1]) & (fit.node_sums(~is_kept) > 0)
    is_suspect = fit.suspects(nodes) | is_hollow[fit.free]
    status[fit.free[is_suspect & (status[fit.free] == LOCATED)]] = DOUBTFUL
    patches = [one for one in thin_patches(fit) if LOCATED in status[one[0]]]
    if patches:
        thin = np.unique(np.concatenate([patch for patch, _ in patches]))
        is_folded = overlaps(fit, nodes, (status == LOCATED) | (status == ANCHOR))
        status[thin[is_folded[thin] & (status[thin] == LOCATED)]] = AMBIGUOUS
    errors, located = np.where(status == ANCHOR, 0.0, np.inf), np.flatnonzero(status == LOCATED)
    if not located.size:
        return status, errors
    is_fixed, dim, is_framed = (status == LOCATED) | (status == ANCHOR), nodes.shape[1], 0 in errors
    links = fit.weighted.subset(np.flatnonzero(is_fixed[fit.links.ends].all(axis=1)))
    used = np.count_nonzero(links.weights > REJECTED * fit.links.weights.min())
    spare = used - dim * located.size + (0 if is_framed else dim * (dim + 1) // 2)
    noise = _noise(links.cost(nodes), spare, fit.is_stated)
    squares = fit.weighted.weights * fit.links.misfits(nodes) ** 2
    own = fit.node_sums(squares)[located] / fit.node_sums(np.ones(squares.size))[located]
    spreads = np.maximum(noise, np.sqrt(own / 2))  # a node's own links may fit worse than most
    errors[located] = spreads * np.sqrt(variances(nodes, links, located, is_framed, rng))

    noise = np.fmax(noise, fit.links.noise(nodes))
    others = [*fit.maps, *folded_maps(fit, nodes, patches, noise)]
    gaps = _gaps_to_alternatives(fit, nodes, others, noise, rng)[located]
    # Without anchors, a node with few neighbours is located only as part of the frame.
    gaps *= is_framed | (fit.degrees[located] > dim)
    rounding = 1e-6 * np.median(fit.links.distances)
    ambiguous = located[gaps > np.fmax(_FAR * errors[located], rounding)]
    errors[located] = np.maximum(errors[located], gaps / 2)
    status[ambiguous], errors[ambiguous] = AMBIGUOUS, np.inf
    return status, errors


def _noise(cost: float, spare: int, is_stated: bool) -> float:
    """Of a link of weight 1. An estimate from few spare links is raised, as by Student's t."""
    if is_stated and (spare <= 0 or 1e-3 < chdtr(spare, cost) < 0.99):
        return max(1.0, np.sqrt(cost / spare) if spare > 0 else 0.0)
    if spare <= 0:
        return np.nan
    return np.sqrt(cost / spare * max(fdtri(2, spare, _COVERAGE) / 4, 1.0))


def _gaps_to_alternatives(
    fit: NetworkFit, nodes: Matrix, alternatives: list[Matrix], noise: float, rng: Generator
) -> Vector:
    """How far each sensor is from where it lies in another map that fits about as well."""
    doubts = fit.reconsider(nodes.copy(), noise, rng)
    gaps, anchors = np.where(doubts < 0, np.inf, doubts), fit.network.anchors
    reach = np.median(fit.links.distances)
    if len(anchors) > 1 and np.linalg.svdvals(anchors - anchors.mean(axis=0))[-1] < reach:
        alternatives.append(fit.mirror_image(nodes))
    for other in alternatives if len(anchors) else (aligned(one, nodes) for one in alternatives):
        patches, extra = fit.differences(nodes, other, noise)
        fits_as_well = (extra < _CLEAR)[patches] & (patches > 0)
        gaps = np.maximum(gaps, (np.linalg.norm(other - nodes, axis=1) * fits_as_well)[fit.free])
    return gaps
