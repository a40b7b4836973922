"""The bundle methods of section 1.2.2, and PBUN, on one driver: Algorithm 1.2.2.

The thesis specifies only each method's direction. The tests for serious and null steps and the
update of μ follow Kiwiel's proximity control. PBUN is a reconstruction of Lukšan and Vlček's code:
the proximal method with locality measures for nonconvex functions.
"""

import math
from enum import IntEnum
from functools import partial
from typing import NamedTuple

from numpy.random import Generator

from thesis_lib._core.arrays import EPS, Vector
from thesis_lib._core.options import AUTO, Fraction, Method, PopulationSize, Positive
from thesis_lib._core.trace import Step
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import distance, dot, norm
from thesis_lib.algorithms.bundle_directions import (
    Model,
    compute_effective_cut,
    compute_limited_direction,
    compute_proximal_direction,
)
from thesis_lib.algorithms.cuts import Cuts, add_cut, create_cuts, remove_cut
from thesis_lib.algorithms.hull import create_hull, get_shortest_vector
from thesis_lib.algorithms.line_search import double_step


class Variant(IntEnum):
    """The bundle method that the driver runs."""

    CUTTING_PLANE = 0
    GENERALIZED = 1
    CONJUGATE = 2
    EPSILON = 3
    PROXIMAL = 4
    TRUST_REGION = 5
    TILTED = 6
    PBUN = 7


_VARIANTS_BY_NAME = {
    "cutting-plane": Variant.CUTTING_PLANE,
    "generalized-cutting-plane": Variant.GENERALIZED,
    "conjugate-subgradient": Variant.CONJUGATE,
    "epsilon-subgradient": Variant.EPSILON,
    "proximal-bundle": Variant.PROXIMAL,
    "bundle-trust-region": Variant.TRUST_REGION,
    "tilted-bundle": Variant.TILTED,
    "pbun": Variant.PBUN,
}
_LINE_SEARCH_VARIANTS = (Variant.GENERALIZED, Variant.CONJUGATE, Variant.EPSILON)

# Fractions of the predicted decrease.
_SERIOUS_STEP_RATIO = 0.1
_MODEL_AGREEMENT_RATIO = 0.5


class Settings(NamedTuple):
    """Options of the bundle methods."""

    epsilon: Positive = 1e-9  # tolerance on the predicted decrease, relative to 1 + |f|
    n_b: PopulationSize = AUTO  # maximum number of cuts; 3n + 10 by default
    radius: Positive = 1.0  # length of the first step, and half-width of the box in (1.16)
    a: Fraction = 0.1  # shrinks ε in Algorithm 1.2.3, and the conjugate method's neighborhood
    kappa: Fraction = 0.8  # tilting parameter of the tilted method
    gamma: Positive = 0.01  # weight of the locality measure in PBUN


@compilable
def _try_add_cut(f: Objective, cuts: Cuts, y: Vector, fy: float) -> bool:
    """Add the cut at y, the last evaluated point. Return False if its subgradient is not finite."""
    g = f.subgradient()
    is_finite = norm(g) < math.inf
    if is_finite:
        add_cut(cuts, y, fy, g)
    return is_finite


@compilable
def _take_step(
    f: Objective, model: Model, x: Vector, fx: float, d: Vector, v: float, max_null_step: float
) -> tuple[float, Vector, float]:
    """Halve t until x + td is a serious step or gives a cut that excludes d, and add it (Step 4).

    A null step must be no longer than `max_null_step`. Return t (0 on failure), the next x, and
    f(x + td).
    """
    cuts = model.cuts
    t = 1.0
    while not f.stopped:
        y = x + t * d
        if not distance(x, y) > EPS * norm(x) or t < 1e-100:
            break
        f.set_trace_step(Step.TRIAL_POINT, t * norm(d))
        fy = f.value(y)
        is_serious = fy - fx < _SERIOUS_STEP_RATIO * t * v
        if is_serious and model.variant in _LINE_SEARCH_VARIANTS and t == 1:
            f.set_trace_step(Step.LINE_SEARCH, norm(d))
            y, _ = double_step(f, x, fx, d, t, fy, -_SERIOUS_STEP_RATIO * v)
            t = distance(x, y) / norm(d)
            fy = f.value(y)
        if (is_serious or t * norm(d) <= max_null_step) and _try_add_cut(f, cuts, y, fy):
            if is_serious:
                return t, y, fy
            slope, error = compute_effective_cut(model, cuts.size[0] - 1, x, fx)
            if dot(slope, d) - error >= _MODEL_AGREEMENT_RATIO * v:
                return t, x, fy
            remove_cut(cuts, cuts.size[0] - 1)
        t /= 2
    return 0.0, x, fx


@compilable
def _compute_next_weight(
    mu: float, t: float, ratio: float, error: float, v: float, streak: int
) -> float:
    """Return the next μ, by safeguarded quadratic interpolation.

    `ratio` is the actual decrease over the predicted one, and `error` belongs to the newest cut.
    `streak` counts consecutive serious steps if positive, and consecutive null steps if negative.
    """
    interpolated_mu = 2 * mu * (1 - ratio)
    if t < 1:
        return min(mu / t, 10 * mu)
    if streak > 1 and ratio >= _MODEL_AGREEMENT_RATIO:
        return max(interpolated_mu, mu / 10)
    if streak > 4:
        return mu / 2
    if streak < -4 and error > -10 * v:
        return min(interpolated_mu, 10 * mu)
    return mu


