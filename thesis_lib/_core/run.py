"""One run of any method: its limits, counts, best point, callback and progress bar."""

import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import Any, NoReturn

import numpy as np
from scipy.optimize import OptimizeResult

from thesis_lib._core.arrays import Vector
from thesis_lib._core.batches import BatchEvaluator, open_batch_evaluator
from thesis_lib._core.complex_step import check_complex_steps
from thesis_lib._core.options import UNLIMITED
from thesis_lib._core.result import RunState, build_final_result, build_intermediate_result
from thesis_lib._core.source import is_library_module
from thesis_lib._core.state import RUNNING, Counts, Incumbent, Limits, Status
from thesis_lib._core.task import Task
from thesis_lib._core.trace import Trace
lazy from thesis_lib._core.progress import ProgressBar

_MAX_HISTORY_ROWS = 2048
_HISTORY_COLUMN_COUNT = 5  # see Incumbent.history

current_run: ContextVar[Run | None] = ContextVar("current_run", default=None)
_jacobian_cost: ContextVar[float | None] = ContextVar("jacobian_cost", default=None)


@contextmanager
def use_jacobian_cost(evaluations: float | None) -> Iterator[None]:
    """Charge `evaluations` to `maxfev` for each derivative, and keep every row of `history`.

    This applies to the runs that start inside the context. None restores the default.
    """
    with _jacobian_cost.set(evaluations):
        yield


class RunStopped(BaseException):
    """Unwinds a method written in Python. It is no `Exception`, which the method might catch."""


def _call_preserving_stop_iteration(search: Callable[[], bool]) -> bool:
    """Call `search`, and propagate a `StopIteration` from the user's function unchanged.

    Python converts one to `RuntimeError` when it leaves a generator of this library (PEP 479).
    """
    try:
        return search()
    except RuntimeError as error:
        cause = error.__cause__
        if not isinstance(cause, StopIteration) or cause.__traceback__ is None:
            raise
        module_name = cause.__traceback__.tb_frame.f_globals.get("__name__", "")
        if not is_library_module(module_name):
            raise
    raise cause


class Run:
    """One run of a method on `task`.

    `budget` is the number of evaluations per free variable if the task sets no `maxfev`.
    """

    def __init__(self, task: Task, budget: int | None) -> None:
        self.task = task
        self.free_indices = np.flatnonzero(task.lower < task.upper)  # variables that no bounds fix
        default_maxfev = budget * max(self.free_indices.size, 1) if budget else UNLIMITED
        jacobian_cost = _jacobian_cost.get()
        self.limits = Limits(
            maxfev=task.maxfev or default_maxfev,
            target=task.target,
            ctol=task.penalty.ctol,
            is_limited=task.maxfev is not None or task.maxtime < math.inf,
            jacobian_cost=jacobian_cost or 0.0,
        )
        self.counts = Counts()
        history_capacity = _MAX_HISTORY_ROWS if jacobian_cost is None else self.limits.maxfev + 1
        history = np.empty((history_capacity, _HISTORY_COLUMN_COUNT))
        self.best = Incumbent(point=task.x0.copy(), values=np.zeros(0), history=history)
        trace = Trace(task.x0.size, bool(task.constraints)) if task.trace else None
        self.run_state = RunState(self.counts, self.best, trace)
        self.batch_evaluator: BatchEvaluator | None = None
        self.progress_bar: Any = None
        self.start_time = perf_counter()

    def execute_search(self, search: Callable[[], bool]) -> OptimizeResult:
        """Call `search`, which returns whether its stopping test was met, and return the result.

        A `KeyboardInterrupt` propagates with the result so far as its attribute `result`.
        """
        converged = True
        try:
            with ExitStack() as stack:
                # A solver that the user's function calls must not inherit the Jacobian cost.
                stack.enter_context(use_jacobian_cost(None))
                stack.enter_context(current_run.set(self))
                self.batch_evaluator = stack.enter_context(
                    open_batch_evaluator(self.task.functions, self.task.workers)
                )
                if self.task.progress:
                    self.progress_bar = stack.enter_context(
                        ProgressBar(total=self.task.maxfev, unit=" evaluations")
                    )
                    stack.callback(self.update_progress_bar)
                try:
                    self.check_derivatives(self.task.x0)
                    converged = _call_preserving_stop_iteration(search)
                except RunStopped as stop:
                    # The compiled code's copy of the counts may have overwritten the status.
                    if self.counts.status == RUNNING:
                        self.counts.status = stop.args[0]
                else:
                    self.check_derivatives(self.best.point)
        except KeyboardInterrupt as interrupt:
            self.counts.status = Status.INTERRUPTED
            result = build_final_result(self.task, self.run_state, converged=False)
            vars(interrupt)["result"] = result
            interrupt.add_note("The best point so far is in this exception's `result`.")
            raise
        self.task.seconds_spent = perf_counter() - self.start_time
        return build_final_result(self.task, self.run_state, converged)

    def check_derivatives(self, x: Vector) -> None:
        """Raise ValueError if a complex-step derivative is wrong near `x`."""
        check_complex_steps(self.task, x, self.counts, self.limits.maxfev)

    def stop(self, status: int) -> NoReturn:
        """Record `status`, and unwind the search."""
        self.counts.status = status
        raise RunStopped(status)

    def get_remaining_seconds(self) -> float:
        return self.task.maxtime - (perf_counter() - self.start_time)

    def invoke_callback(self) -> int:
        """Call the user's callback. Return Status.CALLBACK if it requests a stop, else RUNNING."""
        if not self.task.callback:
            return RUNNING
        try:
            return_value = self.task.callback(build_intermediate_result(self.task, self.run_state))
        except StopIteration:
            return Status.CALLBACK
        # SciPy's global solvers test the truth of the return value; its local solvers ignore it.
        flag_types = np.bool_ | (numbers.Integral if self.task.is_global else bool)
        if isinstance(return_value, flag_types) and return_value == 1:
            return Status.CALLBACK
        return RUNNING

    def update_progress_bar(self) -> None:
        """Update the progress bar, if there is one."""
        if self.progress_bar is not None:
            self.progress_bar.set_postfix_str(f"best {self.best.f:.8g}", refresh=False)
            self.progress_bar.update(self.counts.nfev - self.progress_bar.n)
