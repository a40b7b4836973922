"""Convex problems whose solution is planted through their optimality conditions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import Bounds, NonlinearConstraint

from benchmarks.nonsmooth_problems import Answer, Oracle, skew
from thesis_lib._core.arrays import Matrix, Vector

SMOOTH, KINKED = ("quadratic", "softplus"), ("L1 fit", "largest piece", "lasso")
LIMITS = ("free", "boxed", "equalities", "inequalities")


class Planted(NamedTuple):
    """In clean units, with a minimum of 0 at `best`."""

    oracle: Oracle
    x0: Vector
    best: Vector
    lower: Vector
    upper: Vector
    rows: Callable[[Vector], tuple[Vector, Matrix]] | None  # which are ≤ 0, or = 0
    is_equality: bool

    def violation(self, x: Vector) -> float:
        values = self.rows(x)[0] if self.rows else np.zeros(1)
        return float(np.max(np.abs(values) if self.is_equality else values))


def _shape(kind: str, n: int, rng: Generator) -> Oracle:
    """A convex function of z with a minimum of 0 at z = 0."""
    a = skew(n, 10 ** rng.uniform(0, 2), rng)
    if kind == "quadratic":
        return lambda z: (0.5 * np.sum((a @ z) ** 2), a @ z @ a)
    b = rng.standard_normal((3 * n, n)) @ a
    c = rng.standard_normal(3 * n)
    if kind == "softplus":
        tilt = 1 / (1 + np.exp(-c))

        def softplus(z: Vector) -> Answer:
            soft = np.logaddexp(0, b @ z + c)
            value = np.sum(soft - np.logaddexp(0, c) - tilt * (b @ z))
            return value, (np.exp(b @ z + c - soft) - tilt) @ b

        return softplus
    if kind == "L1 fit":
        c[:n] = 0
        signs = np.where(c == 0, rng.uniform(-0.8, 0.8, 3 * n), np.sign(c))
        return lambda z: (
            float(np.sum(np.abs(b @ z + c) - signs * (b @ z + c))),
            (np.sign(b @ z + c) - signs) @ b,
        )
    if kind == "largest piece":
        active = int(rng.integers(2, n + 2))
        b -= rng.dirichlet(np.full(active, 3)) @ b[:active]
        c = -np.abs(c) * (np.arange(3 * n) >= active)
        return lambda z: (float(np.max(b @ z + c) + 0.1 * z @ z), b[np.argmax(b @ z + c)] + 0.2 * z)
    kinked, tilt = np.arange(n) % 2 == 0, rng.uniform(-0.8, 0.8, n)
    return lambda z: (
        float(0.5 * np.sum((a @ z) ** 2) + kinked @ (np.abs(z) - tilt * z)),
        a @ z @ a + kinked * (np.sign(z) - tilt),
    )


def planted(kind: str, limits: str, rng: Generator) -> Planted:
    n = int(rng.choice([2, 3, 5, 8, 12, 20]))
    shape, best, pull = _shape(kind, n, rng), rng.normal(0, 2, n), np.zeros(n)
    lower, upper, rows = np.full(n, -np.inf), np.full(n, np.inf), None
    if limits == "boxed":
        side = rng.choice([-1, 0, 0, 1], n)
        lower, upper = (
            best - rng.uniform(1, 5, n) * (side >= 0),
            best + rng.uniform(1, 5, n) * (side <= 0),
        )
        pull = -side * rng.uniform(0.2, 2, n)
    elif limits != "free":
        is_equality = limits == "equalities"
        m = int(rng.integers(1, max(n // 2, 1) + 1)) * (1 if is_equality else 2)
        normals, is_active = rng.standard_normal((m, n)), is_equality | (np.arange(m) % 2 == 0)
        bends = rng.uniform(0, 1, m) * (rng.random(m) < 0.5) * (not is_equality)
        slack = rng.uniform(0.2, 2, m) * ~is_active
        pull = -(rng.uniform(0.2, 2, m) * is_active) @ normals

        def rows(x: Vector) -> tuple[Vector, Matrix]:
            z = x - best
            return normals @ z + bends * (z @ z) / 2 - slack, normals + np.outer(bends, z)

    def oracle(x: Vector) -> Answer:
        f, g = shape(x - best)
        return float(f + pull @ (x - best)), g + pull

    x0 = np.clip(rng.normal(0, 2, n) * (rng.random() < 0.5), lower, upper)
    return Planted(oracle, x0, best, lower, upper, rows, limits == "equalities")


def posed(
    case: Planted, decades: float, with_jac: bool, rng: Generator
) -> tuple[dict[str, Any], Vector]:
    """`minimize`'s arguments in units up to that many decades off, and the variables' units."""
    m = case.rows(case.x0)[0].size if case.rows else 0
    x_units, row_units, (f_unit,) = (
        10 ** rng.uniform(-decades, decades, k) for k in (case.x0.size, m, 1)
    )
    constant = rng.normal() * 10 ** rng.uniform(0, 1 + decades / 2)
    problem: dict[str, Any] = {
        "fun": lambda x: f_unit * (case.oracle(x / x_units)[0] + constant),
        "x0": case.x0 * x_units,
        "jac": (lambda x: f_unit * case.oracle(x / x_units)[1] / x_units) if with_jac else None,
    }
    if np.isfinite(case.lower).any():
        problem["bounds"] = Bounds(case.lower * x_units, case.upper * x_units)
    if rows := case.rows:
        problem["constraints"] = NonlinearConstraint(
            lambda x: row_units * rows(x / x_units)[0],
            0 if case.is_equality else -np.inf,
            0,
            (lambda x: row_units[:, None] * rows(x / x_units)[1] / x_units)
            if with_jac
            else "2-point",
        )
    return problem, x_units
