"""Derivatives for the methods: the user's if provided, and otherwise finite differences."""

import math

import numpy as np

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._core.state import RUNNING
from thesis_lib._core.task import MAX_ABS
from thesis_lib._core.trace import Step
from thesis_lib._core.user_function import (
    CENTRAL,
    CENTRAL_STEP,
    COMPLEX_STEP,
    FORWARD,
    FORWARD_STEP,
)
from thesis_lib._evaluation.counting import (
    call_function,
    charge_budget,
    check_target,
    evaluate_batch,
    evaluate_functions,
)
from thesis_lib._evaluation.merit import compute_merit, compute_merit_subgradient
from thesis_lib._evaluation.state import DERIVATIVE, END_ROW, FIRST_ROW, EvaluatorState
from thesis_lib._jit.compiler import compilable, inlined
from thesis_lib._jit.structs import view
from thesis_lib._numerics.vectors import copy_vector, dot

# The roundoff of a function in single precision, as a multiple of that of double precision.
_FLOAT32_ROUNDOFF = float(1 << 29)
_FLOAT32_ROUNDOFF_CUBE_ROOT = 812.7493386077178


@inlined
def compute_subgradient(state: EvaluatorState) -> Vector:
    """Return a subgradient of `evaluate_point` at the last point, or NaNs if there is none."""
    subgradient = np.empty(view(state.box.free).size)
    last = state.last
    if last.is_finite and compute_jacobian(state):
        compute_merit_subgradient(state.constraints, last, view(state.box.free), subgradient)
        if last.distance_to_box > 0:
            excess = view(last.excess)
            for i in range(subgradient.size):
                if excess[i] != 0:
                    subgradient[i] = excess[i] / last.distance_to_box
        if math.isfinite(dot(subgradient, subgradient)):
            return subgradient
    subgradient.fill(math.nan)
    return subgradient


@compilable
def count_pieces(state: EvaluatorState) -> int:
    """Return the number of pieces of a minimax problem. A magnitude has two: ± the row."""
    pieces_per_row = 2 if state.constraints.reduction == MAX_ABS else 1
    return state.constraints.pieces * pieces_per_row


@compilable
def linearize_pieces(state: EvaluatorState) -> tuple[Vector, Matrix, bool]:
    """Return the pieces and their gradients at the last point, and whether these are finite."""
    piece_count = count_pieces(state)
    free = view(state.box.free)
    is_finite = compute_jacobian(state)
    values = np.empty(piece_count)
    gradients = np.empty((piece_count, free.size))
    pieces_per_row = piece_count // state.constraints.pieces
    for j in range(piece_count):
        row = j // pieces_per_row
        sign = 1.0 - 2 * (j % pieces_per_row)
        values[j] = sign * view(state.last.values)[row]
        for i in range(free.size):
            gradients[j, i] = sign * view(state.last.jacobian)[row, free[i]]
        is_finite &= math.isfinite(dot(gradients[j], gradients[j]))
    return values, gradients, is_finite


@compilable
def compute_jacobian(state: EvaluatorState) -> bool:
    """Fill `last.jacobian`, and return False if the run has stopped.

    If the objective's values appear to have single precision, the finite differences are repeated
    with a longer step, which is kept if the new values confirm it.
    """
    table = view(state.functions.table)
    max_scheme = 0
    for index in range(len(table)):
        scheme = table[index, DERIVATIVE]
        max_scheme = max(max_scheme, scheme)
        if scheme < FORWARD:
            is_objective = index == 0
            nfev = view(state.last.point).size if is_objective and scheme == COMPLEX_STEP else 0
            if not charge_budget(state, nfev, int(is_objective)):
                return False
            call_function(state, index, 1)
    if max_scheme >= FORWARD and state.counts.status == RUNNING:
        if table[0, DERIVATIVE] >= FORWARD:
            state.counts.njev += 1
        functions = state.functions
        initial_roundoff = functions.roundoff
        is_tentative = False
        previous_trace_step = state.last.step
        state.last.step = Step.FINITE_DIFFERENCE.value
        for attempt in range(3):
            fits_float32, is_constant = _compute_differences(state, max_scheme == CENTRAL)
            if is_tentative and (is_constant or not fits_float32):
                # The first values fitted single precision on a plateau, or as round numbers.
                functions.roundoff = initial_roundoff
                is_tentative = False
                if is_constant:
                    break
            elif fits_float32 and functions.roundoff == 1 and attempt == 0:
                functions.roundoff = _FLOAT32_ROUNDOFF
                is_tentative = True
            else:
                break
        state.last.step = previous_trace_step
    return state.counts.status == RUNNING


