"""Run a compiled method, and handle the requests that it sends to Python."""

import contextvars
import ctypes
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from functools import cache, partial
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from thesis_lib._core.options import Method
from thesis_lib._core.run import Run
from thesis_lib._core.state import RUNNING, Counts, Incumbent, Limits, PenalizedIncumbent, Status
from thesis_lib._core.task import QUADRATIC, Task
from thesis_lib._evaluation.counting import evaluate_functions
from thesis_lib._evaluation.objective import Objective
from thesis_lib._evaluation.state import (
    BATCH_REQUEST,
    COLUMN_COUNT,
    DERIVATIVE,
    END_ROW,
    FIRST_ROW,
    HEARTBEAT_REQUEST,
    ITERATION_REQUEST,
    Box,
    EvaluatorState,
    FunctionTable,
    LastEvaluation,
    MeritDefinition,
)
from thesis_lib._jit.compiler import Kernel
from thesis_lib._jit.routines import Routine, call_directly, get_c_function_type
from thesis_lib._jit.structs import get_array_at, struct
from thesis_lib._jit.user_entries import get_entry_addresses

# The number of evaluations between heartbeats adapts so that they are this far apart.
_HEARTBEAT_SECONDS = 0.01
_MAX_HEARTBEAT_INTERVAL = 4096  # evaluations
_MAX_INTERVAL_GROWTH = 4  # factor per heartbeat

_LimitsStruct = struct(Limits)
_CountsStruct = struct(Counts)
_IncumbentStruct = struct(Incumbent)
_PenalizedIncumbentStruct = struct(PenalizedIncumbent)

get_kernel = cache(Kernel)


def run_compiled_method(task: Task, method: Method, settings: Any) -> OptimizeResult:
    """Run `method.kernel`, which first evaluates `task.x0`, and return the result of the run."""
    run = Run(task, method.budget)
    return run.execute_search(partial(_run_kernel, run, method, settings))


def _run_kernel(run: Run, method: Method, settings: Any) -> bool:
    """Call `method.kernel`, and return whether it has converged."""
    x0 = run.task.x0[run.free_indices]
    driver = Driver(run)
    if x0.size == 0:  # the bounds fix every variable
        driver.serve_requests(lambda: evaluate_functions(driver.state))
        return True
    arguments = [x0, settings]
    if method.create_workspace:
        arguments.append(method.create_workspace(driver.objective, settings))
    return driver.call_kernel(method.kernel, *arguments, run.task.rng)


