"""The quadratic programme behind Steps 2a and 2b.

    minimise  max(vertex slopes · d - offsets) + ½ dᵀBd
    subject to  ray slopes · d ≤ offsets,  and the bounds on x + d.

In a metric's coordinates its dual is the nearest point of a hull. The weights are multipliers.
"""

from typing import NamedTuple

import numpy as np

from thesis_extras.evaluation.evaluator import Evaluator
from thesis_extras.solvers.local.metric import Metric
from thesis_lib._core.arrays import Indices, Matrix, Vector
from thesis_lib.algorithms.hull import create_hull, solve_filled_hull

_CONSISTENT = 1e-6  # the share of its terms by which a linearised constraint may still be missed
_SPARE = 16  # rows of the hull, so that it is seldom made anew
_SHARES = (1.0, 0.5, 0.1, 0.01, 0.0)  # of the violations to remove, tried in turn


class Step(NamedTuple):
    d: Vector
    scaled: Vector  # d in the metric's coordinates
    weights: Vector  # the multiplier of each slope
    decrease: float  # that the objective's model predicts
    share: float  # of the violations that it removes


class Subproblem:
    bounds: Indices  # the active ones, lower ones first, kept to warm the next solve
    bound_weights: Vector

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.hull = evaluator, create_hull(0, evaluator.lower.size)
        self.share_of_room = 1.0  # that a step may take towards a bound
        self._forget_bounds()

    def solve(
        self,
        metric: Metric,
        x: Vector,
        slopes: Matrix,
        offsets: Vector,
        is_vertex: Vector,
        guess: Vector,
    ) -> Step:
        """`slopes` are in the metric's coordinates, and `guess` is a warm start for the weights.

        If the linearised constraints contradict each other, less of each violation is removed.
        """
        is_violated = len(offsets) > 1 and offsets[offsets.argmin()] < 0
        for share in _SHARES:
            relaxed = offsets if share == 1 else np.maximum(offsets, share * offsets)
            step = self._solve(metric, x, slopes, relaxed, is_vertex, guess, share)
            if not is_violated or self._is_consistent():
                break
            guess = np.zeros(guess.size)
            self._forget_bounds()
        return step

    def _solve(
        self,
        metric: Metric,
        x: Vector,
        slopes: Matrix,
        offsets: Vector,
        is_vertex: Vector,
        guess: Vector,
        share: float,
    ) -> Step:
        count, has_bounds = len(slopes), metric.has_bounds and self.evaluator.is_bounded
        if has_bounds:
            room = np.concatenate([x - self.evaluator.lower, self.evaluator.upper - x])
            room *= self.share_of_room
        if count == 1 and not self.bounds.size:  # a plain quasi-Newton step, if it fits
            scaled = -slopes[0]
            d = metric.untransform(scaled)
            if not (has_bounds and _crossed(d, room).size):
                return Step(d, scaled, is_vertex.copy(), scaled.dot(scaled) + offsets[0], share)
        if len(self.hull.offsets) < count + 2 * x.size * has_bounds:
            self.hull = create_hull(count + _SPARE + 2 * x.size * has_bounds, x.size)
        hull = self.hull
        hull.vectors[:count], hull.offsets[:count] = slopes, offsets
        hull.is_vertex[:count], hull.weights[:count] = is_vertex, guess
        hull.size, hull.base = count, -1
        if not has_bounds:
            self._forget_bounds()
        elif self.bounds.size:
            self._include_bounds(metric, self.bounds, room, self.bound_weights)
        while True:  # each bound that the step crosses becomes a ray
            length = solve_filled_hull(hull)
            d = metric.untransform(scaled := -hull.point)
            if not (has_bounds and (crossed := _crossed(d, room, self.bounds)).size):
                break
            self._include_bounds(metric, crossed, room, 0.0)
            self.bounds = np.concatenate([self.bounds, crossed])
        weights = hull.weights[: hull.size].copy()
        if self.bounds.size:
            is_active = weights[count:] > 0
            self.bounds, self.bound_weights = self.bounds[is_active], weights[count:][is_active]
        decrease = length * length + weights.dot(hull.offsets[: hull.size])
        return Step(d, scaled, weights[:count], decrease, share)

    def _include_bounds(
        self, metric: Metric, bounds: Indices, room: Vector, guess: Vector | float
    ) -> None:
        hull, n = self.hull, room.size // 2
        new = slice(hull.size, hull.size + bounds.size)
        signs = np.where(bounds < n, -1.0, 1.0)
        hull.vectors[new] = metric.matrix.T[bounds % n] * (signs * metric.size)[:, None]
        hull.offsets[new], hull.is_vertex[new], hull.weights[new] = room[bounds], 0.0, guess
        hull.size += bounds.size

    def _forget_bounds(self) -> None:
        self.bounds, self.bound_weights = np.zeros(0, int), np.zeros(0)

    def _is_consistent(self) -> bool:
        hull, used = self.hull, slice(self.hull.size)
        missed = -hull.vectors[used].dot(hull.point) - hull.offsets[used]
        size = np.abs(hull.offsets[used]) + hull.lengths[used] * hull.point.dot(hull.point) ** 0.5
        return bool(((missed <= _CONSISTENT * size) | (hull.is_vertex[used] > 0)).all())


def _crossed(d: Vector, room: Vector, known: Indices | None = None) -> Indices:
    beyond = np.concatenate([-d, d]) > room
    if known is not None:
        beyond[known] = False
    return beyond.nonzero()[0]
