"""`thesis verify`: recompute a sample of the stored trials, rebuild the tables, and compare."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nbformat

from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.experiments.sampling import SampleMismatchError, select_sample
from thesis_lib.experiments.store import CorruptStoreError, TrialStore, get_stores, read_entries
from thesis_lib.study.chapters import CHAPTERS
from thesis_lib.study.parameters import read_defaults, select_result_parameters
from thesis_lib.workflows.differences import compare_csv_files, compare_tables, find_tables
from thesis_lib.workflows.execution import Failure, execute_notebook
from thesis_lib.workflows.notebook_source import NotebookSource
from thesis_lib.workflows.report import Check, Outcome

# A cell of the record's sample takes seconds, but a fault in a solver can make it endless.
_RECORD_CELL_TIMEOUT_SECONDS = 1800
_MISMATCH_ERRORS = (SampleMismatchError.__name__, CorruptStoreError.__name__)


def verify_chapter(chapter: int) -> list[Check]:
    """Check a chapter's record."""
    source = NotebookSource.read_chapter(chapter)
    parameters = select_result_parameters(read_defaults(chapter))
    return [*_check_defaults(chapter, parameters), *verify_run(source, parameters, PROJECT_ROOT)]


def verify_run(
    source: NotebookSource, parameters: Mapping[str, Any], directory: Path, scheduler: str = ""
) -> list[Check]:
    """Check the results in `directory` against `source` as it is now. It writes nothing there."""
    chapter = source.chapter
    is_record = directory == PROJECT_ROOT
    execution = {"rerun": {"sample": str(directory.resolve())}, "workers": 1}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        output_directory = Path(name)
        failure = execute_notebook(
            source,
            {**parameters, **execution, "scheduler": scheduler},
            output_directory,
            _RECORD_CELL_TIMEOUT_SECONDS if is_record else None,
        )
        checks = []
        stores = zip(
            get_stores(directory, chapter), get_stores(output_directory, chapter), strict=True
        )
        for expected, actual in stores:
            for experiment in actual.read_manifest()["experiments"]:
                checks.append(_check_experiment(chapter, experiment, expected, actual, is_record))
        unchecked_names = read_entries(directory, chapter).keys() - {check.name for check in checks}
        if failure:
            return [*checks, _convert_failure(failure)]
        for experiment in sorted(unchecked_names):
            checks.append(Check(experiment, Outcome.CHANGED, "the notebook no longer runs it"))
        # A sample has no timings, so a user's table of them is blank.
        differences = compare_tables(directory, output_directory, chapter, not is_record)
        if is_record:
            differences += _find_text_mismatches(output_directory / "notebooks" / source.path.name)
        summary = f"{len(find_tables(output_directory, chapter))} rebuilt from the saved trials"
    outcome = Outcome.CHANGED if differences else Outcome.IDENTICAL
    return [*checks, Check("tables and verdicts", outcome, summary, differences)]


def _check_experiment(
    chapter: int, name: str, expected: TrialStore, actual: TrialStore, must_load: bool
) -> Check:
    """The notebook has compared the sample. This compares the labels of the rows, and the keys."""
    file_name = f"{name}.csv"
    if difference := compare_csv_files(
        expected.directory / file_name, actual.directory / file_name
    ):
        return Check(name, Outcome.CHANGED, "its rows differ", [difference])
    stored_cases = expected.read_cases(name)
    actual_keys = [case["key"] for case in actual.read_manifest()["experiments"][name]["cases"]]
    if must_load and actual_keys != [case.key for case in stored_cases]:
        detail = "the code has changed since they were saved; run `thesis reproduce`"
        return Check(name, Outcome.CHANGED, "its committed trials would not load", [detail])
    table = expected.read_table(name)
    sample_size = len(table)
    if stored_cases:
        problems = list(table.problem[:: len(stored_cases[0].results)])
        is_main = name in CHAPTERS[chapter].main_experiments
        sample_size = len(select_sample(stored_cases, problems if is_main else None))
    return Check(name, Outcome.IDENTICAL, f"{sample_size:,} of {len(table):,} trials rerun")


def _convert_failure(failure: Failure) -> Check:
    if failure.error_name not in _MISMATCH_ERRORS:
        return Check("notebook", Outcome.FAILED, "it did not finish", [str(failure)])
    match = re.fullmatch(r"experiment '(.*?)': (.*)", failure.message, re.DOTALL)
    name, detail = match.groups() if match else ("trials", failure.message)
    return Check(name, Outcome.CHANGED, "the later cells were not checked", [detail])


def _find_text_mismatches(notebook_path: Path) -> list[str]:
    cells = nbformat.read(notebook_path, as_version=4).cells
    text = "".join(output.get("text", "") for cell in cells for output in cell.get("outputs", []))
    return re.findall(r"TextMismatchWarning: (.*)", text)


def _check_defaults(chapter: int, defaults: Mapping[str, Any]) -> list[Check]:
    """Return a check only if the record was made with other parameters than the defaults."""
    recorded = TrialStore(PROJECT_ROOT, chapter).read_manifest()["parameters"]
    details = [
        f"{name} expected {recorded.get(name)!r}, actual {defaults.get(name)!r} in parameters.json"
        for name in sorted({*recorded, *defaults})
        if recorded.get(name) != defaults.get(name)
    ]
    summary = "the defaults are not those of the record"
    return [Check("parameters", Outcome.CHANGED, summary, details)] if details else []
