"""Evaluate the user's functions, count the evaluations and track the best point for `Objective`."""

import math

import numpy as np

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._core.state import (
    DIVERGENCE_THRESHOLD,
    MAX_NONFINITE_EVALUATIONS,
    RUNNING,
    Counts,
    Status,
    extend_history,
    has_diverged,
    is_better,
    is_within_budget,
)
from thesis_lib._evaluation.merit import compute_merit
from thesis_lib._evaluation.state import (
    BATCH_REQUEST,
    END_ROW,
    FIRST_ROW,
    HEARTBEAT_REQUEST,
    ITERATION_REQUEST,
    VALUE_ADDRESS,
    Box,
    EvaluatorState,
    LastEvaluation,
)
from thesis_lib._jit.compiler import compilable, inlined
from thesis_lib._jit.routines import call_address
from thesis_lib._jit.structs import FLOAT_BYTES, view
from thesis_lib._numerics.vectors import copy_vector

# These are defined in `_core`, because the evaluator of `thesis_extras` uses them too.
inlined(is_better)
inlined(has_diverged)
compilable(extend_history)
inlined(is_within_budget)


@inlined
def evaluate_point(state: EvaluatorState, x: Vector) -> float:
    """Return the merit at the projection of x onto the box, plus the distance to the box."""
    return evaluate_projected_point(state, _project_point(state.box, state.last, x))


@inlined
def evaluate_projected_point(state: EvaluatorState, is_finite: bool) -> float:
    """Return the merit at `last.point`, plus `last.distance_to_box`.

    `is_finite` refers to the point before its projection. If False, the result is infinity.
    """
    merit = evaluate_functions(state) if is_finite else math.inf
    check_target(state)
    state.last.is_finite = merit < math.inf
    return merit + state.last.distance_to_box if state.last.is_finite else merit


@inlined
def evaluate_points(state: EvaluatorState, points: Matrix) -> Vector:
    """Return the merit of each row of `points`, or infinity for the rows beyond the budget.

    The target is checked once, at the end, so the result does not depend on the number of workers.
    """
    merits = np.full(len(points), math.inf)
    point_count = min(len(points), state.limits.maxfev - state.counts.nfev)
    if state.functions.supports_batches:
        full_points = np.empty((point_count, view(state.last.point).size))
        for k in range(point_count):
            _clip_point(state.box, state.last, points[k])
            copy_vector(full_points[k], view(state.last.point))
        values = np.empty((point_count, view(state.last.values).size))
        evaluate_batch(state, full_points, values, merits)
    else:
        for k in range(point_count):
            _clip_point(state.box, state.last, points[k])
            merits[k] = evaluate_functions(state)
    check_target(state)
    if point_count < len(points):
        stop_run(state.counts, Status.MAXFEV.value)
    check_nonfinite_limit(state)
    return merits


@inlined
def end_iteration(state: EvaluatorState) -> None:
    """Count an iteration and call the user's callback, unless the run has stopped."""
    if state.counts.status == RUNNING:
        state.counts.nit += 1
        if state.functions.has_callback:
            _send_request(state, ITERATION_REQUEST)


@compilable
def set_penalty(state: EvaluatorState, mu: float, squared: bool) -> None:
    """Set the penalty's weight and form, and update the merit of the penalized incumbent."""
    state.constraints.mu = mu
    state.constraints.squared = squared
    penalized = state.penalized
    if penalized.merit < math.inf:
        penalized.merit = penalized.f + mu * penalized.penalty


@compilable
def stop_run(counts: Counts, status: int) -> None:
    """Set the status of the run, unless it has already stopped."""
    if counts.status == RUNNING:
        counts.status = status


@inlined
def charge_budget(state: EvaluatorState, nfev: int, njev: int) -> bool:
    """Add `nfev` and `njev` to the counts, or stop the run if they would exceed the budget.

    Return whether they were added.
    """
    counts = state.counts
    if not is_within_budget(state.limits, counts.nfev + nfev, counts.njev + njev):
        stop_run(counts, Status.MAXFEV.value)
    if counts.status != RUNNING:
        return False
    counts.nfev += nfev
    counts.njev += njev
    return True


@compilable
def evaluate_functions(state: EvaluatorState) -> float:
    """Call every function at `last.point`, and return the merit."""
    if not charge_budget(state, 1, 0):
        return math.inf
    for index in range(len(view(state.functions.table))):
        if not call_function(state, index, 0):
            return math.inf
    merit = _record_evaluation(state)
    state.functions.evaluations_until_heartbeat -= 1
    if state.functions.evaluations_until_heartbeat <= 0:
        _send_request(state, HEARTBEAT_REQUEST)
    return merit


@compilable
def evaluate_batch(state: EvaluatorState, points: Matrix, values: Matrix, merits: Vector) -> None:
    """Fill `values` for all `points` in one request to Python, and then `merits`, in order.

    The points include the fixed variables, and the budget must cover all of them.
    """
    if len(points) == 0 or state.counts.status != RUNNING:
        return
    functions = state.functions
    functions.batch_size = len(points)
    functions.batch_points_address = points.ctypes.data
    functions.batch_values_address = values.ctypes.data
    if _send_request(state, BATCH_REQUEST):
        for k in range(len(points)):
            state.counts.nfev += 1
            copy_vector(view(state.last.point), points[k])
            copy_vector(view(state.last.values), values[k])
            merits[k] = _record_evaluation(state)
            if functions.is_tracing:
                _send_request(state, HEARTBEAT_REQUEST)


