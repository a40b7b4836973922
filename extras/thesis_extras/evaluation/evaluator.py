"""Counted evaluation for our default solvers.

It keeps the same promises as the library's evaluator, but ends a run by raising `Stopped`.
"""

import contextvars
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import OptimizeResult

from thesis_extras.evaluation.merit import reduce
from thesis_lib._core.arrays import TINY, Matrix, Vector
from thesis_lib._core.run import Run, RunStopped
from thesis_lib._core.state import (
    DIVERGENCE_THRESHOLD,
    MAX_NONFINITE_EVALUATIONS,
    RUNNING,
    Status,
    extend_history,
    has_diverged,
    is_better,
    is_within_budget,
)
from thesis_lib._core.task import NORM, SCALAR, Task
from thesis_lib._core.user_function import COMPLEX_STEP, FORWARD

_MARGIN = 4  # deviations of a random constraint; the luckiest of many values flatters it by three
_SAMPLES = 16  # fresh evaluations of a noisy result
_SAME = 1e-9  # of a value: a function that sums in parallel may differ by that from call to call


@dataclass(slots=True)
class Point:
    x: Vector  # the free variables
    rows: Vector  # the values of the objective, then of the constraints
    f: float  # infinite if any row is not finite
    violation: float  # the largest, in units of its tolerance, so at most 1 if feasible
    paired: Any = None  # the derivatives that came with the values, by function
    jacobian: Any = None  # once it has been taken


class Solver(NamedTuple):
    """`search(evaluator, tol, rng)` returns whether its own stopping test was met."""

    search: Callable[[Evaluator, float | None, Generator], bool]
    budget: int | None = None  # evaluations a variable, without maxfev
    evidence: tuple[str, ...] = ()  # fields of its result, which are NaN if it is stopped early

    def run(self, task: Task, tol: float | None) -> OptimizeResult:
        return run_solver(task, self, tol)


def run_solver(task: Task, solver: Solver, tol: float | None) -> OptimizeResult:
    run = Run(task, solver.budget)
    run.run_state.fields.update(dict.fromkeys(solver.evidence, math.nan))

    def search() -> bool:
        evaluator = Evaluator(run)
        with np.errstate(all="ignore"):
            evaluator.begin()
            if run.free_indices.size == 0 and task.reduction >= NORM:
                run.run_state.is_root = evaluator.best.f == 0
            try:
                converged = run.free_indices.size == 0 or solver.search(evaluator, tol, task.rng)
            except RunStopped:
                evaluator.resample()
                raise
            evaluator.resample()
            return converged

    return run.execute_search(search)


