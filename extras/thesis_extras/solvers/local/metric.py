"""A quasi-Newton metric kept as a factor: the inverse Hessian is TᵀT.

In the coordinates that T defines the Hessian is the identity, so a direction-finding problem
with a metric is again the nearest point of a hull. An update multiplies T by I + u sᵀ.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import dger

from thesis_lib._core.arrays import Vector

_UPDATES = 50  # that a limited metric holds
# Entries that OpenBLAS updates on one thread. NumPy and SciPy each bring their own copy of it, and
# waking the two sets of threads in turn makes a step many times slower.
_UNTHREADED = 8192
CLOSELY, ROUGHLY = 0.01, 0.1  # how nearly a parabola, where a kink scores up to 0.5


def is_parabolic(rise: Any, first: Any, last: Any, share: float) -> Any:
    """Whether the trapezoid rule gives a step's rise from the slopes at its ends."""
    return abs(rise - (first + last) / 2) < share * abs(last - first)


class Metric:
    """T is `size` times a full matrix, which begins as the diagonal of the variables' widths."""

    is_full = False  # of updates
    has_bounds = True  # whether bounds can join the subproblem

    def __init__(self, widths: Vector, size: float) -> None:
        self.size, self.matrix = size, np.diag(widths)

    def transform(self, gradients: Any) -> Any:
        """T g, for one gradient or for each row."""
        return self.size * gradients.dot(self.matrix.T)

    def untransform(self, step: Vector) -> Vector:
        """Tᵀ s, which takes a step from T's coordinates to the problem's."""
        return self.size * step.dot(self.matrix)

    def update(self, step: Vector, change: Vector, least: float, most: float) -> Vector | None:
        """Learn by BFGS that the gradient moved by `change` over `step`, both in T's coordinates.

        The change is blended with the one expected (Powell's damping) until the new curvature
        along the step is between `least` and about `most` times the old. Returns u, if any.
        """
        old, curvature, length = float(step.dot(step)), step.dot(change), change.dot(change)
        if not (0 < old < math.inf and length < math.inf):
            return None
        share = min(1.0, most * math.sqrt(old / length))
        if curvature < old:
            share = min(share, (1 - least) * old / (old - curvature))
        curvature = share * curvature + (1 - share) * old
        along = 1 / (math.sqrt(old) * math.sqrt(curvature)) - (1 - share) / curvature
        u = along * step - share / curvature * change
        self._multiply(u, step)
        return u

    def _multiply(self, u: Vector, s: Vector) -> None:
        # In place: with a thousand variables, a new matrix would cost more than the rest of a step.
        v, rows = s.dot(self.matrix), max(_UNTHREADED // u.size, 1)
        for i in range(0, u.size, rows):
            dger(1.0, v, u[i : i + rows], a=self.matrix[i : i + rows].T, overwrite_a=True)


class LimitedMetric(Metric):
    """For many variables: T and its inverse are each a diagonal plus a few outer products."""

    has_bounds = False

    def __init__(self, widths: Vector, size: float) -> None:
        self.size, self.widths, self.count = size, widths, 0
        self.u, self.v, self.s, self.w = np.empty((4, _UPDATES, widths.size))

    def transform(self, gradients: Any) -> Any:
        u, v = self.u[: self.count], self.v[: self.count]
        return self.size * (self.widths * gradients + gradients.dot(v.T).dot(u))

    def untransform(self, step: Vector) -> Vector:
        u, v = self.u[: self.count], self.v[: self.count]
        return self.size * (self.widths * step + u.dot(step).dot(v))

    def transform_step(self, step: Vector) -> Vector:
        """The inverse of `untransform`."""
        s, w = self.s[: self.count], self.w[: self.count]
        return (step / self.widths + w.dot(step).dot(s)) / self.size

    def _multiply(self, u: Vector, s: Vector) -> None:
        k = self.count
        self.v[k] = self.untransform(s) / self.size
        self.w[k] = -(u / self.widths + self.s[:k].dot(u).dot(self.w[:k])) / (1 + u.dot(s))
        self.u[k], self.s[k], self.count = u, s, k + 1
        self.is_full = self.count == _UPDATES
