"""Check stored trials by recomputing a sample of them.

No key covers a data file or a module that user code reads, but a sample sees a change in either.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from thesis_lib.experiments.experiment import Experiment, Results, TrialId, describe_case
from thesis_lib.experiments.runner import TrialRunner
from thesis_lib.experiments.serialization import encode_json
from thesis_lib.experiments.store import StoredCase

_MAX_TRIAL_SECONDS = 1.0  # slower cases are sampled only to cover a problem or an experiment
_EXTRA_SECONDS = 0.5  # for further runs, divided among the cases of one experiment
_MAX_RUN_COUNT = 30
_MAX_REPORTED_COLUMNS = 3
_MAX_VALUE_LENGTH = 60


class SampleMismatchError(ValueError):
    """A recomputed trial differs from the stored one."""


@dataclass(frozen=True)
class Sample:
    """The `rerun` policy that loads the trials in `directory`, after checking a sample."""

    directory: Path
    main_experiments: Collection[str] = ()  # whose sample includes every problem


def select_sample(
    stored_cases: Sequence[StoredCase], groups: Sequence[str] | None = None
) -> list[TrialId]:
    """Return runs of every quick case and of the quickest case in each group, quickest first.

    The sample depends only on the stored timings, so it is the same on every machine.
    """
    groups = groups or [""] * len(stored_cases)
    durations = [case.results[0].seconds for case in stored_cases]
    durations = [_MAX_TRIAL_SECONDS if math.isnan(seconds) else seconds for seconds in durations]
    covered_groups = set()
    trial_ids = []
    for index in sorted(range(len(durations)), key=durations.__getitem__):
        if durations[index] <= _MAX_TRIAL_SECONDS or groups[index] not in covered_groups:
            covered_groups.add(groups[index])
            extra_run_count = int(_EXTRA_SECONDS / len(durations) / max(durations[index], 1e-6))
            run_count = min(1 + extra_run_count, _MAX_RUN_COUNT, len(stored_cases[index].results))
            trial_ids += [TrialId(index, run) for run in range(run_count)]
    return trial_ids


def verify_sample(
    experiment: Experiment,
    stored_cases: Sequence[StoredCase],
    runner: TrialRunner,
    cover_all_problems: bool = False,
    check_optimality: bool = True,
) -> Results:
    """Return the stored trials, or raise SampleMismatchError at the first that does not recur.

    Cases are matched by index, since an edit that changes no result may still change every key.
    """
    expected_shape = len(stored_cases), len(stored_cases[0].results) if stored_cases else 0
    actual_shape = len(experiment.cases), experiment.run_count
    if actual_shape != expected_shape:
        raise SampleMismatchError(
            f"experiment {experiment.name!r}: (cases, runs) expected {expected_shape}, "
            f"actual {actual_shape}"
        )
    problems = [case["problem"] for case in experiment.cases]
    trial_ids = select_sample(stored_cases, problems if cover_all_problems else None)
    for (case_index, run), result in runner.run_trials(experiment, trial_ids, check_optimality):
        expected = stored_cases[case_index].results[run].values
        if difference := _describe_difference(expected, result.values):
            trial_name = f"{describe_case(experiment.cases[case_index])}, run {run}"
            raise SampleMismatchError(f"experiment {experiment.name!r}: {trial_name}: {difference}")
    return {
        TrialId(case_index, run): result._replace(seconds=math.nan)
        for case_index, case in enumerate(stored_cases)
        for run, result in enumerate(case.results)
    }


def _describe_difference(expected: dict[str, Any], actual: dict[str, Any]) -> str:
    differences = [
        f"{name} expected {_abbreviate(expected.get(name))}, actual {_abbreviate(actual.get(name))}"
        for name in expected | actual
        if _encode_cell(expected.get(name)) != _encode_cell(actual.get(name))
    ]
    return "; ".join(differences[:_MAX_REPORTED_COLUMNS])


def _encode_cell(value: Any) -> str:
    """A stored column with a missing value has turned None into NaN, and integers into floats."""
    if value is None:
        value = math.nan
    elif type(value) is int and float(value) == value:
        value = float(value)
    try:
        return encode_json(value)
    except TypeError:
        return repr(value)


def _abbreviate(value: Any) -> str:
    return " ".join(str(value).split())[:_MAX_VALUE_LENGTH]
