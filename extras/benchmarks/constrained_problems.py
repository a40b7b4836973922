"""Global problems under constraints: Appendix C, designs, packings, and planted minima."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy import cos, pi, sin, sqrt
from numpy.random import Generator
from scipy.optimize import NonlinearConstraint
from scipy.spatial.distance import pdist

from benchmarks.global_problems import Case, Shapes, placed, reported_shapes, tuning_shapes
from benchmarks.nonsmooth_problems import skew
from thesis_lib import problems
from thesis_lib._core.arrays import Vector

Model = Callable[[Vector], Any]  # gives the objective, and then rows that must be ≤ 0
Designs = dict[str, tuple[Model, list[Any], float]]


def appendix_c() -> Iterator[Case]:
    for one in map(problems.get, problems.names(4)):
        rows = tuple(NonlinearConstraint(c.fun, c.lb, c.ub) for c in one.constraints)
        yield Case(one.name, one.fun, None, one.bounds, one.f_opt, rows)


def nonsmooth_constraints() -> Iterator[Case]:
    """Appendix C with each problem's constraints folded into their maximum, and two norm balls."""
    for case in appendix_c():
        if case.name in ("4.4", "4.5", "4.6", "4.7", "4.9", "4.13"):
            worst = NonlinearConstraint(_worst(*case.constraints), -np.inf, 0)
            yield case._replace(name=f"{case.name} folded", constraints=(worst,))
    centre, box = np.array([3, -2, 0.4, 0.2, -0.3, 0.1, 0.5, -0.6]), [(-4, 4)] * 8
    ball = NonlinearConstraint(lambda x: np.abs(x).sum(), -np.inf, 3)
    cube = NonlinearConstraint(lambda x: np.abs(x).max(), -np.inf, 0.25)
    for name, limit, nearest in [
        ("L1 ball", ball, np.sign(centre) * np.maximum(np.abs(centre) - 1, 0)),
        ("cube", cube, np.clip(centre, -0.25, 0.25)),
    ]:
        f_opt = float(np.sum((nearest - centre) ** 2))
        yield Case(name, lambda x: np.sum((x - centre) ** 2), None, box, f_opt, (limit,))


def _worst(rows: NonlinearConstraint) -> Callable[[Vector], float]:
    return lambda x: np.max(np.where(rows.lb == 0, np.abs(rows.fun(x)), rows.fun(x)))


def _spring(x: Vector) -> Any:
    wire, coil, turns = x
    shear = (4 * coil - wire) * coil / (12566 * (coil - wire) * wire**3) + 1 / (5108 * wire**2)
    deflection, surge = coil**3 * turns / (71785 * wire**4), 140.45 * wire / (coil**2 * turns)
    return (turns + 2) * coil * wire**2, 1 - deflection, shear - 1, 1 - surge, wire + coil - 1.5


def _vessel(x: Vector) -> Any:
    shell, head, r, length = x
    cost = 0.6224 * shell * r * length + 1.7781 * head * r * r
    cost += (3.1661 * length + 19.84 * r) * shell**2
    volume = pi * r * r * (length + 4 * r / 3)
    return cost, 0.0193 * r - shell, 0.00954 * r - head, 1296000 - volume


def _truss(x: Vector) -> Any:
    a, b = x
    stresses = np.array([sqrt(2) * a + b, b, sqrt(2) * a]) / (a * (sqrt(2) * a + 2 * b))
    return 100 * (2 * sqrt(2) * a + b), *(stresses - 1)


def _simionescu(x: Vector) -> Any:
    return x[0] * x[1] / 10, x @ x - (1 + cos(8 * np.arctan2(*x)) / 5) ** 2


def _pooling(x: Vector) -> Any:
    """Haverly's first case. `share` of the pool is the sour feed."""
    share, pooled, direct = x[0], x[1:3], x[3:]
    made = pooled + direct
    cost = (16 - 10 * share) * pooled.sum() + 10 * direct.sum() - made @ [9, 15]
    return cost, *(made - [100, 200]), *((1 + 2 * share) * pooled + 2 * direct - made * [2.5, 1.5])


def _points_in_square(x: Vector) -> Any:
    return -x[0], *(x[0] ** 2 - pdist(x[1:].reshape(-1, 2), "sqeuclidean"))


def _welded_beam(x: Vector) -> Any:
    weld, length, height, width = x
    arm, direct = np.hypot(length, weld + height) / 2, 6000 / (sqrt(2) * weld * length)
    polar = 2 * sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    twist = 6000 * (14 + length / 2) * arm / polar
    shear = sqrt(direct**2 + direct * twist * length / arm + twist**2)
    buckling = 4.013 * 30e6 * height * width**3 / 6 / 196 * (1 - height / 28 * sqrt(0.625))
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    stress, sag = 504000 / (width * height**2), 2.1952 / (width * height**3)
    return cost, shear - 13600, stress - 30000, weld - width, sag - 0.25, 6000 - buckling


def _speed_reducer(x: Vector) -> Any:
    face, module, teeth, lengths, shafts = x[0], x[1], x[2], x[3:5], x[5:]
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += shafts**2 @ (7.4777 * shafts + 0.7854 * lengths - 1.508 * face)
    pitch = module * teeth
    moments = sqrt((745 * lengths / pitch) ** 2 + np.array([16.9e6, 157.5e6]))
    ratios = np.r_[
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * lengths**3 / (pitch * shafts**4),
        moments / (shafts**3 * [110, 85]),
        pitch / 40,
        5 * module / face,
        face / (12 * module),
        (shafts * [1.5, 1.1] + 1.9) / lengths,
    ]
    return weight, *(ratios - 1)


