"""The return type of a benchmark, and a timer."""

from collections.abc import Callable, Iterator
from time import perf_counter

import pandas as pd

type Tables = Iterator[tuple[str, pd.DataFrame]]  # (title, table) pairs


def measure_time[T](function: Callable[[], T]) -> tuple[T, float]:
    """Call `function`, and return its result and the elapsed seconds."""
    start_time = perf_counter()
    result = function()
    return result, perf_counter() - start_time
