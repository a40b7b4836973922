"""The Jacobian of all rows: the user's own derivatives where given, else finite differences."""

import math
from contextlib import suppress

import numpy as np

from thesis_extras.evaluation.evaluator import Evaluator, Point
from thesis_lib._core.arrays import Indices, Matrix, Vector
from thesis_lib._core.state import Status, is_within_budget
from thesis_lib._core.user_function import CENTRAL, CENTRAL_STEP, FORWARD, FORWARD_STEP

_BATCH_ENTRIES = 1_000_000  # of the points differenced at once, which bounds the memory


class Differences:
    """A step is `share` of the variable's magnitude, and at least its entry of `least_steps`."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, functions = evaluator, evaluator.functions
        self.given = [k for k, one in enumerate(functions) if one.derivative_source < FORWARD]
        self.missing = [k for k, one in enumerate(functions) if one.derivative_source >= FORWARD]
        self.central = any(one.derivative_source == CENTRAL for one in functions)
        roundoff = max(one.roundoff for one in functions)
        self.share = FORWARD_STEP * math.sqrt(roundoff)
        if self.central:
            self.share = CENTRAL_STEP * roundoff ** (1 / 3)
        self.least_steps = np.full(evaluator.lower.size, self.share)

    def steps(self, x: Vector) -> Vector:
        return np.maximum(self.share * np.abs(x), self.least_steps)

    def jacobian(self, point: Point) -> Matrix:
        evaluator = self.evaluator
        if point.jacobian is None:
            run, counts = evaluator.run, evaluator.counts
            if not is_within_budget(run.limits, counts.nfev, counts.njev + 1):
                run.stop(Status.MAXFEV)
            counts.njev += 1
            if self.given == [0] and not self.missing:
                point.jacobian = evaluator.given_jacobian(0, point)
                return point.jacobian
            given = [evaluator.given_jacobian(k, point) for k in self.given]
            shape = point.rows.size, point.x.size
            point.jacobian = self._difference(point) if self.missing else np.empty(shape)
            for k, matrix in zip(self.given, given, strict=True):
                point.jacobian[evaluator.slices[k]] = matrix
        return point.jacobian

    def take_along(self, point: Point, probes: Matrix) -> None:
        """Give the point its Jacobian by a forward difference along each row, if all have room."""
        evaluator, ends = self.evaluator, point.x + probes
        if point.jacobian is not None or not np.array_equal(evaluator.clip(ends.copy()), ends):
            return
        rises = evaluator.many(ends)[0] - point.rows
        with suppress(np.linalg.LinAlgError):
            if np.isfinite(jacobian := np.linalg.solve(ends - point.x, rises).T).all():
                point.jacobian = jacobian
                evaluator.counts.njev += 1

    def over_integer_steps(self, point: Point) -> Matrix:
        """How much each constraint changes when an integer does by one."""
        evaluator, ends, integers = self.evaluator, point.x.copy(), self.evaluator.integers
        ends[integers] += np.where(ends[integers] < evaluator.upper[integers], 1, -1)
        constraints = list(range(1, len(evaluator.functions)))
        changes = change_along_axes(evaluator, point, ends, constraints).T
        return np.where(np.isfinite(changes), np.abs(changes), 0.0)

    def _difference(self, point: Point) -> Matrix:
        """It turns back at a bound or a value that is not finite."""
        x, steps = point.x, self.steps(point.x)
        ahead, behind = self.evaluator.clip(x + steps), self.evaluator.clip(x - steps)
        if self.evaluator.is_bounded and (cramped := ahead - x < 0.5 * (x - behind)).any():
            ahead, behind = np.where(cramped, behind, ahead), np.where(cramped, ahead, behind)
        rise, ahead = self._rises(point, ahead)
        if not self.central:
            behind = np.where(ahead == x, behind, x)
        if (behind != x).any():
            back, behind = self._rises(point, behind)
            rise -= back
        return rise.T / (ahead - behind)

    def _rises(self, point: Point, ends: Vector) -> tuple[Matrix, Vector]:
        """Row i is the change when variable i is ends[i]. An end that fails goes back to x."""
        rises = change_along_axes(self.evaluator, point, ends, self.missing)
        if math.isfinite(rises.sum()):
            return rises, ends
        failed = ~np.isfinite(rises).all(axis=1)
        rises[failed] = 0.0
        return rises, np.where(failed, point.x, ends)


def change_along_axes(
    evaluator: Evaluator, point: Point, ends: Vector, wanted: list[int]
) -> Matrix:
    """Row i is the change of the `wanted` functions' values when variable i is ends[i].

    Unless the objective is wanted, it is not called, and nothing is charged.
    """
    x, changes = point.x, np.zeros((point.x.size, point.rows.size))
    moved, batch = (ends != x).nonzero()[0], max(_BATCH_ENTRIES // x.size, 1)
    for first in range(0, moved.size, batch):
        axes: Indices = moved[first : first + batch]
        points = np.repeat(x[None], axes.size, axis=0)
        points[np.arange(axes.size), axes] = ends[axes]
        if 0 in wanted:
            changes[axes] = evaluator.many(points)[0] - point.rows
        for k in [] if 0 in wanted else wanted:
            function, rows = evaluator.functions[k], evaluator.slices[k]
            values = [evaluator.as_user(function.evaluate, y) for y in evaluator.with_fixed(points)]
            changes[axes, rows] = np.reshape(values, (axes.size, -1)) - point.rows[rows]
    return changes
