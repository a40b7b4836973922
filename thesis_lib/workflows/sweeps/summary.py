"""Summarize a sweep: the success rate and cost at each grid point, and the verdicts that change."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.experiments.store import read_entries
from thesis_lib.reporting.claims import NOT_RUN
from thesis_lib.reporting.rates import compute_wilson_interval
from thesis_lib.study.chapters import CHAPTERS

# The columns of the lower bound, the estimate and the upper bound, by heading.
METRIC_COLUMNS = {
    "success (%)": ["success_low", "success_pct", "success_high"],
    "evaluations (geometric mean)": ["cost_low", "cost", "cost_high"],
}

_UPPER_QUANTILE = 0.975  # of a 95% interval
_MAX_LISTED_POINTS = 6  # for each verdict
_SUCCESS_COLUMNS = ["success_pct", "success_low", "success_high"]
_COST_COLUMNS = ["cost", "cost_low", "cost_high"]
_SUMMARY_COLUMNS = ["experiment", "method", "trials", *_SUCCESS_COLUMNS, *_COST_COLUMNS]


def summarize_trials(tables: Sequence[pd.DataFrame], manifest: Mapping[str, Any]) -> pd.DataFrame:
    """Return a row for each grid point, experiment and method.

    Each of `tables` has the trials of one experiment at one grid point.
    """
    chapter = CHAPTERS[manifest["chapter"]]
    swept_names = list(manifest["grid"])
    experiments = _select_experiments(tables, manifest)
    rows = []
    for table in tables:
        if table.experiment.iloc[0] not in experiments:
            continue
        point = table[[*swept_names, "experiment"]].iloc[:1].to_dict("records")[0]
        trials = table.drop(columns=swept_names)
        trials = trials.rename(columns=lambda name: name.removeprefix("row_"))
        trials = trials.loc[:, ~trials.columns.duplicated(keep="last")]
        method_labels = _format_method_labels(trials, manifest["chapter"])
        for method, group in trials.groupby(method_labels, sort=False):
            successes = chapter.compute_success(group, manifest["parameters"] | point)
            row = point | {"method": method, "trials": len(group)}
            row.update(zip(_SUCCESS_COLUMNS, _estimate_success_rate(successes), strict=True))
            row.update(zip(_COST_COLUMNS, _estimate_cost(group), strict=True))
            rows.append(row)
    point_columns = [name for name in swept_names if name not in _SUMMARY_COLUMNS]
    return pd.DataFrame(rows, columns=[*point_columns, *_SUMMARY_COLUMNS])


def _select_experiments(tables: Sequence[pd.DataFrame], manifest: Mapping[str, Any]) -> set[str]:
    """Return the requested experiments, or else the main and user-defined ones, or else all."""
    fixed_selection = manifest["parameters"].get("experiments", [])
    selections = manifest["grid"].get("experiments", [fixed_selection])
    requested_names = {name for selection in selections for name in selection}
    if requested_names:
        return requested_names
    all_names = {table.experiment.iloc[0] for table in tables}
    main_names = all_names & set(CHAPTERS[manifest["chapter"]].main_experiments)
    user_names = all_names - read_entries(PROJECT_ROOT, manifest["chapter"]).keys()
    return (main_names | user_names) or all_names


def _format_method_labels(trials: pd.DataFrame, chapter: int) -> list[str]:
    """Return the label of each trial's method."""
    columns = [name for name in ("method", "model", "label") if name in trials]
    cases = [
        {name: value for name, value in record.items() if not pd.isna(value)}
        for record in convert_to_records(trials, columns)
    ]
    experiment = trials.experiment.iloc[0]
    return [CHAPTERS[chapter].format_method(experiment, case) for case in cases]


def convert_to_records(table: pd.DataFrame, columns: list[str]) -> list[dict[str, Any]]:
    """Return a dictionary of `columns` for each row, even if `columns` is empty."""
    return table[columns].to_dict("records") if columns else [{}] * len(table)


def _estimate_success_rate(successes: pd.Series | None) -> tuple[float, ...]:
    """Return the rate over all problems in per cent, and the bounds of Wilson's interval."""
    if successes is None or not successes.count():
        return np.nan, np.nan, np.nan
    trial_count = successes.count()
    rate = 100 * float(successes.sum()) / trial_count
    low, high = compute_wilson_interval(rate, trial_count, stats.norm.ppf(_UPPER_QUANTILE))
    return rate, min(max(low, 0), rate), max(min(high, 100), rate)


