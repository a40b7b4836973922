"""Each chapter's notebook, method, problems and main experiments."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from thesis_lib import problems
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.algorithms import gahj, hqsm, quasisecant, quasisecant_root
from thesis_lib.problems.data import read_rows

_RUNAWAY_ERROR = -0.1
_ENERGY_TOLERANCE = 2e-5  # the last row of Table 6.1 is off by 1.1e-5
_SENSOR_COUNTS = (20, 30, 40, 50, 100, 200, 300, 400, 500, 1000, 2000)


def has_run_away(error: Any) -> Any:
    """Tell whether a run of chapter 4 has left the feasible region for a far lower value.

    Parameters
    ----------
    error : float or Series
        The relative error of the final value, as from `Problem.error`.

    Returns
    -------
    has_run_away : bool or Series of bool
        Whether the value is more than 10% below the minimum.
    """
    return error < _RUNAWAY_ERROR


def _get_returned_success(trials: Any, _parameters: Mapping[str, Any]) -> Any:
    if "cost_to_target" in trials:  # of a comparison
        return (trials.cost_to_target < math.inf).where(trials.error.notna())
    return trials.get("success", trials.get("solved"))


def _compute_penalty_success(trials: Any, parameters: Mapping[str, Any]) -> Any:
    """Apply the tests (4.9) and (4.10). As in the notebook, a runaway run fails."""
    if "F_error" not in trials:
        return _get_returned_success(trials, parameters)
    passes = trials[["error", "F_error"]].max(axis=1) < parameters["tolerance"]
    return passes & trials.error.notna() & ~has_run_away(trials.error)


def _compute_application_success(trials: Any, parameters: Mapping[str, Any]) -> Any:
    """A cluster succeeds at the lowest known energy, and a network if it is located."""
    if "best_obtained" not in trials:
        return _get_returned_success(trials, parameters)
    rows = read_rows("reference/lennard_jones_minima")
    energies = {int(row["atoms"]): float(row["energy"]) for row in rows}
    return trials.best_obtained <= trials.atoms.map(energies) + _ENERGY_TOLERANCE


def _list_application_problems() -> list[str]:
    clusters = [f"atoms-{count}" for count in range(2, 24)]
    return clusters + [f"sensors-{count}" for count in _SENSOR_COUNTS]


class _NoSettings(NamedTuple):
    pass


class Chapter(NamedTuple):
    notebook: str
    method: ModuleType | None  # whose options are among the parameters
    solvers: tuple[str, ...]  # whose user-defined methods take part
    list_problems: Callable[[], list[str]]
    cost_rank: int  # the chapter with the highest rank takes longest, and starts first
    main_experiments: tuple[str, ...]  # those behind its main tables
    dependencies: Mapping[str, tuple[str, ...]] = {}  # the experiments that each one needs
    compute_success: Callable[[Any, Mapping[str, Any]], Any] = _get_returned_success
    added_methods: tuple[str, ...] = ()  # those that its notebook defines

    @property
    def settings_class(self) -> Any:
        return self.method.Settings if self.method else _NoSettings

    def format_method(self, experiment: str, case: Mapping[str, Any]) -> str:
        """Return the name of a case's method, with its model and its label if it has those."""
        default_name = getattr(self.method, "__name__", "").rpartition(".")[2]
        if experiment == "default":  # in sweeps that earlier releases stored
            default_name = "our default"
        parts = [case.get("method") or default_name]
        if "model" in case:
            parts.append(f"model {case['model']}")
        if "label" in case:
            parts.append(case["label"])
        return ", ".join(map(str, dict.fromkeys(parts)))


_FITTING_EXPERIMENTS = ("other_readings", "fewest_spheres", "fitted_spheres")

CHAPTERS = {
    2: Chapter(
        "chapter_2_quasisecant.ipynb",
        quasisecant,
        ("minimize", "minimax"),
        partial(problems.names, 2),
        cost_rank=3,
        main_experiments=("random_starts",),
    ),
    3: Chapter(
        "chapter_3_hqsm.ipynb",
        hqsm,
        ("minimize_global",),
        partial(problems.names, 3),
        cost_rank=2,
        main_experiments=("random_starts",),
        dependencies=dict.fromkeys(["fewest_spheres", "fitted_spheres"], _FITTING_EXPERIMENTS),
    ),
    4: Chapter(
        "chapter_4_gahj.ipynb",
        gahj,
        ("minimize_global",),
        partial(problems.names, 4),
        cost_rank=5,
        main_experiments=("gahj", "own_methods"),
        dependencies={
            "matched_runs_alone": ("short_runs", "short_runs_alone"),
            "own_methods": ("gahj",),
        },
        compute_success=_compute_penalty_success,
    ),
    5: Chapter(
        "chapter_5_equations.ipynb",
        quasisecant_root,
        ("root",),
        partial(problems.names, 5),
        cost_rank=1,
        main_experiments=("distant_starts",),
    ),
    6: Chapter(
        "chapter_6_applications.ipynb",
        hqsm,
        (),
        _list_application_problems,
        cost_rank=4,
        main_experiments=("clusters", "networks"),
        compute_success=_compute_application_success,
    ),
    7: Chapter(
        "chapter_7_future_work.ipynb",
        None,
        ("minimize_global",),
        lambda: [*problems.names(3), *problems.names(4)],
        cost_rank=0,
        main_experiments=("hybrid", "death_penalty"),
        dependencies={"hybrid": ("hybrid_tuning",), "death_penalty": ("death_penalty_tuning",)},
        added_methods=("two groups", "death penalty"),
    ),
}


def get_chapter(number: int) -> Chapter:
    if number not in CHAPTERS:
        raise ValueError(f"chapter must be one of {', '.join(map(str, CHAPTERS))}; got {number!r}")
    return CHAPTERS[number]


def get_notebook_path(chapter: int) -> Path:
    return PROJECT_ROOT / "notebooks" / get_chapter(chapter).notebook
