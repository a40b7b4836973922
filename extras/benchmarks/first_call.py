"""How long a new user waits: a fresh process with an empty cache, imports included."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import pandas as pd

from benchmarks.timing import Tables, measure_time

_PRELUDE = """
import numpy as np
from thesis_lib import *
def kinked(x): return abs(x[0] - 1) + 2 * abs(x[1] + x[0]) + 3 * abs(np.sin(np.pi * x[0]))
disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
"""
_NETWORK = """
from benchmarks.sensor_networks import sample
assert locate_sensors(*sample(30, 0.5, noise=0.01)[:2]).success
"""
CALLS = {
    "import alone": "",
    "minimize": "assert minimize(kinked, [1.2, 0]).success",
    "minimize, constrained": "assert minimize(kinked, [0.2, 0], constraints=disc).success",
    "minimize, 198 equalities, maxtime=1": (
        "A = np.random.default_rng(0).normal(size=(198, 200))\n"
        "rows = {'type': 'eq', 'fun': lambda x: A @ x - 1, 'jac': lambda x: A}\n"
        "minimize(lambda x: (x @ x, 2 * x), np.zeros(200), jac=True, constraints=rows, maxtime=1)"
    ),
    "minimize_global": "assert minimize_global(kinked, [(-5, 5)] * 2, rng=0).success",
    "minimize_global, constrained": (
        "assert minimize_global(kinked, [(-5, 5)] * 2, constraints=disc, rng=0).success"
    ),
    "minimax": (
        "t = np.linspace(0, 1, 101)\n"
        "assert minimax(lambda c: c[0] + c[1] * t - t**2, [0, 0], absolute=True).success"
    ),
    "root": "assert root(lambda z: [z[0] + 2 - z[1], min(z)], [1, 1]).success",
    "locate_sensors": _NETWORK,
    "minimize_cluster": "assert minimize_cluster(13, rng=0).success",
}


def first_call() -> Tables:
    """Seconds to a first answer on a small problem, with nothing compiled."""
    rows = []
    for name, code in CALLS.items():
        with tempfile.TemporaryDirectory() as cache:
            command, empty = [sys.executable, "-c", _PRELUDE + code], {"NUMBA_CACHE_DIR": cache}
            run = partial(subprocess.run, command, env=os.environ | empty, check=True)
            rows.append((name, round(measure_time(run)[1], 1)))
    yield "First call", pd.DataFrame(rows, columns=["call", "seconds"])