@compilable
def _compute_differences(state: EvaluatorState, is_central: bool) -> tuple[bool, bool]:
    """Fill the rows of `last.jacobian` that have no derivative with finite differences.

    A step is reversed at a bound or a non-finite value. Return whether the objective's values all
    fit single precision, and whether they all equal those at the last point.
    """
    free = view(state.box.free)
    lower = view(state.box.lower)
    upper = view(state.box.upper)
    n = free.size
    x = view(state.last.point).copy()
    center_values = view(state.last.values).copy()
    # The two endpoints of each variable's difference, and the functions' values there.
    endpoints = np.empty((2, n))
    values = np.empty((2, n, center_values.size))

    roundoff = state.functions.roundoff
    if is_central:
        factor = _FLOAT32_ROUNDOFF_CUBE_ROOT if roundoff == _FLOAT32_ROUNDOFF else 1.0
        relative_step = CENTRAL_STEP * factor
    else:
        relative_step = FORWARD_STEP * math.sqrt(roundoff)
    for i in range(n):
        center = x[free[i]]
        step = relative_step * max(view(state.box.scales)[i], abs(center))
        forward = min(center + step, upper[i])
        backward = max(center - step, lower[i])
        if forward - center < 0.5 * (center - backward):
            forward, backward = backward, forward
        endpoints[0, i] = forward
        endpoints[1, i] = backward

    _evaluate_endpoints(state, x, center_values, endpoints[0], values[0])
    for i in range(n):
        # A one-sided difference needs the second endpoint only if the first has failed.
        if not is_central and endpoints[0, i] != x[free[i]]:
            endpoints[1, i] = x[free[i]]
    _evaluate_endpoints(state, x, center_values, endpoints[1], values[1])

    for entry in view(state.functions.table):
        if entry[DERIVATIVE] >= FORWARD:
            for row in range(entry[FIRST_ROW], entry[END_ROW]):
                for i in range(n):
                    df = values[0, i, row] - values[1, i, row]
                    dx = endpoints[0, i] - endpoints[1, i]
                    view(state.last.jacobian)[row, free[i]] = df / dx
    copy_vector(view(state.last.values), center_values)
    compute_merit(state.constraints, state.last)
    check_target(state)

    fits_float32 = view(state.functions.table)[0, DERIVATIVE] >= FORWARD
    is_constant = True
    for i in range(n):
        for row in range(state.constraints.pieces):
            fits_float32 &= np.float32(values[0, i, row]) == values[0, i, row]
            is_constant &= values[0, i, row] == center_values[row]
    return fits_float32, is_constant


@compilable
def _evaluate_endpoints(
    state: EvaluatorState, x: Vector, center_values: Vector, endpoints: Vector, values: Matrix
) -> None:
    """Set `values[i]` to the functions' values at x with free variable i set to `endpoints[i]`.

    If those are not finite, use `center_values`, and reset `endpoints[i]` to its value in x.
    """
    free = view(state.box.free)
    point = view(state.last.point)
    needs_objective = view(state.functions.table)[0, DERIVATIVE] >= FORWARD
    perturbed_indices = np.empty(endpoints.size, np.int64)
    point_count = 0
    for i in range(endpoints.size):
        copy_vector(values[i], center_values)
        if endpoints[i] != x[free[i]]:
            perturbed_indices[point_count] = i
            point_count += 1

    fits_budget = state.counts.nfev + point_count <= state.limits.maxfev
    is_batched = needs_objective and state.functions.supports_batches and fits_budget
    batch_size = point_count if is_batched else 0
    batch_points = np.empty((batch_size, x.size))
    batch_values = np.empty((batch_size, center_values.size))
    merits = np.empty(point_count)
    merits.fill(math.inf)
    for k in range(batch_size):
        i = perturbed_indices[k]
        copy_vector(batch_points[k], x)
        batch_points[k, free[i]] = endpoints[i]
    evaluate_batch(state, batch_points, batch_values, merits)

    copy_vector(point, x)
    for k in range(point_count):
        i = perturbed_indices[k]
        if not is_batched:
            point[free[i]] = endpoints[i]
            if needs_objective:
                merits[k] = evaluate_functions(state)
            else:
                merits[k] = _evaluate_constraints(state)
            point[free[i]] = x[free[i]]
        if merits[k] < math.inf:
            copy_vector(values[i], batch_values[k] if is_batched else view(state.last.values))
        else:
            endpoints[i] = x[free[i]]


@compilable
def _evaluate_constraints(state: EvaluatorState) -> float:
    """Call the constraints that have no derivative, and return the merit.

    The objective is not called, so the budget is not charged.
    """
    table = view(state.functions.table)
    for index in range(1, len(table)):
        if table[index, DERIVATIVE] >= FORWARD and state.counts.status == RUNNING:
            call_function(state, index, 0)
    return compute_merit(state.constraints, state.last)
