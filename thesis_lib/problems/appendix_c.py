"""Appendix C: the 13 constrained problems of chapter 4, with the corrections of docs/errata.md.

Each constraint function stores its inequalities g ≤ 0 in `g`, followed by its equalities g = 0.
"""

from typing import Any

import numpy as np

from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.elementary import exp, sin, sqrt
from thesis_lib.problems.appendix_a import (
    wong1_constraints,
    wong1_objective,
    wong2_constraints,
    wong2_objective,
)
from thesis_lib.problems.formulas import Number, Numbers, complex_abs, cos_squared, power


@compilable
def g01(x: Numbers) -> Number:
    total = 0 * x[0]
    for i in range(4):
        total += 5 * x[i] - 5 * x[i] ** 2
    for i in range(4, 13):
        total -= x[i]
    return total


@compilable
def g01_constraints(x: Numbers, g: Numbers) -> None:
    g[0] = 2 * x[0] + 2 * x[1] + x[9] + x[10] - 10
    g[1] = 2 * x[0] + 2 * x[2] + x[9] + x[11] - 10
    g[2] = 2 * x[1] + 2 * x[2] + x[10] + x[11] - 10
    for i in range(3):
        g[3 + i] = -8 * x[i] + x[9 + i]
        g[6 + i] = -2 * x[3 + 2 * i] - x[4 + 2 * i] + x[9 + i]


@compilable
def g02(x: Numbers) -> Number:
    fourth_power_sum = weighted_sum = 0 * x[0]
    product = 1 + 0 * x[0]
    squared_cosines = np.empty_like(x)
    for i in range(x.size):  # separate from the reductions, so that it can be vectorised
        squared_cosines[i] = cos_squared(x[i])
    for i in range(x.size):
        fourth_power_sum += squared_cosines[i] ** 2
        product *= squared_cosines[i]
        weighted_sum += (i + 1) * x[i] ** 2
    return -complex_abs((fourth_power_sum - 2 * product) / sqrt(weighted_sum))


@compilable
def g02_constraints(x: Numbers, g: Numbers) -> None:
    g[0] = 0.75 - x.prod()
    g[1] = x.sum() - 7.5 * x.size


@compilable
def g03(x: Numbers) -> Number:
    return -power(sqrt(x.size), x.size) * x.prod()


@compilable
def g03_constraints(x: Numbers, g: Numbers) -> None:
    g[0] = -1
    for xi in x:
        g[0] += xi**2


@compilable
def g04(x: Numbers) -> Number:
    return 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141


@compilable
def g04_constraints(x: Numbers, g: Numbers) -> None:
    x1, x2, x3, x4, x5 = x[0], x[1], x[2], x[3], x[4]
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    g[0] = u - 92
    g[1] = -u
    g[2] = v - 110
    g[3] = 90 - v
    g[4] = w - 25
    g[5] = 20 - w


@compilable
def g05(x: Numbers) -> Number:
    return 3 * x[0] + 1e-6 * power(x[0], 3) + 2 * x[1] + 2e-6 / 3 * power(x[1], 3)


@compilable
def g05_constraints(x: Numbers, g: Numbers) -> None:
    x1, x2, x3, x4 = x[0], x[1], x[2], x[3]
    g[0] = x3 - x4 - 0.55
    g[1] = x4 - x3 - 0.55
    g[2] = 1000 * (sin(-x3 - 0.25) + sin(-x4 - 0.25)) + 894.8 - x1
    g[3] = 1000 * (sin(x3 - 0.25) + sin(x3 - x4 - 0.25)) + 894.8 - x2
    g[4] = 1000 * (sin(x4 - 0.25) + sin(x4 - x3 - 0.25)) + 1294.8


@compilable
def g06(x: Numbers) -> Number:
    return power(x[0] - 10, 3) + power(x[1] - 20, 3)


