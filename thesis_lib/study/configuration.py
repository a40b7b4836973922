"""Read a run's parameters from a notebook's variables, and derive its `Session`."""

import os
import sys
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from types import ModuleType
from typing import Any

from thesis_lib._core.files import write_atomically
from thesis_lib._core.notebook import get_execute_request, get_shell, is_interactive_session
from thesis_lib._core.options import format_unknown_choice
from thesis_lib._core.paths import PROJECT_ROOT, get_scratch_directory
from thesis_lib.experiments.runner import TrialRunner
from thesis_lib.experiments.sampling import Sample
from thesis_lib.experiments.session import RerunPolicy, Session
from thesis_lib.experiments.status import StatusLine, quote_markdown
from thesis_lib.study.chapters import CHAPTERS
from thesis_lib.study.directories import RunLabel
from thesis_lib.study.injection import (
    find_assigned_names,
    find_parameter_cells,
    read_injected_values,
)
from thesis_lib.study.parameters import (
    EXECUTION_DEFAULTS,
    OPTIONAL_PARAMETERS,
    find_difference,
    parse_parameters,
    read_defaults,
    resolve_output_directory,
    select_json_values,
    select_method_options,
    select_result_parameters,
)
from thesis_lib.study.staleness import StalenessTracker

# nbval cannot inject parameters, so these environment variables replace two defaults.
OUT_VARIABLE = "THESIS_OUT"  # for out = ""
RERUN_VARIABLE = "THESIS_RERUN"  # for rerun = "auto"

_trackers: dict[int, StalenessTracker] = {}  # by the id of the shell


