"""Run a method that is written in Python, on the evaluator that the compiled methods use."""

import math
import threading
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._core.options import Method
from thesis_lib._core.run import Run, RunStopped
from thesis_lib._core.task import Task
from thesis_lib._evaluation import counting, derivatives
from thesis_lib._evaluation.driver import Driver, get_kernel
from thesis_lib._numerics.vectors import sample_point


def run_python_method(task: Task, method: Method, settings: Any) -> OptimizeResult:
    """Run `method.kernel` as ordinary Python, and return the result of the run."""
    run = Run(task, method.budget)

    def search() -> bool:
        driver = Driver(run)

        def call_method() -> bool:
            with np.errstate(all="ignore"):
                objective = PythonObjective(driver)
                if run.free_indices.size == 0:  # the bounds fix every variable
                    return True
                return bool(method.kernel(objective, task.x0[run.free_indices], settings, task.rng))

        return driver.serve_requests(call_method, is_interpreted=True)

    return run.execute_search(search)


class PythonObjective:
    """`Objective` with checked arguments. The call that reaches a limit raises `Stopped`.

    Creating it evaluates the start, which is counted whether or not the method uses it.
    """

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._objective = driver.objective
        self._thread_id = threading.get_ident()
        self.state = driver.state
        self.last = driver.state.last
        self.lower = driver.objective.lower.copy()
        self.upper = driver.objective.upper.copy()
        self.workspaces: dict[Any, Any] = {}  # of `thesis_lib.steps`
        # These describe the method's progress in a trace.
        self.set_trace_step = driver.objective.set_trace_step
        self.set_trace_phase = driver.objective.set_trace_phase
        self.set_trace_bundle = driver.objective.set_trace_bundle
        self._unclaimed_start: tuple[Vector, float] | None = None
        x0 = driver.run.task.x0[driver.run.free_indices]
        self._unclaimed_start = x0, self.value(x0)

    def value(self, x: ArrayLike) -> float:
        """Return the value with the penalty of any constraints; infinity if it is not finite.

        Outside the bounds it is the value at the nearest point inside, plus the distance to that.
        """
        self._check_thread()
        point = self.convert_point(x)
        if start := self._unclaimed_start:
            self._unclaimed_start = None
            if np.array_equal(point, start[0]):
                return start[1]
        box = self.state.box
        if ((box.lower < point) & (point < box.upper)).all():  # this avoids an interpreted loop
            self.last.point[box.free] = point
            self.last.distance_to_box = 0.0
            result = counting.evaluate_projected_point(self.state, True)
        else:
            result = counting.evaluate_point(self.state, point)
        counting.check_nonfinite_limit(self.state)
        return float(self._return_unless_stopped(result))

    def values(self, points: ArrayLike) -> Vector:
        """Return the value of each row."""
        return np.array([self.value(x) for x in np.asarray(points)])

    def find_finite_start(self, x: Vector, rng: Generator) -> tuple[Vector, float]:
        """Return x and its value. While that is not finite, x is redrawn from the box."""
        while (fx := self.value(x)) == math.inf:
            x = sample_point(rng, self.lower, self.upper)
        return x, fx

    def subgradient(self) -> Vector:
        """Return a subgradient of `value` at the last point; NaN if there is none."""
        self._check_thread()
        return self._return_unless_stopped(self._objective.subgradient())

    def violation(self) -> float:
        """Return the largest violation of a constraint at the last point."""
        return self.last.violation if self.last.is_finite else math.inf

    def rows(self) -> Vector:
        """Return the values of the user's functions at the last point."""
        return self.last.values.copy()

    def jacobian(self) -> Matrix:
        """Return the Jacobian of `rows` by the free variables."""
        self._check_thread()
        derivatives.compute_jacobian(self.state)
        return self._return_unless_stopped(self.last.jacobian[:, self.state.box.free])

    def clip(self, x: ArrayLike) -> Vector:
        """Return the nearest point within the bounds."""
        return self.convert_point(x).clip(self.state.box.lower, self.state.box.upper)

    def end_iteration(self) -> None:
        """Count an iteration, and call the user's callback."""
        self._check_thread()
        self._return_unless_stopped(self._objective.end_iteration())

    @property
    def stopped(self) -> bool:
        return self._objective.stopped

    @property
    def best(self) -> Vector:
        return self.state.best.point[self.state.box.free]

    @property
    def best_value(self) -> float:
        return self._objective.best_value

    def convert_point(self, x: ArrayLike) -> Vector:
        """Return a copy of x as a vector of floats, or raise ValueError."""
        point = np.array(x, dtype=float)
        if point.shape != self.lower.shape:
            raise ValueError(f"x must have shape {self.lower.shape}; got {point.shape}")
        return point

    def call_compiled(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return `function(objective, *arguments)`, where `function` is compilable."""
        self._check_thread()
        self._unclaimed_start = None
        result = get_kernel(function)(self._objective, *arguments)
        return deepcopy(self._return_unless_stopped(result))  # it may be a view of an argument

    def _return_unless_stopped[T](self, result: T) -> T:
        if self._driver.error:
            raise self._driver.error
        if self.stopped:  # the result may be incomplete, so the method must not see it
            raise RunStopped(self.state.counts.status)
        return result

    def _check_thread(self) -> None:
        if threading.get_ident() != self._thread_id:
            raise ValueError(
                "objective cannot be called from another thread, since it counts evaluations in "
                "order and remembers the last point. Call objective.values(points) in the method"
            )
