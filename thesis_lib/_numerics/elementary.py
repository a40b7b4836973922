"""Elementary functions that give the same bits on every machine, to two units in the last place.

The system's `sin` or `exp` may round either way, and the last bit can decide which minimum a run
finds. These functions use only operations whose result IEEE 754 defines exactly: + - × /, `sqrt`,
and changes of exponent.

`sin`, `cos`, `exp` and `sqrt` also accept a complex step, whose imaginary part is a tiny multiple
of a derivative.
"""

import math
from collections.abc import Callable
from decimal import Context, Decimal, localcontext
from fractions import Fraction
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from thesis_lib._jit.compiler import HELPER_OPTIONS, compilable, inlined

type DoubleDouble = tuple[float, float]  # a number as a float and its rounding error


def _compute_decimal_arctan(t: Decimal, digits: int) -> Decimal:
    """Return the arctangent of `t` from its Taylor series, with a precision of `digits`."""
    with localcontext(Context(prec=digits)):
        for _ in range(4):  # each pass halves the angle, so that each term gains two digits
            t /= 1 + (1 + t * t).sqrt()
        return 16 * sum((t * (-t * t) ** k / (2 * k + 1) for k in range(1, digits // 2)), t)


def arctan(x: float) -> float:
    """Return the arctangent of x. It is meant for data tables; compiled code cannot call it."""
    return float(_compute_decimal_arctan(Decimal(min(max(x, -1e300), 1e300)), 40))


def _split_constant(number: Fraction, *fraction_bits: int) -> tuple[float, ...]:
    """Return floats that sum to `number`; term i has `fraction_bits[i]` bits after the point.

    The last term is the remainder, in full precision.
    """
    terms = []
    for bit_count in fraction_bits:
        term = Fraction(round(number * (1 << bit_count)), 1 << bit_count)
        terms.append(float(term))
        number -= term
    return *terms, float(number)


_HALF_PI = 2 * Fraction(_compute_decimal_arctan(Decimal(1), 400))
# The products of the leading terms with an integer below 2¹³ are exact.
_HALF_PI_1, _HALF_PI_2, _HALF_PI_3 = _split_constant(_HALF_PI, 39, 80)
# The digits of 2/π in base 2²⁴.
_TWO_OVER_PI_DIGITS = np.array(
    [int((1 << 24 * k) / _HALF_PI) % (1 << 24) for k in range(1, 51)], float
)
_LN2_1, _LN2_2 = _split_constant(Fraction(Decimal(2).ln(Context(prec=40))), 40)
_ROUNDING_SHIFT = float(3 << 51)  # a sum with it has no bits after the point
_VELTKAMP_FACTOR = 134217729.0  # 2²⁷ + 1
_MAX_SMALL_ANGLE = 12_000  # less than 2¹³ π/2
_MAX_EXP_ARGUMENT = 746  # beyond this magnitude, exp overflows or underflows

# Taylor coefficients in descending order, without the leading term.
_SIN_SERIES = tuple((1 - 2 * (k % 2)) / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COS_SERIES = tuple((1 - 2 * (k % 2)) / math.factorial(2 * k) for k in range(8, 0, -1))
_COSH_SERIES = tuple(1 / math.factorial(2 * k) for k in range(6, 0, -1))
_SINH_SERIES = tuple(1 / math.factorial(2 * k + 1) for k in range(6, 0, -1))
_ARTANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10, 0, -1))


@inlined
def _evaluate_series(coefficients: tuple[float, ...], q: float) -> float:
    """Return c₁q + c₂q² + ... by Horner's rule."""
    total = -0.0
    for coefficient in coefficients:
        total = (total + coefficient) * q
    return total


@inlined
def _round_to_integer(x: float) -> float:
    return (x + _ROUNDING_SHIFT) - _ROUNDING_SHIFT


@inlined
def _compute_power_of_two(k: int) -> float:
    """Return 2ᵏ, by setting the exponent bits of a float."""
    return float(np.int64((k + 1023) << 52).view(np.float64))


@inlined
def _add_exactly(a: float, b: float) -> DoubleDouble:
    """Return a + b and its rounding error (Knuth's TwoSum)."""
    total = a + b
    b_virtual = total - a
    return total, (a - (total - b_virtual)) + (b - b_virtual)


@inlined
def _split_float(a: float) -> tuple[float, float]:
    """Return two floats of 26 bits that sum to `a` (Veltkamp's split)."""
    scaled = _VELTKAMP_FACTOR * a
    high = scaled - (scaled - a)
    return high, a - high


@compilable
def _multiply_double_doubles(a: DoubleDouble, b: DoubleDouble) -> DoubleDouble:
    """Return the product of `a` and `b` (Dekker's algorithm)."""
    a_high, a_low = _split_float(a[0])
    b_high, b_low = _split_float(b[0])
    product = a[0] * b[0]
    error = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    return _add_exactly(product, error + (a[0] * b[1] + a[1] * b[0]))


@compilable
def _reduce_large_angle(x: float) -> tuple[float, float]:
    """Return k and r such that x = k π/2 + r modulo 2π (Payne and Hanek's reduction).

    It multiplies x by only those digits of 2/π that affect the product modulo 4.
    """
    mantissa, exponent = math.frexp(x)
    first_digit = max(exponent - 56, 0) // 24
    quadrant = 0.0
    high = 0.0
    low = 0.0
    for k in range(first_digit, first_digit + 9):
        for part in _split_float(mantissa):
            scale = _compute_power_of_two(exponent - 24 * (k + 1))
            term = part * float(_TWO_OVER_PI_DIGITS[k]) * scale  # exact
            high, error = _add_exactly(high, term - 4 * float(np.rint(term / 4)))
            quadrant += _round_to_integer(high)
            high, low = _add_exactly(high - _round_to_integer(high), low + error)
    half_pi = _add_exactly(_HALF_PI_1, _HALF_PI_2)
    return quadrant, _multiply_double_doubles((high, low), half_pi)[0]


@inlined
def sin_cos(x: float) -> tuple[float, float]:
    """Return the sine and cosine of x, at the cost of one of them."""
    if abs(x) < _MAX_SMALL_ANGLE:
        k = _round_to_integer(x * (2 / math.pi))
        r = ((x - k * _HALF_PI_1) - k * _HALF_PI_2) - k * _HALF_PI_3
    elif abs(x) < math.inf:
        k, r = _reduce_large_angle(x)
    else:
        return math.nan, math.nan
    quadrant = int(k)
    q = r * r
    sine = r + r * _evaluate_series(_SIN_SERIES, q)
    cosine = 1 + _evaluate_series(_COS_SERIES, q)
    if quadrant & 1:
        sine, cosine = cosine, -sine
    sign = 1.0 - (quadrant & 2)
    return sign * sine, sign * cosine


@inlined
def _compute_real_exp(x: float) -> float:
    """Return exp x = 2ᵏ(cosh r + sinh r), where x = k ln 2 + r."""
    if not abs(x) < _MAX_EXP_ARGUMENT:
        return 0.0 if x < 0 else x * math.inf  # NaN propagates
    k = _round_to_integer(x * (1 / (_LN2_1 + _LN2_2)))
    r = (x - k * _LN2_1) - k * _LN2_2
    half_k = int(k) >> 1  # 2ᵏ itself may be outside the range of normal floats
    expm1 = r + (_evaluate_series(_COSH_SERIES, r * r) + r * _evaluate_series(_SINH_SERIES, r * r))
    return (1 + expm1) * _compute_power_of_two(half_k) * _compute_power_of_two(int(k) - half_k)


@compilable
def log(x: float) -> float:
    """Return the natural logarithm of x.

    With x = 2ᵏ(1 + f), it uses log(1 + f) = 2 artanh s, where s = f / (2 + f).
    """
    if not 0 < x < math.inf:
        if x == 0:
            return -math.inf
        return x if x > 0 else math.nan
    mantissa, exponent = math.frexp(x)
    shift = int(mantissa < math.sqrt(0.5))  # moves 1 + f into [√½, √2) without a branch
    f = mantissa * (1 + shift) - 1
    k = exponent - shift
    s = f / (2 + f)
    half_square = 0.5 * f * f
    correction = s * (half_square + _evaluate_series(_ARTANH_SERIES, s * s)) + k * _LN2_2
    return k * _LN2_1 + (f - (half_square - correction))


@compilable
def real_power(x: float, b: float) -> float:
    """Return xᵇ, for x in [0, 1] and a finite b ≥ 0.

    It multiplies the repeated squares and square roots of x that the binary digits of b select.
    """
    if not (0 < x <= 1 and 0 <= b < math.inf):
        if b == 0:
            return 1.0
        return 0.0 if x == 0 and b > 0 else math.nan
    integer_part = float(np.floor(b))
    fractional_part = b - integer_part
    result = (1.0, 0.0)
    square = (x, 0.0)
    while integer_part > 0:
        quotient = float(np.floor(integer_part / 2))
        if integer_part > 2 * quotient:
            result = _multiply_double_doubles(result, square)
        square = _multiply_double_doubles(square, square)
        integer_part = quotient
    root = (x, 0.0)
    while fractional_part > 0:
        estimate = math.sqrt(root[0])
        high, low = _multiply_double_doubles((estimate, 0.0), (estimate, 0.0))
        newton_step = ((root[0] - high) - low + root[1]) / (2 * estimate)
        root = _add_exactly(estimate, newton_step)
        fractional_part = 2 * fractional_part
        if fractional_part >= 1:
            result = _multiply_double_doubles(result, root)
            fractional_part -= 1
    return result[0]


def _compute_real_sin(x: float) -> float:
    return sin_cos(x)[0]


def _compute_real_cos(x: float) -> float:
    return sin_cos(x)[1]


def _compute_real_sqrt(x: float) -> float:
    return np.sqrt(x)


def _compute_complex_step_sin(x: complex) -> complex:
    sine, cosine = sin_cos(x.real)
    return complex(sine, x.imag * cosine)


def _compute_complex_step_cos(x: complex) -> complex:
    sine, cosine = sin_cos(x.real)
    return complex(cosine, -x.imag * sine)


def _compute_complex_step_exp(x: complex) -> complex:
    value = _compute_real_exp(x.real)
    return complex(value, x.imag * value)


def _compute_complex_step_sqrt(x: complex) -> complex:
    # At zero, the square of the step makes the real part negative, and the derivative is one-sided.
    root = np.sqrt(abs(x.real))
    return complex(root, x.imag / (2 * root)) if x.real > 0 else complex(0.0, root)


def _create_generic_function(
    real_function: Callable[..., Any], complex_function: Callable[..., Any]
) -> Callable[[Any], Any]:
    """Return a compilable function that calls one of the two, by the type of its argument."""

    def dispatch_by_type(x: Any) -> Any:
        return complex_function(complex(x)) if isinstance(x, complex) else real_function(float(x))

    @overload(dispatch_by_type, strict=False, jit_options={"forceinline": False, **HELPER_OPTIONS})
    def select_implementation(x: Any) -> Callable[..., Any]:
        return complex_function if isinstance(x, types.Complex) else real_function

    return dispatch_by_type


sin = _create_generic_function(_compute_real_sin, _compute_complex_step_sin)
cos = _create_generic_function(_compute_real_cos, _compute_complex_step_cos)
exp = _create_generic_function(_compute_real_exp, _compute_complex_step_exp)
sqrt = _create_generic_function(_compute_real_sqrt, _compute_complex_step_sqrt)
