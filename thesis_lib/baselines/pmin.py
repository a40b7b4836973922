"""PMIN, a baseline of chapter 2: a reconstruction of Lukšan's recursive quadratic programming.

Each step minimizes the largest linearized piece plus a quadratic term. That term's matrix starts as
the identity, and approximates the Hessian of the Lagrangian by damped BFGS updates. Its inverse is
stored as TᵀT, so that in the coordinates of T the step is the nearest point of a hull.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._core.options import Method, Positive
from thesis_lib._evaluation.derivatives import count_pieces, linearize_pieces
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import add_scaled, dot, norm
from thesis_lib.algorithms.hull import (
    Hull,
    add_vector,
    clear_hull,
    create_hull,
    get_shortest_vector,
    get_weights,
    solve_hull,
)

_ARMIJO_FRACTION = 1e-4  # required fraction of the predicted decrease
_MAX_STEP_LENGTH = 1000.0  # the first step is a gradient, which can be 1e80 far from a minimum
_MIN_CURVATURE_RATIO = 0.2  # Powell's damping: fraction of the old curvature that an update keeps


class Settings(NamedTuple):
    """Options of PMIN."""

    epsilon: Positive = 1e-10  # tolerance on the predicted decrease, relative to 1 + |f|


def _create_workspace(f: Objective, _settings: Settings) -> Hull:
    """Return a hull with capacity for a vertex per piece and a ray per bound."""
    return create_hull(count_pieces(f.state) + 2 * f.lower.size, f.lower.size)


@compilable
def _multiply_matrix_vector(matrix: Matrix, v: Vector) -> Vector:
    """Return matrix @ v, summed in a fixed order."""
    return np.array([dot(row, v) for row in matrix])


@compilable
def _add_weighted_rows(initial: Vector, weights: Vector, matrix: Matrix) -> Vector:
    """Return initial + weights @ matrix, summed in a fixed order."""
    total = initial.copy()
    for j in range(len(matrix)):
        add_scaled(total, weights[j], matrix[j])
    return total


@compilable
def _compute_direction(
    f: Objective, x: Vector, fx: float, values: Vector, gradients: Matrix, T: Matrix, hull: Hull
) -> tuple[Vector, float]:
    """Solve the quadratic program. Return d, where the step is -d, and the predicted decrease."""
    clear_hull(hull)
    transformed_gradients = [_multiply_matrix_vector(T, gradient) for gradient in gradients]
    for j in range(values.size):
        add_vector(hull, transformed_gradients[j], fx - values[j], 1.0, get_weights(hull)[j])
    has_ray = np.zeros(2 * x.size)
    solved_size = 0
    while solved_size < hull.size:  # add a ray for each bound that the step violates, and repeat
        solved_size = hull.size
        solve_hull(hull)
        d = _add_weighted_rows(np.zeros(x.size), get_shortest_vector(hull), T)
        for i in range(x.size):
            if x[i] - d[i] < f.lower[i]:
                bound_index = 2 * i + 1
                sign = -1.0
                slack = x[i] - f.lower[i]
            elif x[i] - d[i] > f.upper[i]:
                bound_index = 2 * i
                sign = 1.0
                slack = f.upper[i] - x[i]
            else:
                continue
            if not has_ray[bound_index]:
                add_vector(hull, sign * T[:, i], slack, 0.0, 0.0)
                has_ray[bound_index] = 1.0
    f_predicted = -math.inf
    for j in range(values.size):
        piece_decrease = dot(transformed_gradients[j], get_shortest_vector(hull))
        f_predicted = max(f_predicted, values[j] - piece_decrease)
    return d, fx - f_predicted


@compilable
def _search_line(
    f: Objective, x: Vector, fx: float, d: Vector, decrease: float, min_fraction: float
) -> tuple[float, Vector, float]:
    """Backtrack along -d until the Armijo condition holds, and return t, x - td and its value.

    Return t = 0 if t falls to `min_fraction` of its initial value first.
    """
    initial_t = min(1.0, _MAX_STEP_LENGTH / norm(d))
    t = initial_t
    while True:
        y = f.clip(x - t * d)
        fy = f.value(y)
        if fy < fx - _ARMIJO_FRACTION * t * decrease:
            return t, y, fy
        if t <= min_fraction * initial_t or f.stopped:
            return 0.0, x, fx
        t *= max(0.1, min(0.5, 0.5 * t * decrease / (fy - fx + t * decrease)))


@compilable
def _update_metric(T: Matrix, step: Vector, gradient_change: Vector) -> None:
    """Apply a damped BFGS update to T in place. Both vectors are in the coordinates of T."""
    old_curvature = dot(step, step)
    curvature = dot(step, gradient_change)
    if not (0 < old_curvature < math.inf and norm(gradient_change) < math.inf):
        return
    theta = 1.0
    if curvature < old_curvature:
        theta = min(1.0, (1 - _MIN_CURVATURE_RATIO) * old_curvature / (old_curvature - curvature))
    curvature = theta * curvature + (1 - theta) * old_curvature
    mean_curvature = math.sqrt(old_curvature) * math.sqrt(curvature)
    x_step = _add_weighted_rows(np.zeros(step.size), step, T)
    for i in range(step.size):
        damped_change = theta * gradient_change[i] + (1 - theta) * step[i]
        add_scaled(T[i], step[i] / mean_curvature - damped_change / curvature, x_step)


@compilable
def pmin(f: Objective, x: Vector, settings: Settings, hull: Hull, rng: Generator) -> bool:
    """Run PMIN from x, and return whether its stopping test was met."""
    fx = f.value(x)
    if fx == math.inf:
        return False
    T = np.eye(x.size)
    is_identity = True
    values, gradients, is_finite = linearize_pieces(f.state)
    while is_finite and not f.stopped:
        d, decrease = _compute_direction(f, x, fx, values, gradients, T, hull)
        if decrease <= settings.epsilon * abs(fx) + settings.epsilon:
            return True
        t, x, fx = _search_line(f, x, fx, d, decrease, 1e-9 if is_identity else 1e-3)
        if t == 0:
            if is_identity:
                return False
            T = np.eye(x.size)  # damped updates can degrade the metric, so reset it
            is_identity = True
            continue
        # The change in the gradient of the Lagrangian, with the multipliers fixed.
        gradient_change = _add_weighted_rows(np.zeros(x.size), -get_weights(hull), gradients)
        values, gradients, is_finite = linearize_pieces(f.state)
        if is_finite:
            gradient_change = _add_weighted_rows(gradient_change, get_weights(hull), gradients)
            step = -t * get_shortest_vector(hull)
            _update_metric(T, step, _multiply_matrix_vector(T, gradient_change))
            is_identity = False
            f.end_iteration()
    return False


PMIN = Method(pmin, Settings, "epsilon", budget=10_000, create_workspace=_create_workspace)
