"""Complex-step differentiation of real formulas, and arithmetic helpers that support it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from thesis_lib._core.arrays import Vector
from thesis_lib._core.user_function import IMAGINARY_STEP
from thesis_lib._jit.compiler import compilable
from thesis_lib._jit.routines import FillFunction

type Number = Any  # real, or complex during complex-step differentiation
type Numbers = Any  # an array of either


@compilable
def power(z: Number, exponent: int) -> Number:
    """Return z to a positive integer power, by repeated multiplication.

    `z**exponent` calls the platform's `pow` if `z` is complex or `exponent` is not a constant.
    """
    result = z
    for _ in range(exponent - 1):
        result = result * z
    return result


@compilable
def square(z: Number) -> Number:
    """Return z², for formulas that a chapter also runs uncompiled, where `z**2` calls `pow`."""
    return z * z


# Taylor coefficients of cos z as a polynomial in z², highest degree first.
_COSINE_COEFFICIENTS = tuple((1 - 2 * (k % 2)) / math.factorial(2 * k) for k in range(10, -1, -1))


@compilable
def cos_squared(z: Number) -> Number:
    """Return cos² z, accurate to 1e-15 for |z| ≤ 10.

    It is branch-free for speed: chapter 4 calls it twenty billion times.
    """
    q = (z - np.pi * np.rint(z.real * (1 / np.pi))) ** 2
    cosine = 0 * z
    for coefficient in _COSINE_COEFFICIENTS:
        cosine = cosine * q + coefficient
    return cosine**2


@compilable
def complex_abs(z: Number) -> Number:
    """Return the extension of `abs` that preserves a complex step (not the modulus)."""
    return z if z.real >= 0 else -z


@compilable
def complex_max(a: Number, b: Number) -> Number:
    """Return the argument with the larger real part."""
    return a if a.real >= b.real else b


@compilable
def complex_min(a: Number, b: Number) -> Number:
    """Return the argument with the smaller real part."""
    return a if a.real <= b.real else b


@compilable
def _convert_to_complex(x: Vector) -> Numbers:
    z = np.empty(x.size, np.complex128)
    for i in range(x.size):
        z[i] = x[i]
    return z


# Unlike a real division by zero, a complex one raises, so the derivative at a pole is set to NaN.
# Each `try` encloses its loop: Numba drops a handler that is followed by a statement in a loop.


def adapt_gradient(formula: Callable[[Numbers], Number]) -> FillFunction:
    """Return a function that computes the gradient of `value = formula(x)`."""

    def fill(x: Vector, out: Vector, data: Vector) -> None:
        z = _convert_to_complex(x)
        try:
            for j in range(x.size):
                z[j] = complex(x[j], IMAGINARY_STEP)
                out[j] = formula(z).imag / IMAGINARY_STEP
                z[j] = x[j]
        except Exception:
            out.fill(np.nan)

    return fill


def adapt_jacobian(formula: Callable[..., None]) -> FillFunction:
    """Return a function that computes the Jacobian of `formula(x, out[, data])`."""
    takes_data = formula.__code__.co_argcount == 3

    def fill(x: Vector, out: Vector, data: Vector) -> None:
        z = _convert_to_complex(x)
        f = np.empty(out.size // x.size, np.complex128)
        try:
            for j in range(x.size):
                z[j] = complex(x[j], IMAGINARY_STEP)
                if takes_data:
                    formula(z, f, data)
                else:
                    formula(z, f)
                for i in range(f.size):
                    out[i * x.size + j] = f[i].imag / IMAGINARY_STEP
                z[j] = x[j]
        except Exception:
            out.fill(np.nan)

    return fill
