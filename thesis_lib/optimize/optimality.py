"""Revoke a named method's `success` if a nearby feasible point is significantly lower.

The thesis's methods stop on tests in absolute units, or after a fixed number of iterations. This
check is not in the thesis. It runs a few short SLSQP searches around the solution, in variables
that are scaled to the solution. Distances are measured in units of 1% of each variable's scale.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from thesis_lib._core.arrays import EPS, TINY, Matrix, Vector
from thesis_lib._core.options import Method
from thesis_lib._core.state import Status
from thesis_lib._core.task import NORM, Task
from thesis_lib._evaluation.merit import compute_merit_subgradient
from thesis_lib._evaluation.python_methods import PythonObjective, run_python_method

_RELATIVE_UNIT = 0.01  # the unit of distance, as a fraction of a variable's scale
_SEARCH_RADIUS = 10.0  # in units
_MIN_DISTANCE = 0.01  # in units; a closer point is not distinct from the solution

# A decrease is significant if it exceeds these fractions of |f| and of the run's total decrease.
_THRESHOLD_PER_VALUE = 1e-4
_THRESHOLD_PER_TOTAL_DECREASE = 1e-6
# That threshold is clipped to these fractions of the change in f over one unit.
_MIN_THRESHOLD_PER_CHANGE = 1e-3
_MAX_THRESHOLD_PER_CHANGE = 0.1

# Calibration of the unit of a variable that starts at zero.
_MIN_RELATIVE_CHANGE = 1e-6  # a unit that changes f by a smaller fraction of |f| is enlarged
_RESIZE_FACTOR = 30.0
_MAX_RESIZE_COUNT = 12

_FEASIBILITY_TOLERANCE = 1e-6  # as a fraction of a constraint's change over one unit
_SEARCH_COUNT = 3
_SEARCH_MAXITER = 40
_MAX_SLSQP_VARIABLES = 200  # SLSQP is slow on larger problems

_is_check_enabled = ContextVar("is_check_enabled", default=True)


class _NotOptimal(BaseException):
    """Ends the check. It is not an `Exception`, so it is never mistaken for a user's error."""


def call_without_optimality_check(function: Callable[..., Any], /, **kwargs: Any) -> Any:
    """Return ``function(**kwargs)``, with the optimality check disabled.

    The chapters' trials use this, since they compare each result with the known minimum.
    """
    with _is_check_enabled.set(False):
        return function(**kwargs)


def check_local_optimality(task: Task, result: optimize.OptimizeResult) -> None:
    """Set `result.success` to False unless `result.x` passes the check.

    Only `success`, `status` and `message` change. The evaluations are counted in `result.ncheck`.
    """
    result.ncheck = 0
    has_met_goal = task.has_user_target and (task.reduction >= NORM or result.fun <= task.target)
    if not result.success or not _is_check_enabled.get():
        return
    if has_met_goal or (task.lower == task.upper).all():
        return

    status, reason = _run_check(task, result)
    if status in (Status.MAXFEV, Status.MAXTIME):
        reason = reason or f"{status.name.lower()} left no room to check x. Raise it."
    elif reason or status == Status.UNBOUNDED:
        reason = reason or "fun decreases without limit nearby."
        status = Status.STALLED
    if reason:
        message = f"The method's stopping test was met, but {reason}"
        result.update(success=False, status=int(status), message=message)


def _run_check(task: Task, result: optimize.OptimizeResult) -> tuple[Status, str | None]:
    """Search around `result.x` within the remaining budget, and set `result.ncheck`.

    Return the status of the search, and the reason why `result.x` is not optimal, if it found one.
    """
    remaining_maxfev = None if task.maxfev is None else task.maxfev - result.nfev
    if remaining_maxfev == 0:
        return Status.MAXFEV, None
    check_task = replace(
        task,
        x0=result.x.copy(),
        reduction=min(task.reduction, NORM),
        maxfev=remaining_maxfev,
        maxtime=task.maxtime - task.seconds_spent,
        target=-np.inf,
        residual_tolerance=-np.inf,
        callback=None,
        progress=False,
        trace=False,
        workers=1,
    )
    best_values = result.history.fun if "history" in result else np.zeros(1)
    reason = None

    def search_neighborhood(objective: PythonObjective, *_: Any) -> bool:
        nonlocal reason
        total_decrease = np.ptp(best_values[np.isfinite(best_values)])
        try:
            _Neighborhood(objective, task, total_decrease).search()
        except _NotOptimal as error:
            reason = str(error)
        return True

    try:
        check_result = run_python_method(check_task, Method(search_neighborhood, None, None), None)
    except KeyboardInterrupt as interrupt:
        # The caller must receive the method's result, not the check's.
        message = vars(interrupt)["result"].message
        result.update(success=False, status=int(Status.INTERRUPTED), message=message)
        vars(interrupt)["result"] = result
        raise
    result.ncheck = check_result.nfev
    return Status(check_result.status), reason


