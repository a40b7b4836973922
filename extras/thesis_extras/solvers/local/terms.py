"""A problem as our local method sees it: the largest of some pieces, under inequalities.

Each piece or inequality is a multiple of one row of the user's functions, less a limit. An
inequality holds where that is at most 0, and an equality counts as two.
"""

import math
from typing import Any

import numpy as np
from scipy import linalg

from thesis_extras.evaluation.differences import Differences
from thesis_extras.evaluation.evaluator import Evaluator, Point
from thesis_extras.solvers.local.subproblem import Subproblem
from thesis_lib._core.arrays import EPS, TINY, Matrix, Vector
from thesis_lib._core.task import MAX_ABS
from thesis_lib._core.user_function import FORWARD, FORWARD_STEP

_MARGIN = 1.5  # a weight over its multiplier; above 1 makes the penalty exact
_USUAL_TOLERANCE = 1e-6  # of a violation, where that lies between these shares of the row's size:
_TIGHTEST, _LOOSEST = 1e-13, 1e-8  # what rounding allows, and what leaves the answer unmoved
_NOISE_MARGIN = 4  # deviations of a constraint's noise
# Each inequality is relaxed by a share of its tolerance, which keeps the two of an equality apart.
# That must also cover the error of differences, which would make a repeated constraint count twice.
_ROUNDINGS = 8  # of a constraint's size: the least relaxation
_RELAXATION, _DIFFERENCED_RELAXATION = 1e-4, 5e-2
_SHORT_OF_BOUNDS = 0.99  # of the way, once a slope has been infinite on one, as that of x log x is
_DEPENDENT = 10  # times the error of differences: what is left of a row that the others imply
_DISTINCT = 5  # times that again: a row that is not all error
_IGNORED = 1e100  # the limit of such a row


