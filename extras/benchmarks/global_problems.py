"""Rotated problems without gradients: smooth, kinked and rugged, and on whole numbers."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import LinearConstraint, NonlinearConstraint, milp, rosen

from benchmarks.nonsmooth_problems import skew
from thesis_lib._core.arrays import Vector

Shapes = dict[str, tuple[Callable[[Vector], Any], float]]  # each with a condition number


class Case(NamedTuple):
    name: str
    fun: Callable[[Vector], Any]
    jac: Callable[[Vector], Any] | None
    bounds: Any
    f_opt: float
    constraints: tuple[NonlinearConstraint, ...] = ()
    integrality: Any = None


def _schaffer(z: Vector) -> float:
    s = np.hypot(z[:-1], z[1:])
    return np.mean(np.sqrt(s) * (1 + np.sin(50 * s**0.2) ** 2)) ** 2


def _peaks(n: int, rng: Generator) -> Callable[[Vector], float]:
    """Twenty Gaussian hollows, the deepest at the origin."""
    centres = rng.uniform(-3, 3, (20, n)) * (np.arange(20) > 0)[:, None]
    depths, widths = np.r_[10, rng.uniform(1, 9, 19)], 10 ** rng.uniform(-0.5, 1, (20, n)) / n
    return lambda z: (10 - np.max(depths * np.exp(-(widths * (z - centres) ** 2).sum(1) / 2))) ** 2


def _ackley(z: Vector) -> float:
    ripples = np.cos(2 * np.pi * z).sum() / z.size
    return 20 + math.e - 20 * np.exp(-0.2 * np.sqrt(z @ z / z.size)) - np.exp(ripples)


def _griewank(z: Vector) -> float:
    return 1 + z @ z / 4000 - np.cos(z / np.sqrt(np.arange(1, z.size + 1))).prod()


def _levy(w: Vector) -> float:
    ripples = np.append(10 * np.sin(np.pi * w[:-1] + 1) ** 2, np.sin(2 * np.pi * w[-1]) ** 2)
    return np.sin(np.pi * w[0]) ** 2 + w**2 @ (1 + ripples)


def _bohachevsky(z: Vector) -> float:
    a, b = z[:-1], z[1:]
    ripples = 0.7 - 0.3 * np.cos(3 * np.pi * a) - 0.4 * np.cos(4 * np.pi * b)
    return np.sum(a * a + 2 * b * b + ripples)


def tuning_shapes(n: int, rng: Generator) -> Shapes:
    return {
        "ellipsoid": (lambda z: z @ z, 1e3),
        "Rosenbrock": (lambda z: rosen(z + 1), 1),
        "different powers": (lambda z: np.sqrt(np.sum(np.abs(z) ** np.linspace(2, 6, n))), 1),
        "sharp ridge": (lambda z: z[0] ** 2 + 100 * np.linalg.norm(z[1:]), 3),
        "L1 norm": (lambda z: np.abs(z).sum(), 100),
        "largest magnitude": (lambda z: np.abs(z).max(), 30),
        "terraces": (lambda z: np.sum(np.round(z) ** 2) + 1e-3 * abs(z[0]), 10),
        "Rastrigin": (lambda z: z @ z + 10 * np.sum(1 - np.cos(2 * np.pi * z)), 3),
        "Ackley": (lambda z: _ackley(5 * z), 3),
        "Griewank": (lambda z: _griewank(100 * z), 3),
        "Schaffer": (_schaffer, 3),
        "hollows": (_peaks(n, rng), 1),
    }


def reported_shapes(n: int, rng: Generator) -> Shapes:
    i, fit = np.arange(1, n + 1), rng.standard_normal((3 * n, n))
    normals = fit - fit.mean(axis=0)  # they balance, so that their largest product is not negative
    return {
        "Zakharov": (lambda z: z @ z + (i @ z / 2) ** 2 + (i @ z / 2) ** 4, 1),
        "Cauchy loss": (lambda z: np.log1p((fit @ z) ** 2).sum(), 30),
        "log-sum-exp": (lambda z: np.logaddexp.reduce(normals @ z) - np.log(3 * n), 100),
        "sum of cones": (lambda z: np.hypot(z, np.roll(z, 1)) @ i, 10),
        "largest quadratic": (lambda z: np.max(normals @ z + (fit @ z) ** 2), 10),
        "cusps": (lambda z: np.sum(np.sqrt(np.abs(z))) ** 2, 3),
        "staircase": (lambda z: np.sum(np.floor(4 * np.abs(z))), 10),
        "Levy": (lambda z: _levy(z / 2), 3),
        "Bohachevsky": (lambda z: _bohachevsky(3 * z), 3),
        "phase retrieval": (lambda z: np.abs((fit @ z) * (fit @ (z + 2))).mean(), 3),
        "wavy cone": (lambda z: np.sum(np.abs(z) * (1.5 + np.sin(5 * z))), 3),
        "quartic ripples": (lambda z: np.sum(z**4 / 8 + 2 * np.sin(2 * z + z * z / 3) ** 2), 3),
    }


def _lopsided(z: Vector, ratio: float) -> Vector:
    return np.where(z > 0, ratio * z, z)


def _uneven(z: Vector, depth: float) -> Vector:
    """Its slope wavers at every scale, so no quadratic fits even close to the minimum."""
    return z * (1 + depth * np.cos(2 / depth**0.5 * np.log(np.abs(z) + 1e-300)))


def tuning_valleys(n: int, rng: Generator) -> Shapes:
    first, graded = np.arange(n) == 0, np.logspace(0, 6, n)
    return {
        "ellipsoid": (lambda z: graded @ z**2, 1),
        "uneven ellipsoid": (lambda z: graded @ _uneven(z, 0.05) ** 2, 1),
        "uneven slab": (lambda z: np.where(first, 1e5, 1) @ _uneven(z, 0.08) ** 2, 1),
        "curved tube": (
            lambda z: z[0] ** 2 + 1e5 * np.sum((z[1:] - np.log1p(z[0] ** 2) / 2) ** 2),
            1,
        ),
        "ridge": (lambda z: z[0] ** 2 + 50 * np.linalg.norm(z[1:]), 3),
        "powers": (lambda z: np.sum(np.abs(z) ** np.linspace(2, 5, n)) ** 0.6, 1),
    }


def reported_valleys(n: int, rng: Generator) -> Shapes:
    graded, half = np.logspace(0, 5, n), np.arange(n) < n / 2
    return {
        "two scales": (lambda z: np.where(half, 1e6, 1) @ z**2, 1),
        "lopsided": (lambda z: graded @ _lopsided(z, 2) ** 2, 1),
        "soft absolute value": (lambda z: graded @ (np.hypot(z, 1) - 1), 1),
        "quartic": (lambda z: graded @ (z**2 + z**4), 1),
        "root of a quadratic": (lambda z: (graded @ z**2) ** 0.75, 1),
        "twisted": (lambda z: graded @ (z + np.append(0, np.sin(z[:-1]) / 2)) ** 2, 1),
    }


def rotated(
    shapes: Callable[[int, Generator], Shapes], sizes: Iterable[int], seed: int
) -> Iterator[Case]:
    """Each has its minimum of 0 at a random point, and is rotated and stretched around it."""
    rng = np.random.default_rng(seed)
    for n in sizes:
        for name, (shape, condition) in shapes(n, rng).items():
            fun = placed(shape, skew(n, condition, rng), rng.uniform(-4, 4, n))
            yield Case(f"{name} {n}", fun, None, [(-5, 5)] * n, 0.0)


def placed(shape: Callable[[Vector], Any], matrix: Vector, best: Vector) -> Callable[[Vector], Any]:
    return lambda x: shape(matrix @ (x - best))


def whole_numbers(seed: int) -> Iterator[Case]:
    """Rotated shapes with a planted minimum, and linear programmes that SciPy's `milp` solves."""
    rng = np.random.default_rng(seed)
    shapes: dict[str, Callable[[Vector], Any]] = {
        "bowl": lambda z: z @ z,
        "L1 norm": lambda z: np.abs(z).sum(),
        "ripples": lambda z: np.sum(z * z / 4 + 1 - np.cos(2 * z)),
    }
    for n in (4, 8, 12):
        for kind, is_integer in (("whole", np.ones(n, bool)), ("mixed", np.arange(n) % 2 == 0)):
            for name, shape in shapes.items():
                best = np.where(is_integer, rng.integers(-8, 9, n), rng.uniform(-8, 8, n))
                fun = placed(shape, skew(n, 5, rng), best)
                yield Case(f"{name}, {kind} {n}", fun, None, [(-10, 10)] * n, 0.0, (), is_integer)
            prices, uses = -rng.uniform(1, 3, n), rng.uniform(0.5, 3, (2, n))
            limits = 2 * uses.sum(axis=1)
            exact = milp(
                prices,
                integrality=is_integer,
                bounds=(0, 6),
                constraints=LinearConstraint(uses, ub=limits),
                options={"mip_rel_gap": 0},
            )
            rows = (NonlinearConstraint(uses.dot, -np.inf, limits),)
            yield Case(
                f"knapsack, {kind} {n}", prices.dot, None, [(0, 6)] * n, exact.fun, rows, is_integer
            )
