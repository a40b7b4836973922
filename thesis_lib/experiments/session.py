"""Run an experiment: load what the `rerun` policy allows, compute the rest, and store all."""

import math
import statistics
import warnings
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from thesis_lib._core.digests import compute_digest
from thesis_lib._core.notebook import is_interactive_session
from thesis_lib._core.source import check_library_unchanged, compute_library_digest
from thesis_lib._jit.compiler import is_compilation_enabled
from thesis_lib.experiments.cache import TrialCache
from thesis_lib.experiments.environment import get_numerical_versions
from thesis_lib.experiments.experiment import Experiment, Results, TrialId
from thesis_lib.experiments.keys import CaseKey, compute_case_keys
from thesis_lib.experiments.runner import TrialRunner
from thesis_lib.experiments.sampling import Sample, verify_sample
from thesis_lib.experiments.status import StatusLine, quote_markdown
from thesis_lib.experiments.store import CorruptStoreError, TrialStore, mask_success, read_entries
from thesis_lib.optimize import registry
from thesis_lib.problems.user_problems import USER_PROBLEMS

type RerunPolicy = bool | Literal["changed"] | Sample

# These parameters select among the trials, and change none.
_SELECTING_PARAMETERS = ("runs", "problems", "experiments")


@dataclass(frozen=True)
class Session:
    """Where one run of a chapter reads and writes its trials."""

    chapter: int
    parameters: Mapping[str, Any]  # all that affect the results
    rerun: RerunPolicy
    runner: TrialRunner
    output_directory: Path
    record_directory: Path
    cache_path: Path

    def run_experiment(self, experiment: Experiment, compared: bool = True) -> pd.DataFrame:
        """Return the table of `experiment`, and store it in the output directory."""
        check_library_unchanged()
        with closing(TrialCache(self.cache_path)) as cache:
            return _ExperimentRun(self, experiment, compared, cache).execute()


def compute_table(experiment: Experiment, runner: TrialRunner) -> pd.DataFrame:
    """Return the table of `experiment`. Nothing is loaded or stored."""
    trial_ids = experiment.trial_ids
    status = StatusLine(bool(trial_ids) and is_interactive_session())
    title = "Trials that are not saved"
    with closing(runner.run_trials(experiment, reversed(trial_ids))) as trials:
        results = dict(status.track_progress(title, trials, len(trial_ids)))
    status.show(f"{title}; computed: {len(results):,}.")
    table = experiment.add_timings(experiment.build_table(results), results)
    return mask_success(table, _get_unknown_minima())


