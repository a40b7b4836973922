"""Measure how close each reading of a method is to the published tables, and select the nearest."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from thesis_lib.problems.user_problems import USER_PROBLEMS
from thesis_lib.reporting.rates import against_published, tally
from thesis_lib.reporting.tables import geometric_mean

# A few dozen runs cannot distinguish readings that differ by less than these tolerances.
_GAP_TOLERANCE = 2.0  # in percentage points
_COST_TOLERANCE_FACTOR = 1.1

_OUTCOME_BY_COLUMN = {"ties": "tie", "higher": "win", "lower": "loss", "unclear": "unclear"}

HEADINGS = {
    "reading": "reading",
    "success_pct": "mean success (%):.0f",
    "mean_gap_pct": "mean gap to the thesis's (points):.1f",
    "ties": "rates that tie:",
    "higher": "higher:",
    "lower": "lower:",
    "unclear": "unclear:",
    "cost_ratio": "median cost over the thesis's:.1f",
    "cost_factor": "mean factor between the costs:.1f",
    "is_nearest": "nearest by the rule:",
}


def tabulate_readings(
    readings: Mapping[str, pd.DataFrame], run_count: int, cost_column: str | None
) -> pd.DataFrame:
    """Return a row for each reading that has results.

    Each table in `readings` has ``success_pct`` and `cost_column`, with their published values.
    """
    rows = [
        {"reading": label} | _summarize_reading(results, run_count, cost_column)
        for label, results in readings.items()
        if len(results)
    ]
    table = pd.DataFrame(rows) if rows else pd.DataFrame(columns=["reading", "mean_gap_pct"])
    return table.assign(is_nearest=table.index.isin(_find_nearest_reading(table)))


def _summarize_reading(
    results: pd.DataFrame, run_count: int, cost_column: str | None
) -> dict[str, Any]:
    results = results[~results.problem.str.lower().isin(list(USER_PROBLEMS))]
    outcomes = against_published(results, run_count)
    row = {
        "success_pct": results.success_pct.mean(),
        "rates_agree": tally(outcomes),
        "mean_gap_pct": (results.success_pct - results.success_pct_thesis).abs().mean(),
    }
    if cost_column:
        ratios = results[cost_column] / results[f"{cost_column}_thesis"]
        row["cost_ratio"] = ratios.median()
        row["cost_factor"] = geometric_mean(np.maximum(ratios, 1 / ratios))
    for column, outcome in _OUTCOME_BY_COLUMN.items():
        row[column] = outcomes.count(outcome)
    return row


def _find_nearest_reading(table: pd.DataFrame) -> pd.Index:
    """Return an index of at most one row: the nearest by rates, then by costs, then the first."""
    candidates = table[table.mean_gap_pct <= table.mean_gap_pct.min() + _GAP_TOLERANCE]
    if "cost_factor" in candidates:
        max_cost_factor = candidates.cost_factor.min() * _COST_TOLERANCE_FACTOR
        candidates = candidates[candidates.cost_factor <= max_cost_factor]
    return candidates.index[:1]
