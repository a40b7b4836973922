"""Discontinuities, which slopes cannot see: the steps of a staircase, and cliffs.

A cliff is the edge of a region where `fun` returns a large number, or none.
"""

import math

import numpy as np

from thesis_extras.evaluation.differences import change_along_axes
from thesis_extras.evaluation.evaluator import Point
from thesis_extras.solvers.local.descending import Descent, scatter
from thesis_extras.solvers.measuring import REACH
from thesis_lib._core.arrays import Vector

# Moves that look for a lower step, in powers of two of the variable's size. The longest are for a
# side on which nothing has changed yet.
_SHORTEST, _USUAL, _LONGEST = -10, 2, 22
_FEW = 10  # variables without a slope. With `jac`, more are rather those of a maximum's idle pieces
_TOUCHING = 1e-3  # of the sizes: a cliff this near may be what ended the descent
_NOISES = 100  # times the noise or the tolerance: the least jump
_HALVINGS, _LEVEL = 20, 0.1  # a jump keeps all but that share of its rise in one half, each time


def scan_steps(descent: Descent) -> None:
    """Move each variable that has no slope both ways, ever farther."""
    evaluator, centre = descent.evaluator, descent.centre
    slopes = np.vstack([centre.jacobian[: evaluator.pieces], descent.bundle.cuts.slopes])
    is_flat = ~slopes.any(axis=0)
    if 0 not in descent.terms.differences.missing and is_flat.sum() > _FEW:
        return
    for sizes in np.outer([1, -1], _sizes(descent) * is_flat) if is_flat.any() else ():
        has_changed, last = np.zeros(sizes.size, bool), centre.x
        for power in range(_SHORTEST, _LONGEST):
            ends = evaluator.clip(centre.x + 2.0**power * sizes * ~(has_changed * (power > _USUAL)))
            changes = change_along_axes(
                evaluator, centre, np.where(ends == last, centre.x, ends), [0]
            )
            has_changed, last = has_changed | changes.any(axis=1), ends


def fence_off_cliff(descent: Descent, downhill: Vector) -> bool:
    """If a cliff is near, count its values as NaN from now on, and forget what it has spoilt."""
    scales, centre, sizes = descent.scales, descent.centre, _sizes(descent)
    anywhere = scatter(sizes.size, 1) * sizes
    probes = [_probe(descent, one, REACH) for one in (anywhere, -anywhere, downhill) if one.any()]
    top = max([centre, *probes], key=lambda point: point.f if point.f < math.inf else -math.inf)
    least = _NOISES * scales.tolerance(centre.f)
    if not (top.f - centre.f > least and _is_jump(descent, centre, top)):
        return False
    descent.evaluator.ceiling, centre.jacobian = (centre.f + top.f) / 2, None
    descent.scales = scales._replace(widths=sizes)
    return True


def is_blocked(descent: Descent, downhill: Vector) -> bool:
    return bool(downhill.any()) and _probe(descent, downhill, _TOUCHING).f == math.inf


def _sizes(descent: Descent) -> Vector:
    """The widths count only within reason, since a jump can throw them far off."""
    x = np.maximum(np.abs(descent.centre.x), np.abs(descent.start.x))
    return np.maximum(x, np.minimum(descent.scales.widths, x.max() or 1.0))


def _probe(descent: Descent, direction: Vector, share: float) -> Point:
    """Half-way to a bound at most, since a function may well be infinite on it."""
    evaluator, x = descent.evaluator, descent.centre.x
    step = share * direction / np.abs(direction / _sizes(descent)).max()
    return evaluator.at(x + step.clip((evaluator.lower - x) / 2, (evaluator.upper - x) / 2))


def _is_jump(descent: Descent, low: Point, high: Point) -> bool:
    bottom, rise = low.f, high.f - low.f
    for _ in range(_HALVINGS):
        middle = descent.evaluator.at((low.x + high.x) / 2)
        share = (middle.f - bottom) / rise
        if min(abs(share), abs(1 - share)) > _LEVEL:
            return False
        low, high = (middle, high) if share < 0.5 else (low, middle)
    return True
