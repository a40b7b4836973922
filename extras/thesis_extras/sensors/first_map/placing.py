"""Place one node from its distances to placed ones, and find out whether its mirror image fits."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Matrix
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import sample_index

Point = tuple[float, float, float]  # in the plane, z is 0
Symmetric = tuple[float, float, float, float, float, float]  # xx, xy, xz, yy, yz, zz

_STARTS = 4
_IN_PLANE = 1e-2  # of the ranges: a point this near to its mirror image


class Space(NamedTuple):
    flat: bool
    outlier: float  # the share of a distance beyond which a misfit counts less and less
    lower: Point = (-math.inf, -math.inf, -math.inf)
    upper: Point = (math.inf, math.inf, math.inf)


class Placing(NamedTuple):
    best: Point
    cost: float
    other: Point  # the best distinct alternative
    other_cost: float  # infinite if there is none
    spans: bool  # whether the neighbours are off one line (one plane, in space)


@compilable
def square(number: float) -> float:
    """Python's power can round differently from the compiler's."""
    return number * number


@compilable
def gap(a: Point, b: Point) -> float:
    return np.sqrt(square(a[0] - b[0]) + square(a[1] - b[1]) + square(a[2] - b[2]))


@compilable
def _moved(p: Point, t: float, d: Point) -> Point:
    return p[0] + t * d[0], p[1] + t * d[1], p[2] + t * d[2]


@compilable
def _add_outer(m: Symmetric, w: float, x: float, y: float, z: float) -> Symmetric:
    wx, wy = w * x, w * y
    xx, xy, xz, yy, yz, zz = m
    return xx + wx * x, xy + wx * y, xz + wx * z, yy + wy * y, yz + wy * z, zz + w * z * z


@compilable
def _solve(m: Symmetric, ridge: float, flat: bool, v: Point) -> Point:
    """Cramer's rule. In the plane, z stays 0."""
    a, b, c, d, e, f = m[0] + ridge, m[1], m[2], m[3] + ridge, m[4], 1.0 if flat else m[5] + ridge
    xx, xy, xz = d * f - e * e, c * e - b * f, b * e - c * d
    yy, yz, zz = a * f - c * c, b * c - a * e, a * d - b * b
    scale = 1 / (a * xx + b * xy + c * xz)
    return (
        scale * (xx * v[0] + xy * v[1] + xz * v[2]),
        scale * (xy * v[0] + yy * v[1] + yz * v[2]),
        scale * (xz * v[0] + yz * v[1] + zz * v[2]),
    )


@compilable
def _inside(space: Space, p: Point) -> Point:
    low, high = space.lower, space.upper
    x, y = min(max(p[0], low[0]), high[0]), min(max(p[1], low[1]), high[1])
    return x, y, min(max(p[2], low[2]), high[2])


@compilable
def fit(ranges: Matrix, space: Space, p: Point, unit: float, steps: int) -> tuple[Point, float]:
    """Robust Gauss-Newton steps from p. `ranges` has each neighbour's x, y, z, distance, weight."""
    softness, cost, moved = square(space.outlier * unit), math.inf, math.inf
    p = _inside(space, p)
    for step in range(steps + 1):
        m, gx, gy, gz, cost = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 0.0, 0.0, 0.0, 0.0
        for k in range(len(ranges)):
            x, y, z = p[0] - ranges[k, 0], p[1] - ranges[k, 1], p[2] - ranges[k, 2]
            length = max(np.sqrt(x * x + y * y + z * z), 1e-12 * unit)
            misfit = length - ranges[k, 3]
            weight = ranges[k, 4] * softness / (softness + square(misfit))
            cost += weight * square(misfit)
            m, pull = _add_outer(m, weight / square(length), x, y, z), weight * misfit / length
            gx, gy, gz = gx + pull * x, gy + pull * y, gz + pull * z
        if step == steps or moved < 1e-11 * unit or square(moved) < 1e-4 * cost / len(ranges):
            break
        d = _solve(m, 1e-9 + 0.1 * cost / square(unit), space.flat, (gx, gy, gz))
        moved = gap(d, (0.0, 0.0, 0.0))
        p = _inside(space, _moved(p, -min(1.0, unit / moved), d))
    return p, cost


@compilable
def _mirror(ranges: Matrix, space: Space, p: Point, unit: float) -> tuple[Point, bool]:
    """p reflected in the line or plane that fits the neighbours best, and whether they leave it."""
    cx = cy = cz = 0.0
    for k in range(len(ranges)):
        cx, cy, cz = cx + ranges[k, 0], cy + ranges[k, 1], cz + ranges[k, 2]
    cx, cy, cz = cx / len(ranges), cy / len(ranges), cz / len(ranges)
    m = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for k in range(len(ranges)):
        m = _add_outer(m, 1 / square(unit), ranges[k, 0] - cx, ranges[k, 1] - cy, ranges[k, 2] - cz)
    normal, growth = (0.5377, 0.8432, 0.0 if space.flat else 0.3188), 0.0
    ridge = 1e-13 + 1e-7 * (m[0] + m[3] + m[5])
    for _ in range(8):  # inverse iteration
        normal = _solve(m, ridge, space.flat, normal)
        growth = gap(normal, (0.0, 0.0, 0.0))
        normal = (normal[0] / growth, normal[1] / growth, normal[2] / growth)
    twice = 2 * ((p[0] - cx) * normal[0] + (p[1] - cy) * normal[1] + (p[2] - cz) * normal[2])
    if abs(twice) < _IN_PLANE * unit:  # no slope leads out of it, so step out on the open side
        back, forth = _moved(p, -unit, normal), _moved(p, unit, normal)
        is_open = gap(_inside(space, back), p) >= gap(_inside(space, forth), p)
        twice = unit if is_open else -unit
    return _moved(p, -twice, normal), 1 / growth > 1.01 * ridge


@compilable
def mean_distance(ranges: Matrix) -> float:
    total = 1e-150
    for k in range(len(ranges)):
        total += ranges[k, 3] / len(ranges)
    return total


@compilable
def with_mirror(ranges: Matrix, space: Space, p: Point) -> Placing:
    """Refine p and its mirror image, and rank them."""
    unit = mean_distance(ranges)
    best, cost = fit(ranges, space, p, unit, 30)
    image, spans = _mirror(ranges, space, best, unit)
    other, other_cost = fit(ranges, space, image, unit, 30)
    if other_cost < cost:
        best, cost, other, other_cost = other, other_cost, best, cost
    if square(gap(best, other)) < max(1e-12 * square(unit), 4 * cost / len(ranges)):
        other_cost = math.inf
    return Placing(best, cost, other, other_cost, spans)


@compilable
def place(ranges: Matrix, space: Space, rng: Generator) -> Placing:
    unit, best, least = mean_distance(ranges), (0.0, 0.0, 0.0), math.inf
    for _ in range(_STARTS):
        k = sample_index(rng, len(ranges))
        x, y = rng.standard_normal(), rng.standard_normal()
        d = (x, y, 0.0 if space.flat else rng.standard_normal())
        reach = ranges[k, 3] / gap(d, (0.0, 0.0, 0.0))
        start = _moved((ranges[k, 0], ranges[k, 1], ranges[k, 2]), reach, d)
        p, cost = fit(ranges, space, start, unit, 8)
        if cost < least:
            best, least = p, cost
    return with_mirror(ranges, space, best)
