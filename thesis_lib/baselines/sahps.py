"""SAHPS, a baseline of chapter 3: a reconstruction of Hedar and Fukushima's method (2004).

Simulated annealing switches to a pattern search when its trial points are rejected. That search
first tries an approximate descent direction, and then polls only the axes that are aligned with it.
The constants are this project's, not the paper's.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Vector
from thesis_lib._core.options import Fraction, Method, Positive
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import norm, sample_direction
from thesis_lib.algorithms.annealing import (
    apply_metropolis_test,
    estimate_initial_temperature,
    shift_point,
)
from thesis_lib.baselines.nelder_mead import nelder_mead

_SAMPLING_RADIUS = 1e-4  # in box widths


class Settings(NamedTuple):
    """Options of SAHPS."""

    cooling: Fraction = 0.9
    final_temperature: Fraction = 1e-3  # relative to the initial temperature
    epsilon: Positive = 1e-9  # tolerance of the final simplex search


@compilable
def approximate_descent_direction(
    f: Objective, x: Vector, fx: float, use_penalty: bool, sample_count: int, rng: Generator
) -> Vector:
    """Return a unit descent direction, estimated from `sample_count` random points near x.

    If `use_penalty` is true, the direction reduces the penalty, and `fx` is the penalty at x.
    """
    descent = np.zeros(x.size)
    for _ in range(sample_count):
        direction = sample_direction(rng, x.size)
        fy = f.value(shift_point(f, x, _SAMPLING_RADIUS, direction))
        if fy < math.inf:
            decrease = fx - (f.last.penalty if use_penalty else fy)
            descent = descent + decrease * direction
    length = norm(descent)
    return 1 / length * descent if 0 < length < math.inf else direction


@compilable
def _poll_directions(
    f: Objective, x: Vector, fx: float, mesh_size: float, d: Vector
) -> tuple[Vector, float]:
    """Poll d, then the axes aligned with it. Return the first lower point, or x, and its value."""
    for axis in range(-1, x.size):  # -1 denotes d itself
        if axis < 0:
            y = shift_point(f, x, mesh_size, d)
        elif abs(d[axis]) * math.sqrt(x.size) < 0.5:
            continue
        else:
            y = x.copy()
            y[axis] += math.copysign(mesh_size, d[axis]) * (f.upper[axis] - f.lower[axis])
            y = f.clip(y)
        fy = f.value(y)
        if fy < fx:
            return y, fy
    return x, fx


@compilable
def sahps(f: Objective, x: Vector, settings: Settings, rng: Generator) -> bool:
    """Run SAHPS from x. An iteration is one temperature level."""
    x, fx = f.find_finite_start(x, rng)
    n = x.size
    x_best = x
    f_best = fx
    initial_temperature = estimate_initial_temperature(f, x, fx, rng)
    relative_temperature = 1.0
    radius = 0.2
    mesh_size = 0.1
    while relative_temperature > settings.final_temperature and not f.stopped:
        temperature = relative_temperature * initial_temperature
        accepted_count = 0
        for _ in range(n):
            d = approximate_descent_direction(f, x, fx, False, 1, rng)
            y = shift_point(f, x, radius * (0.1 + 0.9 * rng.random()), d)
            fy = f.value(y)
            if apply_metropolis_test(fy - fx, temperature, rng):
                x = y
                fx = fy
                accepted_count += 1
        if accepted_count <= 1:  # switch to the pattern search
            for _ in range(n):
                f_previous = fx
                d = approximate_descent_direction(f, x, fx, False, 2, rng)
                x, fx = _poll_directions(f, x, fx, mesh_size, d)
                if not fx < f_previous:
                    mesh_size *= 0.7
        if fx < f_best:
            x_best = x
            f_best = fx
        relative_temperature *= settings.cooling
        radius = max(0.95 * radius, 0.02)
        f.end_iteration()
    nelder_mead(f, x_best, 0.02, settings.epsilon, 200 * n)
    return True


SAHPS = Method(sahps, Settings, "epsilon")
