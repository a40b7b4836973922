"""`sweep` and `open_sweep`."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from thesis_lib.workflows.sweeps.plan import create_plan

# These load pandas and Jupyter, for which the refusal of a bad grid should not wait.
lazy from thesis_lib.workflows.sweeps.results import SweepResult, read_sweep
lazy from thesis_lib.workflows.sweeps.runner import run_sweep


def sweep(
    chapter: int | str | PathLike[str],
    grid: Mapping[str, Any],
    out: str | PathLike[str],
    *,
    set: Mapping[str, Any] | None = None,
    scheduler: str | None = None,
) -> SweepResult:
    """Run a chapter's notebook for every combination of the values in `grid`.

    Parameters
    ----------
    chapter : int, str or path-like
        A number from 2 to 7, or the path of your own copy of a chapter's notebook.
    grid : dict of str to list
        The values of each parameter to vary, such as ``{"alpha": [0.5, 0.1]}``.
    out : str or path-like
        The output directory. The same call resumes a sweep that was stopped.
    set : dict, optional
        Values of other parameters, such as ``{"runs": 3, "experiments": ["random_starts"]}``.
    scheduler : str, optional
        The address of a Dask scheduler. By default the local cores compute the trials.

    Returns
    -------
    result : SweepResult
        The ``tables``, ``trials``, ``summary`` and ``changed_verdicts`` of all points. A point
        that fails gives a warning and an entry in ``failures``.
    """
    plan = create_plan(chapter, grid, set or {})
    return run_sweep(plan, Path(out).expanduser(), scheduler or "")


def open_sweep(folder: str | PathLike[str]) -> SweepResult:
    """Read a sweep that any release stored. Nothing is computed or written.

    Parameters
    ----------
    folder : str or path-like
        The sweep's output directory.

    Returns
    -------
    result : SweepResult
        As from `sweep`, with all finished points counted as ``kept``. A point with a corrupt file
        is omitted, with a warning and an entry in ``failures``.
    """
    return read_sweep(Path(folder).expanduser())