def _estimate_cost(trials: pd.DataFrame) -> tuple[float, ...]:
    """Return the geometric mean of ``nfev``, and the bounds of Student's interval."""
    if "nfev" not in trials:
        return np.nan, np.nan, np.nan
    log_costs = np.log(trials.nfev.astype(float).clip(lower=1))
    # The problems are fixed, so the variance is that between the runs on each problem.
    # With one run on each, only the variance between the problems is available.
    groups = trials.problem if trials.problem.duplicated().any() else np.zeros(len(trials))
    residuals = log_costs - log_costs.groupby(groups).transform("mean")
    degrees_of_freedom = len(log_costs) - len(set(groups))
    half_width = 0.0
    if degrees_of_freedom:
        standard_error = np.sqrt((residuals**2).sum() / degrees_of_freedom / len(log_costs))
        half_width = stats.t.ppf(_UPPER_QUANTILE, degrees_of_freedom) * standard_error
    return tuple(np.exp(log_costs.mean() + np.array([0, -half_width, half_width])))


def find_changed_verdicts(verdicts: pd.DataFrame | None, grid: Mapping[str, Any]) -> pd.DataFrame:
    """Return the verdict at each grid point, for the claims whose verdict varies."""
    columns = [*grid, "claim", "verdict"]
    if verdicts is None:
        return pd.DataFrame(columns=columns)
    graded = verdicts[verdicts.verdict != NOT_RUN]
    is_changed = graded.groupby("claim").verdict.transform("nunique") > 1
    return graded.loc[is_changed, columns].reset_index(drop=True)


def _get_swept_names(changed_verdicts: pd.DataFrame) -> list[str]:
    return list(changed_verdicts.columns[:-2])  # all but "claim" and "verdict"


def format_summary(summary: pd.DataFrame, changed_verdicts: pd.DataFrame) -> str:
    """Return the results of `summarize_trials` and `find_changed_verdicts` as terminal text."""
    swept_names = _get_swept_names(changed_verdicts)
    lines = []
    for (experiment, method), group in summary.groupby(["experiment", "method"], sort=False):
        cells = group[swept_names].map(format_swept_value)
        for heading, columns in METRIC_COLUMNS.items():
            intervals = group[columns].dropna()
            texts = [
                f"{estimate:,.0f} ({low:,.0f} to {high:,.0f})"
                for low, estimate, high in intervals.itertuples(index=False)
            ]
            cells[heading] = pd.Series(texts, intervals.index, dtype=object)
        title = f"Experiment {experiment}, {method}"
        if len(group) > 1 and not has_variation(group):
            cells = cells.drop(columns=swept_names)[:1]
            title += ", at every point"
        lines += [f"{title}:", cells.to_string(index=False, na_rep="not recorded"), ""]
    if lines:
        lines.append("In brackets are 95% intervals.")
    return "\n".join(lines + format_verdict_changes(changed_verdicts))


def has_variation(rows: pd.DataFrame) -> bool:
    """Return whether the success rate or the cost differs between `rows` of a summary."""
    return bool(rows[["success_pct", "cost"]].nunique().max() > 1)


def format_verdict_changes(changed_verdicts: pd.DataFrame) -> list[str]:
    """Return the result of `find_changed_verdicts` as lines of text."""
    if changed_verdicts.empty:
        return ["No verdict changes across the grid."]
    swept_names = _get_swept_names(changed_verdicts)
    lines = ["Verdicts that change across the grid:"]
    for claim, claim_rows in changed_verdicts.groupby("claim", sort=False):
        lines.append(f"  {claim}")
        for verdict, rows in claim_rows.groupby("verdict", sort=False):
            points = [format_point(point) for point in rows[swept_names].to_dict("records")]
            omitted_count = len(points) - _MAX_LISTED_POINTS
            if omitted_count > 0:
                points = [*points[:_MAX_LISTED_POINTS], f"{omitted_count} more"]
            lines.append(f"    {verdict}: {'; '.join(points)}")
    return lines


def format_point(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={format_swept_value(value)}" for name, value in point.items())


def format_swept_value(value: Any) -> str:
    """Return `value` as text. An empty selection of problems or experiments means "all"."""
    if value == "" or pd.isna(value):
        return "all"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
