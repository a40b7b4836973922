"""What Newton's method solves: the equations, or the normal map of a complementarity problem."""

import math
from typing import Any

import numpy as np

from thesis_extras.evaluation.differences import Differences
from thesis_extras.evaluation.evaluator import Evaluator, Point
from thesis_extras.evaluation.merit import reduce_subgradient
from thesis_extras.solvers.linear_steps import plus_diagonal
from thesis_extras.solvers.measuring import measure_widths
from thesis_lib._core.arrays import Vector

_BADLY_SCALED = 1e3  # a factor by which units are far off
_MOST_MEASURED = 2000  # unknowns; measuring takes a few evaluations for each
_SHORTEST_DIFFERENCE = 1e-14  # of a width


class Equations:
    """H(z) = 0."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.differences = evaluator, Differences(evaluator)
        self.last = evaluator.start
        self.forget_units()

    def forget_units(self) -> None:
        x = self.evaluator.start.x
        self.widths = np.where(x != 0, np.abs(x), 1.0)  # a first idea of each unknown's size
        # The unknowns' units and the residuals' weights, until they prove to be far off.
        self.units, self.weights, self.is_rescaled = np.ones(x.size), np.ones(1), False

    def measure_units(self, point: Point) -> bool:
        """Measure the unknowns and the equations, and return whether that changed their units."""
        if point.f == math.inf or point.x.size > _MOST_MEASURED:
            return False
        quiet = np.zeros(point.rows.size)
        widths, levels = measure_widths(
            self.evaluator, point, self.widths, quiet, np.ones(point.x.size)
        )
        levels = np.where(levels > 0, levels, levels.max() or 1.0)
        self.widths = widths
        if (
            np.abs(np.log(widths)).max() > math.log(_BADLY_SCALED)
            or levels.max() > _BADLY_SCALED * levels.min()
        ):
            self.units, self.is_rescaled = widths, True
            self.weights = 1 / (widths if self.evaluator.task.complementary else levels)
        point.jacobian = None if self.differences.missing else point.jacobian
        return self.is_rescaled or bool(self.differences.missing)

    def shorten_differences(self, step: Vector) -> None:
        """Near a multiple root, a difference must be short beside the distance that remains."""
        steps = self.differences.least_steps
        shorter = np.maximum(0.1 * np.abs(step), _SHORTEST_DIFFERENCE * self.widths)
        self.differences.least_steps = np.where(step != 0, np.minimum(steps, shorter), steps)

    def _reset_differences(self) -> None:
        least = self.units if self.is_rescaled else np.minimum(self.widths, 1.0)
        self.differences.least_steps = self.differences.share * least

    def user_jacobian(self, point: Point) -> Any:
        """Of the user's function, and sparse if theirs is."""
        if self.differences.missing:
            return self.differences.jacobian(point)
        if point.jacobian is None:
            self.evaluator.counts.njev += 1
            point.jacobian = self.evaluator.given_jacobian(0, point, keep_sparse=True)
        return point.jacobian

    def gradient(self, point: Point) -> Vector | None:
        """Of the residual's norm, which for a complementarity problem is that of (5.13)."""
        if not 0 < point.f < math.inf:
            return None
        evaluator, jacobian = self.evaluator, self.user_jacobian(point)
        x = evaluator.with_fixed(point.x)
        g = reduce_subgradient(evaluator.task, x, point.rows, jacobian, evaluator.run.free_indices)
        return g if math.isfinite(g.dot(g)) else None

    def begin(self, point: Point) -> tuple[Vector, Vector | None]:
        """The unknowns that stand for the point, and their residual."""
        self.last = point
        self._reset_differences()
        return point.x, point.rows if point.f < math.inf else None

    def move(self, z: Vector) -> tuple[Vector, Vector | None]:
        """The unknowns as far as the bounds allow, and their residual if it is finite."""
        self.last = self.evaluator.at(z)
        return self.last.x, self.last.rows if self.last.f < math.inf else None

    def jacobian(self) -> Any:
        """At the point last moved to."""
        return self.user_jacobian(self.last)


class NormalMap(Equations):
    """S F(P(z)) + z - P(z) = 0, where P projects onto the bounds and S scales the rows.

    F is only ever needed inside the bounds.
    """

    def begin(self, point: Point) -> tuple[Vector, Vector | None]:
        if super().begin(point)[1] is None:
            return point.x, None
        free = self.evaluator.run.free_indices
        sizes = abs(self.user_jacobian(point)[free]) @ self.units / self.units
        self.scales = 1 / np.where((sizes > 0) & (sizes < math.inf), sizes, 1.0)
        pushed = point.x - self.scales * point.rows[free]
        z = np.where(self.evaluator.clip(pushed) == point.x, pushed, point.x)
        return z, self._normal_map(z)

    def move(self, z: Vector) -> tuple[Vector, Vector | None]:
        return z, None if super().move(z)[1] is None else self._normal_map(z)

    def _normal_map(self, z: Vector) -> Vector:
        self.slopes = 1.0 * (self.last.x == z)
        return self.scales * self.last.rows[self.evaluator.run.free_indices] + (z - self.last.x)

    def jacobian(self) -> Any:
        matrix = (
            super().jacobian()[self.evaluator.run.free_indices] * self.scales[:, None] * self.slopes
        )
        return plus_diagonal(matrix, 1 - self.slopes)
