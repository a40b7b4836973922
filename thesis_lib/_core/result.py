"""Build the result of any run. Success is reported only if the best point supports it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from thesis_lib._core.state import RUNNING, Counts, Incumbent, PenalizedIncumbent, Status
from thesis_lib._core.task import NORM, SCALAR, Task
from thesis_lib._core.trace import Trace

_MESSAGES = {
    Status.SOLVED: "The method's stopping test was met.",
    Status.MAXFEV: "The evaluations ran out. Raise maxfev, or start again from x.",
    Status.MAXTIME: "The time ran out. Raise maxtime, or start again from x.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.NOT_FINITE: (
        "No finite value was found: the functions gave NaN or infinity at every point tried. "
        "Check them, or give an x0 where they are finite."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found; x is the least infeasible one. "
        "Check that the constraints can be met, or try another start or a larger budget."
    ),
    Status.UNBOUNDED: "The function seems to decrease without limit. Check it, or give bounds.",
    Status.STALLED: (
        "The method could go no further, yet its stopping test was not met. Check jac, "
        "keep the search from non-finite values with bounds, or loosen tol."
    ),
    Status.NO_ROOT: (
        "The residual stopped falling above the tolerance. The system may have no solution; "
        "if it has one, try another start, or a larger tol if the residual is only rounding."
    ),
    Status.INTERRUPTED: "The run was interrupted; x is the best point so far.",
    Status.WEAK_PENALTY: (
        "The search settled on an infeasible point, so x, the best feasible one, may be far "
        "from optimal. Raise the option mu."
    ),
}

# Relative gap between the best feasible value and the lowest merit that indicates a weak penalty.
_MAX_PENALTY_GAP = 1e-3


@dataclass
class RunState:
    """The mutable state of a run, from which its result is built."""

    counts: Counts
    best: Incumbent
    trace: Trace | None = None
    penalized: PenalizedIncumbent | None = None  # tracked by named methods only
    fields: dict[str, Any] = field(default_factory=dict)  # extra result fields of a default method
    is_root: bool = False  # according to the default method's root test
    message_suffix: str = ""


def compute_residuals(task: Task, x: Any, pieces: Any) -> Any:
    """Return `pieces`, or a complementarity problem's residual: (5.13) with two-sided bounds."""
    if not task.complementary:
        return pieces
    return np.minimum(np.maximum(pieces, x - task.upper), x - task.lower)


def build_intermediate_result(task: Task, run_state: RunState) -> OptimizeResult:
    """Return the counts and the best point evaluated so far, preferring feasible points."""
    counts = run_state.counts
    best = run_state.best
    has_finite_value = best.f < math.inf
    result = task.result_type(
        x=best.point.copy(),
        fun=best.f if has_finite_value else math.nan,
        nfev=counts.nfev,
        njev=counts.njev,
        nit=counts.nit,
    )
    if task.reduction != SCALAR:
        row_count = max(task.objective.row_count, 0)
        pieces = best.values[:row_count].copy() if has_finite_value else np.full(row_count, np.nan)
        field_name = "fun" if task.reduction >= NORM else "pieces"
        result[field_name] = compute_residuals(task, result.x, pieces)
    if task.constraints:
        result.maxcv = best.violation
        penalized = run_state.penalized
        if penalized:
            result.penalized = OptimizeResult(
                x=penalized.point.copy(),
                fun=penalized.f,
                penalty=penalized.penalty,
                maxcv=penalized.violation,
            )
    return result


def build_final_result(task: Task, run_state: RunState, converged: bool) -> OptimizeResult:
    """Return the result of a finished run. `converged` is the method's own stopping test."""
    result = build_intermediate_result(task, run_state)
    result.update(run_state.fields)
    if run_state.trace:
        result.trace = run_state.trace.build_table()
    if task.has_history:
        result.history = _build_history(run_state.best)

    if run_state.counts.status != RUNNING:
        stop_reason = Status(run_state.counts.status)
    elif converged:
        stop_reason = Status.SOLVED
    else:
        stop_reason = Status.STALLED
    status = _determine_status(task, run_state, stop_reason)
    message = _format_message(task, run_state, status, stop_reason)
    result.update(
        success=status == Status.SOLVED,
        status=int(status),
        message=f"{message} {run_state.message_suffix.strip()}".rstrip(),
    )
    return result


def _build_history(best: Incumbent) -> OptimizeResult:
    nfev, njev, fun, maxcv, feasible = best.history[: best.history_rows].T.copy()
    return OptimizeResult(
        nfev=nfev.astype(int),
        njev=njev.astype(int),
        fun=fun,
        maxcv=maxcv,
        feasible=feasible > 0,
    )


def _determine_status(task: Task, run_state: RunState, stop_reason: Status) -> Status:
    """Return the status to report: `stop_reason`, unless the best point implies another."""
    best = run_state.best
    if stop_reason == Status.INTERRUPTED:
        return stop_reason
    if best.f == math.inf:
        return Status.NOT_FINITE
    if not best.feasible:
        return Status.INFEASIBLE
    if run_state.is_root or best.f <= task.residual_tolerance:
        return Status.SOLVED
    if best.f <= task.target or stop_reason not in (Status.SOLVED, Status.STALLED):
        return stop_reason
    if task.reduction >= NORM:
        return Status.NO_ROOT
    # The penalized minimum is a lower bound on the constrained minimum. If the gap is wide, it
    # does not show that the best feasible point is optimal.
    penalized = run_state.penalized
    if (
        penalized
        and penalized.violation > task.penalty.ctol
        and best.f - penalized.merit > _MAX_PENALTY_GAP * (1 + abs(best.f))
    ):
        return Status.WEAK_PENALTY
    return stop_reason


def _format_message(task: Task, run_state: RunState, status: Status, stop_reason: Status) -> str:
    """Return the message for `status`, and mention any limit that stopped the run."""
    message = _MESSAGES[status]
    if status == Status.SOLVED:
        if run_state.best.f <= task.residual_tolerance:
            return "The residual is within the tolerance."
        if run_state.is_root:
            return "x is a root: one more Newton step would not change it, or only by noise."
        if run_state.best.f <= task.target:
            return "The target was reached."
        if task.target > -math.inf:
            return f"{message} The target was not reached."
    if status != stop_reason and stop_reason in (Status.MAXFEV, Status.MAXTIME, Status.CALLBACK):
        return f"{message} {_MESSAGES[stop_reason]}"
    return message
