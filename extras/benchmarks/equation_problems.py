"""Complementarity problems: classics to tune on, planted ones to report, and an obstacle."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from thesis_lib._core.arrays import Vector


def _quadratic(x: Vector, c23: float, c34: float, constant3: float) -> Vector:
    a, b, c, d = x
    return np.array(
        [
            3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
            2 * a * a + a + b * b + c23 * c + 2 * d - 2,
            3 * a * a + a * b + 2 * b * b + 2 * c + c34 * d - constant3,
            a * a + 3 * b * b + 2 * c + 3 * d - 3,
        ]
    )


def _mathiesen(x: Vector) -> Vector:
    a, b, c, d = x
    demand = (4.5 * c + 2.7 * d) / (b + 1), (0.5 * c + 0.3 * d) / (c + 1)
    return np.array([-b + c + d, a - demand[0], 5 - a - demand[1], 3 - a])


def _kanzow(x: Vector) -> Vector:
    shifted = x - np.arange(-1, 4)
    return 2 * shifted * np.exp(shifted @ shifted)


def _cournot(q: Vector) -> Vector:
    total, power = q.sum(), 1 / np.array([1.2, 1.1, 1.0, 0.9, 0.8])
    price = (5000 / total) ** (1 / 1.1)
    return np.array([10, 8, 6, 4, 2]) + (q / 5) ** power - price + q * price / (1.1 * total)


_MURTY = np.eye(8) + 2 * np.triu(np.ones((8, 8)), 1)

# Each function, for x ≥ 0, and its number of variables.
CLASSICS: dict[str, tuple[Callable[[Vector], Vector], int]] = {
    "Kojima-Shindo (Example 5.3.4)": (lambda x: _quadratic(x, 10, 9, 9), 4),
    "Josephy": (lambda x: _quadratic(x, 3, 3, 1), 4),
    "Billups": (lambda x: (x - 1) ** 2 - 1.01, 1),
    "Mathiesen, modified": (_mathiesen, 4),
    "Kanzow": (_kanzow, 5),
    "Nash-Cournot": (_cournot, 5),
    "Murty": (lambda x: _MURTY @ x - 1, 8),
    "Yamashita-Fukushima": (lambda x: (x - 1) ** 3 - 1, 1),
}


def _planted(n: int, bend: Callable[[Vector], Vector], seed: int) -> tuple[Any, int]:
    """A matrix that is not monotone, plus a bend. A third of the answer is degenerate."""
    rng, kinds = np.random.default_rng(seed), np.arange(n) % 3
    matrix = np.eye(n) + 1.5 * rng.standard_normal((n, n)) / np.sqrt(n)
    best, slack = (rng.uniform(0.5, 3, n) * (kinds == kind) for kind in (0, 1))
    return lambda x: matrix @ (x - best) + bend(x - best) + slack, n


REPORTED = {
    "linear, 6": _planted(6, np.zeros_like, 100),
    "cubic, 9": _planted(9, lambda d: d**3, 101),
    "saturating, 6": _planted(6, lambda d: 4 * np.arctan(d), 102),
    "wavy, 4": _planted(4, lambda d: d + np.sin(3 * d), 103),
}


def obstacle(side: int, dim: int) -> tuple[Any, Vector, Vector]:
    """A loaded membrane over a bumpy floor: the matrix, the load and the floor."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = sparse.csr_array(line if dim == 1 else sparse.kronsum(line, line))
    points = np.meshgrid(*[np.arange(1, side + 1) / (side + 1)] * dim)
    floor = 0.3 * np.prod(np.sin(9.2 * np.array(points)), axis=0).ravel() ** 3 - 0.05
    return matrix, np.full(floor.size, -3 / (side + 1) ** 2), floor
