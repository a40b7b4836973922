"""Appendix A: the 25 nonsmooth problems of chapter 2, with the corrections of docs/errata.md.

Problems 2.1-2.22 store their pieces in `f`, and a Jacobian is stored flat in row-major order.
Indices start at 0, so x[0] is the thesis's x₁.
"""

import numpy as np

from thesis_lib._core.arrays import Vector
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.elementary import arctan, cos, exp, sin, sin_cos, sqrt
from thesis_lib.problems.formulas import (
    Number,
    Numbers,
    complex_abs,
    complex_max,
    complex_min,
    power,
    square,
)


@compilable
def cb2(x: Numbers, f: Numbers) -> None:
    f[0] = x[0] ** 2 + power(x[1], 4)
    f[1] = (2 - x[0]) ** 2 + (2 - x[1]) ** 2
    f[2] = 2 * exp(x[1] - x[0])


@compilable
def wf(x: Numbers, f: Numbers) -> None:
    rational_term = 10 * x[0] / (x[0] + 0.1)
    f[0] = 0.5 * (x[0] + rational_term + 2 * x[1] ** 2)
    f[1] = 0.5 * (-x[0] + rational_term + 2 * x[1] ** 2)
    f[2] = 0.5 * (x[0] - rational_term + 2 * x[1] ** 2)


@compilable
def spiral(x: Numbers, f: Numbers) -> None:
    squared_radius = x[0] ** 2 + x[1] ** 2
    r = sqrt(squared_radius)
    f[0] = (x[0] - r * cos(r)) ** 2 + 0.005 * squared_radius
    f[1] = (x[1] - r * sin(r)) ** 2 + 0.005 * squared_radius


@compilable
def evd52(x: Numbers, f: Numbers) -> None:
    x1, x2, x3 = x[0], x[1], x[2]
    f[0] = x1**2 + x2**2 + x3**2 - 1
    f[1] = x1**2 + x2**2 + (x3 - 2) ** 2
    f[2] = x1 + x2 + x3 - 1
    f[3] = x1 + x2 - x3 + 1
    f[4] = 2 * power(x1, 3) + 6 * x2**2 + 2 * (5 * x3 - x1 + 1) ** 2
    f[5] = x1**2 - 9 * x3


@compilable
def _evaluate_rosen_suzuki(
    x1: Number, x2: Number, x3: Number, x4: Number, c: float, f: Numbers
) -> None:
    """Store the pieces in `f`. `c` is the coefficient of x₁² in the last constraint."""
    f[0] = x1**2 + x2**2 + 2 * x3**2 + x4**2 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4
    f[1] = f[0] + 10 * (x1**2 + x2**2 + x3**2 + x4**2 + x1 - x2 + x3 - x4 - 8)
    f[2] = f[0] + 10 * (x1**2 + 2 * x2**2 + x3**2 + 2 * x4**2 - x1 - x4 - 10)
    f[3] = f[0] + 10 * (c * x1**2 + x2**2 + x3**2 + 2 * x1 - x2 - x4 - 5)


@compilable
def rosen_suzuki(x: Numbers, f: Numbers) -> None:
    _evaluate_rosen_suzuki(x[0], x[1], x[2], x[3], 2.0, f)


@compilable
def polak6(x: Numbers, f: Numbers) -> None:
    u = x[0] - power(x[3] + 1, 4)
    _evaluate_rosen_suzuki(u, x[1] - power(u, 4), x[2], x[3], 1.0, f)


_PBC3_Y = np.array(
    [
        3 / 20 * exp(-t) + exp(-5 * t) / 52 - exp(-2 * t) / 65 * (3 * sin(2 * t) + 11 * cos(2 * t))
        for t in np.arange(21) / 2
    ]
)


@compilable
def pbc3(x: Numbers, f: Numbers) -> None:
    for i in range(21):
        t = i / 2
        f[i] = x[2] / x[1] * exp(-t * x[0]) * sin(t * x[1]) - _PBC3_Y[i]


_KOWALIK_Y = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
_KOWALIK_U = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])


