"""The quasisecant method: Algorithms 2.3.1, 2.4.1 and 2.4.2.

As in sections 2.5, 3.2 and 5.2, the quasisecant in direction g is a subgradient at x + hg.
Chapters 3 and 5 repeat the inner loop under other names, and call `run_inner_loop` for it.
"""

import math
from enum import IntEnum
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Vector
from thesis_lib._core.options import (
    AUTO,
    Count,
    Flag,
    Fraction,
    Method,
    NonNegative,
    OneOf,
    Positive,
)
from thesis_lib._core.trace import Step
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable, inlined
from thesis_lib._numerics.vectors import copy_vector, dot, norm, sample_direction
from thesis_lib.algorithms.hull import (
    Hull,
    add_vector,
    clear_hull,
    create_hull,
    get_shortest_vector,
    solve_hull,
)
from thesis_lib.algorithms.line_search import double_step
from thesis_lib.algorithms.settings import as_named_tuple

# Values of the option `first_direction`: indices into its choices.
DIAGONAL = 0
RANDOM = 1
PREVIOUS = 2
FirstDirection = Annotated[int, OneOf("diagonal", "random", "previous")]

# A relative decrease of f below this is rounding error. Accepting it can cost millions of steps.
_ROUNDING = 1e-13

_HISTORY_SIZE = 8  # number of recent values of f that the stall test needs


class InnerLoopOptions:
    """Options of Algorithms 2.3.1 and 2.4.1, shared by the methods of chapters 2, 3 and 5."""

    c1: Fraction = 0.2
    c2: Fraction = 0.05
    # The bundle limit: b in chapter 2, m in chapter 5. The default is n + 3, from section 3.3.
    n_b: Count = AUTO
    # The thesis does not specify the following options.
    first_direction: FirstDirection = DIAGONAL
    corrected: Flag = False  # tilt each subgradient until Definition 2.2.2 holds
    # Two safeguards that the thesis lacks. Without a step limit, one start can take hours.
    max_steps: Count = 1000  # maximum number of descent steps at one radius
    stall: NonNegative = 1e-5  # minimum progress at one radius; see `_has_stalled`


@as_named_tuple
class Settings(InnerLoopOptions):
    """Options of the quasisecant method."""

    delta: Positive = 1e-7
    h0: Positive = 1.0
    alpha: Fraction = 0.5
    epsilon: Positive = 1e-7


class LoopStatus(IntEnum):
    """The reason that an inner loop ended."""

    CONVERGED = 0  # no descent direction was found, or f stalled
    NOT_FINITE = 1  # a probe had no finite quasisecant
    MAX_STEPS = 2


class Bundle(NamedTuple):
    """The quasisecants collected at one point and radius."""

    hull: Hull
    limit: int
    last_g: Vector  # for `first_direction="previous"`


def create_bundle(f: Any, settings: InnerLoopOptions) -> Bundle:
    """Return an empty bundle for the objective f."""
    n = f.lower.size
    limit = settings.n_b or n + 3
    return Bundle(create_hull(limit + 1, n), limit, np.full(n, 1 / math.sqrt(n)))


@inlined
def has_capacity(bundle: Bundle) -> bool:
    """Return whether another quasisecant fits in the bundle."""
    return bundle.hull.size <= bundle.limit


@inlined
def store_direction(bundle: Bundle, g: Vector) -> None:
    """Save g for `first_direction="previous"`."""
    copy_vector(bundle.last_g, g)


@compilable
def evaluate_first_probe(
    f: Objective, x: Vector, h: float, settings: InnerLoopOptions, bundle: Bundle, rng: Generator
) -> tuple[Vector, float]:
    """Clear the bundle, and return the first direction g and f(x + hg)."""
    clear_hull(bundle.hull)
    f.set_trace_step(Step.PROBE, h)
    f.set_trace_bundle(math.nan, 0)
    if settings.first_direction == RANDOM:
        g = sample_direction(rng, x.size)
    elif settings.first_direction == DIAGONAL:
        g = np.full(x.size, 1 / math.sqrt(x.size))
    else:
        g = bundle.last_g
    f_probe = f.value(x + h * g)
    if f_probe == math.inf:  # the first direction is arbitrary, so try its opposite
        return -g, f.value(x - h * g)
    return g, f_probe


