"""Compare the elementary functions with mpmath, both compiled and interpreted."""

import math

import mpmath
import numba
import numpy as np
import pytest

from thesis_lib._numerics.elementary import arctan, cos, exp, log, real_power, sin, sqrt

mpmath.mp.prec = 200
rng = np.random.default_rng(0)

MAX_ULP_ERROR = 2
MAGNITUDES = np.ldexp(rng.uniform(0.5, 1, 3000), rng.integers(-1073, 1025, 3000))
EDGE_CASES = [5e-324, 2.2250738585072014e-308, 1.0, 1.7976931348623157e308]
# The floats nearest to multiples of π/2 lose the most digits. The last is the nearest of all.
MULTIPLIERS = [*range(1, 8000), *rng.integers(1, 2**52, 500).tolist()]
HALF_PI_MULTIPLES = [float(k * mpmath.pi / 2) for k in MULTIPLIERS]
HALF_PI_MULTIPLES.append(math.ldexp(6381956970095103, 797))
ANGLES = [
    *rng.uniform(-10, 10, 5000),
    *rng.uniform(-3e4, 3e4, 2000),
    *MAGNITUDES,
    *-MAGNITUDES[:300],
    *HALF_PI_MULTIPLES,
]
ARGUMENTS = {
    "sin": [*ANGLES, *EDGE_CASES],
    "cos": [*ANGLES, *EDGE_CASES],
    "exp": [
        *rng.uniform(-746, 709.78, 4000),
        *rng.uniform(-2, 2, 4000),
        *-MAGNITUDES,
        709.782712893384,
    ],
    "log": [*MAGNITUDES, *EDGE_CASES, *rng.uniform(0, 3, 4000), *1 + rng.uniform(-1e-9, 1e-9, 500)],
    "sqrt": [*MAGNITUDES, *EDGE_CASES],
}
# Arguments for which the result must equal NumPy's exactly.
COMMON_SPECIAL_ARGUMENTS = [math.inf, -math.inf, math.nan, 0.0]
SPECIAL_ARGUMENTS = {
    "sin": COMMON_SPECIAL_ARGUMENTS,
    "cos": COMMON_SPECIAL_ARGUMENTS,
    "exp": [*COMMON_SPECIAL_ARGUMENTS, -1e308, 710.0],
    "log": [*COMMON_SPECIAL_ARGUMENTS, -1e308],
    "sqrt": [*COMMON_SPECIAL_ARGUMENTS, -1e308],
}
FUNCTIONS = {"sin": sin, "cos": cos, "exp": exp, "log": log, "sqrt": sqrt}
DERIVATIVES = {
    "sin": mpmath.cos,
    "cos": lambda x: -mpmath.sin(x),
    "exp": mpmath.exp,
    "sqrt": lambda x: 0.5 / mpmath.sqrt(x),
}


def compute_max_ulp_error(actual_values, expected_values):
    """Return the largest error, in units in the last place of the expected value."""
    return max(
        float(abs(actual - expected) / math.ulp(float(expected)))
        for actual, expected in zip(actual_values, expected_values, strict=True)
    )


def compile_function(function):
    return numba.njit(lambda x: function(x))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_is_accurate_and_identical_when_compiled(name):
    function = FUNCTIONS[name]
    compiled_function = compile_function(function)
    points = list(map(float, ARGUMENTS[name]))
    values = list(map(function, points))
    assert compute_max_ulp_error(values, map(getattr(mpmath, name), points)) <= MAX_ULP_ERROR
    assert list(map(compiled_function, points)) == values
    with np.errstate(all="ignore"):
        for x in SPECIAL_ARGUMENTS[name]:
            expected = getattr(np, name)(x)
            np.testing.assert_equal(function(x), expected)
            np.testing.assert_equal(compiled_function(x), expected)


@pytest.mark.parametrize("name", DERIVATIVES)
def test_complex_step_returns_value_and_derivative(name):
    function = FUNCTIONS[name]
    derivative = DERIVATIVES[name]
    step = 2.0**-330
    # With a smaller derivative, the imaginary part underflows.
    points = [x for x in map(float, ARGUMENTS[name][::5]) if abs(derivative(x)) > 1e-200]
    complex_points = [complex(x, step) for x in points]
    values = list(map(function, complex_points))
    assert [z.real for z in values] == list(map(function, points))
    derivatives = [z.imag / step for z in values]
    assert compute_max_ulp_error(derivatives, map(derivative, points)) <= MAX_ULP_ERROR
    assert list(map(compile_function(function), complex_points)) == values
    assert math.isnan(function(complex(math.nan, step)).imag)


def test_norm_has_one_sided_derivative_at_zero():
    assert sqrt(complex(0, 1e-100) * complex(0, 1e-100)) == complex(0, 1e-100)


def test_real_power_is_accurate_and_identical_when_compiled():
    bases = [*rng.uniform(0, 1, 900), *1 - rng.uniform(0, 1e-7, 100), 1e-7, 1.0]
    exponents = [*rng.uniform(0, 6, 800), *rng.uniform(0, 80, 100), *rng.uniform(0, 1e9, 102)]
    pairs = [(float(x), float(b)) for x, b in zip(bases, exponents, strict=True)]
    pairs += [(0.3, 1e-300), (0.3, 1e300), (1.0, 1e300)]
    values = [real_power(x, b) for x, b in pairs]
    expected = [mpmath.power(x, b) for x, b in pairs]
    assert compute_max_ulp_error(values, expected) <= MAX_ULP_ERROR
    compiled_power = numba.njit(lambda x, b: real_power(x, b))
    assert [compiled_power(x, b) for x, b in pairs] == values
    assert real_power(0.3, 1.0) == 0.3
    assert real_power(0.0, 0.0) == 1
    assert real_power(0.0, 0.5) == 0
    assert math.isnan(real_power(math.nan, 1.0))
    assert math.isnan(real_power(0.5, math.inf))


def test_arctan_is_accurate():
    points = [*rng.uniform(-10, 10, 200).tolist(), *MAGNITUDES[:100].tolist()]
    points += [0.0, math.inf, -math.inf]
    assert compute_max_ulp_error(map(arctan, points), map(mpmath.atan, points)) <= MAX_ULP_ERROR
    assert math.isnan(arctan(math.nan))