class Driver:
    """A copy of a run's state in structs, which is synchronized before and after each kernel."""

    def __init__(self, run: Run) -> None:
        task = run.task
        self.run = run
        self._functions = task.functions
        # A function's row count is unknown until it is called. These values serve its first
        # request, so that the call is not repeated.
        self._initial_values = {
            index: function.evaluate(task.x0) for index, function in enumerate(self._functions)
        }
        self._row_slices = task.get_row_slices()
        run.best.values = np.zeros(self._row_slices[-1].stop)
        run.run_state.penalized = PenalizedIncumbent(task.x0.copy())
        self.state = self._create_state()
        box = self.state.box
        self.objective = Objective(box.lower, box.upper, self.state.last, self.state)
        self.error: BaseException | None = None
        self._compiled_entries: list[Any] = []  # keeps the machine code alive during the run
        self._last_heartbeat_time = 0.0
        self._heartbeat_interval = 1  # evaluations
        for function in self._functions:
            if isinstance(function.jac, Routine):
                function.evaluate_jacobian(
                    task.x0
                )  # validates the result, which compiled code does not

    def call_kernel(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Compile `function`, and return `function(objective, *arguments)`."""
        return self.serve_requests(partial(get_kernel(function), self.objective, *arguments))

    def serve_requests(self, function: Callable[[], Any], is_interpreted: bool = False) -> Any:
        """Return `function()`, while handling the requests that the evaluator sends to Python."""
        self._copy_run_to_structs()
        # An exception that leaves a ctypes callback is lost, and KeyboardInterrupt can be raised
        # before a function's first line. A generator resumes inside its `try`, so it catches all.
        try:
            with closing(self._receive_requests()) as receiver, ExitStack() as stack:
                next(receiver)
                callback = get_c_function_type(1)(receiver.send)
                address = ctypes.c_void_p.from_buffer_copy(callback).value or 0
                self.state.functions.request_handler_address = address
                if is_interpreted:
                    # A direct call lets the method catch an exception of the user's function. The
                    # copied context keeps the caller's handling of floating-point errors.
                    run_in_context: Any = contextvars.copy_context().run
                    handler = partial(run_in_context, self._handle_request)
                    stack.enter_context(call_directly(address, handler))
                result = function()
        finally:
            self._copy_structs_to_run()
        if self.error:
            raise self.error
        return result

    def _get_synchronized_pairs(self) -> list[tuple[Any, Any]]:
        """Return each mutable dataclass of the run with the struct that mirrors it."""
        return [
            (self.run.counts, self.state.counts),
            (self.run.best, self.state.best),
            (self.run.run_state.penalized, self.state.penalized),
        ]

    def _copy_run_to_structs(self) -> None:
        for original, mirror in self._get_synchronized_pairs():
            for name, value in vars(original).items():
                if isinstance(value, np.ndarray):
                    getattr(mirror, name)[:] = value
                else:
                    setattr(mirror, name, value)

    def _copy_structs_to_run(self) -> None:
        for original, mirror in self._get_synchronized_pairs():
            for name in vars(original).keys() - {"history"}:  # both use the same history array
                value = getattr(mirror, name)
                setattr(original, name, value.copy() if isinstance(value, np.ndarray) else value)

    def _create_state(self) -> EvaluatorState:
        run = self.run
        task = run.task
        row_count = self._row_slices[-1].stop
        table = np.zeros((len(self._functions), COLUMN_COUNT), np.int64)
        for entry, function, rows in zip(table, self._functions, self._row_slices, strict=True):
            entry[FIRST_ROW] = rows.start
            entry[END_ROW] = rows.stop
            entry[DERIVATIVE] = function.derivative_source
        row_lower, row_upper = task.get_row_limits()
        return EvaluatorState(
            limits=_LimitsStruct(**vars(run.limits)),
            counts=_CountsStruct(**vars(run.counts)),
            box=Box(
                free=run.free_indices,
                lower=task.lower[run.free_indices],
                upper=task.upper[run.free_indices],
                scales=np.ones(run.free_indices.size),
            ),
            best=_IncumbentStruct(
                point=task.x0.copy(), values=np.zeros(row_count), history=run.best.history
            ),
            constraints=MeritDefinition(
                pieces=task.objective.row_count,
                reduction=task.reduction,
                lower=row_lower,
                upper=row_upper,
                complementary=task.complementary,
                mu=task.penalty.mu,
                squared=task.penalty.penalty == QUADRATIC,
            ),
            penalized=_PenalizedIncumbentStruct(point=task.x0.copy()),
            last=LastEvaluation(
                point=task.x0.copy(),
                values=np.zeros(row_count),
                jacobian=np.zeros((row_count, task.x0.size)),
                excess=np.zeros(run.free_indices.size),
            ),
            functions=FunctionTable(
                table=table,
                roundoff=max(function.roundoff for function in self._functions),
                has_callback=task.callback is not None,
                supports_batches=run.batch_evaluator is not None,
                is_tracing=task.trace,
            ),
        )

    def _receive_requests(self) -> Generator[int, int]:
        """Yield the status after each request that is sent. Store any exception in `error`."""
        try:
            status = RUNNING
            while True:
                request = yield status
                status = self._handle_request(request)
        except GeneratorExit:
            raise
        except BaseException as error:
            self.error = error
        while True:
            yield Status.INTERRUPTED

    def _handle_request(self, request: int) -> int:
        """Execute `request`, and return the status of the run."""
        last = self.state.last
        index = request // 2
        if request == HEARTBEAT_REQUEST:
            self._handle_heartbeat()
        elif request == BATCH_REQUEST:
            self._evaluate_batch()
        elif request == ITERATION_REQUEST:
            self._copy_structs_to_run()
            status = self.run.invoke_callback()
            if status != RUNNING:
                return status
        elif request % 2:
            last.jacobian[self._row_slices[index]] = self._functions[index].evaluate_jacobian(
                last.point
            )
        elif index in self._initial_values:
            self._handle_first_evaluation(index)
        else:
            last.values[self._row_slices[index]] = self._functions[index].evaluate(last.point)
        return Status.MAXTIME if self.run.get_remaining_seconds() < 0 else RUNNING

    def _handle_first_evaluation(self, index: int) -> None:
        """Fill the values of function `index`, and enter its addresses in the function table."""
        last = self.state.last
        function = self._functions[index]
        values = self._initial_values.pop(index)
        if not np.array_equal(last.point, self.run.task.x0):  # a user's kernel may start elsewhere
            values = function.evaluate(last.point)
        last.values[self._row_slices[index]] = values
        addresses = get_entry_addresses(function, self._compiled_entries)
        self.state.functions.table[index, :FIRST_ROW] = addresses
        # Restart the timer, so that compile time does not count towards `maxtime`.
        self.run.start_time = perf_counter()
        self._last_heartbeat_time = self.run.start_time

    def _handle_heartbeat(self) -> None:
        """Update the trace and the progress bar, and schedule the next heartbeat.

        Heartbeats return control to Python, which checks the time limit and handles Ctrl-C.
        """
        now = perf_counter()
        elapsed_seconds = max(now - self._last_heartbeat_time, 1e-9)
        growth = min(_HEARTBEAT_SECONDS / elapsed_seconds, _MAX_INTERVAL_GROWTH)
        interval = int(max(1, min(self._heartbeat_interval * growth, _MAX_HEARTBEAT_INTERVAL)))
        if trace := self.run.run_state.trace:
            counts = self.state.counts
            last = self.state.last
            numbers: list[float] = [counts.nfev, counts.njev, counts.nit]
            numbers += [last.f, last.violation, self.state.best.f]
            labels = (last.phase, last.step, last.radius, last.shortest_norm, last.bundle_size)
            trace.append_row(numbers, last.point, labels)
            interval = 1
        self._last_heartbeat_time = now
        self._heartbeat_interval = interval
        self.state.functions.evaluations_until_heartbeat = interval
        self._show_progress()

    def _show_progress(self) -> None:
        if self.run.progress_bar is not None:
            self._copy_structs_to_run()
            self.run.update_progress_bar()

    def _evaluate_batch(self) -> None:
        """Fill the values of the batch whose addresses are in the function table."""
        assert self.run.batch_evaluator
        functions = self.state.functions
        last = self.state.last
        size = functions.batch_size
        points = get_array_at(functions.batch_points_address, (size, last.point.size), float)
        values = get_array_at(functions.batch_values_address, (size, last.values.size), float)
        values[:] = self.run.batch_evaluator(points.copy())
        self._show_progress()