@dataclass
class _Point:
    x: Vector  # the free variables
    rows: Vector  # the values of the objective, then of the constraints
    f: float  # infinite if any row is not finite
    jacobian: Matrix | None = None  # computed on demand


class _Neighborhood:
    """The problem around a solution, in the scaled variables ``z = (x - center.x) / units``.

    The constructor probes one unit along each axis in both directions. `f_change` and
    `constraint_changes` are the largest changes at those probes, and scale the functions.
    """

    def __init__(self, objective: PythonObjective, task: Task, total_decrease: float) -> None:
        self.objective = objective
        self.task = task
        self.total_decrease = total_decrease
        constraints = objective.state.constraints
        constraints.mu = 0.0  # SLSQP handles the constraints, so the merit is the objective alone
        self.piece_count = constraints.pieces
        self.constraint_lower = constraints.lower[self.piece_count :]
        self.constraint_upper = constraints.upper[self.piece_count :]

        start = task.x0[objective.state.box.free]
        self.center = self._evaluate(objective.best)
        x = self.center.x
        # A variable that ends near zero takes its scale from its initial value.
        self.units = _RELATIVE_UNIT * np.maximum(np.abs(x), _RELATIVE_UNIT * np.abs(start))
        self.units = np.minimum(self.units, _RELATIVE_UNIT * (objective.upper - objective.lower))
        for i in np.flatnonzero(start == 0):
            self._calibrate_unit(int(i))
        objective.state.box.scales[:] = self.units / _RELATIVE_UNIT

        self.probes = [point for i in range(x.size) for point in self._probe_axis(i)]
        finite_points = [self.center, *(point for point in self.probes if point.f < np.inf)]
        self.f_change = max(abs(point.f - self.center.f) for point in finite_points)
        row_changes = np.array([point.rows for point in finite_points]) - self.center.rows
        self.constraint_changes = np.abs(row_changes[:, self.piece_count :]).max(axis=0).clip(TINY)

    def search(self) -> None:
        """Raise `_NotOptimal` if the center is infeasible or a significantly lower point exists."""
        center = self.center
        is_violated = self._compute_violations(center.rows) > self.constraint_changes
        if is_violated.any() and not self.task.has_user_ctol:
            raise _NotOptimal("in its own units a constraint is far from met. Rescale it.")
        for point in self.probes:
            self._raise_if_better(point)

        z_lower = (self.objective.lower - center.x) / self.units
        z_upper = (self.objective.upper - center.x) / self.units
        bounds = optimize.Bounds(z_lower.clip(-_SEARCH_RADIUS), z_upper.clip(None, _SEARCH_RADIUS))
        constraints = self._create_scaled_constraints()
        use_lbfgsb = center.x.size > _MAX_SLSQP_VARIABLES and not self.task.constraints
        if not self.f_change:
            return
        for search_index in range(_SEARCH_COUNT):
            # Start off the center, which may be a kink or a saddle point.
            rng = np.random.default_rng(search_index)
            z0 = 0.1**search_index * rng.uniform(-1, 1, center.x.size)
            with warnings.catch_warnings(), suppress(FloatingPointError):
                warnings.filterwarnings("ignore", module="scipy.optimize")
                optimize.minimize(
                    self._compute_scaled_value,
                    z0.clip(bounds.lb, bounds.ub),
                    method="L-BFGS-B" if use_lbfgsb else "SLSQP",
                    jac=self._compute_scaled_gradient,
                    bounds=bounds,
                    constraints=constraints,
                    tol=1e-9,
                    options={"maxiter": _SEARCH_MAXITER},
                )

    def _evaluate(self, x: Vector) -> _Point:
        """Evaluate `x`, clipped to the bounds, and cache the point in `last_point`."""
        x = self.objective.clip(x)
        is_finite = self.objective.value(x) < np.inf
        f = self.objective.last.f if is_finite else np.inf
        self.last_point = _Point(x, self.objective.rows(), f)
        return self.last_point

    def _compute_violations(self, rows: Vector) -> Vector:
        values = rows[self.piece_count :]
        return np.maximum(self.constraint_lower - values, values - self.constraint_upper).clip(0.0)

    def _probe_axis(self, i: int) -> list[_Point]:
        """Evaluate the two points that are one unit from the center along axis `i`."""
        step = np.zeros(self.units.size)
        step[i] = self.units[i]
        return [self._evaluate(self.center.x + sign * step) for sign in (1, -1)]

    def _calibrate_unit(self, i: int) -> None:
        """Resize ``units[i]`` until it changes f slightly, since a start at zero gives no scale."""
        max_unit = _RELATIVE_UNIT * (self.objective.upper[i] - self.objective.lower[i])
        has_moved = self.units[i] > 0
        if self.units[i] == 0:
            self.units[i] = min(_RELATIVE_UNIT, max_unit)
        f_magnitude = abs(self.center.f)
        if f_magnitude == 0:
            return
        for _ in range(_MAX_RESIZE_COUNT):
            change = max(abs(point.f - self.center.f) for point in self._probe_axis(i))
            relative_change = change / f_magnitude
            is_too_small = relative_change < _MIN_RELATIVE_CHANGE and self.units[i] < max_unit
            if relative_change > 1 and not has_moved:
                self.units[i] /= _RESIZE_FACTOR
            elif is_too_small and (relative_change > 0 or has_moved):
                self.units[i] = min(_RESIZE_FACTOR * self.units[i], max_unit)
            else:
                return

    def _compute_decrease_threshold(self) -> float:
        """Return the decrease in f beyond which a point is significantly lower than the center."""
        f_magnitude = abs(self.center.f)
        threshold = max(
            _THRESHOLD_PER_VALUE * f_magnitude,
            _THRESHOLD_PER_TOTAL_DECREASE * self.total_decrease,
            _MIN_THRESHOLD_PER_CHANGE * self.f_change,
        )
        threshold = min(threshold, _MAX_THRESHOLD_PER_CHANGE * self.f_change)
        return max(threshold, 100 * EPS * f_magnitude)

    def _raise_if_better(self, point: _Point) -> None:
        """Raise `_NotOptimal` if `point` is distinct, significantly lower and feasible."""
        center = self.center
        is_distinct = (np.abs(point.x - center.x) > _MIN_DISTANCE * self.units).any()
        is_lower = point.f < center.f - self._compute_decrease_threshold()
        if not (is_distinct and is_lower):
            return
        max_violations = np.maximum(
            self._compute_violations(center.rows), _FEASIBILITY_TOLERANCE * self.constraint_changes
        )
        if (self._compute_violations(point.rows) <= max_violations).all():
            raise _NotOptimal(
                f"a feasible point nearby is lower by {center.f - point.f:.2g}. "
                "Rescale the problem, tighten tol, or try the default method from x."
            )

    def _evaluate_scaled(self, z: Vector) -> _Point:
        """Return the point at `z`. Unless it is cached, evaluate it and compare it."""
        x = self.objective.clip(self.center.x + self.units * z)
        if not np.array_equal(x, self.last_point.x):
            self._raise_if_better(self._evaluate(x))
        return self.last_point

    def _compute_scaled_value(self, z: Vector) -> float:
        return min((self._evaluate_scaled(z).f - self.center.f) / self.f_change, 1 / EPS)

    def _compute_jacobian(self, z: Vector) -> Matrix:
        """Return the unscaled Jacobian of all rows at `z`."""
        point = self._evaluate_scaled(z)
        if point.jacobian is None and point.f < np.inf:
            point.jacobian = self.objective.jacobian()
        if point.jacobian is None or not np.isfinite(point.jacobian).all():
            raise FloatingPointError  # ends the current search only
        return point.jacobian

    def _compute_scaled_gradient(self, z: Vector) -> Vector:
        self._compute_jacobian(z)  # updates state.last
        state = self.objective.state
        gradient = np.empty(z.size)
        compute_merit_subgradient(state.constraints, state.last, state.box.free, gradient)
        return gradient * self.units / self.f_change

    def _create_scaled_constraints(self) -> list[optimize.NonlinearConstraint]:
        """Return the equalities and the inequalities as separate constraints, if there are any."""
        is_equality = self.constraint_lower == self.constraint_upper
        is_varying = self.constraint_changes > TINY
        return [
            self._create_scaled_constraint(np.flatnonzero(mask))
            for mask in (is_equality & is_varying, ~is_equality & is_varying)
            if mask.any()
        ]

    def _create_scaled_constraint(self, indices: NDArray[np.intp]) -> optimize.NonlinearConstraint:
        """Return the constraints at `indices`, each divided by its change over one unit."""
        rows = self.piece_count + indices
        changes = self.constraint_changes[indices]
        return optimize.NonlinearConstraint(
            lambda z: self._evaluate_scaled(z).rows[rows] / changes,
            self.constraint_lower[indices] / changes,
            self.constraint_upper[indices] / changes,
            lambda z: self._compute_jacobian(z)[rows] * self.units / changes[:, None],
        )
