"""Follow the trend beneath ripples, steps or noise: fit quadratics to ever smaller regions."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from thesis_extras.solvers.global_search.descents import Descents, mirrored
from thesis_lib._core.arrays import Matrix, Vector, compute_norm

MOST_VARIABLES, _MOST_ENTRIES = 50, 10_000_000  # of a fit; beyond these it is slow and large
_FIRST_SPREAD, _SHRINK = 0.3, 0.5  # of the box; and of one region, for the next
_RESHAPE = 0.35  # the power of the curvatures; 0.5 would trust the fit's contours fully
_MOST_UNEXPLAINED = 0.5  # of the variance: with more, the trend is lost
_HOPELESS = 3.0  # deviations of the samples by which the bottom may lie above the best value


def follow_trend(descents: Descents, surplus: int, rng: Generator) -> Iterator[None]:
    """Each fit has `surplus` samples a coefficient, and a local search starts from its bottom."""
    n = descents.widths.size
    coefficients = (n + 1) * (n + 2) // 2
    count = min(surplus * coefficients + 4, _MOST_ENTRIES // coefficients)
    centre, axes = np.full(n, 0.5), _FIRST_SPREAD * np.eye(n)  # in shares of the box
    while compute_norm(axes.ravel()) > 1e-14:
        shares = mirrored(centre + rng.standard_normal((count, n)).dot(axes.T))
        merits = descents.merits(descents.place(shares))
        descents.evaluator.end_iteration()
        if not 1e-12 * abs(merits.min()) < (deviation := merits.std()) < math.inf:
            return
        displacements = np.linalg.solve(axes, (shares - centre).T).T
        gradient, hessian, unexplained = _fit(displacements, (merits - merits.mean()) / deviation)
        if not unexplained < _MOST_UNEXPLAINED:
            return
        curvatures, directions = np.linalg.eigh(hessian)
        curvatures = np.maximum(np.abs(curvatures), 1e-3 * np.abs(curvatures).max())
        step, axes = -gradient.dot(directions) / curvatures, axes.dot(directions)
        step /= max(1.0, compute_norm(step) / (2 * math.sqrt(n)))  # stay among the samples
        centre = np.clip(centre + axes.dot(step), 0.0, 1.0)
        merit = descents.merits(descents.place(centre[None]))[0]
        if not merit < np.median(merits):
            return
        steepness = curvatures / np.exp(np.log(curvatures).mean())
        axes *= np.minimum(_SHRINK * steepness**-_RESHAPE, 1.0)
        descents.search_from(
            descents.place(centre), 0.05 * compute_norm(axes.ravel()) / math.sqrt(n)
        )
        if merit - descents.best_value > _HOPELESS * deviation:
            return
        yield


def _fit(points: Matrix, values: Vector) -> tuple[Vector, Matrix, float]:
    """The gradient and Hessian of the least-squares quadratic, and the variance that it leaves."""
    count, n = points.shape
    i, j = np.triu_indices(n)
    terms = np.column_stack([np.ones(count), points, points[:, i] * points[:, j]])
    found = np.linalg.solve(terms.T.dot(terms) + 1e-8 * np.eye(terms.shape[1]), values.dot(terms))
    half, misfit = np.zeros((n, n)), terms.dot(found) - values
    half[i, j] = found[n + 1 :]
    return found[1 : n + 1], half + half.T, misfit.dot(misfit) / (count - found.size)
