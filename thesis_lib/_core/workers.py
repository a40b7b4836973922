"""Worker processes that evaluate the user's functions, and a check that they run the same code."""

import atexit
import multiprocessing
import os
import traceback
import uuid
from collections.abc import Iterable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
lazy from loky import ProcessPoolExecutor

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._core.user_function import UserFunction

_IDLE_TIMEOUT_SECONDS = 60
_IMPORTING_PID = os.getpid()  # differs from os.getpid() in a forked child
_MISMATCH_RTOL = 1e-9  # another process may sum in a different order
# A worker's value of a noisy function may deviate by a multiple of the range of local samples.
_NOISE_SAMPLE_COUNT = 8
_NOISE_RANGE_FACTOR = 3

type _CheckId = tuple[uuid.UUID, int]

_idle_executors: dict[int, Any] = {}  # by worker count
_completed_checks: set[_CheckId] = set()  # used in worker processes


class Evaluation(NamedTuple):
    """A point and the stacked function values at it."""

    x: Vector
    values: Vector


class _ChunkResult(NamedTuple):
    """A worker's values for a chunk of points, and at the reference point if a check was due."""

    values: Matrix | _WorkerFailure
    reference_values: Matrix | _WorkerFailure | None


class WorkerPool:
    """Evaluates batches in this process and `worker_count` others, for the duration of a run.

    It uses loky directly, because joblib's `Parallel` polls for results at 10 ms per batch.

    Only the main process keeps an executor between runs. A forked child cannot use its parent's,
    and would block at exit on one of its own.
    """

    def __init__(self, functions: list[UserFunction], worker_count: int) -> None:
        self._functions = functions
        self._worker_count = worker_count
        self._run_id = uuid.uuid4()
        self._batch_count = 0
        self._reference: Evaluation | None = None  # the best point evaluated in this process
        self._is_main_process = (
            os.getpid() == _IMPORTING_PID and multiprocessing.parent_process() is None
        )
        self._executor: Any = None
        if self._is_main_process:
            self._executor = _idle_executors.pop(worker_count, None)
        self._is_executor_reused = self._executor is not None
        if not self._is_executor_reused:
            self._restart_executor()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, exception_type: type[BaseException] | None, *_: Any) -> None:
        if exception_type is not None:
            self._executor.shutdown(kill_workers=True)  # the workers may be dead, or still busy
            return
        if self._is_main_process:
            idle_executor = _idle_executors.setdefault(self._worker_count, self._executor)
            if idle_executor is self._executor:
                return
        self._executor.shutdown(kill_workers=False)

    def evaluate_batch(self, points: Matrix) -> Matrix:
        """Return a row of function values for each point.

        This process evaluates the first chunk. In batches 1, 2, 4, ... each worker also evaluates
        the reference point. A mismatch restarts the workers, and raises ValueError if it persists.
        """
        chunk_count = min(self._worker_count + 1, len(points))
        local_points, *worker_chunks = np.array_split(points, chunk_count)
        if worker_chunks:
            self._batch_count += 1
        check_id = (self._run_id, self._batch_count.bit_length())
        reference_x = local_points[0] if self._reference is None else self._reference.x
        evaluate_chunk = partial(_evaluate_chunk, self._functions, check_id, reference_x)

        pending_results = None
        with suppress(BrokenExecutor):
            pending_results = self._executor.map(evaluate_chunk, worker_chunks)
        local_values = _evaluate_rows(self._functions, local_points)
        if self._reference is None:
            self._reference = Evaluation(local_points[0], local_values[0])
        results = self._collect_results(pending_results)
        if results is None:
            self._restart_executor()
            results = list(self._executor.map(evaluate_chunk, worker_chunks))
            raise_on_mismatch(self._describe_reference_mismatch(results))

        best_index = local_values[:, 0].argmin()
        reference_f = self._reference.values[0]
        if local_values[best_index, 0] < reference_f or np.isnan(reference_f):
            self._reference = Evaluation(local_points[best_index], local_values[best_index])
        return np.vstack([local_values, *(unwrap_result(result.values) for result in results)])

    def _restart_executor(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        self._executor = ProcessPoolExecutor(self._worker_count, timeout=_IDLE_TIMEOUT_SECONDS)
        self._is_executor_reused = False

    def _collect_results(
        self, pending_results: Iterable[_ChunkResult] | None
    ) -> list[_ChunkResult] | None:
        """Wait for the results and return them, or return None if the workers must be restarted.

        Workers from an earlier run may have died, or may hold code that has since been corrected.
        """
        if pending_results is None:
            return None
        try:
            results = list(pending_results)
        except BrokenExecutor:
            if self._is_executor_reused:
                return None
            raise
        has_failure = any(isinstance(result.values, _WorkerFailure) for result in results)
        if has_failure and self._is_executor_reused:
            return None
        if self._describe_reference_mismatch(results):
            return None
        return results

    def _describe_reference_mismatch(self, results: list[_ChunkResult]) -> str:
        assert self._reference is not None
        worker_values = [
            result.reference_values[0]
            for result in results
            if isinstance(result.reference_values, np.ndarray)
        ]
        return describe_mismatch(
            self._functions, self._reference.x, self._reference.values, worker_values
        )


def describe_mismatch(
    functions: list[UserFunction], x: Vector, expected: Vector, worker_values: list[Vector]
) -> str:
    """Describe the first worker value at `x` that differs from `expected` by more than noise.

    Return an empty string if all agree.
    """
    noise_range = None
    for actual in worker_values:
        is_different = ~np.isclose(actual, expected, rtol=_MISMATCH_RTOL, atol=0, equal_nan=True)
        if is_different.any() and noise_range is None:
            samples = _evaluate_rows(functions, np.tile(x, (_NOISE_SAMPLE_COUNT, 1)))
            noise_range = np.nan_to_num(np.ptp([expected, *samples], axis=0))
        if noise_range is not None:
            is_different &= ~(np.abs(actual - expected) <= _NOISE_RANGE_FACTOR * noise_range)
        if is_different.any():
            return f"at x={x}, expected {expected[is_different][0]}, got {actual[is_different][0]}"
    return ""


def raise_on_mismatch(description: str) -> None:
    """Raise ValueError if `description`, from `describe_mismatch`, is not empty."""
    if description:
        raise ValueError(
            f"the workers do not compute the same functions as this process: {description}. "
            "Workers import your modules again, so they do not see changes made after the import. "
            "Pass such values in args, or use workers=1"
        )


@atexit.register
def _shut_down_idle_executors() -> None:
    if os.getpid() != _IMPORTING_PID:
        return
    while _idle_executors:
        _, executor = _idle_executors.popitem()
        executor.shutdown()


def _evaluate_chunk(
    functions: list[UserFunction], check_id: _CheckId, reference_x: Vector, points: Matrix
) -> _ChunkResult:
    """Evaluate `points` in a worker, and also `reference_x` once for each `check_id`."""
    is_check_due = check_id not in _completed_checks
    _completed_checks.add(check_id)
    values = try_evaluate_rows(functions, points)
    reference_values = try_evaluate_rows(functions, reference_x) if is_check_due else None
    return _ChunkResult(values, reference_values)


def _evaluate_rows(functions: list[UserFunction], points: Matrix | Vector) -> Matrix:
    return np.array(
        [np.hstack([function.evaluate(x) for function in functions]) for x in np.atleast_2d(points)]
    )


class _WorkerFailure:
    """An exception that a worker returns as a value.

    Default pickling fails for an exception with a custom constructor, and `map` would treat a
    raised StopIteration as the end of its results.
    """

    def __init__(self, error: Exception) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        error_type = type(self.error)
        builtin_base: Any = next(
            base for base in error_type.__mro__ if base.__module__ == "builtins"
        )
        _, args, *state = builtin_base.__reduce__(self.error)
        attributes = dict(*state)
        traceback_text = "".join(traceback.format_tb(self.error.__traceback__))
        return _unpickle_failure, (error_type, builtin_base, args, attributes, traceback_text)


def _unpickle_failure(
    error_type: type[Exception],
    builtin_base: Any,
    args: tuple[Any, ...],
    attributes: dict[str, Any],
    traceback_text: str,
) -> _WorkerFailure:
    """Rebuild an exception with the constructor of `builtin_base`, bypassing any custom one."""
    error = builtin_base.__new__(error_type, *args)
    with suppress(TypeError):
        builtin_base.__init__(error, *args)
    for name, value in attributes.items():
        setattr(error, name, value)
    error.__cause__ = RuntimeError(f"raised in a worker:\n{traceback_text}")
    return _WorkerFailure(error)


def try_evaluate_rows(functions: list[UserFunction], points: Matrix) -> Matrix | _WorkerFailure:
    """Return a row of function values for each point, or the exception in picklable form."""
    try:
        return _evaluate_rows(functions, points)
    except Exception as error:
        return _WorkerFailure(error)


def unwrap_result(result: Matrix | _WorkerFailure) -> Matrix:
    """Return the values from `try_evaluate_rows`, or raise the exception that it captured."""
    if isinstance(result, _WorkerFailure):
        raise result.error
    return result
