"""When a point counts as a root, whatever the units of the unknowns and of the equations."""

import copy
import math
from typing import Any

import numpy as np

from thesis_extras.evaluation.evaluator import Point
from thesis_extras.solvers.linear_steps import least_squares, plus_diagonal
from thesis_extras.solvers.measuring import measure_noise
from thesis_extras.solvers.newton_systems import Equations
from thesis_lib._core.arrays import EPS, Vector
from thesis_lib._core.result import compute_residuals

# Shares of the unknowns' sizes: a change of the unknowns this small could explain each residual.
_EXACT, _ROUNDING, _NEAR = 2 * EPS, 1e-13, 1e-10
_SINGULAR = 1e-12  # in place of `_ROUNDING`, once the steps have failed to do better
_SHORT_STEP = 1e-7  # of each unknown's size: the most that a near root's Newton step may be
_NUDGE = 1e-5  # of the sizes: far above `_NEAR`, and short enough for all to stay linear
_ZERO = 1e-5  # of an unknown's width: the size of one that is, or tends to, zero
_NOISES = 5.0  # deviations of a residual's noise within which it is zero
UNDERFLOW, _BISECTIONS = 1e-140, 20  # a residual this small that is no root lies on an asymptote
_EDGES = 3  # the most plateaus that are examined
FAR, _RESOLVED = 1e4, 1e-3  # widths, beyond which `_NEAR` must be under that share of a row's size
_ISOLATED = 1e6  # the largest condition number at which the equations hold the unknowns
_LOST = "The search also ran off to where the residual is lost in rounding or underflow."
_POLISHED = 1e-5  # of a given tolerance: a residual not worth another step


class RootTest:
    """With the user's `tol` it tests the norm of the residual, and nothing else."""

    def __init__(self, system: Equations) -> None:
        self.system, self.evaluator = system, system.evaluator
        self.tolerance = self.evaluator.task.residual_tolerance
        self.root: Point | None = None
        self.error = math.inf  # of `root`
        self.has_refused = False  # a point far off that only looked like a root

    @property
    def is_met(self) -> bool:
        return self.root is not None or self.evaluator.best.f <= self.tolerance

    @property
    def is_polished(self) -> bool:
        return self.error <= _EXACT or self.evaluator.best.f <= _POLISHED * self.tolerance

    def judge(self, z: Vector, residual: Vector, matrix: Any, step: Vector | None) -> None:
        """At the system's last point, with its Jacobian and its Newton step."""
        if self.tolerance >= 0:
            return
        sizes = np.maximum(np.abs(z), _ZERO * self.system.widths)
        errors = np.abs(residual) / (abs(matrix) @ sizes) / self.evaluator.task.objective.roundoff
        error = errors.max(initial=0.0, where=residual != 0)
        is_near = (
            error <= _NEAR and step is not None and np.all(np.abs(step) <= _SHORT_STEP * sizes)
        )
        is_better = (is_near or error <= _ROUNDING) and error < self.error
        if is_better and (self.root is not None or self._is_borne_out(z, residual, sizes)):
            self._accept(self.system.last, error)

    def _is_borne_out(self, z: Vector, residual: Vector, sizes: Vector) -> bool:
        """A Jacobian may be wrong, so see that a nudge makes each residual far larger."""
        if not residual.any():
            return True
        nudge = _NUDGE * sizes * np.random.default_rng(0).uniform(-1, 1, z.size)
        nudge = np.where(self.evaluator.clip(z + nudge) == z, -nudge, nudge)
        nudged = copy.copy(self.system).move(z + nudge)[1]
        return nudged is not None and bool(np.all(np.abs(residual) <= 1e-2 * np.abs(nudged)))

    def judge_by_noise(self, point: Point) -> None:
        """A residual that cancels large terms, or comes from a simulation, cannot fall far."""
        evaluator, widths = self.evaluator, self.system.widths
        if self.tolerance >= 0 or point.f == math.inf:
            return
        noise = measure_noise(evaluator, point, np.maximum(np.abs(point.x), widths))
        rows = compute_residuals(evaluator.task, evaluator.with_fixed(point.x), point.rows)
        # Singular equations spread the rounding of the largest unknown over all of them.
        sizes = np.maximum(np.abs(point.x), widths * min(np.abs(point.x / widths).max(), FAR))
        terms = abs(self.system.user_jacobian(point)) @ sizes
        if evaluator.task.complementary:  # where the residual is the distance to a bound
            terms = np.where(rows == point.rows, terms, evaluator.with_fixed(sizes))
        if np.all(np.abs(rows) <= _NOISES * noise + _SINGULAR * terms):
            self._accept(point, 0.0)
            if self.root is not None and (noise > _ROUNDING * terms).any():
                evaluator.run.run_state.message_suffix = (
                    f"The noise in fun is about {noise.max():.0e}."
                )

    def _is_underflow(self, point: Point) -> bool:
        """Whether an equation is zero on a plateau, at whose edge it fades into underflow."""
        slopes = abs(self.system.user_jacobian(point)) @ np.ones(point.x.size)
        start = self.evaluator.start
        is_flat = (slopes + np.abs(point.rows) < UNDERFLOW) & (start.rows != 0)
        if (point.rows[is_flat] != 0).any():
            return True
        for _ in range(_EDGES):
            outer, inner = start, point
            for _ in range(_BISECTIONS if is_flat.any() else 0):
                middle = self.evaluator.at((outer.x + inner.x) / 2)
                rows = np.abs(middle.rows[is_flat])
                if ((rows > 0) & (rows < UNDERFLOW)).any():
                    return True
                outer, inner = (middle, inner) if rows.any() else (outer, middle)
            is_flat &= outer.rows == 0
        return False

    def _has_run_off(self, point: Point) -> bool:
        """Whether only the unknowns' size excuses the residual, and nothing holds them there."""
        system, start = self.system, self.evaluator.start
        if start.f == math.inf or not (np.abs(point.x) > FAR * system.widths).any():
            return False
        matrix, sizes = system.user_jacobian(point), np.maximum(np.abs(point.x), system.widths)
        terms, usual = abs(matrix) @ sizes, np.abs(start.rows) + abs(matrix) @ system.widths
        if (_NEAR * terms <= _RESOLVED * usual).all():
            return False
        # An isolated root moves little if its equations are disturbed.
        if self.evaluator.task.complementary:
            free = self.evaluator.run.free_indices
            is_inside = (point.x > self.evaluator.lower) & (point.x < self.evaluator.upper)
            matrix, terms = matrix[free] * is_inside[:, None], terms[free] * is_inside
            matrix = plus_diagonal(matrix, 1.0 * ~is_inside)
        shift = least_squares(matrix, terms * np.random.default_rng(0).normal(size=terms.size), 0.0)
        return shift is None or not (np.abs(shift) <= _ISOLATED * sizes).all()

    def _accept(self, point: Point, error: float) -> None:
        """It is the result even if another point has a smaller norm in the user's units."""
        is_lost = self._is_underflow(point) or self._has_run_off(point)
        self.has_refused |= is_lost
        self.evaluator.run.run_state.message_suffix = _LOST if is_lost and self.root is None else ""
        if not is_lost:
            self.root, self.error = point, error
            self.evaluator.settle_on(point)
