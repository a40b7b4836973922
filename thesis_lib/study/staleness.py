"""Detect a cell that reads a variable which was computed under other parameter values.

A user may change a parameter, create a new `Study` and skip the experiments. A table would then
show the old numbers under the new parameters.
"""

import dis
from collections.abc import Callable, Mapping
from inspect import ismodule
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from thesis_lib.experiments.fingerprint import find_global_names
from thesis_lib.study.parameters import find_difference


class _Origin(NamedTuple):
    variable: str  # the first in a chain of cells
    parameters: Mapping[str, Any]


class StalenessTracker:
    """Records the parameter values under which each cell of a kernel assigned its variables."""

    def __init__(self, shell: Any) -> None:
        self.read_parameters: Callable[[], Mapping[str, Any]] = dict  # set by the latest `Study`
        self._shell = shell
        self._origins: dict[str, _Origin] = {}
        self._cell_source = ""
        shell.events.register("pre_run_cell", self._start_cell)
        shell.events.register("post_run_cell", self._finish_cell)

    def check_current_cell(self) -> None:
        """Raise ValueError if the running cell reads a stale variable."""
        parameters = self.read_parameters()
        if origin := self._find_stale_origin(self._analyze_cell()[0], parameters):
            name = find_difference(origin.parameters, parameters) or ""
            raise ValueError(
                f"`{origin.variable}` was computed with {name}={origin.parameters[name]!r}, which "
                f"is now {parameters[name]!r}. Run its cell and the cells below it, or Run All"
            )

    def _start_cell(self, info: Any) -> None:
        self._cell_source = info.raw_cell

    def _finish_cell(self, result: Any) -> None:
        if not (result and result.success):
            return
        try:
            parameters = self.read_parameters()
        except ValueError:  # the next `Study` reports an invalid parameter
            return
        read_names, assigned_names = self._analyze_cell()
        stale_origin = self._find_stale_origin(read_names, parameters)
        for name in assigned_names - parameters.keys():
            self._origins[name] = stale_origin or _Origin(name, parameters)

    def _find_stale_origin(self, names: set[str], parameters: Mapping[str, Any]) -> _Origin | None:
        origins = (self._origins[name] for name in sorted(names & self._origins.keys()))
        return next(
            (item for item in origins if find_difference(item.parameters, parameters)), None
        )

    def _analyze_cell(self) -> tuple[set[str], set[str]]:
        """Return the variables whose earlier values the cell reads, and those that it assigns."""
        try:
            code = compile(self._shell.transform_cell(self._cell_source), "<cell>", "exec")
        except SyntaxError:  # such as a top-level await
            return set(), set()
        namespace = self._shell.user_ns
        loaded_names: set[str] = set()
        input_names: set[str] = set()
        assigned_names: set[str] = set()
        for instruction in dis.get_instructions(code):
            value = instruction.argval
            if instruction.opname in ("STORE_NAME", "STORE_GLOBAL"):
                assigned_names.add(value)
            elif instruction.opname in ("LOAD_NAME", "LOAD_GLOBAL"):
                loaded_names.add(value)
                input_names |= {value} - assigned_names
            elif isinstance(value, CodeType) and value.co_name.startswith("<"):  # such as a lambda
                loaded_names.update(find_global_names(value))
        # A function that the cell uses reads its own global variables.
        stack = list(loaded_names)
        while stack:
            function = namespace.get(stack.pop())
            if isinstance(function, FunctionType) and function.__globals__ is namespace:
                new_names = set(find_global_names(function.__code__)) - loaded_names
                loaded_names |= new_names
                stack += new_names
        input_names |= loaded_names - assigned_names
        return input_names, {name for name in assigned_names if _is_data(namespace.get(name))}


def _is_data(value: Any) -> bool:
    """Return False for functions, classes and modules, which hold no result."""
    return not (callable(value) or ismodule(value))
