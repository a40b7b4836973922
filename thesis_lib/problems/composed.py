"""Routines that wrap other routines, and call them by address to avoid recompilation.

The `data` of such a routine holds two addresses for each inner routine, those of its code and of
its data, followed by the constants.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._jit.compiler import Kernel, compilable
from thesis_lib._jit.routines import Routine, adapt_data_function, call_address
from thesis_lib._numerics.vectors import copy_vector, sample_point
from thesis_lib.problems.problem import Problem

# The inner routines of a max function, and the indices of its constants in `data`.
_PIECES_ROUTINE = 0
_JACOBIAN_ROUTINE = 1
_PIECE_COUNT_INDEX = 4
_ABSOLUTE_INDEX = 5

# The constants in the `data` of a transformed function: a flag, then n signs, then n shifts.
_IS_GRADIENT_INDEX = 2
_SIGNS_OFFSET = 3

_MAX_TRIM_FRACTION = 0.9


@compilable
def _call_inner_routine(data: Vector, routine_index: int, x: Vector, out: Vector) -> None:
    address = int(data[2 * routine_index])
    data_address = int(data[2 * routine_index + 1])
    call_address(address, (x.ctypes.data, x.size, out.ctypes.data, out.size, data_address))


@compilable
def _find_active_piece(x: Vector, data: Vector) -> tuple[int, float]:
    """Return the index and signed value of the piece that attains the maximum, or of a NaN."""
    f = np.empty(int(data[_PIECE_COUNT_INDEX]))
    _call_inner_routine(data, _PIECES_ROUTINE, x, f)
    absolute = data[_ABSOLUTE_INDEX] != 0
    active = 0
    for i in range(f.size):
        is_larger = abs(f[i]) > abs(f[active]) if absolute else f[i] > f[active]
        if np.isnan(f[i]) or is_larger:
            active = i
    return active, f[active]


@compilable
def _evaluate_max(x: Vector, out: Vector, data: Vector) -> None:
    value = _find_active_piece(x, data)[1]
    out[0] = abs(value) if data[_ABSOLUTE_INDEX] else value


@compilable
def _evaluate_max_subgradient(x: Vector, out: Vector, data: Vector) -> None:
    active, value = _find_active_piece(x, data)
    jacobian = np.empty(int(data[_PIECE_COUNT_INDEX]) * x.size)
    _call_inner_routine(data, _JACOBIAN_ROUTINE, x, jacobian)
    sign = -1 if data[_ABSOLUTE_INDEX] and value < 0 else 1
    for j in range(x.size):
        out[j] = sign * jacobian[active * x.size + j]


def build_max_function(
    pieces: Routine, jacobian: Routine, absolute: bool
) -> tuple[Routine, Routine]:
    """Return the function max fᵢ, or max |fᵢ| if `absolute`, and a subgradient of it."""
    n = pieces.n
    constants = (*pieces.shape, absolute)
    inner_routines = (pieces, jacobian)
    fun = Routine(adapt_data_function, _evaluate_max, n, (), constants, inner_routines)
    jac = Routine(
        adapt_data_function, _evaluate_max_subgradient, n, (n,), constants, inner_routines
    )
    return fun, jac


@compilable
def _count_feasible_points(
    addresses: tuple[int, int],
    bounds: Matrix,
    constraint_bounds: Matrix,
    sample_count: int,
    rng: Generator,
) -> int:
    """Return how many of `sample_count` uniform points within `bounds` are feasible.

    `addresses` are those of the constraint function's code and data. `bounds` and
    `constraint_bounds` each have a row of lower bounds and a row of upper bounds.
    """
    address, data_address = addresses
    x = np.empty(bounds.shape[1])
    values = np.empty(constraint_bounds.shape[1])
    feasible_count = 0
    for _ in range(sample_count):
        # Copy into x, since a temporary array could be freed while its address is in use.
        copy_vector(x, sample_point(rng, bounds[0], bounds[1]))
        call_address(
            address, (x.ctypes.data, x.size, values.ctypes.data, values.size, data_address)
        )
        is_feasible = True
        for i in range(values.size):
            is_feasible &= constraint_bounds[0, i] <= values[i] <= constraint_bounds[1, i]
        feasible_count += is_feasible
    return feasible_count


_COUNT_FEASIBLE_KERNEL = Kernel(_count_feasible_points)


def feasible_share(problem: Problem, samples: int, rng: Generator) -> float:
    """Estimate the fraction of a problem's box that satisfies its constraints.

    Parameters
    ----------
    problem : Problem
        A problem of Appendix C (chapter 4).
    samples : int
        Number of points to sample uniformly within the bounds.
    rng : numpy.random.Generator
        Random number generator.

    Returns
    -------
    fraction : float
        Fraction of the sampled points that are feasible.
    """
    (constraint,) = problem.constraints
    bounds = np.transpose(problem.bounds or ()).copy()
    addresses = (constraint.fun.address, constraint.fun.data_address)
    constraint_bounds = np.array([constraint.lb, constraint.ub])
    return _COUNT_FEASIBLE_KERNEL(addresses, bounds, constraint_bounds, samples, rng) / samples


@compilable
def _evaluate_transformed(x: Vector, out: Vector, data: Vector) -> None:
    """Evaluate the inner function or gradient at `signs * (x - shifts)`."""
    shifts_offset = _SIGNS_OFFSET + x.size
    original_x = np.empty(x.size)
    for i in range(x.size):
        original_x[i] = data[_SIGNS_OFFSET + i] * (x[i] - data[shifts_offset + i])
    _call_inner_routine(data, 0, original_x, out)
    if data[_IS_GRADIENT_INDEX]:
        for i in range(x.size):
            out[i] *= data[_SIGNS_OFFSET + i]


def _transform_routine(
    routine: Routine, n: int, signs: Vector, shifts: Vector, *, is_gradient: bool
) -> Routine:
    """Return `routine` with its `n` axes reflected by `signs` and translated by `shifts`."""
    constants = [int(is_gradient), *signs, *shifts]
    return Routine(
        adapt_data_function, _evaluate_transformed, n, routine.shape, constants, (routine,)
    )


def moved(problem: Problem, rng: Generator) -> Problem:
    """Randomise the position of a problem's minimiser within its box.

    This removes any advantage of sampling the centre, the diagonal or the origin. Each face of
    the box moves towards the minimiser by a random fraction, up to 90%, of its distance. Then
    each axis is reflected with probability 1/2, and translated at random.

    Parameters
    ----------
    problem : Problem
        A problem of Appendix B (chapter 3).
    rng : numpy.random.Generator
        Random number generator.

    Returns
    -------
    transformed_problem : Problem
        A copy with new `fun`, `jac`, `bounds` and `x_opt`, and the same `f_opt`.
    """
    assert problem.bounds and problem.x_opt
    n = problem.n
    x_opt = np.array(problem.x_opt)
    bounds = np.array(problem.bounds).T
    widths = bounds[1] - bounds[0]
    bounds += _MAX_TRIM_FRACTION * rng.random((2, n)) * (x_opt - bounds)
    signs = np.where(rng.random(n) < 0.5, -1.0, 1.0)
    shifts = (rng.random(n) - 0.5) * widths
    lower, upper = np.sort(signs * bounds + shifts, axis=0).tolist()
    return replace(
        problem,
        fun=_transform_routine(problem.fun, n, signs, shifts, is_gradient=False),
        jac=_transform_routine(problem.jac, n, signs, shifts, is_gradient=True),
        bounds=tuple(zip(lower, upper, strict=True)),
        x_opt=tuple(signs * x_opt + shifts),
    )