@compilable
def g06_constraints(x: Numbers, g: Numbers) -> None:
    g[0] = 100 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2
    g[1] = (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81


@compilable
def g08(x: Numbers) -> Number:
    numerator = power(sin(2 * np.pi * x[0]), 3) * sin(2 * np.pi * x[1])
    return -numerator / (power(x[0], 3) * (x[0] + x[1]))


@compilable
def g08_constraints(x: Numbers, g: Numbers) -> None:
    g[0] = x[0] ** 2 - x[1] + 1
    g[1] = 1 - x[0] + (x[1] - 4) ** 2


@compilable
def g10(x: Numbers) -> Number:
    return x[0] + x[1] + x[2]


@compilable
def g10_constraints(x: Numbers, g: Numbers) -> None:
    x1, x2, x3, x4, x5, x6, x7, x8 = x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7]
    g[0] = -1 + 0.0025 * (x4 + x6)
    g[1] = -1 + 0.0025 * (-x4 + x5 + x7)
    g[2] = -1 + 0.01 * (-x5 + x8)
    g[3] = 100 * x1 - x1 * x6 + 833.33252 * x4 - 83333.333
    g[4] = x2 * x4 - x2 * x7 - 1250 * x4 + 1250 * x5
    g[5] = x3 * x5 - x3 * x8 - 2500 * x5 + 1250000


@compilable
def g11(x: Numbers) -> Number:
    return x[0] ** 2 + (x[1] - 1) ** 2


@compilable
def g11_constraints(x: Numbers, g: Numbers) -> None:
    g[0] = x[1] - x[0] ** 2


@compilable
def g12(x: Numbers) -> Number:
    return -1 + 0.01 * ((x[0] - 5) ** 2 + (x[1] - 5) ** 2 + (x[2] - 5) ** 2)


@compilable
def g12_constraints(x: Numbers, g: Numbers) -> None:
    g[0] = -0.0625
    for xi in x:  # of the 729 ball constraints, that of the nearest centre is the smallest
        g[0] += (xi - min(max(np.rint(xi.real), 1), 9)) ** 2


@compilable
def g13(x: Numbers) -> Number:
    return exp(x.prod())


@compilable
def g13_constraints(x: Numbers, g: Numbers) -> None:
    x1, x2, x3, x4, x5 = x[0], x[1], x[2], x[3], x[4]
    g[0] = x1**2 + x2**2 + x3**2 + x4**2 + x5**2 - 10
    g[1] = x2 * x3 - 5 * x4 * x5
    g[2] = power(x1, 3) + power(x2, 3) + 1


# Maps a name to the objective, the constraints, the numbers of inequalities and equalities, and
# the bounds.
PROBLEMS: dict[str, tuple[Any, Any, int, int, Any]] = {
    "4.1": (g01, g01_constraints, 9, 0, [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)]),
    "4.2": (g02, g02_constraints, 2, 0, [(0, 10)] * 20),
    "4.3": (g03, g03_constraints, 0, 1, [(0, 1)] * 10),
    "4.4": (g04, g04_constraints, 6, 0, [(78, 102), (33, 45)] + [(27, 45)] * 3),
    "4.5": (g05, g05_constraints, 2, 3, [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2),
    "4.6": (g06, g06_constraints, 2, 0, [(13, 100), (0, 100)]),
    "4.7": (wong2_objective, wong2_constraints, 8, 0, [(-10, 10)] * 10),
    "4.8": (g08, g08_constraints, 2, 0, [(0, 10)] * 2),
    "4.9": (wong1_objective, wong1_constraints, 4, 0, [(-10, 10)] * 7),
    "4.10": (g10, g10_constraints, 6, 0, [(100, 1e4)] + [(1e3, 1e4)] * 2 + [(10, 1e3)] * 5),
    "4.11": (g11, g11_constraints, 0, 1, [(-1, 1)] * 2),
    "4.12": (g12, g12_constraints, 1, 0, [(0, 10)] * 3),
    "4.13": (g13, g13_constraints, 0, 3, [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3),
}
