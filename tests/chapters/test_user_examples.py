"""The notebooks' example problems and methods appear in the tables, and change no verdict."""

import re

import pandas as pd
import pytest
from cells import run_chapter

from thesis_lib import open_trials

# A thesis problem, the example's problem and methods, and a table in which they appear.
EXAMPLES = {
    2: ("2.1", "kinked-valley", ["Nelder-Mead"], "2_3"),
    3: ("camel-2", "alpine-2", ["dual annealing", "HQSM from dips"], "3_2"),
    4: ("4.11", "sum-on-disc", ["dual annealing"], "4_5"),
    5: ("5.13", "absolute-values", ["least squares"], "5_unit_cube"),
}
SUCCESS_RATE_TABLES = {2: "table_2_3", 3: "table_3_2", 4: "table_4_2"}


def remove_known_minimum(source):
    return re.sub(r", f_opt=-?\d", "", source)


@pytest.mark.parametrize("chapter", EXAMPLES)
def test_example_appears_in_tables_and_changes_no_verdict(chapter, tmp_path):
    thesis_problem, user_problem, methods, table_number = EXAMPLES[chapter]
    original_tables = run_chapter(chapter, tmp_path / "before", problems=[thesis_problem])
    extended_tables = run_chapter(
        chapter,
        tmp_path / "after",
        edit_example=lambda source: source,
        problems=[thesis_problem],
        workers=2 if chapter == 3 else 1,
    )
    expected = {(name, method) for name in (thesis_problem, user_problem) for method in methods}
    table = extended_tables[f"table_{table_number}"]
    assert expected <= set(zip(table.problem, table.get("method", table.get("model")), strict=True))
    trials = open_trials(tmp_path / "after", chapter)["contest"]
    assert expected <= set(zip(trials.problem, trials.label, strict=True))
    verdicts_name = f"verdicts_{chapter}"
    pd.testing.assert_frame_equal(extended_tables[verdicts_name], original_tables[verdicts_name])


@pytest.mark.parametrize("chapter", EXAMPLES)
def test_user_problem_without_known_minimum_reports_no_failures(chapter, tmp_path):
    _, user_problem, _, _ = EXAMPLES[chapter]
    tables = run_chapter(chapter, tmp_path, remove_known_minimum, problems=[user_problem])
    assert "not run" in set(tables[f"verdicts_{chapter}"].verdict)
    if chapter == 5:  # the minimum of a system's residual is always zero
        assert tables["table_5_own_problems"].e.max() < 1e-6
    else:
        rates = tables[SUCCESS_RATE_TABLES[chapter]]
        assert set(rates.problem) == {user_problem}
        assert rates.success_pct.isna().all()