@inlined
def call_function(state: EvaluatorState, index: int, order: int) -> bool:
    """Fill the rows of function `index` in `last.values` (order 0) or `last.jacobian` (order 1).

    Return False if the call raised an exception.
    """
    entry = view(state.functions.table)[index]
    last = state.last
    address_column = VALUE_ADDRESS + 2 * order
    if entry[address_column]:
        point = view(last.point)
        row_size = point.size if order else 1
        base_address = view(last.jacobian).ctypes.data if order else view(last.values).ctypes.data
        out_address = base_address + FLOAT_BYTES * entry[FIRST_ROW] * row_size
        out_size = (entry[END_ROW] - entry[FIRST_ROW]) * row_size
        data_address = entry[address_column + 1]
        arguments = (point.ctypes.data, point.size, out_address, out_size, data_address)
        if call_address(entry[address_column], arguments) == 0:
            return True
        # The compiled function raised an exception. Repeating the call in Python propagates it.
    return _send_request(state, 2 * index + order)


@inlined
def check_target(state: EvaluatorState) -> None:
    """Stop the run if the best point is feasible and has reached the target value."""
    if state.best.f <= state.limits.target and state.best.feasible:
        stop_run(state.counts, Status.SOLVED.value)


@compilable
def check_nonfinite_limit(state: EvaluatorState) -> None:
    """Stop the run after `MAX_NONFINITE_EVALUATIONS` evaluations without a finite value."""
    if state.best.f == math.inf and state.counts.nfev >= MAX_NONFINITE_EVALUATIONS:
        stop_run(state.counts, Status.NOT_FINITE.value)


@compilable
def _send_request(state: EvaluatorState, request: int) -> bool:
    """Send `request` to the driver, and return False if handling it raised an exception."""
    status = call_address(state.functions.request_handler_address, (request,))
    if status != RUNNING:
        stop_run(state.counts, status)
    return status != Status.INTERRUPTED.value


@inlined
def _project_point(box: Box, last: LastEvaluation, x: Vector) -> bool:
    """Set `last.point` to the projection of x onto the box, and return whether x is finite."""
    free = view(box.free)
    lower = view(box.lower)
    upper = view(box.upper)
    point = view(last.point)
    excess = view(last.excess)
    squared_distance = 0.0
    for i in range(x.size):
        clipped = min(max(x[i], lower[i]), upper[i])
        point[np.uint64(free[i])] = clipped
        excess[i] = x[i] - clipped
        squared_distance += excess[i] * excess[i]
    last.distance_to_box = math.sqrt(squared_distance)
    return math.isfinite(squared_distance)


@inlined
def _clip_point(box: Box, last: LastEvaluation, x: Vector) -> None:
    """Set `last.point` like `_project_point`, for an x that only rounding puts outside the box."""
    free = view(box.free)
    lower = view(box.lower)
    upper = view(box.upper)
    point = view(last.point)
    if free.size == point.size:  # without indirect indexing, the loop can be vectorized
        for i in range(x.size):
            point[i] = min(max(x[i], lower[i]), upper[i])
    else:
        _project_point(box, last, x)


@inlined
def _record_evaluation(state: EvaluatorState) -> float:
    """Return the merit of `last.values`, and update both incumbents."""
    last = state.last
    best = state.best
    ctol = state.limits.ctol
    merit = compute_merit(state.constraints, last)
    if merit == math.inf:
        return merit
    if merit < state.penalized.merit:
        _update_penalized_incumbent(state, merit)
    violation = max(last.violation, ctol)
    best_violation = max(best.violation, ctol)
    if is_better(last.f, violation, best.f, best_violation):
        copy_vector(view(best.point), view(last.point))
        copy_vector(view(best.values), view(last.values))
        best.f = last.f
        best.violation = last.violation
        best.feasible = violation == ctol
        extend_history(best, view(best.history), state.counts.nfev, state.counts.njev)
    return merit


@compilable
def _update_penalized_incumbent(state: EvaluatorState, merit: float) -> None:
    """Store the last evaluation as the one of lowest merit, and stop the run if it diverges."""
    last = state.last
    penalized = state.penalized
    point = view(last.point)
    copy_vector(view(penalized.point), point)
    penalized.merit = merit
    penalized.f = last.f
    penalized.penalty = last.penalty
    penalized.violation = last.violation
    is_feasible = last.violation <= state.limits.ctol
    free = view(state.box.free)
    lower = view(state.box.lower)
    upper = view(state.box.upper)
    for i in range(free.size):
        is_unbounded = upper[i] - lower[i] > DIVERGENCE_THRESHOLD
        if is_unbounded and has_diverged(merit, is_feasible, abs(point[free[i]])):
            stop_run(state.counts, Status.UNBOUNDED.value)
