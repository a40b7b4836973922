"""The Hooke-Jeeves method with doubling line searches: section 4.3.2."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Vector
from thesis_lib._core.options import Method, Positive
from thesis_lib._core.trace import Step
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import norm
from thesis_lib.algorithms.line_search import double_step


class Settings(NamedTuple):
    """Options of the Hooke-Jeeves method."""

    t0: Positive = 1e-6  # initial step of every line search, and thus the final accuracy in x
    epsilon: Positive = 1e-12  # tolerance on the decrease of f in one iteration


@compilable
def _search_line(f: Objective, x: Vector, fx: float, d: Vector, t0: float) -> tuple[Vector, float]:
    """Return a lower point along d and its value, or x and fx if the step t0 does not reduce f."""
    f_step = f.value(x + t0 * d)
    if f_step < fx:
        return double_step(f, x, fx, d, t0, f_step, 0.0)
    return x, fx


@compilable
def _clip_to_box(f: Objective, x: Vector, fx: float) -> tuple[Vector, float]:
    """Return the nearest point of the box and its value. Evaluate f only if x is outside."""
    for i in range(x.size):
        if not f.lower[i] <= x[i] <= f.upper[i]:
            clipped = f.clip(x)
            return clipped, f.value(clipped)
    return x, fx


@compilable
def _search_axes(f: Objective, x: Vector, fx: float, t0: float) -> tuple[Vector, float]:
    """Make an exploratory move: search each axis forward and, if that fails, backward."""
    f.set_trace_step(Step.EXPLORATORY_MOVE, t0)
    direction = np.zeros(x.size)
    for i in range(x.size):
        f_previous = fx
        for sign in (1.0, -1.0):
            direction[i] = sign
            x, fx = _search_line(f, x, fx, direction, t0)
            if fx < f_previous:
                break
        direction[i] = 0.0
        x, fx = _clip_to_box(f, x, fx)
    return x, fx


@compilable
def pattern_search(
    f: Objective, y: Vector, fy: float, t0: float, epsilon: float, counts_iterations: bool
) -> tuple[Vector, float]:
    """Run Steps 2-5 from y, and return the final point and its value."""
    x, fx = _search_axes(f, y, fy, t0)  # Step 2
    while not f.stopped:
        d = x - y
        if norm(d) == 0:
            break
        y = x
        fy = fx
        f.set_trace_step(Step.PATTERN_MOVE, t0)
        x, fx = _search_line(f, x, fx, 1 / norm(d) * d, t0)  # Step 3
        x, fx = _clip_to_box(f, x, fx)
        x, fx = _search_axes(f, x, fx, t0)  # Step 4
        if counts_iterations:
            f.end_iteration()
        if fy - fx < epsilon:  # Step 5; fy is f before Steps 3 and 4 (see the errata)
            break
    return x, fx


@compilable
def hooke_jeeves(f: Objective, x: Vector, settings: Settings, rng: Generator) -> bool:
    """Run the Hooke-Jeeves method from x."""
    fx = f.value(x)  # Step 1
    if fx < math.inf:
        pattern_search(f, x, fx, settings.t0, settings.epsilon, True)
    return True


HOOKE_JEEVES = Method(hooke_jeeves, Settings, "t0")