class Configuration:
    """The parameters of one run, as they were when its `Study` was created."""

    def __init__(self, chapter: int, namespace: MutableMapping[str, Any]) -> None:
        self.chapter = chapter
        self._namespace = namespace
        defaults = read_defaults(chapter)
        if isinstance(namespace.get("problems"), ModuleType):
            raise ValueError("an import has replaced `problems`: run the parameters cell again")
        cells = find_parameter_cells(namespace, defaults)
        injected_values = read_injected_values(cells, namespace, defaults)
        self._user_names = self._find_user_names(cells.declaration, defaults)
        values = {name: namespace.get(name, default) for name, default in defaults.items()}
        self.parameters = parse_parameters(chapter, values)
        self.user_parameters = select_json_values(self._user_names, namespace)
        self._check_injected_values(injected_values)
        self.options = select_method_options(chapter, self.parameters | self.user_parameters)
        has_user_options = not self.user_parameters.keys().isdisjoint(self.options)
        self.is_default = not (has_user_options or find_difference(defaults, self.parameters))
        namespace.update(self.parameters)
        self._choose_directory()
        self._tracker = self._attach_tracker()
        if unused_names := [name for name in self.user_parameters if name not in self.options]:
            names = ", ".join(map(quote_markdown, unused_names))
            StatusLine().show(f"Your own parameters act only where your cells use them: {names}.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_namespace": {}, "_tracker": None}

    def _find_user_names(self, declaration: str, defaults: Mapping[str, Any]) -> list[str]:
        """Return the parameters that the user has added to the chapter's."""
        declared_names = find_assigned_names(declaration)
        if reserved_names := {"mu", "penalty"}.intersection(declared_names):
            raise ValueError(
                f"{min(reserved_names)} cannot be a parameter. "
                "Only chapter 4 has constraints; it runs both "
                "penalties, and mu_factor scales their weights"
            )
        optional_names = [name for name in OPTIONAL_PARAMETERS if name in self._namespace]
        for name in optional_names:
            if declaration and name not in declared_names:
                raise ValueError(
                    f"the variable {name} would set an option of the chapter's method. Assign it "
                    f"in the parameters cell, or rename it and run `del {name}`"
                )
        # A script may pass the parameters alone, in place of its global variables.
        if self._namespace.keys().isdisjoint({"__name__", "__builtins__"}):
            unknown_names = self._namespace.keys() - defaults.keys() - set(optional_names)
            if unknown_names:
                raise ValueError(format_unknown_choice("parameter", min(unknown_names), defaults))
        names = dict.fromkeys([*declared_names, *optional_names])
        return [name for name in names if name not in defaults]

    def _check_injected_values(self, values: Mapping[str, Any]) -> None:
        injected = self._parse_variables(values)
        actual = self.parameters | self.user_parameters
        if name := find_difference(injected, actual):
            raise ValueError(
                f"{name} was given as {injected[name]!r}, "
                f"but a later cell sets it to {actual[name]!r}"
            )

    def _parse_variables(self, variables: Mapping[str, Any]) -> dict[str, Any]:
        """Return the parameters among `variables`, in the form in which this object holds them."""
        values = {name: variables[name] for name in self.parameters if name in variables}
        values = {key: value for key, value in values.items() if not isinstance(value, ModuleType)}
        user_names = [name for name in self.user_parameters if name in variables]
        user_values = dict.fromkeys(user_names, "an object")
        user_values |= select_json_values(user_names, variables)
        return parse_parameters(self.chapter, values) | user_values

    def _attach_tracker(self) -> StalenessTracker | None:
        shell = get_shell()
        if shell is None or shell.user_ns is not self._namespace:
            return None
        if id(shell) not in _trackers:
            _trackers[id(shell)] = StalenessTracker(shell)
        _trackers[id(shell)].read_parameters = lambda: self._parse_variables(self._namespace)
        return _trackers[id(shell)]

    def refresh(self) -> None:
        """Apply new execution parameters. Raise ValueError if any other parameter has changed.

        Earlier cells have used the old values, so a new one would apply only in part.
        """
        expected = self.parameters | self.user_parameters
        actual = self._parse_variables(self._namespace)
        if name := find_difference(expected, actual):
            raise ValueError(
                f"{name} was {expected[name]!r} when the study was set up, and is now "
                f"{actual[name]!r}. To use that value, run the cell with `Study(...)` and the "
                "cells below it again, or choose Run All. If the variable is your own, rename it"
            )
        previous_out = self.parameters["out"]
        self.parameters |= {name: actual[name] for name in EXECUTION_DEFAULTS if name in actual}
        if self.parameters["out"] != previous_out:
            self._choose_directory()

    def check_inputs_current(self) -> None:
        """Raise ValueError if the running cell reads results of other parameter values."""
        if self._tracker:
            self._tracker.check_current_cell()

    def _choose_directory(self) -> None:
        copy = Path(os.getenv("JPY_SESSION_NAME", "")).name if is_interactive_session() else ""
        copy = copy.removeprefix(CHAPTERS[self.chapter].notebook)
        parameters = select_result_parameters(self.parameters) | self.user_parameters
        self._label = RunLabel.create(self.chapter, parameters, copy)
        self._is_announced = True
        if requested := self.parameters["out"] or os.getenv(OUT_VARIABLE):
            self.directory = self._label.choose_directory(resolve_output_directory(Path(requested)))
        else:
            self.directory = get_scratch_directory() / self._label.create_directory_name()
            self._is_announced = bool(get_execute_request())
        path = quote_markdown(str(self.directory))
        StatusLine().show(f"This run writes to {path}. The committed results stay as they are.")

    def create_directory(self) -> Path:
        """Return the output directory, which is created on first use."""
        self._label.write(self.directory)
        if not self._is_announced:  # a script has no status lines
            print(f"This run writes to {self.directory}", file=sys.stderr)
            self._is_announced = True
        return self.directory

    def write_file(self, relative_path: str, content: bytes) -> None:
        """Write a table or a figure to the output directory."""
        self.check_inputs_current()
        write_atomically(self.create_directory() / relative_path, content)

    @property
    def runner(self) -> TrialRunner:
        return TrialRunner(self.parameters["workers"], self.parameters["scheduler"])

    @property
    def rerun(self) -> RerunPolicy:
        rerun = self.parameters["rerun"]
        if rerun == "auto":  # a check that loaded its own answers could not fail
            default = "changed" if is_interactive_session() else True
            values = {"rerun": os.getenv(RERUN_VARIABLE) or default}
            rerun = parse_parameters(self.chapter, values)["rerun"]
        if isinstance(rerun, dict):
            return Sample(Path(rerun["sample"]), CHAPTERS[self.chapter].main_experiments)
        return rerun

    def create_session(self) -> Session:
        """Return the session for an experiment, with the current execution parameters."""
        self.check_inputs_current()
        return Session(
            self.chapter,
            self._label.parameters,
            self.rerun,
            self.runner,
            output_directory=self.create_directory(),
            record_directory=PROJECT_ROOT,
            cache_path=get_scratch_directory() / "cache/trials.sqlite",
        )
