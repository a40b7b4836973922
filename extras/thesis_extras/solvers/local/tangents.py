"""The constraints and bounds that hold the centre, and the directions that they leave open."""

import math

import numpy as np
from scipy import linalg

from thesis_extras.evaluation.evaluator import Point
from thesis_extras.solvers.local.metric import Metric
from thesis_extras.solvers.local.subproblem import Subproblem
from thesis_extras.solvers.local.terms import Terms
from thesis_lib._core.arrays import TINY, Matrix, Vector, compute_norm

_WEAK = 1e-4  # of the objective's slope: a multiplier this small holds nothing
_ON_BOUND = 1e-8  # of a move
_ROOM = 3.0  # moves to the nearest bound, since a probe adds two
_DEPENDENT = 1e-9  # of the normals' largest singular value


class Tangents:
    """Each column of `basis` is a probe along the active constraints, about one of `moves` long.

    A constraint or bound whose multiplier is zero holds nothing. The probes start from `base`,
    which is the centre moved off such bounds, if `leaves_bounds`. A change below `least` is zero.
    """

    def __init__(
        self, terms: Terms, centre: Point, moves: Vector, least: float, leaves_bounds: bool = True
    ) -> None:
        self.terms, evaluator, x, n = terms, terms.evaluator, centre.x, centre.x.size
        gradients, values = terms.gradients(centre), terms.values(centre)
        assert gradients is not None
        # A variable near a bound, but not on it, gets a shorter move, as x log x needs.
        rooms = np.array([x - evaluator.lower, evaluator.upper - x])
        moves = np.minimum(moves, rooms.sum(axis=0) / (2 * _ROOM))
        is_on = rooms <= _ON_BOUND * moves
        is_free = leaves_bounds | ~is_on.any(axis=0)
        moves = np.where(is_on.any(axis=0), moves, np.minimum(moves, rooms.min(axis=0) / _ROOM))
        moves = np.where(is_free, moves, _ON_BOUND * moves)
        # The multipliers are those of a steepest descent that is one move long.
        top, subproblem = values[: terms.pieces].argmax(), Subproblem(evaluator)
        slope = compute_norm(moves * gradients[top])
        metric = Metric(moves, 1 / math.sqrt(max(slope, least) or 1.0))
        offsets = values[top] * terms.is_vertex - values
        slopes = metric.transform(gradients)
        step = subproblem.solve(metric, x, slopes, offsets, terms.is_vertex, 0 * values)
        self.weights, bounds, pulls = step.weights, subproblem.bounds, subproblem.bound_weights
        self.slack = self.weights.dot(np.abs(offsets)) + pulls.dot(rooms.ravel()[bounds])
        self.residual = -step.scaled / (metric.size * moves)  # of the optimality conditions
        # Pieces that share the maximum must stay level, and equalities hold whatever their price.
        least, level = max(least, _WEAK * slope), gradients[self.weights[: terms.pieces].argmax()]
        normals = gradients - np.outer(terms.is_vertex, level)
        is_held = self.weights * np.linalg.norm(normals * moves, axis=1) > least
        is_held[terms.pieces :] |= terms.is_equality & ~terms.is_redundant
        is_free[bounds[pulls * moves[bounds % n] > least] % n] = False
        shift = _ROOM * moves * is_free * (1.0 * is_on[0] - is_on[1])
        self.base = evaluator.at(x + shift) if shift.any() else centre
        along = _null_space((normals[is_held] * moves)[:, is_free])
        self.basis = np.zeros((n, along.shape[1]))
        self.basis[is_free] = moves[is_free, None] * along

    def rooms(self) -> Matrix:
        """From the base to the lower bounds, and to the upper ones."""
        evaluator = self.terms.evaluator
        return np.array([self.base.x - evaluator.lower, evaluator.upper - self.base.x])

    def lagrangian(self, rows: Matrix) -> Vector:
        """At one point or several, from the values of the user's functions, less a constant."""
        return rows[..., self.terms.rows].dot(self.weights * self.terms.factors)


def _null_space(normals: Matrix) -> Matrix:
    if not normals.size:
        return np.eye(normals.shape[1])
    lengths = np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), TINY)
    return linalg.null_space(normals / lengths, _DEPENDENT)
