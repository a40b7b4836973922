"""Compute trials with joblib: in this process, on local workers or on a Dask cluster."""

import os
import sys
import warnings
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import joblib

from thesis_lib._core.source import check_library_unchanged
from thesis_lib._jit.compiler import is_compilation_enabled
from thesis_lib.experiments.environment import describe_environment
from thesis_lib.experiments.experiment import Experiment, TrialId, TrialResult, describe_case
from thesis_lib.experiments.worker import Job, initialize_worker
from thesis_lib.optimize import registry
from thesis_lib.optimize.pickling import PICKLING_ERRORS, Serializer

_CONNECTION_TIMEOUT_SECONDS = 10

# joblib replaces a worker that has loaded many kernels, as if it leaked memory. No trial is lost.
warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
# It also warns of the tasks that it cancels after an interrupt.
warnings.filterwarnings("ignore", r"\d+ tasks ", UserWarning, "joblib")


@dataclass(frozen=True)
class TrialRunner:
    """Where trials are computed.

    Each trial has its own seed and its own copy of the user's objects, so neither these settings
    nor the order of the trials can change a result.
    """

    workers: int = -1
    scheduler: str = ""

    def run_trials(
        self, experiment: Experiment, trial_ids: Iterable[TrialId], check_optimality: bool = True
    ) -> Generator[tuple[TrialId, TrialResult]]:
        """Yield each trial with its result, as they finish. Closing this stops the workers."""
        if not (trial_ids := list(trial_ids)):
            return
        check_library_unchanged()
        is_serial = not self.scheduler and joblib.effective_n_jobs(self.workers) == 1
        calls = _generate_calls(experiment, trial_ids, check_optimality, is_serial)
        if is_serial:
            for job, trial_id in calls:
                yield job.run_trial(trial_id)
            return
        with self._open_pool() as pool:
            tasks = (joblib.delayed(job.run_trial_in_worker)(trial_id) for job, trial_id in calls)
            with closing(pool(tasks)) as results:
                yield from results

    @contextmanager
    def _open_pool(self) -> Iterator[joblib.Parallel]:
        if self.scheduler:
            with connect_to_scheduler(self.scheduler), joblib.parallel_config(backend="dask"):
                yield joblib.Parallel(-1, return_as="generator_unordered")
        else:
            # joblib reuses its workers only while these arguments are equal.
            process_state = repr([os.getcwd(), sys.path, os.environ])
            yield joblib.Parallel(
                self.workers,
                return_as="generator_unordered",
                initializer=initialize_worker,
                initargs=(os.getpid(), process_state),
            )


@contextmanager
def connect_to_scheduler(address: str) -> Iterator[Any]:
    """Yield a Dask client, after checking that the workers have this version of Python."""
    try:
        from distributed import Client  # an optional dependency
    except ImportError:
        raise ValueError("scheduler requires Dask: install this package's extra [dask]") from None
    with ExitStack() as stack:
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECTION_TIMEOUT_SECONDS))
        except OSError:
            raise ValueError(f"no Dask scheduler answers at {address}") from None
        expected = describe_environment()["Python"]
        for worker, versions in client.get_versions()["workers"].items():
            actual = versions["packages"]["python"]
            if not actual.startswith(f"{expected}."):
                raise ValueError(
                    f"the Dask worker {worker} has Python version {actual}; expected {expected}"
                )
        yield client


def _generate_calls(
    experiment: Experiment, trial_ids: list[TrialId], check_optimality: bool, is_serial: bool
) -> Iterator[tuple[Job, TrialId]]:
    """Yield each trial with the job of its case. One case is serialized at a time."""
    serializer = Serializer()
    entries = list(registry.entries.values())
    snapshots = [(entry.install, entry.snapshot) for entry in entries if entry.snapshot]
    for case_index, case_trial_ids in groupby(trial_ids, lambda trial_id: trial_id.case_index):
        arguments = experiment.get_arguments(case_index)
        case_name = describe_case(experiment.cases[case_index])
        call = experiment.function, arguments
        try:
            _check_snapshots(entries, arguments)
            payload: Any = serializer.serialize(call)
        except PICKLING_ERRORS as error:
            if not is_serial:
                raise ValueError(
                    f"cannot send the case {case_name} to a worker: {error}. Set workers=1, "
                    "or make that object a variable of a module that you import"
                ) from None
            payload = call
        job = Job(
            payload=payload,
            snapshots=snapshots,
            case_name=case_name,
            seed=experiment.seed,
            other_seeds=experiment.other_seeds,
            check_optimality=check_optimality,
            is_compiled=is_compilation_enabled(),
            environment=describe_environment(),
            batch_token=serializer.token,
        )
        for trial_id in case_trial_ids:
            yield job, trial_id


def _check_snapshots(entries: list[registry.RegistryEntry], arguments: dict[str, Any]) -> None:
    names = {value.lower() for value in arguments.values() if isinstance(value, str)}
    for entry in entries:
        if entry.snapshot is None and entry.name.lower() in names:
            raise ValueError(f"{entry.name!r} cannot be copied: {entry.pickling_error}")