class _ExperimentRun:
    """The steps of `Session.run_experiment`."""

    def __init__(
        self, session: Session, experiment: Experiment, compared: bool, cache: TrialCache
    ) -> None:
        self.session = session
        self.experiment = experiment
        self.compared = compared
        self.cache = cache
        self.keys = compute_case_keys(experiment)
        self.record = TrialStore(session.record_directory, session.chapter, compared)
        self.output = TrialStore(session.output_directory, session.chapter, compared)
        self.committed_entries = read_entries(session.record_directory, session.chapter)
        committed_digests = {
            digest for entry in self.committed_entries.values() for digest in entry.get("code", [])
        }
        self.is_trusted = [key.is_trusted(committed_digests) for key in self.keys]
        self.cache_keys = list(
            map(self._compute_cache_key, self.keys, self.is_trusted, strict=True)
        )
        # The chapters' trials judge success by the known minimum.
        self.check_optimality = self.keys[0].code_digests[0] not in committed_digests

    def execute(self) -> pd.DataFrame:
        rerun = self.session.rerun
        results = self._verify_sample(rerun) if isinstance(rerun, Sample) else self._load_results()
        missing = [trial_id for trial_id in self.experiment.trial_ids if trial_id not in results]
        name = self.experiment.name
        if missing and rerun is False and self.compared:
            raise ValueError(
                f"no saved trials match {len(missing):,} of the {len(missing) + len(results):,} "
                f"trials of the experiment {name!r}. {self._explain_missing(missing)} "
                'Set rerun="changed" to compute those, or rerun=True to compute all'
            )
        explanation = self._explain_missing(missing) if missing and rerun is not True else ""
        title = f"Experiment {quote_markdown(name)}, trials loaded: {len(results):,}"
        status = StatusLine(rerun is not True or is_interactive_session())
        results |= self._compute_results(missing, status, title, explanation)
        table = self.experiment.build_table(results)
        remarks = [f"{title}; computed: {len(missing):,}.", explanation]
        if rerun is False and not all(self.is_trusted):
            remarks.append("Files that your own code reads were not checked for changes.")
        if not self._store_table(table, results):
            remarks.append("A trial returned an object that can be saved only as text.")
        if self.cache.error:
            remarks.append(f"The cache is unavailable: {quote_markdown(self.cache.error)}.")
        status.show(" ".join(filter(None, remarks)))
        return mask_success(self.experiment.add_timings(table, results), _get_unknown_minima())

    def _compute_cache_key(self, key: CaseKey, is_trusted: bool) -> str:
        """Unlike the record, the cache is specific to what may change a result's last bits."""
        context: list[Any] = [get_numerical_versions(), is_compilation_enabled()]
        if not is_trusted:  # user code can reach these by other means than its variables
            parameters = self.session.parameters
            names = sorted(parameters.keys() - set(_SELECTING_PARAMETERS))
            context += [str(Path.cwd()), [(name, parameters[name]) for name in names]]
        return compute_digest(key.digest, context)

    def _load_results(self) -> Results:
        """With "changed" only trusted cases are loaded. With False the user vouches for all."""
        rerun = self.session.rerun
        if rerun is True:
            return {}
        committed = self._read_store(self.record)
        stored = self._read_store(self.output) if rerun is False else {}
        results = {}
        for index, key in enumerate(self.keys):
            if rerun is False or self.is_trusted[index]:
                runs = dict(enumerate(committed.get(key.digest, [])))
                if len(runs) < self.experiment.run_count:
                    runs |= self.cache.read_results(self.cache_keys[index])
                runs |= dict(enumerate(stored.get(key.digest, [])))
                for run in runs.keys() & range(self.experiment.run_count):
                    results[TrialId(index, run)] = runs[run]
        return results

    def _read_store(self, store: TrialStore) -> dict[str, list[Any]]:
        try:
            return dict(store.read_cases(self.experiment.name))
        except CorruptStoreError as error:
            if self.session.rerun is False:
                raise CorruptStoreError(f"{error}. Restore it, or set rerun=True") from None
            warnings.warn(f"{error}. It is not used.", stacklevel=6)
            return {}

    def _verify_sample(self, sample: Sample) -> Results:
        store = TrialStore(sample.directory, self.session.chapter, self.compared)
        name = self.experiment.name
        stored_cases = store.read_cases(name)
        if name in store.read_manifest()["experiments"] and not stored_cases:
            return {}  # it is stored as text only, so the caller must compare the files
        return verify_sample(
            self.experiment,
            stored_cases,
            self.session.runner,
            cover_all_problems=name in sample.main_experiments,
            check_optimality=self.check_optimality,
        )

    def _explain_missing(self, missing: list[TrialId]) -> str:
        """Return a sentence on why these trials were not loaded."""
        entry = self.committed_entries.get(self.experiment.name)
        is_trusted = all(self.is_trusted[trial_id.case_index] for trial_id in missing)
        if not (entry and is_trusted):
            if self.session.rerun is False:
                return "They were never computed with this code and these arguments."
            if is_trusted:
                return ""
            return "Trials that involve your own code are computed whenever their cell runs."
        reason = "its cases, its runs or the variables that its function reads differ"
        committed_parameters = self.record.read_manifest()["parameters"]
        for name, committed in committed_parameters.items():
            actual = self.session.parameters.get(name, committed)
            if actual != committed and name not in ("problems", "experiments"):
                reason = f"they were made with {quote_markdown(f'{name}={committed!r}')}"
        if entry.get("library") != compute_library_digest():
            reason = "the library's code has changed"
        return f"The committed trials do not apply, because {reason}."

    def _compute_results(
        self, trial_ids: list[TrialId], status: StatusLine, title: str, explanation: str
    ) -> Results:
        # Earlier runs of user code may have read other files, and must not be mixed with these.
        for index in {trial_id.case_index for trial_id in trial_ids}:
            if not self.is_trusted[index]:
                self.cache.delete_results(self.cache_keys[index])
        results = {}
        # Tables end with their most expensive cases, which should not run alone at the end.
        trials = self.session.runner.run_trials(
            self.experiment, reversed(trial_ids), self.check_optimality
        )
        with closing(trials):
            title = f"{explanation} {title}".strip()
            for trial_id, result in status.track_progress(title, trials, len(trial_ids)):
                self.cache.write_result(self.cache_keys[trial_id.case_index], trial_id.run, result)
                results[trial_id] = result
        return results

    def _store_table(self, table: pd.DataFrame, results: Results) -> bool:
        experiment = self.experiment
        returned = [name for trial_id in experiment.trial_ids for name in results[trial_id].values]
        entry = {
            "library": compute_library_digest(),
            "code": sorted({digest for key in self.keys for digest in key.code_digests}),
            "runs": int(experiment.run_count),
            "returned": list(dict.fromkeys(returned)),
            "cases": [{"key": key.digest} for key in self.keys],
        }
        if unknown_minima := _get_unknown_minima():
            entry["unknown_minima"] = unknown_minima
        header = {
            "parameters": self.session.parameters,
            "added": [item.name for item in registry.entries.values()],
        }
        runs = range(experiment.run_count)
        timings = {
            key.digest: statistics.median(results[TrialId(index, run)].seconds for run in runs)
            for index, key in enumerate(self.keys)
        }
        timings = {
            digest: seconds for digest, seconds in timings.items() if not math.isnan(seconds)
        }
        self.output.write_timings(experiment.name, timings)
        return self.output.write_table(experiment.name, table, entry, header)


def _get_unknown_minima() -> list[str]:
    """Return the user-defined problems on which a run is neither a success nor a failure."""
    return [problem.name for _, problem in USER_PROBLEMS.values() if math.isnan(problem.f_opt)]
