"""Run the points that a sweep's directory lacks, and check those that it has."""

import math
import tempfile
import warnings
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import joblib

from thesis_lib._core.options import format_unknown_choice
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib._core.progress import ProgressBar
from thesis_lib._core.source import check_library_unchanged
from thesis_lib.experiments.runner import connect_to_scheduler
from thesis_lib.experiments.store import CorruptStoreError, read_entries
from thesis_lib.workflows.execution import Failure, execute_notebook, map_concurrently
from thesis_lib.workflows.notebook_source import NotebookSource
from thesis_lib.workflows.provenance import compute_code_digest
from thesis_lib.workflows.report import Check, Outcome
from thesis_lib.workflows.sweeps import store
from thesis_lib.workflows.sweeps.plan import Plan
from thesis_lib.workflows.sweeps.results import SweepResult, read_sweep
from thesis_lib.workflows.verify import verify_run

_MAX_RESUME_SAMPLE_SIZE = 8  # points; each costs the start of a kernel


def run_sweep(plan: Plan, directory: Path, scheduler: str) -> SweepResult:
    """Run the unfinished points of `plan`, and return the results of all."""
    check_library_unchanged()
    if scheduler:
        with connect_to_scheduler(scheduler):  # a wrong address stops the sweep, not each point
            pass
    manifest = store.prepare_directory(directory, plan)
    finished_names = [name for name in plan.points if _is_finished(directory, name)]
    pending_names = [name for name in plan.points if name not in finished_names]
    # The manifest's digest covers all that a chapter reads, but a copy may read any file.
    if plan.source.is_copy:
        _check_before_resuming(directory, finished_names, scheduler)
    new_names = _run_points(plan, pending_names, directory, manifest["code"], scheduler)
    if plan.source.is_copy and new_names and len(finished_names + new_names) > 1:
        _check_after_running(directory, finished_names + new_names, scheduler)
    result = read_sweep(directory, len(new_names), write_summary=True)
    for name, error in result.failures.items():
        warnings.warn(f"point {name}: {error}", stacklevel=3)
    return result


def _is_finished(directory: Path, name: str) -> bool:
    point_directory = store.get_point_directory(directory, name)
    if not point_directory.is_dir():
        return False
    if path := store.find_corrupt_file(point_directory):
        warnings.warn(f"{CorruptStoreError.for_path(path)}. Its point runs again.", stacklevel=2)
    return not path


def _run_points(
    plan: Plan, names: Sequence[str], directory: Path, code_digest: str, scheduler: str
) -> list[str]:
    """Return the points that succeeded, in the order in which they finished."""
    core_count = joblib.effective_n_jobs(plan.workers)
    thread_count = max(min(core_count, len(names)), 1)
    execution = {"rerun": "changed", "workers": core_count // thread_count, "scheduler": scheduler}
    succeeded_names = []
    with tempfile.TemporaryDirectory(
        prefix=".", dir=directory, ignore_cleanup_errors=True
    ) as staging_root:

        def execute_point(name: str) -> Failure | None:
            parameters = plan.fixed_parameters | plan.points[name] | execution
            return execute_notebook(plan.source, parameters, Path(staging_root, name))

        initial_count = len(plan.points) - len(names)
        style = {"unit": " points", "smoothing": 0, "disable": not names}
        with (
            closing(map_concurrently(execute_point, names, thread_count)) as outcomes,
            ProgressBar(total=len(plan.points), initial=initial_count, **style) as progress_bar,
        ):
            for name, failure in outcomes:
                if compute_code_digest(plan.source.code) != code_digest:
                    raise ValueError(
                        "the sweep has stopped, because the code in thesis_lib changed while it "
                        "ran. Undo the change to resume, or choose another directory"
                    )
                staging_directory = Path(staging_root, name)
                if not failure:
                    _check_experiments_ran(plan, name, staging_directory)
                    succeeded_names.append(name)
                error = f"chapter {plan.source.chapter} {failure}" if failure else None
                store.store_point(directory, name, staging_directory, error)
                progress_bar.update()
    return succeeded_names


def _check_experiments_ran(plan: Plan, name: str, point_directory: Path) -> None:
    known_names = read_entries(PROJECT_ROOT, plan.source.chapter)
    known_names |= read_entries(point_directory, plan.source.chapter)
    for experiment in (plan.fixed_parameters | plan.points[name]).get("experiments", ()):
        if experiment not in known_names:
            raise ValueError(format_unknown_choice("experiment", experiment, known_names))


def _check_before_resuming(directory: Path, names: Sequence[str], scheduler: str) -> None:
    step = max(math.ceil(len(names) / _MAX_RESUME_SAMPLE_SIZE), 1)
    if difference := _find_difference(directory, names[::step], scheduler):
        raise ValueError(
            f"{directory} cannot be resumed, because the notebook now gives other results. "
            f"{difference}. Restore the code and the files that it reads, or choose another "
            "directory"
        )


def _check_after_running(directory: Path, names: Sequence[str], scheduler: str) -> None:
    """An input that changed during the sweep leaves the first point unlike the last."""
    if not (difference := _find_difference(directory, names[:1], scheduler)):
        return
    if not _find_difference(directory, names[-1:], scheduler):
        raise ValueError(
            f"the points in {directory} are inconsistent: code or a file that the notebook reads "
            f"changed while the sweep ran. {difference}. Run it again in another directory"
        )
    message = f"this sweep does not repeat its results, so it cannot be resumed. {difference}"
    warnings.warn(message, stacklevel=4)


def _find_difference(directory: Path, names: Sequence[str], scheduler: str) -> str | None:
    with closing(verify_points(directory, names, scheduler)) as outcomes:
        for name, checks in outcomes:
            for check in checks:
                if check.outcome != Outcome.IDENTICAL:
                    return f"At {name}, {check.name}: {check.message}"
    return None


def verify_points(
    directory: Path, names: Sequence[str] | None = None, scheduler: str = ""
) -> Generator[tuple[str, list[Check]]]:
    """Yield the checks of each named point, or of all points, as they finish."""
    manifest = store.read_manifest(directory)
    copy = None
    if manifest.get("notebook"):
        copy = NotebookSource.read_copy(directory / manifest["notebook"])

    def verify_point(name: str) -> list[Check]:
        point_directory = store.get_point_directory(directory, name)
        if not point_directory.is_dir():
            return [Check("notebook", Outcome.FAILED, "this point has not finished")]
        if manifest["format"] > 1 and (path := store.find_corrupt_file(point_directory)):
            return [Check("files", Outcome.CHANGED, "", [str(CorruptStoreError.for_path(path))])]
        source = copy or _read_point_notebook(point_directory, manifest)
        parameters = manifest["parameters"] | manifest["points"][name]
        return verify_run(source, parameters, point_directory, scheduler)

    names = list(manifest["points"]) if names is None else names
    return map_concurrently(verify_point, names, joblib.cpu_count())


def _read_point_notebook(point_directory: Path, manifest: Mapping[str, Any]) -> NotebookSource:
    """Return the notebook that a point executed, or else the chapter's."""
    if path := next(point_directory.glob("notebooks/*.ipynb"), None):
        return replace(NotebookSource.read_copy(path), is_copy=False)
    return NotebookSource.read_chapter(manifest["chapter"])
