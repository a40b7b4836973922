"""Appendix B: the 20 functions of chapter 3, with the corrections of docs/errata.md.

HQSM needs a gradient at nearly every point, so the expensive gradients are analytic. Each is
stored in `g`.
"""

import math

import numpy as np

from thesis_lib._core.arrays import Vector
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.elementary import cos, exp, sin, sin_cos, sqrt
from thesis_lib.problems.formulas import Number, Numbers, power


@compilable
def _compute_ackley_means(x: Vector) -> tuple[float, float]:
    """Return the root mean square of x, and the mean of cos 2πxᵢ."""
    square_sum = cosine_sum = 0.0
    for xi in x:
        square_sum += xi**2
        cosine_sum += cos(math.tau * xi)
    return sqrt(square_sum / x.size), cosine_sum / x.size


@compilable
def ackley(x: Vector) -> float:
    radius, mean_cosine = _compute_ackley_means(x)
    return 20 + math.e - 20 * exp(-radius / 5) - exp(mean_cosine)


@compilable
def ackley_gradient(x: Vector, g: Vector) -> None:
    radius, mean_cosine = _compute_ackley_means(x)
    linear_coefficient = 4 * exp(-radius / 5) / radius if radius > 0 else 0.0
    sine_coefficient = math.tau * exp(mean_cosine)
    for i in range(x.size):
        g[i] = (linear_coefficient * x[i] + sine_coefficient * sin(math.tau * x[i])) / x.size


@compilable
def camel(x: Numbers) -> Number:
    x1, x2 = x[0], x[1]
    x1_terms = 4 * x1**2 - 2.1 * power(x1, 4) + power(x1, 6) / 3
    return x1_terms + x1 * x2 - 4 * x2**2 + 4 * power(x2, 4)


@compilable
def griewank(x: Vector) -> float:
    total = 0.0
    product = 1.0
    for i in range(x.size):
        total += x[i] ** 2 / 4000
        product *= cos(x[i] / sqrt(i + 1))
    return total - product + 1


@compilable
def griewank_gradient(x: Vector, g: Vector) -> None:
    product = 1.0
    for i in range(x.size):
        g[i] = cos(x[i] / sqrt(i + 1))  # never exactly zero in floating point
        product *= g[i]
    for i in range(x.size):
        root = sqrt(i + 1)
        g[i] = x[i] / 2000 + product / g[i] * sin(x[i] / root) / root


@compilable
def rastrigin(x: Vector) -> float:
    total = 10.0 * x.size
    for xi in x:
        total += xi**2 - 10 * cos(math.tau * xi)
    return total


@compilable
def rastrigin_gradient(x: Vector, g: Vector) -> None:
    for i in range(x.size):
        g[i] = 2 * x[i] + 10 * math.tau * sin(math.tau * x[i])


@compilable
def rosenbrock(x: Vector) -> float:
    total = 0.0
    for i in range(x.size - 1):
        total += 100 * (x[i] ** 2 - x[i + 1]) ** 2 + (x[i] - 1) ** 2
    return total


@compilable
def rosenbrock_gradient(x: Vector, g: Vector) -> None:
    g[0] = 0.0
    for i in range(x.size - 1):
        coupling = 200 * (x[i] ** 2 - x[i + 1])
        g[i] += 2 * x[i] * coupling + 2 * (x[i] - 1)
        g[i + 1] = -coupling


@compilable
def schwefel(x: Vector) -> float:
    total = 418.9829 * x.size
    for xi in x:
        total -= xi * sin(sqrt(abs(xi)))
    return total


@compilable
def schwefel_gradient(x: Vector, g: Vector) -> None:
    for i in range(x.size):
        root = sqrt(abs(x[i]))
        g[i] = -sin(root) - root / 2 * cos(root)


@compilable
def dixon(x: Vector) -> float:
    total = (x[0] - 1) ** 2
    for i in range(1, x.size):
        total += (i + 1) * (2 * x[i] ** 2 - x[i - 1]) ** 2
    return total


@compilable
def dixon_gradient(x: Vector, g: Vector) -> None:
    g[0] = 2 * (x[0] - 1)
    for i in range(1, x.size):
        coupling = 2 * (i + 1) * (2 * x[i] ** 2 - x[i - 1])
        g[i - 1] -= coupling
        g[i] = 4 * x[i] * coupling


@compilable
def levy(x: Vector) -> float:
    total = sin(math.pi * (1 + (x[0] - 1) / 4)) ** 2
    for i in range(x.size):
        y = 1 + (x[i] - 1) / 4
        if i < x.size - 1:
            weight = 10
            angle = math.pi * y + 1
        else:
            weight = 1
            angle = math.tau * y
        total += (y - 1) ** 2 * (1 + weight * sin(angle) ** 2)
    return total


@compilable
def levy_gradient(x: Vector, g: Vector) -> None:
    for i in range(x.size):
        y = 1 + (x[i] - 1) / 4
        if i < x.size - 1:
            weight = 10
            frequency = math.pi
            phase = 1
        else:
            weight = 1
            frequency = math.tau
            phase = 0
        sine, cosine = sin_cos(frequency * y + phase)
        g[i] = (y - 1) / 2 * (1 + weight * sine * (sine + (y - 1) * frequency * cosine))
    g[0] += math.pi / 4 * sin(math.tau * (1 + (x[0] - 1) / 4))


