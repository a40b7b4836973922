"""Smooth problems in a box, with gradients: Appendix B to tune on, and other classics to report."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy import cos, exp, pi, sin, sqrt
from numpy.random import Generator

from benchmarks.global_problems import Case
from thesis_lib import problems
from thesis_lib._core.arrays import Vector
from thesis_lib.experiments.seeding import create_trial_rng
from thesis_lib.problems.composed import moved

_SHEKEL = np.array(
    [
        [4, 1, 8, 6, 3, 2, 5, 8, 6, 7],
        [4, 1, 8, 6, 7, 9, 5, 1, 2, 3.6],
        [4, 1, 8, 6, 3, 2, 3, 8, 6, 7],
        [4, 1, 8, 6, 7, 9, 3, 1, 2, 3.6],
        [0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5],
    ]
).T
_HARTMANN_3 = (
    [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
)
_HARTMANN_6 = (
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ],
)


def _shekel(wells: int) -> Callable[[Vector], Any]:
    centres, floors = _SHEKEL[:wells, :4], _SHEKEL[:wells, 4]
    return lambda x: -np.sum(1 / (((x - centres) ** 2).sum(axis=1) + floors))


def _hartmann(steepness: Any, places: Any) -> Callable[[Vector], Any]:
    a, centres = np.array(steepness), 1e-4 * np.array(places)
    return lambda x: -exp(-(a * (x - centres) ** 2).sum(axis=1)) @ [1, 1.2, 3, 3.2]


def _goldstein_price(x: Vector) -> Any:
    a, b = x[0] + x[1] + 1, 2 * x[0] - 3 * x[1]
    return (1 + a * a * (36 - 20 * a + 3 * a * a)) * (30 + b * b * (18 - 16 * b + 3 * b * b))


def _eggholder(x: Vector) -> Any:
    a, b = x[0], x[1] + 47
    return -b * sin(((a / 2 + b) ** 2) ** 0.25) - a * sin(((a - b) ** 2) ** 0.25)


def _holder_table(x: Vector) -> Any:
    return -sqrt((sin(x[0]) * cos(x[1])) ** 2) * exp(sqrt((1 - sqrt(x @ x) / pi) ** 2))


def _bird(x: Vector) -> Any:
    a, b = sin(x[0]), cos(x[1])
    return a * exp((1 - b) ** 2) + b * exp((1 - a) ** 2) + (x[0] - x[1]) ** 2


def _trefethen(x: Vector) -> Any:
    a, b = x
    ripples = exp(sin(50 * a)) + sin(60 * exp(b)) + sin(70 * sin(a)) + sin(sin(80 * b))
    return ripples - sin(10 * (a + b)) + x @ x / 4


def _powell(x: Vector) -> Any:
    a, b, c, d = x.reshape(-1, 4).T
    return np.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def _pinter(x: Vector) -> Any:
    i, before, after = np.arange(1, x.size + 1), np.roll(x, 1), np.roll(x, -1)
    a, b = before * sin(x) + sin(after), before**2 - 2 * x + 3 * after - cos(x) + 1
    return i @ (x * x + 20 * sin(a) ** 2 + np.log10(1 + i * b * b))


def _paviani(x: Vector) -> Any:
    return np.sum(np.log(x - 2) ** 2 + np.log(10 - x) ** 2) - np.prod(x) ** 0.2


# The function, the limits of every variable, and the published minimiser.
CLASSICS: dict[str, tuple[Callable[[Vector], Any], tuple[float, float], list[float]]] = {
    "Shekel 5": (_shekel(5), (0, 10), [4.00004, 4.00013] * 2),
    "Shekel 10": (_shekel(10), (0, 10), [4.00075, 4.00059, 3.99966, 3.99951]),
    "Hartmann 3": (_hartmann(*_HARTMANN_3), (0, 1), [0.114614, 0.555649, 0.852547]),
    "Hartmann 6": (
        _hartmann(*_HARTMANN_6),
        (0, 1),
        [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573],
    ),
    "Goldstein-Price": (_goldstein_price, (-2, 2), [0, -1]),
    "Easom": (lambda x: -np.prod(cos(x) * exp(-((x - pi) ** 2))), (-100, 100), [pi, pi]),
    "Eggholder": (_eggholder, (-512, 512), [512, 404.2319]),
    "Hölder table": (_holder_table, (-10, 10), [8.05502, 9.66459]),
    "Bird": (_bird, (-2 * pi, 2 * pi), [4.70104, 3.15294]),
    "Trefethen": (_trefethen, (-1, 1), [-0.02440308, 0.21061243]),
    "Drop wave": (lambda x: -(1 + cos(12 * sqrt(x @ x))) / (x @ x / 2 + 2), (-5.12, 5.12), [0, 0]),
    "Hosaki": (
        lambda x: np.polyval([1 / 4, -7 / 3, 7, -8, 1], x[0]) * x[1] ** 2 * exp(-x[1]),
        (0, 5),
        [4, 2],
    ),
    "Salomon 3": (lambda x: 1 - cos(2 * pi * sqrt(x @ x)) + sqrt(x @ x) / 10, (-20, 20), [0] * 3),
    "Styblinski-Tang 10": (lambda x: np.sum(x**4 - 16 * x * x + 5 * x), (-5, 5), [-2.903534] * 10),
    "Alpine 5": (lambda x: -np.prod(sqrt(x) * sin(x)), (0.01, 10), [7.917053] * 5),
    "Cosine mixture 8": (lambda x: np.sum(x * x - cos(5 * pi * x) / 10), (-1, 1), [0] * 8),
    "Powell 8": (_powell, (-4, 5), [0] * 8),
    "Pintér 5": (_pinter, (-10, 10), [0] * 5),
    "Pintér 10": (_pinter, (-10, 10), [0] * 10),
    "Paviani 10": (_paviani, (2.001, 9.999), [9.350266] * 10),
}


def moved_boxes(seed: int) -> Iterator[Case]:
    for name in problems.names(3):
        one = moved(problems.get(name), create_trial_rng(seed, name, 0))
        yield Case(name, one.fun, one.jac, one.bounds, one.f_opt)


def moved_classics(seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    for name, (fun, limits, best) in CLASSICS.items():
        yield _moved(name, fun, np.array(limits, float)[:, None], np.array(best, float), rng)


def _moved(
    name: str, fun: Callable[[Vector], Any], sides: Vector, best: Vector, rng: Generator
) -> Case:
    """Trimmed, mirrored and translated, as Appendix B is. The gradient is by complex steps."""
    n, width = best.size, sides[1] - sides[0]
    sides = sides + 0.9 * rng.random((2, n)) * (best - sides)
    signs, shifts = rng.choice([-1.0, 1.0], n), (rng.random(n) - 0.5) * width

    def value(x: Vector) -> Any:
        return fun(signs * (x - shifts))

    def gradient(x: Vector) -> Vector:
        return np.array([value(y).imag for y in x + 1e-20j * np.eye(n)]) * 1e20

    return Case(name, value, gradient, np.sort(signs * sides + shifts, axis=0).T, fun(best))