class Terms:
    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.differences = evaluator, Differences(evaluator)
        self.subproblem, count = Subproblem(evaluator), evaluator.pieces
        own = np.tile(np.arange(count), 2 if evaluator.task.reduction == MAX_ABS else 1)
        limits = np.concatenate([evaluator.row_upper, -evaluator.row_lower])
        finite = np.flatnonzero(limits < math.inf)
        negated, self.owners = np.divmod(finite, max(evaluator.tolerances.size, 1))
        self.pieces, self.inequalities = own.size, finite.size
        self.rows = np.concatenate([own, count + self.owners])
        self.factors = 1.0 - 2 * np.concatenate([np.arange(own.size) >= count, negated])
        self.limits = self.exact_limits = np.concatenate([np.zeros(own.size), limits[finite]])
        self.is_vertex = (np.arange(self.rows.size) < self.pieces).astype(np.float64)
        self.is_plain = self.rows.size == 1 == evaluator.start.rows.size
        self.is_equality = (evaluator.row_lower == evaluator.row_upper)[self.owners]
        self.is_redundant = np.zeros(self.inequalities, bool)
        self.weights = np.zeros(self.inequalities)  # of the violations in the merit
        self.multipliers = np.zeros(self.inequalities)
        self.sets_tolerances = not evaluator.task.has_user_ctol

    def values(self, point: Point) -> Vector:
        return point.rows if self.is_plain else self.factors * point.rows[self.rows] - self.limits

    def gradients(self, point: Point) -> Matrix | None:
        """`None` unless they and the values are finite."""
        if point.f == math.inf:
            return None
        matrix = self.differences.jacobian(point)
        if self.evaluator.integers.size:  # without a slope, a local step leaves them alone
            matrix[:, self.evaluator.integers] = 0.0
        matrix = matrix if self.is_plain else self.factors[:, None] * matrix[self.rows]
        if math.isfinite(np.vdot(matrix, matrix)):
            return matrix
        if ((point.x == self.evaluator.lower) | (point.x == self.evaluator.upper)).any():
            self.subproblem.share_of_room = _SHORT_OF_BOUNDS
        return None

    def objective_gradient(self, point: Point) -> Vector | None:
        """Of the largest piece, without the part that points out of the bounds."""
        if (gradients := self.gradients(point)) is None:
            return None
        g = gradients[self.values(point)[: self.pieces].argmax() if self.pieces > 1 else 0]
        evaluator, x = self.evaluator, point.x
        return (
            g * np.where(g > 0, x > evaluator.lower, x < evaluator.upper)
            if evaluator.is_bounded
            else g
        )

    def top(self, point: Point) -> float:
        """The largest piece."""
        return point.f

    def penalty(self, point: Point) -> float:
        if not self.inequalities or point.f == math.inf:
            return 0.0
        return float(self.weights.dot(np.maximum(self.values(point)[self.pieces :], 0.0)))

    def merit(self, point: Point) -> float:
        return self.top(point) + self.penalty(point)

    def is_feasible(self, point: Point) -> bool:
        return point.violation <= 1

    def leeway(self, weights: Vector) -> float:
        """What the constraints' tolerances are worth at these prices of the terms."""
        return weights[self.pieces :].dot(self.evaluator.tolerances[self.owners])

    def update_weights(self, multipliers: Vector, memory: float) -> None:
        """Keep each constraint's weight above its multiplier, and that share of any surplus."""
        self.multipliers = multipliers
        needed = _MARGIN * np.bincount(self.owners, multipliers)[self.owners]
        self.weights = np.maximum(needed, needed + memory * (self.weights - needed))

    def row_multipliers(self) -> Vector:
        """Signed so that the objective's gradient is their sum with the constraints' gradients."""
        signed = -self.factors[self.pieces :] * self.multipliers
        return np.bincount(self.owners, signed, self.evaluator.tolerances.size).astype(float)

    def judge_feasibility(self, centre: Point, sizes: Vector, noise: Vector) -> None:
        """Set each constraint's tolerance from the size of its terms, whatever their units."""
        evaluator, own = self.evaluator, slice(self.evaluator.pieces, None)
        if not self.inequalities or self.gradients(centre) is None:
            return
        slopes = np.abs(centre.jacobian[own])
        if evaluator.integers.size:
            slopes += self.differences.over_integer_steps(centre)[own]
        size = slopes.dot(np.maximum(np.abs(centre.x), sizes)) + np.abs(centre.rows[own])
        # Noise excuses a violation only where the limits leave no room to stay clear of it.
        blur = _NOISE_MARGIN * noise[own]
        has_room = evaluator.row_upper - evaluator.row_lower > 2 * blur
        if self.sets_tolerances:
            usual = np.clip(_USUAL_TOLERANCE, _TIGHTEST * size, _LOOSEST * size)
            evaluator.set_tolerances(np.where(has_room, usual, np.maximum(usual, blur)), centre)
        shares, kept = [], []
        for one in evaluator.task.constraints:
            share = (
                _DIFFERENCED_RELAXATION
                if one.function.derivative_source >= FORWARD
                else _RELAXATION
            )
            shares += [share] * one.function.row_count
            kept += [one.feasible_region is not None] * one.function.row_count
        is_implied = self._implied_equalities(centre, EPS * size + noise[own])
        if is_implied.any():  # its violation is the sum of the others'
            shares = list(np.where(has_room, shares, _RELAXATION))
        relaxation = np.maximum(
            shares * np.minimum(evaluator.tolerances, _LOOSEST * size), _ROUNDINGS * EPS * size
        )
        # Inside a constraint that is to be kept, leave room for rounding and for differences.
        room = _RELAXATION * _LOOSEST * size
        if evaluator.is_differenced:
            room += 2 * (slopes * self.differences.steps(centre.x)).max(axis=1)
        relaxation = np.where(kept & (evaluator.row_lower < evaluator.row_upper), -room, relaxation)
        relaxation -= evaluator.margins
        relaxation, self.is_redundant = relaxation[self.owners], is_implied[self.owners]
        relaxation[self.is_redundant] = _IGNORED
        self.limits = self.exact_limits + np.append(np.zeros(self.pieces), relaxation)

    def _implied_equalities(self, centre: Point, noise: Vector) -> Any:
        """The error of differences would make such a row block every move along the others."""
        evaluator, is_implied = self.evaluator, np.zeros(noise.size, bool)
        rows = np.flatnonzero(evaluator.row_lower == evaluator.row_upper)
        if rows.size < 2 or not any(self.differences.missing):
            return is_implied
        rises = centre.jacobian[evaluator.pieces + rows] * self.differences.steps(centre.x)
        errors = noise[rows] * math.sqrt(centre.x.size) + FORWARD_STEP * np.abs(rises).max(axis=1)
        scaled = rises / np.maximum(_DEPENDENT * errors, TINY)[:, None]
        triangle, order = linalg.qr(scaled.T, mode="r", pivoting=True)
        implied = order[np.sum(np.abs(np.diag(triangle)) > 1) :]
        is_implied[rows[implied]] = np.linalg.norm(scaled[implied], axis=1) > _DISTINCT
        return is_implied


class Violations(Terms):
    """The problem of becoming feasible: the inequalities are the pieces, each over its scale."""

    def __init__(self, terms: Terms, scales: Vector) -> None:
        vars(self).update(vars(terms))
        own = slice(terms.pieces, None)
        self.rows = np.append(terms.rows[own], 0)  # the last piece is zero: enough is enough
        self.factors = np.append(terms.factors[own] / scales, 0.0)
        limits = np.where(terms.is_redundant, terms.exact_limits[own], terms.limits[own])
        self.limits = np.append(limits / scales, 0.0)
        self.pieces, self.inequalities, self.is_vertex = self.rows.size, 0, np.ones(self.rows.size)

    def top(self, point: Point) -> float:
        return float(self.values(point).max()) if point.f < math.inf else math.inf

    def is_feasible(self, point: Point) -> bool:
        return True
