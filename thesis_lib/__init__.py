"""Solvers for nonsmooth, global and constrained problems, after Qiang Long's 2014 thesis.

The solvers follow the conventions of `scipy.optimize`, and return an `OptimizeResult`.

- Optimization: `minimize`, `minimax`, `minimize_global`
- Equations: `root`, `solve_complementarity`
- Applications: `minimize_cluster`, `locate_sensors`
- Utilities: `check_subgradient`, `scipy_method`, `add_method`
- Experiments: `compare`, `sweep`, `open_sweep`, `open_trials`
- Submodules: `problems` (test problems), `steps` (components of the thesis's global methods),
  `study` (the notebooks' interface)
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from thesis_lib import problems, steps
from thesis_lib._core.source import record_module_variables as _record_module_variables
from thesis_lib.optimize import extras as _extras
from thesis_lib.optimize.equations import root, solve_complementarity
from thesis_lib.optimize.global_search import minimize_global
from thesis_lib.optimize.local import minimax, minimize
from thesis_lib.optimize.scipy_interface import scipy_method
from thesis_lib.optimize.subgradient_check import check_subgradient
from thesis_lib.optimize.user_methods import add_method
lazy from thesis_lib.comparison.api import compare
lazy from thesis_lib.experiments.store import open_trials
lazy from thesis_lib.workflows.sweeps.api import open_sweep, sweep

__version__ = "0.2.0"

__all__ = [
    "add_method",
    "check_subgradient",
    "compare",
    "locate_sensors",
    "minimax",
    "minimize",
    "minimize_cluster",
    "minimize_global",
    "open_sweep",
    "open_trials",
    "problems",
    "root",
    "scipy_method",
    "solve_complementarity",
    "steps",
    "sweep",
]


_record_module_variables()


def __getattr__(name: str) -> _Any:
    if name == "study":
        return _import_module("thesis_lib.study")
    if name not in ("locate_sensors", "minimize_cluster"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _extras.load_extra(name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
