"""The hybrid quasisecant method, HQSM: Algorithms 3.2.1 to 3.2.3."""

import math

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._core.options import AUTO, Count, Flag, Fraction, Method, NonNegative, Positive
from thesis_lib._core.trace import Phase
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import copy_vector, norm
from thesis_lib.algorithms.quasisecant import (
    PREVIOUS,
    Bundle,
    FirstDirection,
    InnerLoopOptions,
    compute_quasisecant,
    create_bundle,
    evaluate_first_probe,
    has_capacity,
    run_inner_loop,
    store_direction,
    update_shortest_vector,
)
from thesis_lib.algorithms.settings import as_named_tuple


@as_named_tuple
class Settings(InnerLoopOptions):
    """Options of HQSM."""

    epsilon: Positive = 1e-7
    alpha: Fraction = 0.1
    lambda_min: Positive = 1e-8  # minimum radius of the local search
    smallest_sphere: Fraction = 1e-4  # lambda_min / lambda_max of the global search
    # The thesis does not specify the following options.
    M: Count = 100
    first_direction: FirstDirection = PREVIOUS
    ftol: NonNegative = 1e-8  # minimum improvement in Steps 3 and 5, relative to 1 + |f|
    # The following options depart from Step 5, to measure what its evaluations are spent on.
    starts: Count = AUTO  # start from this many of the lowest candidates; all by default
    dips: Flag = False  # start only from candidates that are lower than both their neighbors


@compilable
def _compute_max_radius(f: Objective, x: Vector) -> float:
    """Return the distance from x to the farthest face of the box."""
    return np.maximum(x - f.lower, f.upper - x).max()


@compilable
def local_search(
    f: Objective, x: Vector, fx: float, settings: Settings, bundle: Bundle, rng: Generator
) -> tuple[Vector, float]:
    """Run Algorithm 3.2.1, and return a local minimizer and its value."""
    radius = _compute_max_radius(f, x)  # Step 0
    while radius >= settings.lambda_min and not f.stopped:  # Step 1
        # Steps 2-7
        x, fx, _ = run_inner_loop(f, x, fx, radius, settings.epsilon, settings, bundle, rng)
        radius *= settings.alpha  # Step 8
    return x, fx


@compilable
def sphere_search(
    f: Objective, x: Vector, fx: float, settings: Settings, bundle: Bundle, rng: Generator
) -> tuple[Matrix, Vector]:
    """Run Algorithm 3.2.2, and return a candidate on each of M + 1 spheres, and their values."""
    f.set_trace_phase(Phase.SPHERE_SEARCH)
    M = settings.M  # Step 0
    max_radius = _compute_max_radius(f, x)
    min_radius = settings.smallest_sphere * max_radius
    beta = (max_radius - min_radius) / M
    points = np.empty((M + 1, x.size))
    values = np.full(M + 1, math.inf)
    for k in range(M + 1):
        radius = min_radius + k * beta  # Step 1
        # Steps 2 and 3
        g, f_probe = evaluate_first_probe(f, x, radius, settings, bundle, rng)
        while has_capacity(bundle):
            slope = (f_probe - fx) / radius
            v = compute_quasisecant(f, g, slope, settings.corrected)  # Step 4
            v = update_shortest_vector(f, bundle, v)  # Step 5, (3.8)
            if not norm(v) > settings.epsilon:  # Step 6
                break
            g = -1 / norm(v) * v
            f_probe = f.value(x + radius * g)  # Step 3
        store_direction(bundle, g)
        if f.stopped:
            break
        copy_vector(points[k], f.clip(x + radius * g))
        values[k] = f_probe - f.last.distance_to_box if f_probe < math.inf else f_probe
    return points, values


@compilable
def _exclude_current_basin(values: Vector, fx: float) -> Vector:
    """Return `values` with infinity for the inner candidates, before f first falls (Step 4)."""
    filtered_values = values.copy()
    f_inner = fx
    for k in range(values.size):
        if values[k] < f_inner:
            break
        f_inner = values[k]
        filtered_values[k] = math.inf
    return filtered_values


@compilable
def _select_local_minima(values: Vector, fx: float) -> Vector:
    """Return `values` with infinity for all but the local minima of the sequence fx, *values."""
    filtered_values = values.copy()
    for k in range(values.size):
        f_inner = values[k - 1] if k > 0 else fx
        f_outer = values[min(k + 1, values.size - 1)]
        if not f_inner > values[k] <= f_outer:
            filtered_values[k] = math.inf
    return filtered_values


@compilable
def hqsm(f: Objective, x: Vector, settings: Settings, bundle: Bundle, rng: Generator) -> bool:
    """Run Algorithm 3.2.3. An iteration is one sphere search and the local searches after it."""
    f.set_trace_phase(Phase.LOCAL_SEARCH)
    x, fx = f.find_finite_start(x, rng)  # Step 0
    x, fx = local_search(f, x, fx, settings, bundle, rng)  # Step 1
    while not f.stopped:
        threshold = fx - settings.ftol * (1 + abs(fx))
        points, values = sphere_search(f, x, fx, settings, bundle, rng)  # Step 2
        if values.min() < threshold:  # Step 3
            f.set_trace_phase(Phase.LOCAL_SEARCH)
            start_count = 1  # the loop below then performs Step 1
        else:
            f.set_trace_phase(Phase.SEARCH_FROM_A_CANDIDATE)
            if settings.dips:
                values = _select_local_minima(values, fx)
            else:
                values = _exclude_current_basin(values, fx)  # Step 4
            start_count = settings.starts or values.size
        for _ in range(start_count):  # Step 5, in ascending order of value
            k = values.argmin()
            if values[k] == math.inf:
                break
            y, fy = local_search(f, points[k], values[k], settings, bundle, rng)
            values[k] = math.inf
            if fy < fx:
                x = y
                fx = fy
        f.end_iteration()
        if not fx < threshold:
            return True
    return False


HQSM = Method(hqsm, Settings, "lambda_min", create_workspace=create_bundle)
