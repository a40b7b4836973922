"""Batch evaluation: in one vectorized call, through a map-like callable, or on a worker pool."""

import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
lazy from loky import cpu_count

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._core.user_function import UserFunction
from thesis_lib._core.workers import (
    Evaluation,
    WorkerPool,
    describe_mismatch,
    raise_on_mismatch,
    try_evaluate_rows,
    unwrap_result,
)

type BatchEvaluator = Callable[[Matrix], Matrix]


@contextmanager
def open_batch_evaluator(
    functions: list[UserFunction], workers: Any
) -> Iterator[BatchEvaluator | None]:
    """Yield a function that returns a row of values per point, or None for serial evaluation."""
    if functions[0].vectorized:
        yield partial(_evaluate_vectorized, functions)
    elif callable(workers):
        evaluator = _MapEvaluator(functions, workers)
        yield evaluator.evaluate_batch
        evaluator.check_best_evaluation()
    else:
        process_count = _get_process_count(workers)
        if process_count == 1:
            yield None
        else:
            with WorkerPool(functions, worker_count=process_count - 1) as pool:
                yield pool.evaluate_batch


def _get_process_count(workers: int) -> int:
    """Return the number of evaluating processes, including this one. -1 means one per CPU."""
    if multiprocessing.current_process().daemon:  # a daemon cannot have child processes
        return 1
    if workers > 0:
        return workers
    return max(cpu_count() + 1 + workers, 1)


def _evaluate_vectorized(functions: list[UserFunction], points: Matrix) -> Matrix:
    return np.hstack([function.evaluate_batch(points) for function in functions])


class _MapEvaluator:
    """Evaluates batches with a map-like callable that the user supplies.

    The best point of batches 1, 2, 4, ..., and finally the best point overall, is evaluated again
    in this process, to detect workers that run different code.
    """

    def __init__(
        self, functions: list[UserFunction], map_function: Callable[..., Iterable[Any]]
    ) -> None:
        self._functions = functions
        self._map_function = map_function
        self._batch_count = 0
        self._best: Evaluation | None = None

    def evaluate_batch(self, points: Matrix) -> Matrix:
        """Return a row of function values for each point."""
        evaluate_point = partial(try_evaluate_rows, self._functions)
        results = list(self._map_function(evaluate_point, list(points)))
        if len(results) != len(points):
            raise ValueError(
                "workers must be map-like, so that workers(f, points) returns f at each point; "
                f"got {len(results)} results for {len(points)} points"
            )
        values = np.vstack([unwrap_result(result) for result in results])
        self._batch_count += 1

        best_index = np.nan_to_num(values[:, 0], nan=np.inf).argmin()
        best_f = np.fmin(values[best_index, 0], np.inf)  # NaN ranks as infinity
        if self._best is None or not self._best.values[0] <= best_f:
            self._best = Evaluation(points[best_index].copy(), values[best_index].copy())
        if self._batch_count.bit_count() == 1:  # a power of two
            self._check_values(points[best_index], values[best_index])
        return values

    def check_best_evaluation(self) -> None:
        """Raise ValueError unless this process reproduces the values at the best point."""
        if self._best is not None:
            self._check_values(self._best.x, self._best.values)

    def _check_values(self, x: Vector, worker_values: Vector) -> None:
        local_values = unwrap_result(try_evaluate_rows(self._functions, x[None]))[0]
        raise_on_mismatch(describe_mismatch(self._functions, x, local_values, [worker_values]))