@compilable
def compute_quasisecant(f: Objective, g: Vector, slope: float, corrected: bool) -> Vector:
    """Return the quasisecant at the last probe, or NaN if there is no finite one.

    `slope` is the difference quotient (f(x + hg) - f(x)) / h.
    """
    v = f.subgradient()
    return v + max(0.0, slope - dot(v, g)) * g if corrected else v


@compilable
def update_shortest_vector(f: Objective, bundle: Bundle, v: Vector) -> Vector:
    """Add v to the bundle, and return the shortest vector (2.3) in its hull. NaN propagates."""
    if math.isnan(v[0]):
        return v
    add_vector(bundle.hull, v, 0.0, 1.0, 0.0)
    length = solve_hull(bundle.hull)
    f.set_trace_bundle(length, bundle.hull.size)
    return get_shortest_vector(bundle.hull)


@compilable
def find_descent_direction(
    f: Objective,
    x: Vector,
    fx: float,
    h: float,
    delta: float,
    settings: InnerLoopOptions,
    bundle: Bundle,
    rng: Generator,
) -> tuple[bool, Vector, float, float]:
    """Run Algorithm 2.3.1, and return whether g is a descent direction, g, |v̄| and f(x + hg)."""
    g, f_probe = evaluate_first_probe(f, x, h, settings, bundle, rng)  # Step 1
    is_descent = False
    while not is_descent and has_capacity(bundle):
        slope = (f_probe - fx) / h
        v = compute_quasisecant(f, g, slope, settings.corrected)  # Steps 1 and 5
        v = update_shortest_vector(f, bundle, v)  # Step 2, (2.3)
        length = norm(v)
        if not length > delta:
            break
        g = -1 / length * v  # Step 3
        f_probe = f.value(x + h * g)
        min_decrease = max(settings.c1 * h * length, _ROUNDING * abs(fx))
        is_descent = f_probe - fx < -min_decrease  # Step 4, (2.4)
    store_direction(bundle, g)
    return is_descent, g, length, f_probe


@inlined
def _has_stalled(history: Vector, k: int, fx: float, stall: float) -> bool:
    """Return whether f fell by under `stall` × (1 + |f|) in 3 steps, or 10 times that in 7.

    Also store fx, the value at step k, in the ring buffer `history`.
    """
    history[k % _HISTORY_SIZE] = fx
    min_decrease = stall * (1 + abs(fx))
    if k >= 3 and history[(k - 3) % _HISTORY_SIZE] - fx < min_decrease:
        return True
    return k >= 7 and history[(k - 7) % _HISTORY_SIZE] - fx < 10 * min_decrease


@compilable
def run_inner_loop(
    f: Objective,
    x: Vector,
    fx: float,
    h: float,
    delta: float,
    settings: InnerLoopOptions,
    bundle: Bundle,
    rng: Generator,
) -> tuple[Vector, float, LoopStatus]:
    """Run Algorithm 2.4.1, and return the final x, its value, and why the loop ended."""
    history = np.empty(_HISTORY_SIZE)
    for k in range(settings.max_steps):
        if _has_stalled(history, k, fx, settings.stall):
            return x, fx, LoopStatus.CONVERGED
        # Step 1
        is_descent, g, length, f_probe = find_descent_direction(
            f, x, fx, h, delta, settings, bundle, rng
        )
        if math.isnan(length):
            return x, fx, LoopStatus.NOT_FINITE
        if not is_descent:  # Steps 2 and 4
            return x, fx, LoopStatus.CONVERGED
        f.set_trace_step(Step.LINE_SEARCH, h)
        x, fx = double_step(f, x, fx, g, h, f_probe, settings.c2 * length)  # Step 5
    return x, fx, LoopStatus.MAX_STEPS


@compilable
def quasisecant(
    f: Objective, x: Vector, settings: Settings, bundle: Bundle, rng: Generator
) -> bool:
    """Run Algorithm 2.4.2, and return whether its stopping test was met."""
    fx = f.value(x)  # Step 1
    h = settings.h0
    # Step 2 is omitted: its test rarely holds at a nondifferentiable point.
    while fx < math.inf and not f.stopped:
        # Step 3
        x, fx, status = run_inner_loop(f, x, fx, h, settings.delta, settings, bundle, rng)
        f.end_iteration()
        if h >= settings.epsilon:  # Step 4
            h *= settings.alpha
        elif status != LoopStatus.MAX_STEPS:
            return status == LoopStatus.CONVERGED
    return False


QUASISECANT = Method(
    quasisecant, Settings, "epsilon", budget=100_000, create_workspace=create_bundle
)
