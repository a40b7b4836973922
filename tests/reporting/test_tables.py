"""The formatting of tables, their summary statistics, and the plot style of each method."""

import numpy as np
import pandas as pd
import pytest

from thesis_lib.study import Study, beside_published, published, style


@pytest.mark.parametrize(
    ("values", "format_spec", "expected"),
    [
        ([1200], ",d", "1,200"),
        ([1200, None], ",d", "1,200"),
        ([1.5], "+.2f", "+1.50"),
        ([-1e-9], ".2f", "0.00"),
        ([-0.0], ".1e", "0.0e+00"),
        ([-0.05], ".2f", "-0.05"),
        ([np.True_, None], "", "yes"),
    ],
)
def test_column_accepts_any_format_spec(values, format_spec, expected):
    table = Study(5, {}).table(None, pd.DataFrame({"n": values}), n=f"count:{format_spec}")
    assert table.text.iloc[0, 0] == expected


def test_html_table_is_escaped_and_not_truncated():
    table = pd.DataFrame({"name": ["<b>"] * 300, "f": range(300)})
    assert Study(5, {}).table(None, table)._repr_html_().count("&lt;b&gt;") == 300


def test_trial_statistics_are_joined_with_published_values():
    trials = pd.DataFrame({"problem": "4.1", "model": 1, "run": [0, 1, 2], "f": [3.0, 1, 2]})
    (row,) = beside_published(trials.assign(p=[0.1, 0.2, 0.6]), published("4.3")).itertuples()
    assert (row.best_f, row.mean_f, row.worst_f, row.sd, row.runs) == (1, 2, 3, 1, 3)
    assert (row.best_p, row.mean_p, row.worst_p) == pytest.approx((0.2, 0.3, 0.1))
    assert row.best_f_thesis == published("4.3").best_f[0]


def test_method_style_is_stable_and_distinct():
    assert style.look("SA") == style.look("sa-locatelli") != style.look("sa")
    names = ["hqsm", "sahps", "sa-locatelli", "sa", "de", "ga", "gahj", "fsa", "mine", "yours"]
    assert len({str(style.look(name)) for name in names}) == len(names)