@compilable
def michalewicz(x: Vector) -> float:
    total = 0.0
    for i in range(x.size):
        total -= sin(x[i]) * sin((i + 1) * x[i] ** 2 / math.pi) ** 20
    return total


@compilable
def michalewicz_gradient(x: Vector, g: Vector) -> None:
    for i in range(x.size):
        frequency = (i + 1) * x[i] / math.pi
        sine, cosine = sin_cos(frequency * x[i])
        g[i] = -(sine**19) * (cos(x[i]) * sine + 40 * frequency * sin(x[i]) * cosine)


@compilable
def perm(x: Numbers) -> Number:
    total = 0 * x[0]
    for i in range(1, x.size + 1):
        inner_sum = 0 * x[0]
        for j in range(1, x.size + 1):
            inner_sum += (power(j, i) + 0.5) * (power(x[j - 1] / j, i) - 1)
        total += inner_sum**2
    return total


@compilable
def trid(x: Numbers) -> Number:
    total = (x[0] - 1) ** 2
    for i in range(1, x.size):
        total += (x[i] - 1) ** 2 - x[i] * x[i - 1]
    return total


@compilable
def zakharov(x: Numbers) -> Number:
    square_sum = weighted_sum = 0 * x[0]
    for i in range(x.size):
        square_sum += x[i] ** 2
        weighted_sum += 0.5 * (i + 1) * x[i]
    return square_sum + weighted_sum**2 + power(weighted_sum, 4)


@compilable
def beale(x: Numbers) -> Number:
    x1, x2 = x[0], x[1]
    residual1 = 1.5 - x1 + x1 * x2
    residual2 = 2.25 - x1 + x1 * x2**2
    residual3 = 2.625 - x1 + x1 * power(x2, 3)
    return residual1**2 + residual2**2 + residual3**2


@compilable
def bohachevsky1(x: Numbers) -> Number:
    cosine_term = 0.3 * cos(3 * np.pi * x[0]) + 0.4 * cos(4 * np.pi * x[1])
    return x[0] ** 2 + 2 * x[1] ** 2 - cosine_term + 0.7


@compilable
def bohachevsky2(x: Numbers) -> Number:
    cosine_term = 0.3 * cos(3 * np.pi * x[0]) * cos(4 * np.pi * x[1])
    return x[0] ** 2 + 2 * x[1] ** 2 - cosine_term + 0.3


@compilable
def bohachevsky3(x: Numbers) -> Number:
    cosine_term = 0.3 * cos(3 * np.pi * x[0] + 4 * np.pi * x[1])
    return x[0] ** 2 + 2 * x[1] ** 2 - cosine_term + 0.3


@compilable
def branin(x: Numbers) -> Number:
    residual = x[1] - 5.1 / (4 * np.pi * np.pi) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return residual**2 + 10 * (1 - 1 / (8 * np.pi)) * cos(x[0]) + 10


@compilable
def colville(x: Numbers) -> Number:
    x1, x2, x3, x4 = x[0], x[1], x[2], x[3]
    return (
        100 * (x1**2 - x2) ** 2 + (x1 - 1) ** 2 + (x3 - 1) ** 2 + 90 * (x3**2 - x4) ** 2
        + 10.1 * ((x2 - 1) ** 2 + (x4 - 1) ** 2) + 19.8 * (x2 - 1) * (x4 - 1)
    )  # fmt: skip


@compilable
def matyas(x: Numbers) -> Number:
    return 0.26 * (x[0] ** 2 + x[1] ** 2) - 0.48 * x[0] * x[1]


@compilable
def shubert(x: Numbers) -> Number:
    x1_sum = x2_sum = 0 * x[0]
    for i in range(1, 6):
        x1_sum += i * cos((i + 1) * x[0] + i)
        x2_sum += i * cos((i + 1) * x[1] + i)
    return x1_sum * x2_sum


# Maps a name to the function and its analytic gradient, if any. The bounds are in data/reference.
FUNCTIONS = {
    "ackley": (ackley, ackley_gradient),
    "camel": (camel, None),
    "griewank": (griewank, griewank_gradient),
    "rastrigin": (rastrigin, rastrigin_gradient),
    "rosenbrock": (rosenbrock, rosenbrock_gradient),
    "schwefel": (schwefel, schwefel_gradient),
    "dixon": (dixon, dixon_gradient),
    "levy": (levy, levy_gradient),
    "michalewicz": (michalewicz, michalewicz_gradient),
    "perm": (perm, None),
    "trid": (trid, None),
    "zakharov": (zakharov, None),
    "beale": (beale, None),
    "bohachevsky1": (bohachevsky1, None),
    "bohachevsky2": (bohachevsky2, None),
    "bohachevsky3": (bohachevsky3, None),
    "branin": (branin, None),
    "colville": (colville, None),
    "matyas": (matyas, None),
    "shubert": (shubert, None),
}
