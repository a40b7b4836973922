"""Benchmark the wall time of `compare`."""

import pandas as pd

from benchmarks.timing import Tables, measure_time
from thesis_lib import compare, problems


def benchmark_comparison() -> Tables:
    """Time three methods on ten problems, with ten runs of 2000n evaluations."""
    problem_names = problems.names(3)[:40:4]

    def run_comparison() -> str:
        return str(compare(["hqsm", "gahj", "de"], problem_names, budget=lambda n: 2000 * n))

    rows = []
    for call in ("first", "second"):
        _, seconds = measure_time(run_comparison)
        rows.append({"call": call, "seconds": seconds})
    yield "A comparison", pd.DataFrame(rows).round(1)
