"""Summaries of a comparison over all its problems.

`Study` and `Comparison` belong to higher layers, so they are annotated as ``Any``.
"""

from typing import Any

import pandas as pd

from thesis_lib.reporting.tables import FormattedTable

_OVERALL_COLUMNS = "method success_pct success_low success_high expected_cost median_error"


def get_overall_summary(comparison: Any) -> pd.DataFrame:
    """Return each method's statistics over all problems of a comparison.

    Parameters
    ----------
    comparison : Comparison
        The result of `Study.compare` or `thesis_lib.compare`.

    Returns
    -------
    summary : DataFrame
        The rows of ``comparison.summary`` whose ``problem`` is "all", one for each method.
    """
    return comparison.summary.query("problem == 'all'")


def tabulate_overall(study: Any, number: str, comparison: Any, caption: str) -> FormattedTable:
    """Save a comparison's overall summary as CSV, and format it for display.

    The table has each method's success rate with its 95% interval, its expected number of
    evaluations and its median error.

    Parameters
    ----------
    study : Study
        The study that saves the table.
    number : str
        The table's number, such as "3.contest", as in `Study.table`.
    comparison : Comparison
        The result of `Study.compare` or `thesis_lib.compare`.
    caption : str
        The text above the table.

    Returns
    -------
    table : object
        It displays in a notebook, and `save_latex` accepts it.
    """
    summary = get_overall_summary(comparison)
    return study.table(number, summary, caption=caption, show=_OVERALL_COLUMNS)
