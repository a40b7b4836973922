"""The merit function: the scalar that a method minimizes, from the rows of the user's functions."""

import math

from thesis_lib._core.arrays import Indices, Vector
from thesis_lib._core.task import HALF_SQUARED_NORM, MAX_ABS, NORM, SCALAR
from thesis_lib._evaluation.state import LastEvaluation, MeritDefinition
from thesis_lib._jit.compiler import compilable, inlined
from thesis_lib._jit.structs import view


@inlined
def compute_merit(constraints: MeritDefinition, last: LastEvaluation) -> float:
    """Return f + mu * penalty, (4.5) or (4.6), or infinity if a row is not finite.

    It also sets `last.f`, `last.penalty` and `last.violation`.
    """
    values = view(last.values)
    lower = view(constraints.lower)
    upper = view(constraints.upper)
    f = values[0] if constraints.reduction == SCALAR else _reduce_pieces(constraints, last)
    penalty = 0.0
    max_violation = 0.0
    for row in range(constraints.pieces, values.size):
        violation = abs(_compute_signed_violation(values[row], lower[row], upper[row]))
        penalty += violation * violation if constraints.squared else violation  # (4.3)
        max_violation = max(max_violation, violation)
    last.f = f
    last.penalty = penalty
    last.violation = max_violation
    merit = 0.5 * f * f if constraints.reduction == HALF_SQUARED_NORM else f
    merit += constraints.mu * penalty
    return merit if math.isfinite(merit) else math.inf


@compilable
def compute_merit_subgradient(
    constraints: MeritDefinition, last: LastEvaluation, free: Indices, out: Vector
) -> None:
    """Set `out` to a subgradient of the merit function, by the chain rule from `last.jacobian`."""
    values = view(last.values)
    lower = view(constraints.lower)
    upper = view(constraints.upper)
    jacobian = view(last.jacobian)
    out.fill(0.0)
    if constraints.reduction < NORM:
        # Section 2.5: the gradient of an active piece.
        row, sign = _find_active_piece(constraints, values)
        _add_scaled_gradient(out, sign, jacobian[row], free)
    elif last.f > 0:
        divisor = last.f if constraints.reduction == NORM else 1.0
        for row in range(constraints.pieces):
            if _compute_residual(constraints, last, row) == values[row]:
                _add_scaled_gradient(out, values[row] / divisor, jacobian[row], free)
        if constraints.complementary:
            for i in range(out.size):
                residual = _compute_residual(constraints, last, free[i])
                if residual != values[free[i]]:
                    out[i] += residual / divisor
    for row in range(constraints.pieces, values.size):
        violation = _compute_signed_violation(values[row], lower[row], upper[row])
        if violation != 0:
            slope = 2 * violation if constraints.squared else math.copysign(1.0, violation)
            _add_scaled_gradient(out, constraints.mu * slope, jacobian[row], free)


@compilable
def _compute_signed_violation(value: float, lower: float, upper: float) -> float:
    """Return the signed distance of `value` from [lower, upper]. NaN propagates."""
    return value - min(max(value, lower), upper)


@compilable
def _compute_residual(constraints: MeritDefinition, last: LastEvaluation, row: int) -> float:
    """Return the value of `row`; for a complementarity problem, (5.13) with two-sided bounds."""
    value = view(last.values)[row]
    if not constraints.complementary:
        return value
    x = view(last.point)[row]
    return min(max(value, x - view(constraints.upper)[row]), x - view(constraints.lower)[row])


@compilable
def _reduce_pieces(constraints: MeritDefinition, last: LastEvaluation) -> float:
    """Return the norm of the residuals or the largest piece; infinity if a piece is not finite."""
    values = view(last.values)
    sum_of_squares = 0.0
    for row in range(constraints.pieces):
        if not math.isfinite(values[row]):
            return math.inf
        sum_of_squares += _compute_residual(constraints, last, row) ** 2
    if constraints.reduction >= NORM:
        return math.sqrt(sum_of_squares)
    row, sign = _find_active_piece(constraints, values)
    return sign * values[row]


@compilable
def _find_active_piece(constraints: MeritDefinition, values: Vector) -> tuple[int, float]:
    """Return the row of the largest piece, and the sign with which that row enters the maximum."""
    active_row = 0
    active_sign = 1.0
    for row in range(constraints.pieces):
        sign = -1.0 if constraints.reduction == MAX_ABS and values[row] < 0 else 1.0
        if row == 0 or sign * values[row] > active_sign * values[active_row]:
            active_row = row
            active_sign = sign
    return active_row, active_sign


@inlined
def _add_scaled_gradient(out: Vector, factor: float, gradient: Vector, free: Indices) -> None:
    """Add `factor * gradient[free]` to `out`."""
    for i in range(out.size):
        out[i] += factor * gradient[free[i]]