def _cantilever(x: Vector) -> Any:
    return 0.0624 * x.sum(), x**-3.0 @ [61, 37, 19, 7, 1] - 1


def _townsend(x: Vector) -> Any:
    a, b, t = x[0], x[1], np.arctan2(*x)
    heart = (cos(t * np.arange(1, 5)) @ [2, -0.5, -0.25, -0.125]) ** 2 + 4 * sin(t) ** 2
    return -(cos((a - 0.1) * b) ** 2) - a * sin(3 * a + b), x @ x - heart


def _concave_knapsack(x: Vector) -> Any:
    return x @ [42, 44, 45, 47, 47.5] - 50 * x @ x, x @ [20, 12, 11, 7, 4] - 40


def _points_on_sphere(x: Vector) -> Any:
    """Tammes's problem, as the largest cosine between two points."""
    up, around = x[1:].reshape(2, -1)
    points = np.column_stack([sin(up) * cos(around), sin(up) * sin(around), cos(up)])
    return x[0], *(1 - pdist(points, "sqeuclidean") / 2 - x[0])


# The model, its box, and the best published value.
TUNING_DESIGNS: Designs = {
    "spring": (_spring, [(0.05, 2), (0.25, 1.3), (2, 15)], 0.0126652),
    "pressure vessel": (_vessel, [(0, 99)] * 2 + [(10, 200)] * 2, 5885.333),
    "three-bar truss": (_truss, [(1e-3, 1)] * 2, 263.8958),
    "Simionescu": (_simionescu, [(-1.25, 1.25)] * 2, -0.072),
    "pooling": (_pooling, [(0, 1), (0, 100), (0, 200), (0, 100), (0, 200)], -400),
    "7 points in a square": (_points_in_square, [(0, 1)] * 15, 2 * sqrt(3) - 4),
}
REPORTED_DESIGNS: Designs = {
    "welded beam": (_welded_beam, [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.724852),
    "speed reducer": (
        _speed_reducer,
        [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)],
        2994.471,
    ),
    "cantilever": (_cantilever, [(0.01, 100)] * 5, 1.339956),
    "Townsend": (_townsend, [(-2.25, 2.25), (-2.5, 1.75)], -2.0239884),
    "concave knapsack": (_concave_knapsack, [(0, 1)] * 5, -17),
    "7 points on a sphere": (
        _points_on_sphere,
        [(-1, 1)] + [(0, pi)] * 7 + [(-4, 4)] * 7,
        0.210138,
    ),
}
_REPORTED_SMOOTH = ("Zakharov", "Cauchy loss", "Levy", "Bohachevsky", "quartic ripples")


def _case(name: str, model: Model, bounds: Any, f_opt: float, lower: Any = -np.inf) -> Case:
    rows = NonlinearConstraint(lambda x: np.array(model(x)[1:]), lower, 0)
    return Case(name, lambda x: model(x)[0], None, bounds, f_opt, (rows,))


def _planted(name: str, shape: Callable[[Vector], Any], n: int, rng: Generator) -> Case:
    """Curved rows of which half are active at the shape's minimum, and some equalities.

    The objective is the shape less a multiple of the active rows, so it is not below the shape
    at any feasible point.
    """
    best, rows, equalities = rng.uniform(-4, 4, n), n + 1, int(rng.integers(1 + n // 3))
    level, is_active = placed(shape, skew(n, 3, rng), best), np.arange(rows) < rows // 2
    slopes, bends = rng.standard_normal((rows, n)), rng.standard_normal((rows, n, n)) / (2 * n)
    slack, prices = ~is_active * rng.uniform(1, 3, rows), is_active * rng.uniform(0.2, 1, rows)

    def model(x: Vector) -> Any:
        values = (slopes + bends @ (x - best)) @ (x - best) - slack
        return level(x) - prices @ values, *values

    lower = np.where(np.arange(rows) < equalities, 0, -np.inf)
    return _case(f"{name} {n}", model, [(-5, 5)] * n, 0.0, lower)


def _programmes(
    designs: Designs,
    shapes: Callable[[int, Generator], Shapes],
    names: tuple[str, ...],
    seed: int,
    sizes: tuple[int, ...] = (3, 6),
) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    yield from (_case(name, *design) for name, design in designs.items())
    for n in sizes:
        yield from (_planted(name, shapes(n, rng)[name][0], n, rng) for name in names)


def tuning_programmes(seed: int) -> Iterator[Case]:
    names = ("ellipsoid", "Rosenbrock", "hollows", "Griewank", "Rastrigin")
    return _programmes(TUNING_DESIGNS, tuning_shapes, names, seed)


def reported_programmes(seed: int) -> Iterator[Case]:
    return _programmes(REPORTED_DESIGNS, reported_shapes, _REPORTED_SMOOTH, seed)


def larger_programmes(seed: int) -> Iterator[Case]:
    return _programmes({}, reported_shapes, _REPORTED_SMOOTH, seed, sizes=(10, 15))


def kinked_programmes(seed: int) -> Iterator[Case]:
    names = ("sum of cones", "largest quadratic", "phase retrieval", "wavy cone")
    return _programmes({}, reported_shapes, names, seed)
