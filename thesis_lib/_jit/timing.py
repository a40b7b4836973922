"""Measure CPU time without the time that Numba spends compiling."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event


class CpuTimer(event.Listener):
    """Measures the CPU time of this thread, without the time that Numba spends compiling."""

    def __init__(self) -> None:
        self._start_time = time.thread_time()
        self._compile_start_times: list[float] = []  # compiling is reentrant

    def get_seconds(self) -> float:
        return time.thread_time() - self._start_time

    def on_start(self, _event: Any) -> None:
        self._compile_start_times.append(time.thread_time())

    def on_end(self, _event: Any) -> None:
        if len(self._compile_start_times) == 1:
            self._start_time += time.thread_time() - self._compile_start_times[0]
        del self._compile_start_times[-1:]


@contextmanager
def measure_cpu_time() -> Iterator[CpuTimer]:
    """Yield a timer that starts now."""
    timer = CpuTimer()
    with event.install_listener("numba:compiler_lock", timer):
        yield timer
