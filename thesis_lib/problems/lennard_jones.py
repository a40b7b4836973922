"""The Lennard-Jones energy (6.1), with the pair potential (6.2) at ε = σ = 1."""

import numpy as np

from thesis_lib._core.arrays import Vector
from thesis_lib._jit.compiler import compilable, inlined
from thesis_lib._jit.routines import (
    Routine,
    adapt_data_function,
    adapt_scalar_function,
    adapt_vector_function,
)
from thesis_lib._numerics.vectors import copy_vector
from thesis_lib.problems.formulas import Numbers, power, square


@compilable
def pair_energy(squared_distance: Numbers) -> Numbers:
    """Return the pair potential (6.2)."""
    sixth_power = power(1 / squared_distance, 3)
    return 4 * sixth_power * (sixth_power - 1)


@compilable
def energy(x: Vector) -> float:
    """Return the energy (6.1) of the atoms whose flat coordinates are `x`."""
    total = 0.0
    for i in range(0, x.size, 3):
        for k in range(i // 3):
            j = 3 * k  # provably nonnegative, so the compiler omits negative-index wraparound
            dx = x[i] - x[j]
            dy = x[i + 1] - x[j + 1]
            dz = x[i + 2] - x[j + 2]
            total += pair_energy(dx * dx + dy * dy + dz * dz)
    return total


@inlined
def energy_gradient(x: Vector, g: Vector) -> float:
    """Store the gradient in `g`, and return the energy, which adds little to the cost."""
    total = 0.0
    for i in range(0, x.size, 3):
        gx = gy = gz = 0.0
        xi = x[i]
        yi = x[i + 1]
        zi = x[i + 2]
        for k in range(i // 3):
            j = 3 * k
            dx = xi - x[j]
            dy = yi - x[j + 1]
            dz = zi - x[j + 2]
            squared_distance = dx * dx + dy * dy + dz * dz
            reciprocal = 1 / squared_distance
            total += pair_energy(squared_distance)
            coefficient = 24 * square(square(reciprocal)) * (1 - 2 * power(reciprocal, 3))
            gx += coefficient * dx
            gy += coefficient * dy
            gz += coefficient * dz
            g[j] -= coefficient * dx
            g[j + 1] -= coefficient * dy
            g[j + 2] -= coefficient * dz
        g[i] = gx
        g[i + 1] = gy
        g[i + 2] = gz
    return total


@compilable
def _evaluate_energy_and_cache_gradient(x: Vector, out: Vector, data: Vector) -> None:
    out[0] = energy_gradient(x, data)


@compilable
def _copy_cached_gradient(x: Vector, out: Vector, data: Vector) -> None:
    copy_vector(out, data)


def create_fused_lennard_jones(atoms: int) -> tuple[Routine, Routine]:
    """Like `lennard_jones`, but `jac` returns the gradient cached by the last call to `fun`."""
    n = 3 * atoms
    fun = Routine(adapt_data_function, _evaluate_energy_and_cache_gradient, n, (), np.zeros(n))
    jac = Routine(adapt_data_function, _copy_cached_gradient, n, (n,))
    jac.data = fun.data
    return fun, jac


def lennard_jones(atoms: int) -> tuple[Routine, Routine]:
    """Create the Lennard-Jones energy (6.1) of a cluster, and its gradient.

    Parameters
    ----------
    atoms : int
        Number of atoms.

    Returns
    -------
    fun : callable
        The energy, as a function of the ``3 * atoms`` flat coordinates.
    jac : callable
        Gradient of `fun`.
    """
    n = 3 * atoms
    fun = Routine(adapt_scalar_function, energy, n, ())
    jac = Routine(adapt_vector_function, energy_gradient, n, (n,))
    return fun, jac


def collinear_start(atoms: int) -> Vector:
    """Return the starting point of Section 6.1.2, whose atoms lie on a line.

    Parameters
    ----------
    atoms : int
        Number of atoms.

    Returns
    -------
    x0 : ndarray, shape (3 * atoms,)
        The flat coordinates 0.1, 0.2, 0.3 and so on.
    """
    return np.arange(1.0, 3 * atoms + 1) * 0.1
