"""An experiment: seeded runs of one function on each of several cases."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from thesis_lib.experiments.serialization import convert_numpy_scalar

type Case = Mapping[str, Any]
type TrialFunction = Callable[..., Mapping[str, Any]]


class TrialId(NamedTuple):
    case_index: int
    run: int


class TrialResult(NamedTuple):
    values: dict[str, Any]  # returned by the trial function
    seconds: float


type Results = dict[TrialId, TrialResult]


@dataclass(frozen=True)
class Experiment:
    """`run_count` calls of `function(rng=..., **case)` for each of `cases`.

    The `problem` of a case seeds its runs. Its `label` only names its rows.
    """

    name: str
    function: TrialFunction
    cases: Sequence[Case]
    run_count: int
    seed: int
    other_seeds: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.run_count, numbers.Integral) and self.run_count >= 1):
            raise ValueError(f"runs must be an integer of at least 1; got {self.run_count!r}")
        if set(self.name) & set("/\\"):
            raise ValueError(f"name must be usable as a file name; got {self.name!r}")
        for case in self.cases:
            if not (isinstance(case, Mapping) and isinstance(case.get("problem"), str)):
                raise ValueError(f"each case must be a dict with a string 'problem'; got {case!r}")

    @property
    def trial_ids(self) -> list[TrialId]:
        """All trials, in the order of the table's rows."""
        runs = range(self.run_count)
        return [TrialId(index, run) for index in range(len(self.cases)) for run in runs]

    def get_arguments(self, case_index: int) -> dict[str, Any]:
        """Return the keyword arguments of a case's trials, apart from `rng`."""
        return {name: value for name, value in self.cases[case_index].items() if name != "label"}

    def build_table(self, results: Results) -> pd.DataFrame:
        """Return a row for each trial: the scalars of its case, its run and its values."""
        labels = [get_labels(case) for case in self.cases]
        return pd.DataFrame(
            {**labels[trial_id.case_index], "run": trial_id.run, **results[trial_id].values}
            for trial_id in self.trial_ids
        )

    def add_timings(self, table: pd.DataFrame, results: Results) -> pd.DataFrame:
        """Return `table` with a column `seconds`, unless the trials have their own."""
        if "seconds" in table:
            return table
        return table.assign(seconds=[results[trial_id].seconds for trial_id in self.trial_ids])


def get_labels(case: Case) -> dict[str, Any]:
    """Return the scalar items of `case`, which become columns of the table."""
    values = {name: convert_numpy_scalar(value) for name, value in case.items()}
    return {name: value for name, value in values.items() if isinstance(value, str | int | float)}


def describe_case(case: Case) -> str:
    """Return a name for messages, such as "5.13, quasisecant"."""
    names = [str(case[key]) for key in ("problem", "method", "label") if case.get(key)]
    return ", ".join(dict.fromkeys(names))
