"""Compute one trial, from fresh copies of the user's functions and arguments."""

import importlib
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from types import ModuleType
from typing import Any

import cloudpickle
import psutil

from thesis_lib._jit.compiler import uncompiled
from thesis_lib._jit.timing import measure_cpu_time
from thesis_lib.experiments.environment import describe_environment
from thesis_lib.experiments.experiment import TrialId, TrialResult
from thesis_lib.experiments.seeding import create_trial_rng
from thesis_lib.experiments.serialization import convert_numpy_scalar
from thesis_lib.optimize import registry
from thesis_lib.optimize.optimality import call_without_optimality_check
from thesis_lib.optimize.pickling import deserialize, find_user_modules

_PARENT_POLL_SECONDS = 0.2

_global_state_lock = threading.RLock()  # the method tables and `sys.modules`; Dask may use threads


@dataclass(frozen=True)
class Job:
    """All that a process needs to compute the runs of one case."""

    # The trial function and its arguments. They are serialized, unless they cannot be.
    payload: bytes | tuple[Callable[..., Any], dict[str, Any]]
    snapshots: list[tuple[Callable[..., None], bytes]]  # of the registry's entries
    case_name: str
    seed: int
    other_seeds: bool
    check_optimality: bool
    is_compiled: bool
    environment: dict[str, str]
    batch_token: str  # equal for the jobs of one call of `run_trials`

    def run_trial(self, trial_id: TrialId) -> tuple[TrialId, TrialResult]:
        """Return `trial_id` with its result."""
        try:
            with self._load_call() as (function, arguments):
                rng = create_trial_rng(
                    self.seed, arguments["problem"], trial_id.run, self.other_seeds
                )
                with measure_cpu_time() as timer:
                    values = function(rng=rng, **arguments)
                seconds = timer.get_seconds()
            return trial_id, TrialResult(_check_values(values), seconds)
        except Exception as error:
            error.add_note(f"This was the trial {self.case_name}, run {trial_id.run}.")
            raise

    def run_trial_in_worker(self, trial_id: TrialId) -> tuple[TrialId, TrialResult]:
        """As `run_trial`, in another process than the one that created the job."""
        # The payload has bytecode, which would crash another version of Python.
        for name, actual in describe_environment().items():
            if actual != self.environment[name]:
                raise ValueError(
                    f"a worker has version {actual} of {name}; expected {self.environment[name]}. "
                    "After an edit or an upgrade, restart the kernel and any Dask workers"
                )
        _unload_user_modules(self.batch_token)
        try:
            return self.run_trial(trial_id)
        except Exception as error:
            if _survives_pickling(error):
                raise
            raise RuntimeError(f"a trial raised {error!r}") from error

    @contextmanager
    def _load_call(self) -> Iterator[tuple[Callable[..., Any], dict[str, Any]]]:
        if isinstance(self.payload, bytes):
            (function, arguments), modules = deserialize(self.payload)
        else:
            function, arguments = self.payload
            modules = {}
        with ExitStack() as stack:
            if self.snapshots or modules:
                stack.enter_context(self._install_copies(modules))
            if not self.is_compiled:
                stack.enter_context(uncompiled())
            yield (
                function
                if self.check_optimality
                else partial(call_without_optimality_check, function),
                arguments,
            )

    @contextmanager
    def _install_copies(self, modules: dict[str, ModuleType]) -> Iterator[None]:
        """Substitute copies for the registry's entries and the user's modules."""
        with _global_state_lock, ExitStack() as stack:
            for entry in registry.entries.values():
                stack.callback(entry.install, **entry.definition)
            for install, snapshot in self.snapshots:
                definition, imported_modules = deserialize(snapshot)
                install(**definition)
                modules = imported_modules | modules
            originals = {name: sys.modules[name] for name in modules if name in sys.modules}
            stack.callback(sys.modules.update, originals)
            for name, module in modules.items():
                sys.modules[name] = module
                stack.callback(sys.modules.pop, name, None)
            yield


def _check_values(values: Any) -> dict[str, Any]:
    """Return the values of a trial with Python's scalars, as they would be loaded."""
    if not (isinstance(values, Mapping) and all(isinstance(name, str) for name in values)):
        raise ValueError(f"a trial must return a dict whose keys are strings; got {values!r}")
    return {name: convert_numpy_scalar(value) for name, value in values.items()}


def _survives_pickling(error: Exception) -> bool:
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return False
    return True


@lru_cache(maxsize=1)
def _unload_user_modules(_batch_token: str) -> None:
    """Once for each batch, forget the modules that may have been edited since the last."""
    for name in find_user_modules():
        sys.modules.pop(name, None)
    importlib.invalidate_caches()


def initialize_worker(parent_pid: int, _process_state: str) -> None:
    """Make this worker exit with its parent. A killed kernel cannot shut its workers down."""

    def wait_for_parent() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_pid)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_PARENT_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=wait_for_parent, daemon=True).start()