@compilable
def kowalik_osborne(x: Numbers, f: Numbers) -> None:
    for i in range(11):
        u = _KOWALIK_U[i]
        f[i] = x[0] * (u**2 + x[1] * u) / (u**2 + x[2] * u + x[3]) - _KOWALIK_Y[i]


@compilable
def polak2(x: Numbers, f: Numbers) -> None:
    common_terms = 1e-8 * x[0] ** 2 + x[2] ** 2 + 4 * x[3] ** 2
    for j in range(4, 10):
        common_terms += x[j] ** 2
    f[0] = exp(common_terms + (x[1] + 2) ** 2)
    f[1] = exp(common_terms + (x[1] - 2) ** 2)


_POLAK3_SINES = np.array([sin(k) for k in range(30)])


@compilable
def polak3(x: Numbers, f: Numbers) -> None:
    for i in range(10):
        f[i] = 0
        for j in range(11):
            f[i] += exp((x[j] - _POLAK3_SINES[i + 2 * j]) ** 2) / (i + 1 + j)


@compilable
def davidon2(x: Numbers, f: Numbers) -> None:
    for i in range(20):
        t = 0.2 * (i + 1)
        f[i] = (x[0] + x[1] * t - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


@compilable
def oet5(x: Numbers, f: Numbers) -> None:
    for i in range(21):
        t = 0.25 + 0.75 * i / 20
        f[i] = x[3] - (x[0] * t**2 + x[1] * t + x[2]) ** 2 - sqrt(t)


@compilable
def oet6(x: Numbers, f: Numbers) -> None:
    for i in range(21):
        t = -0.5 + i / 20
        f[i] = x[0] * exp(x[2] * t) + x[1] * exp(x[3] * t) - 1 / (1 + t)


@compilable
def exponential(x: Numbers, f: Numbers) -> None:
    for i in range(21):
        t = -1 + i / 10
        f[i] = (x[0] + x[1] * t) / (1 + x[2] * t + x[3] * t**2 + x[4] * t**3) - exp(t)


_PBC1_T = -1 + 2 * np.arange(30) / 29
_PBC1_Y = np.array([sqrt(square(8 * t - 1) + 1) * arctan(8 * t) / (8 * t) for t in _PBC1_T])


@compilable
def pbc1(x: Numbers, f: Numbers) -> None:
    for i in range(30):
        t = _PBC1_T[i]
        f[i] = (x[0] + x[1] * t + x[2] * t**2) / (1 + x[3] * t + x[4] * t**2) - _PBC1_Y[i]


_EVD61_Y = np.array(
    [
        0.5 * exp(-t)
        - exp(-2 * t)
        + 0.5 * exp(-3 * t)
        + 1.5 * exp(-1.5 * t) * sin(7 * t)
        + exp(-2.5 * t) * sin(5 * t)
        for t in np.arange(51) / 10
    ]
)


@compilable
def evd61(x: Numbers, f: Numbers) -> None:
    for i in range(51):
        t = i / 10
        damped_cosine = x[0] * exp(-x[1] * t) * cos(x[2] * t + x[3])
        f[i] = damped_cosine + x[4] * exp(-x[5] * t) - _EVD61_Y[i]


_FILTER_T = np.array([*range(6), *range(7, 47, 3), 50, *range(54, 94, 3), *range(95, 101)]) / 100


@compilable
def _evaluate_section(a: Number, b: Number, cosine: float, sine: float) -> Number:
    """Return the squared magnitude of a second-order filter section's frequency response."""
    return (a + (1 + b) * cosine) ** 2 + ((1 - b) * sine) ** 2


@compilable
def filter_design(x: Numbers, f: Numbers) -> None:
    for i in range(41):
        t = _FILTER_T[i]
        sine, cosine = sin_cos(np.pi * t)
        numerator1 = _evaluate_section(x[0], x[1], cosine, sine)
        denominator1 = _evaluate_section(x[2], x[3], cosine, sine)
        ratio1 = numerator1 / denominator1
        numerator2 = _evaluate_section(x[4], x[5], cosine, sine)
        denominator2 = _evaluate_section(x[6], x[7], cosine, sine)
        ratio2 = numerator2 / denominator2
        f[i] = sqrt(ratio1) * sqrt(ratio2) * x[8] - abs(1 - 2 * t)


@compilable
def filter_jacobian(x: Vector, jacobian: Vector) -> None:
    for i in range(41):
        sine, cosine = sin_cos(np.pi * _FILTER_T[i])
        row = jacobian[9 * i :]
        gain = 1.0
        for j in range(0, 8, 2):
            a, b = x[j], x[j + 1]
            sign = -1 if j % 4 else 1  # the sections alternate between numerator and denominator
            section = _evaluate_section(a, b, cosine, sine)
            gain *= sqrt(section) if sign > 0 else 1 / sqrt(section)
            if section:
                row[j] = sign * (a + (1 + b) * cosine) / section
                row[j + 1] = row[j] * cosine - sign * (1 - b) * sine**2 / section
            else:
                row[j] = 0.0
                row[j + 1] = 0.0
        for j in range(8):
            row[j] *= gain * x[8]
        row[8] = gain


@compilable
def _build_penalty_pieces(objective: Number, f: Numbers) -> None:
    """Convert the constraint values g in `f[1:]` to the pieces `objective` and `objective + 10 g`.

    Wong's problems have this form. The first two derive from the constrained problems 4.9 and 4.7.
    """
    f[0] = objective
    for i in range(1, f.size):
        f[i] = objective + 10 * f[i]


@compilable
def wong1_objective(x: Numbers) -> Number:
    x1, x2, x3, x4, x5, x6, x7 = x[0], x[1], x[2], x[3], x[4], x[5], x[6]
    return (
        (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + power(x3, 4) + 3 * (x4 - 11) ** 2
        + 10 * power(x5, 6) + 7 * x6**2 + power(x7, 4) - 4 * x6 * x7 - 10 * x6 - 8 * x7
    )  # fmt: skip


@compilable
def wong1_constraints(x: Numbers, g: Numbers) -> None:
    x1, x2, x3, x4, x5, x6, x7 = x[0], x[1], x[2], x[3], x[4], x[5], x[6]
    g[0] = 2 * x1**2 + 3 * power(x2, 4) + x3 + 4 * x4**2 + 5 * x5 - 127
    g[1] = 7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282
    g[2] = 23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196
    g[3] = 4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7


@compilable
def wong1(x: Numbers, f: Numbers) -> None:
    wong1_constraints(x, f[1:])
    _build_penalty_pieces(wong1_objective(x), f)


@compilable
def wong2_objective(x: Numbers) -> Number:
    return (
        x[0] ** 2 + x[1] ** 2 + x[0] * x[1] - 14 * x[0] - 16 * x[1] + (x[2] - 10) ** 2
        + 4 * (x[3] - 5) ** 2 + (x[4] - 3) ** 2 + 2 * (x[5] - 1) ** 2 + 5 * x[6] ** 2
        + 7 * (x[7] - 11) ** 2 + 2 * (x[8] - 10) ** 2 + (x[9] - 7) ** 2 + 45
    )  # fmt: skip


@compilable
def wong2_constraints(x: Numbers, g: Numbers) -> None:
    x1, x2, x3, x4, x5 = x[0], x[1], x[2], x[3], x[4]
    x6, x7, x8, x9, x10 = x[5], x[6], x[7], x[8], x[9]
    g[0] = 3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120
    g[1] = 5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40
    g[2] = 0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30
    g[3] = x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6
    g[4] = 4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105
    g[5] = 10 * x1 - 8 * x2 - 17 * x7 + 2 * x8
    g[6] = -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10
    g[7] = -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12


@compilable
def wong2(x: Numbers, f: Numbers) -> None:
    wong2_constraints(x, f[1:])
    _build_penalty_pieces(wong2_objective(x), f)


@compilable
def wong3(x: Numbers, f: Numbers) -> None:
    x1, x2, x11, x12, x13, x14 = x[0], x[1], x[10], x[11], x[12], x[13]
    x15, x16, x17, x18, x19, x20 = x[14], x[15], x[16], x[17], x[18], x[19]
    wong2_constraints(x, f[1:])
    f[9] = x1 + x2 + 4 * x11 - 21 * x12
    f[10] = x1**2 + 5 * x11 - 8 * x12 - 28
    f[11] = 4 * x1 + 9 * x2 + 5 * x13**2 - 9 * x14 - 87
    f[12] = 3 * x1 + 4 * x2 + 3 * (x13 - 6) ** 2 - 14 * x14 - 10
    f[13] = 14 * x1**2 + 35 * x15 - 79 * x16 - 92
    f[14] = 15 * x2**2 + 11 * x15 - 61 * x16 - 54
    f[15] = 5 * x1**2 + 2 * x2 + 9 * power(x17, 4) - x18 - 68
    f[16] = x1**2 - x2 + 19 * x19 - 20 * x20 + 19
    f[17] = 7 * x1**2 + 5 * x2**2 + x19**2 - 30 * x20
    additional_terms = (
        (x11 - 9) ** 2 + 10 * (x12 - 1) ** 2 + 5 * (x13 - 7) ** 2 + 4 * (x14 - 14) ** 2
        + 27 * (x15 - 1) ** 2 + power(x16, 4) + (x17 - 2) ** 2 + 13 * (x18 - 2) ** 2
        + (x19 - 3) ** 2 + x20**2 + 50
    )  # fmt: skip
    _build_penalty_pieces(wong2_objective(x) + additional_terms, f)


@compilable
def watson(x: Numbers, f: Numbers) -> None:
    f[0] = x[0]
    f[1] = x[1] - x[0] ** 2 - 1
    for i in range(2, 31):
        t = (i - 1) / 29
        polynomial = slope = 0 * x[0]
        for j in range(x.size - 1, -1, -1):  # Horner's rule
            slope = slope * t + polynomial
            polynomial = polynomial * t + x[j]
        f[i] = slope - polynomial**2 - 1


@compilable
def watson_jacobian(x: Vector, jacobian: Vector) -> None:
    n = x.size
    jacobian.fill(0.0)
    jacobian[0] = 1
    jacobian[n] = -2 * x[0]
    jacobian[n + 1] = 1
    for i in range(2, 31):
        t = (i - 1) / 29
        polynomial = 0.0
        for j in range(n - 1, -1, -1):
            polynomial = polynomial * t + x[j]
        previous_monomial = 0.0
        monomial = 1.0
        for j in range(n):
            jacobian[n * i + j] = j * previous_monomial - 2 * polynomial * monomial
            previous_monomial = monomial
            monomial *= t


_OSBORNE_Y = np.array([
    1366, 1191, 1112, 1013, 991, 885, 831, 847, 786, 725, 746, 679, 608,
    655, 616, 606, 602, 626, 651, 724, 649, 649, 694, 644, 624, 661,
    612, 558, 533, 495, 500, 423, 395, 375, 372, 391, 396, 405, 428,
    429, 523, 562, 607, 653, 672, 708, 633, 668, 645, 632, 591, 559,
    597, 625, 739, 710, 729, 720, 636, 581, 428, 292, 162, 98, 54,
]) / 1000  # fmt: skip


@compilable
def osborne2(x: Numbers, f: Numbers) -> None:
    for i in range(65):
        t = i / 10
        f[i] = _OSBORNE_Y[i] - x[0] * exp(-x[4] * t)
        for peak in range(1, 4):
            f[i] -= x[peak] * exp(-x[peak + 4] * (t - x[peak + 7]) ** 2)


@compilable
def osborne2_jacobian(x: Vector, jacobian: Vector) -> None:
    for i in range(65):
        t = i / 10
        row = jacobian[11 * i :]
        row[0] = -exp(-x[4] * t)
        row[4] = -t * x[0] * row[0]
        for peak in range(1, 4):
            offset = t - x[peak + 7]
            row[peak] = -exp(-x[peak + 4] * offset**2)
            row[peak + 4] = -x[peak] * offset**2 * row[peak]
            row[peak + 7] = 2 * x[peak] * x[peak + 4] * offset * row[peak]


@compilable
def max_plus_min(x: Numbers) -> Number:
    x1, x2 = x[0], x[1]
    f1 = power(x1, 4) + x2**2
    f2 = (2 - x1) ** 2 + (2 - x2) ** 2
    f3 = 2 * exp(x2 - x1)
    f4 = x1**2 - 2 * x1 + x2**2 - 4 * x2 + 4
    f5 = 2 * x1**2 - 5 * x1 + x2**2 - 2 * x2 + 4
    f6 = x1**2 + 2 * x2**2 - 4 * x2 + 1
    return complex_max(f1, complex_max(f2, f3)) + complex_min(f4, complex_min(f5, f6))


@compilable
def l1_rosenbrock(x: Numbers) -> Number:
    return complex_abs(x[0] - 1) + 100 * complex_abs(x[1] - complex_abs(x[0]))


@compilable
def l1_wood(x: Numbers) -> Number:
    return (
        l1_rosenbrock(x)
        + 90 * complex_abs(x[3] - complex_abs(x[2]))
        + complex_abs(x[2] - 1)
        + 10.1 * (complex_abs(x[1] - 1) + complex_abs(x[3] - 1))
        + 4.95 * (complex_abs(x[1] + x[3] - 2) - complex_abs(x[1] - x[3]))
    )


_WONG2_X0 = (2, 3, 5, 5, 1, 2, 7, 3, 6, 10)

# Maps a name to the formula, the number of pieces, whether F is max |fᵢ|, and the starting point.
MAX_PROBLEMS = {
    "2.1": (cb2, 3, False, (2, 2)),
    "2.2": (wf, 3, False, (3, 1)),
    "2.3": (spiral, 2, False, (1.41831, -4.79462)),
    "2.4": (evd52, 6, False, (1, 1, 1)),
    "2.5": (rosen_suzuki, 4, False, (0, 0, 0, 0)),
    "2.6": (polak6, 4, False, (0, 0, 0, 0)),
    "2.7": (pbc3, 21, True, (1, 1, 1)),
    "2.8": (kowalik_osborne, 11, True, (0.25, 0.39, 0.415, 0.39)),
    "2.9": (polak2, 2, False, (100, *[0.1] * 9)),
    "2.10": (polak3, 10, False, (1,) * 11),
    "2.11": (davidon2, 20, True, (25, 5, -5, -1)),
    "2.12": (oet5, 21, True, (1, 1, 1, 1)),
    "2.13": (oet6, 21, True, (1, 1, -3, -1)),
    "2.14": (exponential, 21, True, (0.5, 0, 0, 0, 0)),
    "2.15": (pbc1, 30, True, (0, -1, 10, 1, 10)),
    "2.16": (evd61, 51, True, (2, 2, 7, 0, -2, 1)),
    "2.17": (filter_design, 41, True, (0, 1, 0, -0.15, 0, -0.68, 0, -0.72, 0.37)),
    "2.18": (wong1, 5, False, (1, 2, 0, 4, 0, 1, 1)),
    "2.19": (wong2, 9, False, _WONG2_X0),
    "2.20": (wong3, 18, False, (*_WONG2_X0, 2, 2, 6, 15, 1, 2, 1, 2, 1, 3)),
    "2.21": (watson, 31, True, (0,) * 20),
    "2.22": (osborne2, 65, True, (1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5)),
}

# Complex-step differentiation of these problems would dominate the run time of chapter 2.
ANALYTIC_JACOBIANS = {"2.17": filter_jacobian, "2.21": watson_jacobian, "2.22": osborne2_jacobian}

# Maps a name to the objective and the starting point.
NONREGULAR_PROBLEMS = {
    "2.23": (max_plus_min, (2, 2)),
    "2.24": (l1_rosenbrock, (-1.2, 1)),
    "2.25": (l1_wood, (1, 3, 3, 1)),
}
