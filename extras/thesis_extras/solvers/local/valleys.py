"""Step 8: differences err by a share of a valley's walls, and so can miss its floor's slope."""

from collections.abc import Callable

import numpy as np

from thesis_extras.solvers.local.descending import Descent, scatter
from thesis_extras.solvers.measuring import REACH
from thesis_lib._core.arrays import EPS, Matrix, Vector, compute_norm
from thesis_lib.algorithms.hull import nearest_point

_MOST_VARIABLES = 100  # the cost is their square
_STEP = 1e-3  # of a probe's distance, for central differences
# Of the steepest slope: one that may hide behind the error of a first turn, one that is too gentle
# to resolve, and one that is only rounding.
_SUSPECT, _NARROW, _LEVEL = 1e-3, 1e-5, 1e-11
_WALL = 1e13  # times f here and at the start: so steep a wall hides any slope in its rounding
_CURVED = 6.0  # the rise at thrice the distance, which is 3 beside a kink and 9 on a parabola
_CLOSE, _ROUNDINGS = 1e-3, 1e5  # the rise at the last probes: of |f|, and at least of its rounding
_SHORT = 1e-8  # of that rise: a mean of gradients that counts as zero

Rise = Callable[[Vector], float]  # of the merit, for a move from the centre


def is_in_narrow_valley(descent: Descent) -> bool:
    """Whether f has so gentle a slope in some direction that it may yet fall along it."""
    evaluator, scales, centre = descent.evaluator, descent.scales, descent.centre
    moves = REACH * scales.widths
    is_free = np.minimum(centre.x - evaluator.lower, evaluator.upper - centre.x) > 3 * moves
    if not 1 < is_free.sum() <= _MOST_VARIABLES:
        return False

    def rise(move: Vector) -> float:
        return descent.terms.merit(evaluator.at(centre.x + move)) - descent.terms.merit(centre)

    axes, slopes = _steepest_first(rise, np.diag(moves)[:, is_free])
    if slopes.min() < _SUSPECT * slopes.max():
        axes, slopes = _steepest_first(rise, axes)
    steepest, noise = slopes.max(), max(scales.rounding * abs(centre.f), scales.f_noise)
    level, is_narrow = max(_LEVEL * steepest, 10 * noise), False
    if slopes.min() < level and steepest > _WALL * (abs(centre.f) + abs(evaluator.start.f)):
        return True
    for k in np.flatnonzero(slopes < _NARROW * steepest):
        near, far = (np.array([rise(t * axes[:, k]), rise(-t * axes[:, k])]) for t in (1, 3))
        is_curved = near.min() > 0 and (far > _CURVED * near).all()
        slopes[k] = np.abs(near).max()
        is_narrow |= level < slopes[k] < _SUSPECT * steepest and not is_curved
    # Along the valley's own directions, each scaled by its slope, differences may yet be sound.
    height = max(_CLOSE * abs(centre.f), _ROUNDINGS * max(noise, EPS * steepest / REACH))
    if is_narrow and _ROUNDINGS * EPS * steepest / REACH < slopes.min():
        return not _is_stationary(rise, axes * min(height, slopes.min()) / slopes)
    return bool(is_narrow)


def _is_stationary(rise: Rise, axes: Matrix) -> bool:
    """Algorithm 2.3.1: whether the gradients on the ellipsoid with these axes have a short mean."""
    gradients, shortest = list[Vector](), scatter(axes.shape[1], 0)
    for _ in range(10 * shortest.size):
        gradients.append(_gradient(rise, -axes @ shortest / compute_norm(shortest), axes))
        shortest = nearest_point(np.array(gradients))[0]
        if compute_norm(shortest) <= _SHORT * min(map(compute_norm, gradients)):
            return True
    return False


def _steepest_first(rise: Rise, axes: Matrix) -> tuple[Matrix, Vector]:
    """Turn the axes: each follows the gradient at a probe, among the directions that are left."""
    slopes = np.zeros(axes.shape[1])
    for k in range(slopes.size):
        left, mixture = axes[:, k:], scatter(slopes.size - k, k)
        probe = left @ mixture / compute_norm(mixture)
        gradient = _gradient(rise, probe, left)
        axes[:, k:] = left @ np.linalg.qr(gradient[:, None], mode="complete")[0]
        slopes[k] = compute_norm(gradient)
    return axes, slopes


def _gradient(rise: Rise, move: Vector, axes: Matrix) -> Vector:
    rises = np.array([rise(move + step) - rise(move - step) for step in _STEP * axes.T])
    return np.where(np.isfinite(rises), rises, 0.0) / (2 * _STEP)
