"""Test whether two success rates agree, given the number of runs of each."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

_EQUIVALENCE_MARGIN = 15.0  # in percentage points; rates that differ by less count as equal
_Z = 1.645  # the normal quantile for two one-sided tests at 5%
_THESIS_RUN_COUNT = 100

OUTCOME_LABELS = {"tie": "tied", "win": "higher", "loss": "lower", "unclear": "unclear"}
_TALLY_LABELS = {"win": "won", "tie": "tied", "loss": "lost", "unclear": "unclear"}


def compare_rates(ours: Any, theirs: Any, runs: int, their_runs: int | None = None) -> list[str]:
    """Compare success rates in pairs, by Newcombe's 90% interval for their difference.

    Parameters
    ----------
    ours : iterable of float
        Success rates, in per cent.
    theirs : iterable of float
        The reference rate for each of `ours`, in per cent.
    runs : int
        The number of runs of each rate in `ours`.
    their_runs : int, optional
        The number of runs of each rate in `theirs`. The default is `runs`.

    Returns
    -------
    outcomes : list of str
        "tie" if the interval lies within 15 percentage points of zero. Otherwise "win" if it lies
        above zero, "loss" if it lies below, and "unclear" if it contains zero, which means too few
        runs to tell. A pair with a missing rate is omitted.
    """
    return [
        _compare_rate_pair(rate, reference_rate, runs, their_runs or runs)
        for rate, reference_rate in zip(ours, theirs, strict=True)
        if not (pd.isna(rate) or pd.isna(reference_rate))
    ]


def _compare_rate_pair(
    rate: float, reference_rate: float, run_count: int, reference_run_count: int
) -> str:
    rate_low, rate_high = compute_wilson_interval(rate, run_count)
    reference_low, reference_high = compute_wilson_interval(reference_rate, reference_run_count)
    difference = rate - reference_rate
    low = difference - _compute_norm(rate - rate_low, reference_high - reference_rate)
    high = difference + _compute_norm(rate_high - rate, reference_rate - reference_low)
    if low >= -_EQUIVALENCE_MARGIN and high <= _EQUIVALENCE_MARGIN:
        return "tie"
    if low > 0:
        return "win"
    if high < 0:
        return "loss"
    return "unclear"


def _compute_norm(x: float, y: float) -> float:
    """Return the Euclidean norm of (x, y), with the same bits on every machine."""
    return math.sqrt(x * x + y * y)


def compute_wilson_interval(rate: float, run_count: int, z: float = _Z) -> tuple[float, float]:
    """Return Wilson's score interval for a success rate. Both are in per cent."""
    p = rate / 100
    weight = z * z / run_count
    center = p + weight / 2
    half_width = math.sqrt(weight * p * (1 - p) + weight * weight / 4)
    low = (center - half_width) / (1 + weight)
    high = (center + half_width) / (1 + weight)
    return 100 * low, 100 * high


def against_published(table: pd.DataFrame, runs: int) -> list[str]:
    """Compare each success rate with the published one, which is of 100 runs.

    Parameters
    ----------
    table : DataFrame
        With the columns ``success_pct`` and ``success_pct_thesis``.
    runs : int
        The number of runs of each ``success_pct``.

    Returns
    -------
    outcomes : list of str
        As from `compare_rates`.
    """
    return compare_rates(table.success_pct, table.success_pct_thesis, runs, _THESIS_RUN_COUNT)


def with_rival(table: pd.DataFrame, rival: pd.DataFrame) -> pd.DataFrame:
    """Join a baseline method's results to a table.

    Parameters
    ----------
    table : DataFrame
        The results of the method under test.
    rival : DataFrame
        The results of the baseline.

    Returns
    -------
    joined : DataFrame
        The inner join on ``problem`` and ``model``, where both tables have them. Any other column
        of `rival` that `table` also has gets the suffix ``_rival``.
    """
    keys = [name for name in ("problem", "model") if name in table and name in rival]
    return table.merge(rival, on=keys, suffixes=("", "_rival"))


def versus_thesis(table: pd.DataFrame) -> pd.Series:
    """Compare each row's success rate with the published one, which is of 100 runs.

    Parameters
    ----------
    table : DataFrame
        With the columns ``success_pct``, ``success_pct_thesis`` and ``runs``.

    Returns
    -------
    outcomes : Series of str
        As from `compare_rates`, indexed like `table`. Rows with a missing value are omitted.
    """
    table = table.assign(runs_thesis=_THESIS_RUN_COUNT)
    return _compare_rate_columns(table, "success_pct_thesis", "runs_thesis")


def versus_rival(table: pd.DataFrame) -> pd.Series:
    """Compare each row's success rate with the baseline's.

    Parameters
    ----------
    table : DataFrame
        A result of `with_rival`, with ``success_pct`` and ``runs`` for both methods.

    Returns
    -------
    outcomes : Series of str
        As from `compare_rates`, indexed like `table`. Rows with a missing value are omitted.
    """
    return _compare_rate_columns(table, "success_pct_rival", "runs_rival")


def _compare_rate_columns(
    table: pd.DataFrame, reference_rate_column: str, reference_runs_column: str
) -> pd.Series:
    rows = table[["success_pct", reference_rate_column, "runs", reference_runs_column]].dropna()
    outcomes = [
        compare_rates([rate], [reference_rate], run_count, reference_run_count)[0]
        for rate, reference_rate, run_count, reference_run_count in rows.to_numpy()
    ]
    return pd.Series(outcomes, rows.index, object)


def in_words(outcomes: Iterable[str]) -> str:
    """Count the outcomes of `compare_rates`, as part of a sentence.

    Parameters
    ----------
    outcomes : iterable of str
        Outcomes of `compare_rates`.

    Returns
    -------
    phrase : str
        Such as "tied in 8 cases and lower in 1".
    """
    counts = Counter(outcomes)
    phrases = [
        f"{label} in {counts[outcome]}"
        for outcome, label in OUTCOME_LABELS.items()
        if counts[outcome]
    ]
    if not phrases:
        return "in 0 cases"
    phrases[0] += " case" if phrases[0].endswith(" 1") else " cases"
    if len(phrases) == 1:
        return phrases[0]
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}"


def tally(outcomes: Sequence[str]) -> str:
    """Count the outcomes of `compare_rates`, for a cell of a table.

    Parameters
    ----------
    outcomes : sequence of str
        Outcomes of `compare_rates`.

    Returns
    -------
    counts : str
        Such as "2 won, 8 tied, 1 lost".
    """
    return ", ".join(
        f"{outcomes.count(outcome)} {label}"
        for outcome, label in _TALLY_LABELS.items()
        if outcome in outcomes
    )
