"""Vector arithmetic in a fixed order, so that every processor gives the same bits."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload
from numpy.random import Generator

from thesis_lib._core.arrays import Vector
from thesis_lib._jit.compiler import HELPER_OPTIONS, compilable, inlined
from thesis_lib._jit.simd import compute_block_axpy, compute_block_dot
from thesis_lib._numerics.elementary import log


@inlined
def dot(a: Vector, b: Vector) -> float:
    """Return the inner product of `a` and `b`."""
    # Four partial sums run in parallel, in an order that does not depend on the compiler.
    block_count = a.size >> 2
    s0, s1, s2, s3 = compute_block_dot(a, b, block_count)
    for i in range(a.size & 3):
        s0 += a[4 * block_count + i] * b[4 * block_count + i]
    return (s0 + s1) + (s2 + s3)


@inlined
def norm(a: Vector) -> float:
    """Return the Euclidean norm of `a`."""
    return math.sqrt(dot(a, a))


@compilable
def distance(a: Vector, b: Vector) -> float:
    """Return the Euclidean distance between `a` and `b`."""
    sum_of_squares = 0.0
    for i in range(a.size):
        sum_of_squares += (a[i] - b[i]) ** 2
    return math.sqrt(sum_of_squares)


def copy_vector(out: Vector, a: Vector) -> None:
    """Copy the first `out.size` elements of `a` to `out`."""
    out[:] = a[: out.size]


@overload(copy_vector, strict=False, jit_options={"forceinline": True, **HELPER_OPTIONS})
def _overload_copy_vector(out: Any, a: Any) -> Callable[[Vector, Vector], None]:
    # A slice assignment takes seconds to compile.
    def copy_elements(out: Vector, a: Vector) -> None:
        for i in range(out.size):
            out[i] = a[i]

    return copy_elements


@inlined
def scale_vector(out: Vector, factor: float, a: Vector) -> None:
    """Set `out` to `factor * a`."""
    for i in range(out.size):
        out[i] = factor * a[i]


@inlined
def add_scaled(out: Vector, factor: float, a: Vector) -> None:
    """Add `factor * a` to `out`."""
    step_along(out, out, factor, a)


@inlined
def step_along(out: Vector, x: Vector, step: float, direction: Vector) -> None:
    """Set `out` to `x + step * direction`."""
    block_count = out.size >> 2
    compute_block_axpy(out, x, step, direction, block_count)
    for offset in range(out.size & 3):
        i = 4 * block_count + offset
        out[i] = x[i] + step * direction[i]


@compilable
def sample_index(rng: Generator, count: int) -> int:
    """Return a uniformly distributed integer in [0, count)."""
    return int(rng.random() * count)


@compilable
def sample_point(rng: Generator, lower: Vector, upper: Vector) -> Vector:
    """Return a uniformly distributed point between `lower` and `upper`."""
    point = np.empty(lower.size)
    for i in range(point.size):
        point[i] = lower[i] + rng.random() * (upper[i] - lower[i])
    return point


@compilable
def sample_direction(rng: Generator, n: int) -> Vector:
    """Return a uniformly distributed unit vector of size n.

    It uses Marsaglia's polar method, since NumPy's normal sampler calls the system's `exp`.
    """
    direction = np.empty(n)
    i = 0
    while i < n:
        u = 2 * rng.random() - 1
        v = 2 * rng.random() - 1
        s = u * u + v * v
        if 0 < s < 1:
            factor = math.sqrt(-2 * log(s) / s)
            # If n is odd, the last pair has one element to fill, and u overwrites v.
            direction[min(i + 1, n - 1)] = factor * v
            direction[i] = factor * u
            i += 2
    scale_vector(direction, 1 / norm(direction), direction)
    return direction
