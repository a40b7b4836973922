"""`thesis reproduce`: execute a chapter in a temporary directory, and copy its results."""

import json
import re
import shutil
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import nbformat

from thesis_lib._core.files import write_atomically
from thesis_lib._core.paths import IS_INSTALLED, PROJECT_ROOT, get_scratch_directory
from thesis_lib.experiments.store import CorruptStoreError, TrialStore, get_stores
from thesis_lib.study.chapters import CHAPTERS
from thesis_lib.study.directories import (
    FIGURE_PATTERNS,
    TABLE_PATTERNS,
    TRIAL_PATTERNS,
    RunLabel,
    find_chapter_files,
)
from thesis_lib.study.parameters import (
    DEFAULTS_PATH,
    find_difference,
    parse_parameters,
    read_defaults,
    resolve_output_directory,
    select_json_values,
    select_result_parameters,
)
from thesis_lib.workflows import platforms
from thesis_lib.workflows.execution import Failure, execute_notebook, serialize_notebook
from thesis_lib.workflows.notebook_source import NotebookSource


class Reproduction:
    """One chapter's run. Creating it refuses whatever can be refused before the notebook runs."""

    def __init__(
        self, chapter: int, values: Mapping[str, Any], out: Path | None, new_defaults: bool = False
    ) -> None:
        self.chapter = chapter
        self._source = NotebookSource.read_chapter(chapter)
        self._new_defaults = new_defaults
        defaults = read_defaults(chapter)
        self._parameters = defaults | parse_parameters(chapter, values)
        self._source.check_selection(self._parameters)
        declared = self._source.evaluate_parameters()
        names = declared.keys() & select_result_parameters(defaults).keys()
        self._notebook_values = parse_parameters(chapter, {name: declared[name] for name in names})
        is_elsewhere = out and out.expanduser().resolve() != PROJECT_ROOT.resolve()
        self._is_record = self._can_replace_record(defaults, bool(is_elsewhere))
        self._out = resolve_output_directory(out) if out and not self._is_record else None
        if new_defaults:
            self._parameters |= self._notebook_values
        elif self._is_record:
            self._check_defaults()
        user_parameters = select_json_values(declared.keys() - defaults.keys(), declared)
        parameters = select_result_parameters(self._parameters) | user_parameters
        self._label = RunLabel.create(chapter, parameters)
        if self._out:
            if conflict := self._label.describe_conflict(self._out):
                raise ValueError(f"{self._out} holds {conflict}; choose another directory")
            self._out.mkdir(parents=True, exist_ok=True)  # fail now, not after the work

    def _can_replace_record(self, defaults: Mapping[str, Any], is_elsewhere: bool) -> bool:
        is_standard = self._parameters["rerun"] in (True, "auto") and not (
            is_elsewhere or IS_INSTALLED or find_difference(defaults, self._parameters)
        )
        if self._new_defaults and not is_standard:
            raise ValueError(
                "--new-defaults replaces a checkout's results, with the values in the notebook's "
                "parameters cell. It goes with neither --out nor other values in --set"
            )
        if is_standard and (cause := platforms.describe_platform_difference(self.chapter)):
            if self._new_defaults:
                raise ValueError(f"{cause}, so it cannot replace the committed results")
            warnings.warn(f"{cause}, so the committed results stay", stacklevel=3)
            return False
        return is_standard

    def _check_defaults(self) -> None:
        with suppress(CorruptStoreError):
            recorded = TrialStore(PROJECT_ROOT, self.chapter).read_manifest()["parameters"]
            if name := find_difference(recorded, self._parameters):
                raise ValueError(
                    f"{DEFAULTS_PATH} gives {name}={self._parameters[name]!r}, but the committed "
                    "results were made with another value. If that is intended, add --new-defaults"
                )
        if name := find_difference(self._parameters, self._notebook_values):
            warnings.warn(
                f"{self._source.path.name} has {name} = {self._notebook_values[name]!r}. This run "
                f"takes the recorded {self._parameters[name]!r}, and leaves your notebook as it "
                "is. To try your value, use --set; to make it the default, use --new-defaults.",
                stacklevel=3,
            )

    def execute(self, staging_directory: Path) -> Failure | None:
        """Run the notebook, with its results going to the empty `staging_directory`."""
        if self._out and self._parameters["rerun"] is False:
            patterns = (*TRIAL_PATTERNS, "run_{}.json")
            paths = find_chapter_files(self._out, self.chapter, patterns)
            _copy_files(paths, self._out, staging_directory)
        return execute_notebook(self._source, self._parameters, staging_directory)

    def keep_failure(self, staging_directory: Path, failure: Failure) -> Path:
        """Copy the notebook and the results as far as they got, and return their directory."""
        directory = self._get_base_directory() / "failed" / self._label.create_directory_name()
        shutil.copytree(staging_directory, directory)
        (directory / "error.txt").write_text(f"chapter {self.chapter} {failure}", "utf-8")
        return directory

    def publish(self, staging_directory: Path) -> Path:
        """Copy the results to the record or to an output directory, and return that."""
        label = RunLabel.read(staging_directory, self.chapter) or self._label
        if self._is_record:
            if not (change := self._describe_user_change(staging_directory, label)):
                self._replace_record(staging_directory)
                return PROJECT_ROOT
            warnings.warn(f"the notebook {change}, so the committed results stay", stacklevel=2)
        if self._out:
            directory = label.choose_directory(self._out)
        else:
            directory = self._get_base_directory() / label.create_directory_name()
        paths = [path for path in staging_directory.rglob("*") if path.is_file()]
        relative_paths = [path.relative_to(staging_directory) for path in paths]
        _copy_files(relative_paths, staging_directory, directory)
        return directory

    def _get_base_directory(self) -> Path:
        is_standard = not find_difference(read_defaults(self.chapter), self._parameters)
        return self._out or (get_scratch_directory() if is_standard else Path.cwd() / "scratch")

    def _describe_user_change(self, staging_directory: Path, label: RunLabel) -> str | None:
        manifest = TrialStore(staging_directory, self.chapter).read_manifest()
        if not manifest["experiments"]:
            return "saved no trials"
        names = [
            key for key in manifest["added"] if key not in CHAPTERS[self.chapter].added_methods
        ]
        names += sorted(label.parameters.keys() - self._parameters.keys())
        return f"adds {', '.join(names)}" if names else None

    def _replace_record(self, staging_directory: Path) -> None:
        """Timings stay unless the experiments have changed, so unchanged code changes no file."""
        is_unchanged = self._has_recorded_experiments(staging_directory)
        patterns = TRIAL_PATTERNS + TABLE_PATTERNS + FIGURE_PATTERNS
        paths = find_chapter_files(staging_directory, self.chapter, patterns)
        if is_unchanged:
            paths = [path for path in paths if path.name != "timings.json"]
        _copy_files(paths, staging_directory, PROJECT_ROOT)
        self._replace_notebook(staging_directory, keep_timings=is_unchanged)
        if not (is_unchanged and str(self.chapter) in platforms.read_platforms()):
            platforms.record_platform(self.chapter)
        if self._new_defaults:
            defaults = json.loads(DEFAULTS_PATH.read_bytes())
            defaults[str(self.chapter)] = select_result_parameters(self._parameters)
            write_atomically(DEFAULTS_PATH, (json.dumps(defaults, indent=1) + "\n").encode())

    def _has_recorded_experiments(self, staging_directory: Path) -> bool:
        """Return whether the record has the same keys, runs and checksums, and has timings."""
        manifests = []
        with suppress(CorruptStoreError):
            for root in (PROJECT_ROOT, staging_directory):
                manifests.append(
                    [store.read_manifest() for store in get_stores(root, self.chapter)]
                )
        timings_path = PROJECT_ROOT / f"data/uncompared/chapter_{self.chapter}/timings.json"
        return len(manifests) == 2 and manifests[0] == manifests[1] and timings_path.is_file()

    def _replace_notebook(self, staging_directory: Path, keep_timings: bool) -> None:
        path = self._source.path
        if path.read_text("utf-8") != self._source.text:
            warnings.warn(f"{path.name} was saved meanwhile, and stays as it is", stacklevel=4)
            return
        if find_difference(self._parameters, self._notebook_values):
            return  # its outputs would not be those of its parameters cell
        notebook = nbformat.read(staging_directory / "notebooks" / path.name, as_version=4)
        notebook.cells = [cell for cell in notebook.cells if cell.id != "injected-parameters"]
        old_cells = {cell.get("id"): cell for cell in nbformat.reads(self._source.text, 4).cells}
        for cell in notebook.cells:
            if keep_timings and "timing" in cell.metadata.get("tags", []) and cell.id in old_cells:
                old_outputs = old_cells[cell.id].outputs
                if _remove_digits(old_outputs) == _remove_digits(cell.outputs):
                    cell.outputs = old_outputs
        write_atomically(path, serialize_notebook(notebook))


def _copy_files(relative_paths: Iterable[Path], source: Path, destination: Path) -> None:
    for relative_path in relative_paths:
        content = (source / relative_path).read_bytes()
        path = destination / relative_path
        if not (path.is_file() and path.read_bytes() == content):
            write_atomically(path, content)


def _remove_digits(outputs: list[Any]) -> list[str]:
    """Return the layout of the tables among a cell's outputs."""
    return [re.sub(r"\d", "", output.get("data", {}).get("text/html", "")) for output in outputs]
