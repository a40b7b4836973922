"""The heading of each column in the chapters' tables, and its aggregation from the trials.

Most column names are those of the published tables in `data/published`.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from thesis_lib._core.options import format_unknown_choice
from thesis_lib.reporting.tables import COMPANION_SUFFIXES, beside, percent, summarise

# "heading:format" by column name. A column whose entry has no colon labels the rows.
HEADINGS = {
    **{name: name for name in ("problem", "name", "method", "model", "M", "start", "source")},
    "label": "setting",
    "change": "change",
    "k": "row",
    "atoms": "atoms",
    "nodes": "sensors",
    "n": "variables:",
    "runs": "runs:",
    "f_opt": "minimum:.9g",
    "success_pct": "success (%):.0f",
    "success_low": "from (%):.0f",
    "success_high": "to (%):.0f",
    "expected_cost": "expected evaluations:,.0f",
    "solved_pct": "solved (%):.0f",
    "two_sided_pct": "within 1% (%):.0f",
    "feasible_pct": "feasible (%):.0f",
    "feasible_ratio_pct": "feasible share of the box (%):.4f",
    "f": "final value:",
    **dict.fromkeys(["f_ave", "f_av"], "mean value:.6g"),
    **dict.fromkeys(["mean_f", "mean"], "mean value:"),
    **dict.fromkeys(["best_f", "best"], "best value:"),
    **dict.fromkeys(["worst_f", "worst"], "worst value:"),
    **dict.fromkeys(["f_std", "sigma_f", "sd"], "deviation:.2g"),
    "median_error": "median error:.1e",
    "best_p": "penalty of the best:.1e",
    "mean_p": "mean penalty:.1e",
    "worst_p": "penalty of the worst:.1e",
    "maxcv": "largest violation:.0e",
    "median_maxcv": "median violation:.0e",
    **dict.fromkeys(["n_f", "nfev"], "evaluations:,.0f"),
    "n_sub": "subgradients:,.0f",
    **dict.fromkeys(["ave_f", "nf_av"], "mean evaluations:,.0f"),
    **dict.fromkeys(["ave_g", "ng_av"], "mean subgradients:,.0f"),
    "sigma_nf": "deviation:,.0f",
    **dict.fromkeys(["ave_t", "t_av"], "seconds a run:.4f"),
    "solution": "end point:",
    "e": "mean error:.1e",
    "best_obtained": "energy:.6f",
    "best_known": "best known:.6f",
    "above_record": "above the record:.3f",
    "rmsd": "RMSD:.1e",
    "d_ave": "mean error:.1e",
    "d_std": "deviation:.1e",
}

# (column of the trials, aggregation over the runs of a case) by column name.
_AGGREGATIONS: dict[str, tuple[str, Any]] = {
    "runs": ("run", "size"),
    "success_pct": ("success", percent),
    "two_sided_pct": ("two_sided", percent),
    "feasible_pct": ("feasible", percent),
    "f": ("f", "first"),
    **dict.fromkeys(["f_ave", "f_av", "mean_f", "mean"], ("f", "mean")),
    **dict.fromkeys(["best_f", "best"], ("f", "min")),
    **dict.fromkeys(["worst_f", "worst"], ("f", "max")),
    **dict.fromkeys(["f_std", "sigma_f", "sd"], ("f", "std")),
    "median_error": ("error", "median"),
    "best_p": ("p", "first"),
    "mean_p": ("p", "mean"),
    "worst_p": ("p", "last"),
    "maxcv": ("maxcv", "max"),
    "median_maxcv": ("maxcv", "median"),
    "n_f": ("nfev", "first"),
    "n_sub": ("njev", "first"),
    **dict.fromkeys(["ave_f", "nf_av"], ("nfev", "mean")),
    **dict.fromkeys(["ave_g", "ng_av"], ("njev", "mean")),
    "sigma_nf": ("nfev", "std"),
    **dict.fromkeys(["ave_t", "t_av"], ("seconds", "median")),
}
_CASE_KEY_COLUMNS = ("label", "problem", "method", "model", "M")


def beside_published(trials: pd.DataFrame, theirs: pd.DataFrame, also: str = "") -> pd.DataFrame:
    """Compute a published table's statistics from trials, and join the published values.

    Parameters
    ----------
    trials : DataFrame
        A row for each run, as from `Study.trials`. The columns ``label``, ``problem``,
        ``method``, ``model`` and ``M``, where present, identify a case.
    theirs : DataFrame
        The published table, as from `published`.
    also : str, optional
        Further statistics, separated by spaces, such as "success_pct maxcv".

    Returns
    -------
    table : DataFrame
        A row for each case. Each statistic that `theirs` has is followed by its published value,
        in ``<column>_thesis``. The column ``runs`` counts the case's trials.
    """
    keys = [name for name in _CASE_KEY_COLUMNS if name in trials]
    statistic_names = [name for name in theirs if name in _AGGREGATIONS]
    statistic_names += [*also.split(), "runs"]
    if "best_p" in statistic_names:  # the penalty of the run with the lowest f, so sort by f
        case_indices = trials.groupby(keys, sort=False).ngroup()
        trials = trials.assign(case=case_indices).sort_values(["case", "f"], kind="stable")
    summary = summarise(trials, keys, **{name: _AGGREGATIONS[name] for name in statistic_names})
    common_keys = [name for name in keys if name in theirs]
    return beside(summary, theirs, common_keys)


def select_columns(
    table: pd.DataFrame, column_names: str, custom_headings: Mapping[str, str]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the space-separated `column_names` with their companions, and their headings."""
    names = column_names.split()
    for name in names:
        if name not in table:
            raise ValueError(format_unknown_choice("column", name, list(table)))
    selected_columns = [
        name + suffix for name in names for suffix in COMPANION_SUFFIXES if name + suffix in table
    ]
    headings = {name: custom_headings.get(name) or HEADINGS.get(name, f"{name}:") for name in names}
    return table[selected_columns], headings