class Evaluator:
    start: Point
    best: Point
    tolerances: Vector  # of the constraints' rows

    def __init__(self, run: Run) -> None:
        task = self.task = run.task
        self.run, self.counts, self.functions = run, run.counts, task.functions
        self.lower, self.upper = task.lower[run.free_indices], task.upper[run.free_indices]
        self.is_bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        self.is_differenced = any(one.derivative_source >= FORWARD for one in self.functions)
        self.integers = np.flatnonzero(
            [] if task.is_integer is None else task.is_integer[run.free_indices]
        )
        self.ceiling = math.inf  # a value this high marks a forbidden region, and counts as NaN
        self.may_be_random = False  # then the lowest of many values flatters; see `resample`
        self._maxfev = run.limits.maxfev
        self._is_open = self.upper - self.lower > DIVERGENCE_THRESHOLD
        self._is_watched = task.progress or task.maxtime < math.inf
        self._pairs = [k for k, one in enumerate(self.functions) if one.jac is True]
        # The user's code keeps its own handling of floating-point errors, not the solver's.
        self.as_user = contextvars.copy_context().run

    def begin(self) -> None:
        """Only a first call tells how many rows each function has."""
        task = self.task
        self.counts.nfev += 1
        rows = self._rows_at(task.x0)
        self.slices, self.pieces = task.get_row_slices(), task.objective.row_count
        self.row_lower, self.row_upper = (side[self.pieces :] for side in task.get_row_limits())
        self.tolerances = np.full(self.row_lower.size, max(task.penalty.ctol, TINY))
        self.margins = np.zeros(self.row_lower.size)  # which a lucky value must clear as well
        self.best = Point(task.x0[self.run.free_indices], rows, math.inf, math.inf)
        self.start = self._finish(self.best.x, task.x0, rows)

    def at(self, x: Vector) -> Point:
        """Evaluate the nearest point of the box. The caller may not change x afterwards."""
        x = self.clip(x)
        full = self.with_fixed(x)
        if not (math.isfinite(x.dot(x)) and self.task.is_in_feasible_region(full)):
            return Point(x, np.full(self.start.rows.size, math.nan), math.inf, math.inf)
        if not is_within_budget(self.run.limits, self.counts.nfev + 1, self.counts.njev):
            self.run.stop(Status.MAXFEV)
        self.counts.nfev += 1
        return self._finish(x, full, self._rows_at(full))

    def many(self, xs: Matrix) -> tuple[Matrix, Vector, Vector]:
        """The rows, f and violation at points of the box, as one batch.

        The target is tested at the end, so that any number of workers stops at the same place.
        """
        full, first = self.with_fixed(xs), self.counts.nfev
        rows = np.full((len(xs), self.start.rows.size), math.nan)
        wanted = [k for k in range(len(xs)) if self.task.is_in_feasible_region(full[k])]
        chosen = wanted[: self.run.limits.maxfev - first]
        try:
            if self.run.batch_evaluator and chosen:
                rows[chosen] = self.as_user(self.run.batch_evaluator, full[chosen])
                self.counts.nfev += len(chosen)
            for k in [] if self.run.batch_evaluator else chosen:
                self.counts.nfev += 1
                rows[k] = self._rows_at(full[k])
                if self._is_watched:
                    self._watch()
        finally:  # an interrupted batch still counts
            f, violation = reduce(self.task, full, rows[:, : self.pieces]), self._violation(rows)
            if self.ceiling < math.inf:
                rows[f >= self.ceiling] = math.nan
            f[~np.isfinite(rows).all(axis=1)] = math.inf
            promising = (f < self.best.f) if self.best.violation <= 1 else (f < math.inf)
            counted = chosen[: self.counts.nfev - first]
            for k in counted if self.task.trace else promising.nonzero()[0].tolist():
                point = Point(xs[k].copy(), rows[k], float(f[k]), float(violation[k]))
                self.offer(point, first + 1 + k)
                if self.task.trace:
                    self._trace(first + 1 + k, full[k], rows[k], point.f, self.run.best.f)
        self._check()
        if len(chosen) < len(wanted):
            self.run.stop(Status.MAXFEV)
        return rows, f, violation

    def given_jacobian(self, k: int, point: Point, keep_sparse: bool = False) -> Any:
        """The user's own derivative of function k, by the free variables."""
        function, full = self.functions[k], self.with_fixed(point.x)
        if k == 0 and function.derivative_source == COMPLEX_STEP:
            if self.counts.nfev + full.size > self.run.limits.maxfev:
                self.run.stop(Status.MAXFEV)
            self.counts.nfev += full.size
        if function.jac is True:
            matrix = (point.paired or self.at(point.x).paired)[k]
        else:
            matrix = self.as_user(function.evaluate_jacobian, full, keep_sparse)
        return matrix if full is point.x else matrix[:, self.run.free_indices]

    def end_iteration(self) -> None:
        self.counts.nit += 1
        if self.task.callback and (status := self.as_user(self.run.invoke_callback)) != RUNNING:
            self.run.stop(status)

    def clip(self, x: Vector) -> Vector:
        """The nearest point of the box, with its integers rounded. Or that of each row."""
        x = np.minimum(np.maximum(x, self.lower), self.upper) if self.is_bounded else x
        if self.integers.size:
            x[..., self.integers] = np.rint(x[..., self.integers]) + 0.0
        return x

    def with_fixed(self, x: Any) -> Any:
        """One point or several, with the fixed variables put back."""
        if self.lower.size == self.task.x0.size:
            return x
        full = np.tile(self.task.x0, (*x.shape[:-1], 1))
        full[..., self.run.free_indices] = x
        return full

    def violations(self, rows: Any, margins: Any = 0.0) -> Any:
        values = rows[..., self.pieces :]
        excess = np.maximum(self.row_lower - values, values - self.row_upper)
        return np.maximum(excess + margins, 0.0)

    def set_tolerances(self, tolerances: Vector, centre: Point) -> None:
        """Change what counts as feasible, and rank the best point and `centre` anew."""
        self.tolerances, earlier = np.maximum(tolerances, TINY), self.best
        for point in (earlier, centre):
            point.violation = float(self._violation(point.rows))
        self.run.best.feasible = earlier.violation <= 1
        self.offer(centre, self.counts.nfev)

    def forget_best(self) -> None:
        """The objective has changed, so its earlier values no longer count."""
        if self.counts.nfev < self.run.limits.maxfev:
            self.best = Point(self.best.x, self.best.rows, math.inf, math.inf)

    def allow_for_noise(self, noise: Vector, centre: Point) -> None:
        """Keep a tenth of the budget at most for `resample`, and stay clear of random limits."""
        self.may_be_random, spare = True, min(_SAMPLES, -(-self._maxfev // 10))
        self.run.limits.maxfev = max(self._maxfev - spare, self.counts.nfev)
        if noise[self.pieces :].any() and not self.margins.any():
            full, constraints = self.with_fixed(centre.x), self.functions[1:]
            again = [
                np.hstack([self.as_user(one.evaluate, full) for one in constraints])
                for _ in range(_SAMPLES)
            ]
            margins = _MARGIN * np.nan_to_num(np.std(np.subtract(again, again[0]), axis=0))
            self.margins = margins * (self.row_upper - self.row_lower > 3 * margins)
            self.set_tolerances(self.tolerances, centre)

    def resample(self) -> None:
        """If the best point's values do not repeat, report and judge the mean of fresh ones."""
        best, samples = self.run.best, list[Vector]()
        calls = min(_SAMPLES, self._maxfev - self.counts.nfev)
        if not (self.may_be_random and calls and best.f < math.inf):
            return
        while len(samples) < calls and not (
            len(samples) > 1 and self.run.get_remaining_seconds() < 0
        ):
            self.counts.nfev += 1
            samples.append(self._rows_at(best.point))
            if np.allclose(samples[0], self.best.rows, rtol=_SAME, atol=0):
                return
        rows, scatter = np.mean(samples, axis=0), np.std(samples, axis=0)[self.pieces :]
        violations = self.violations(rows)
        best.values, best.f = rows, float(reduce(self.task, best.point, rows[: self.pieces]))
        best.f = best.f if np.isfinite(rows).all() else math.inf
        best.violation = violations.max(initial=0.0)
        best.feasible = bool(np.all(violations <= self.tolerances + scatter))
        extend_history(best, best.history, self.counts.nfev, self.counts.njev)
        if self.counts.status == Status.SOLVED and self.best.f <= self.task.target < best.f:
            self.counts.status = Status.STALLED
            self.run.run_state.message_suffix = "Only a lucky value met the target."
        self.run.run_state.message_suffix += (
            f" fun is the mean of {len(samples)} fresh evaluations at x."
        )

    def settle_on(self, point: Point) -> None:
        """Make this root the result, whatever other points have been or will be evaluated."""
        self.run.run_state.is_root, self.best = (
            False,
            Point(point.x, point.rows, math.inf, math.inf),
        )
        self.offer(point, self.counts.nfev)
        self.run.run_state.is_root = True

    def offer(self, point: Point, nfev: int) -> None:
        """Keep the point if it is the best so far, feasible first."""
        violation, least = max(point.violation, 1.0), max(self.best.violation, 1.0)
        is_final = self.run.run_state.is_root
        if (
            is_better(point.f, violation, self.best.f, least)
            and point.f < math.inf
            and not is_final
        ):
            self.best, best = point, self.run.best
            best.point, best.values = self.with_fixed(point.x), point.rows
            best.f, best.feasible = point.f, violation == 1
            best.violation = self.violations(point.rows).max() if point.violation else 0.0
            extend_history(best, best.history, nfev, self.counts.njev)

    def _rows_at(self, full: Vector) -> Vector:
        if len(self.functions) == 1:
            return np.array(self.as_user(self.functions[0].evaluate, full), copy=None, ndmin=1)
        return np.concatenate(
            [self.as_user(one.evaluate, full) for one in self.functions], axis=None
        )

    def _finish(self, x: Vector, full: Vector, rows: Vector) -> Point:
        task = self.task
        f = float(rows[0] if task.reduction == SCALAR else reduce(task, full, rows[: self.pieces]))
        if not (-math.inf < f < self.ceiling and (rows.size == 1 or np.isfinite(rows).all())):
            point = Point(x, rows, math.inf, math.inf)
        else:
            point = Point(x, rows, f, float(self._violation(rows)) if self.tolerances.size else 0.0)
            if self._pairs:
                is_system = self.task.reduction == NORM
                point.paired = {
                    k: self.functions[k].evaluate_jacobian(full, is_system) for k in self._pairs
                }
            self.offer(point, self.counts.nfev)
        if task.trace:
            self._trace(self.counts.nfev, full, rows, point.f, self.run.best.f)
        self._check()
        return point

    def _trace(self, nfev: int, x: Vector, rows: Vector, f: float, best: float) -> None:
        assert self.run.run_state.trace
        violation = self.violations(rows).max(initial=0.0)
        self.run.run_state.trace.append_row(
            [nfev, self.counts.njev, self.counts.nit, f, violation, best], x
        )

    def _violation(self, rows: Any) -> Any:
        if self.tolerances.size == 0:
            return np.zeros(rows.shape[:-1])
        return np.minimum(
            (self.violations(rows, self.margins) / self.tolerances).max(axis=-1), 1 / TINY
        )

    def _check(self) -> None:
        best = self.best
        if best.violation <= 1 and best.f <= self.task.target:
            self.run.stop(Status.SOLVED)
        if best.f == math.inf and self.counts.nfev >= MAX_NONFINITE_EVALUATIONS:
            self.run.stop(Status.NOT_FINITE)
        size = math.sqrt(best.x.dot(best.x))
        if has_diverged(best.f, best.violation <= 1, size) and self._is_open.any():
            self.run.stop(Status.UNBOUNDED)
        if self._is_watched:
            self._watch()

    def _watch(self) -> None:
        self.run.update_progress_bar()
        if self.run.get_remaining_seconds() < 0:
            self.run.stop(Status.MAXTIME)
