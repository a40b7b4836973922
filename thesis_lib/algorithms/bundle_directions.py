"""The direction-finding problems of section 1.2.2. Each is the dual (1.33) with some weight μ."""

import math
from typing import NamedTuple

import numpy as np

from thesis_lib._core.arrays import Vector
from thesis_lib._jit.compiler import compilable, inlined
from thesis_lib._numerics.vectors import copy_vector, distance
from thesis_lib.algorithms.cuts import Cuts, compute_linearization_error
from thesis_lib.algorithms.hull import (
    Hull,
    add_vector,
    clear_hull,
    get_offsets,
    get_weights,
    solve_hull,
)


class Model(NamedTuple):
    """The cuts of a bundle method, and the parameters that modify them."""

    variant: int  # a value of `bundle.Variant`
    cuts: Cuts
    hull: Hull
    ignores_errors: bool  # treat the linearization errors as zero, as in (1.20)
    kappa: float  # a value below 1 tilts the cuts, as in (1.34)
    gamma: float  # a value above 0 gives distant cuts a locality measure, for nonconvex functions
    box_radius: float  # half-width of a box constraint on d, or infinity


@inlined
def compute_effective_cut(model: Model, j: int, x: Vector, fx: float) -> tuple[Vector, float]:
    """Return the slope of cut j and its error at x, as modified by the model's parameters."""
    cuts = model.cuts
    signed_error = compute_linearization_error(cuts, j, x, fx)
    slope = cuts.slopes[j]
    error = abs(signed_error)  # f may be nonconvex
    if model.kappa < 1:
        linear_change = fx - cuts.values[j] - signed_error
        theta = min(1 - model.kappa, 0.5)  # Lemma 1.2.1
        if linear_change < 0:  # keep at least the fraction kappa of the error
            theta = min(theta, (1 - model.kappa) * error / -linear_change)
        slope = (1 - theta) * slope
        error += theta * linear_change
    if model.gamma > 0:
        error = max(error, model.gamma * distance(x, cuts.points[j]) ** 2)
    if model.ignores_errors:
        error = 0.0
    return slope, error


@compilable
def compute_proximal_direction(
    model: Model, x: Vector, fx: float, mu: float
) -> tuple[float, float]:
    """Solve (1.33), and return |Σ λⱼ ξⱼ| and Σ λⱼ αⱼ.

    The direction is then d = -get_shortest_vector(model.hull) / μ.
    """
    cuts = model.cuts
    hull = model.hull
    clear_hull(hull)
    for j in range(cuts.size[0]):
        slope, error = compute_effective_cut(model, j, x, fx)
        add_vector(hull, slope, mu * error, 1.0, cuts.weights[j])
    if model.box_radius < math.inf:
        for i in range(x.size):
            for sign in (-1.0, 1.0):
                normal = np.zeros(x.size)
                normal[i] = sign
                add_vector(hull, normal, mu * model.box_radius, 0.0, 0.0)
    length = solve_hull(hull)
    aggregate_error = 0.0
    for j in range(hull.size):
        aggregate_error += get_weights(hull)[j] * get_offsets(hull)[j] / mu
    copy_vector(cuts.weights[: cuts.size[0]], get_weights(hull))
    return length, aggregate_error


@compilable
def compute_limited_direction(
    model: Model, x: Vector, fx: float, mu: float, mu_high: float, max_step: float, max_error: float
) -> tuple[float, float, float]:
    """Solve (1.31) with |d| ≤ `max_step`, or (1.28) with Σ λⱼ αⱼ ≤ `max_error`.

    Each is (1.33) with the smallest μ that satisfies its constraint (Remark 1.2.1). The bisection
    starts at `mu`, and `mu_high` must satisfy the constraint. Return |Σ λⱼ ξⱼ|, Σ λⱼ αⱼ and μ.
    """
    mu_low = 1e-11 * mu_high
    mu = min(max(mu, mu_low), mu_high)
    while True:
        length, error = compute_proximal_direction(model, x, fx, mu)
        constraint_ratio = max(length / mu / max_step, error / max_error)
        if 0.9 <= constraint_ratio <= 1 or mu == mu_high:
            return length, error, mu
        if constraint_ratio > 1:
            mu_low = mu
        else:
            mu_high = mu
        mu = math.sqrt(mu_low) * math.sqrt(mu_high) if mu_high > 1.1 * mu_low else mu_high