def _create_model(variant: Variant, f: Objective, settings: Settings) -> Model:
    n = f.lower.size
    capacity = settings.n_b or 3 * n + 10
    return Model(
        variant=variant.value,
        cuts=create_cuts(capacity, n),
        hull=create_hull(capacity + 2 * n, n),
        ignores_errors=variant == Variant.CONJUGATE,
        kappa=settings.kappa if variant == Variant.TILTED else 1.0,
        gamma=settings.gamma if variant == Variant.PBUN else 0.0,
        box_radius=settings.radius if variant == Variant.CUTTING_PLANE else math.inf,
    )


@compilable
def bundle(f: Objective, x: Vector, settings: Settings, model: Model, rng: Generator) -> bool:
    """Run Algorithm 1.2.2 from x, and return whether its stopping test was met."""
    variant = model.variant
    cuts = model.cuts
    fx = f.value(x)  # Step 0
    if not _try_add_cut(f, cuts, x, fx):
        return False
    g = cuts.slopes[0].copy()
    if norm(g) == 0:
        return True
    radius = settings.radius
    streak = 0
    mu = 1.0 if variant in (Variant.GENERALIZED, Variant.CONJUGATE) else norm(g) / radius
    max_error = norm(g) * radius  # ε of (1.28); for (1.16), the last predicted decrease
    while not f.stopped:
        tolerance = settings.epsilon * (1 + abs(fx))

        # Step 3: find the direction d and the predicted change v.
        if variant == Variant.CUTTING_PLANE:
            # A weight this small reduces (1.33) to the linear program (1.16).
            mu = max(1e-4 * max_error / radius**2, 1e-12 * norm(g) / radius)
        if variant == Variant.TRUST_REGION:
            length, error, mu = compute_limited_direction(
                model, x, fx, mu, norm(g) / radius, radius, math.inf
            )
        elif variant == Variant.EPSILON:
            length, error, mu = compute_limited_direction(
                model, x, fx, mu, dot(g, g) / max_error, math.inf, max_error
            )
        else:
            length, error = compute_proximal_direction(model, x, fx, mu)
        f.set_trace_bundle(length, cuts.size[0])
        d = -1 / mu * get_shortest_vector(model.hull)  # (1.13)
        v = -(length**2) / mu - error  # (1.14)

        # Step 1: test for convergence.
        if variant == Variant.EPSILON:
            # Algorithm 1.2.3, Step 2. Rounding errors rule out a tighter test of 0 ∈ G(ε).
            if length * settings.radius <= max(max_error, 1e-7 * (1 + abs(fx))):
                if max_error <= tolerance:
                    return True
                max_error *= settings.a
                continue
            if -v > 2 * max_error:  # (1.29); the first trial step predicts a decrease of 2ε
                d = 2 * max_error / -v * d
                v = -2 * max_error
        elif variant == Variant.CONJUGATE:
            if length <= radius / settings.radius:
                if radius * norm(g) <= tolerance:
                    return True
                radius *= settings.a
                cuts.size[0] = 0
                add_cut(cuts, x, fx, g)
                continue
        elif -v <= tolerance:
            return True

        # Step 4: take a serious step or a null step.
        max_null_step = radius if variant == Variant.CONJUGATE else math.inf
        t, x, fy = _take_step(f, model, x, fx, d, v, max_null_step)
        if t == 0:
            return False
        ratio = (fy - fx) / v
        is_serious = fy - fx < _SERIOUS_STEP_RATIO * t * v
        streak = max(streak + 1, 1) if is_serious else min(streak - 1, -1)
        _, new_error = compute_effective_cut(model, cuts.size[0] - 1, x, fx)
        if is_serious:
            fx = fy
            g = cuts.slopes[cuts.size[0] - 1].copy()

        # Step 2: update the model's parameters.
        if variant == Variant.CUTTING_PLANE:
            max_error = -v
        elif variant == Variant.CONJUGATE:
            for j in range(cuts.size[0] - 2, -1, -1):
                if distance(x, cuts.points[j]) > radius:
                    remove_cut(cuts, j)
        elif variant == Variant.TRUST_REGION:
            if ratio > _MODEL_AGREEMENT_RATIO:
                radius = max(radius, 2 * norm(d))
            elif t < 1 or (streak < -1 and new_error > -10 * v):
                radius = min(t, 0.5) * norm(d)
        elif variant in (Variant.PROXIMAL, Variant.TILTED, Variant.PBUN):
            previous_mu = mu
            mu = _compute_next_weight(mu, t, ratio, new_error, v, streak)
            mu = max(mu, 1e-12 * norm(g) / settings.radius)
            if mu != previous_mu:
                streak = 1 if is_serious else -1
        f.end_iteration()
    return False


BUNDLE_METHODS = {
    name: Method(
        bundle, Settings, "epsilon", budget=10_000, create_workspace=partial(_create_model, variant)
    )
    for name, variant in _VARIANTS_BY_NAME.items()
}
