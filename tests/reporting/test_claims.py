"""Comparisons of success rates, and the verdicts on the thesis's claims."""

import numpy as np
import pandas as pd
import pytest

from thesis_lib import problems
from thesis_lib.reporting.readings import tabulate_readings
from thesis_lib.study import Claim, Study, compare_rates, in_words, tally, versus_rival, with_rival


def test_rate_comparison_is_unclear_with_few_runs():
    outcomes = compare_rates([100, 95, 50, 90, 60, 7], [100, 99, 90, 50, 55, None], 100)
    assert outcomes == ["tie", "tie", "loss", "win", "unclear"]
    assert tally(outcomes) == "1 won, 2 tied, 1 lost, 1 unclear"
    assert compare_rates([100], [100], 5, 100) == ["unclear"]


def test_outcomes_are_formatted_as_sentence():
    assert in_words(["loss", "tie", "loss"]) == "tied in 1 case and lower in 2"


@pytest.mark.parametrize(
    ("holds", "readings", "expected"),
    [
        ([True] * 9 + [False], {}, "reproduced"),
        ([True] * 8 + [False] * 2, {}, "partly"),
        ([True, False], {}, "partly"),
        ([True, False, False], {}, "not reproduced"),
        ([True, None], {}, "too few runs to tell"),
        ([True], {"other": [False]}, "reproduced"),
        ([True], {"other": [None]}, "reproduced"),
        ([], {}, "not run"),
        ([np.nan, np.nan], {}, "too few runs to tell"),
        (pd.array([False, None], dtype="boolean"), {}, "too few runs to tell"),
        (pd.Series([False, False, pd.NaT]), {}, "not reproduced"),
    ],
)
def test_verdict_rules(holds, readings, expected):
    assert Claim("", "", "", holds, readings=readings).verdict == expected


@pytest.mark.parametrize(
    ("holds", "readings", "reading_matters", "changed_by", "best_reading"),
    [
        ([True], {}, "none tried", "", "these settings"),
        ([True], {"a": [True], "b": []}, "no", "", "these settings"),
        ([True], {"a": [None]}, "too few runs to tell", "", "these settings"),
        ([None], {"a": [None]}, "too few runs to tell", "", "these settings"),
        ([True], {"a": [None], "b": [False]}, "yes", "b", "these settings"),
        ([False], {"a": [True, False], "b": [True, True]}, "yes", "a; b", "b"),
        ([False] * 3, {"a": [True, False, False]}, "no", "", "a"),
        ([False], {"a": [True, None]}, "yes", "a", "a"),
        ([], {"a": [True]}, "none tried", "", ""),
    ],
)
def test_row_reports_sensitivity_to_readings(
    holds, readings, reading_matters, changed_by, best_reading
):
    row = Claim("", "", "", holds, readings=readings).row()
    assert row["reading_matters"] == reading_matters
    assert row["changed_by"] == changed_by
    assert row["best_reading"] == best_reading


def test_untestable_claim_can_hold_under_other_reading():
    row = Claim("", "", "", [], readings={"a": [True]}, untestable="No data.").row()
    assert row["verdict"] == "not testable"
    assert row["best_verdict"] == "reproduced"
    assert row["detail"] == "No data. With “a” it is reproduced."
    assert Claim("", "", "", [True], untestable="No data.").verdict == "reproduced"


def test_higher_rate_satisfies_claim_unless_tie_is_required():
    outcomes = compare_rates([100, 100, 100, 0], [0, 0, 100, 100], 100)
    row = Claim("", "", "", outcomes, met_by=["tie"]).row()
    assert [row[name] for name in ("holds", "ties", "higher", "lower")] == [1, 1, 2, 1]
    assert row["verdict"] == "not reproduced"
    assert Claim("", "", "", outcomes).verdict == "partly"


def test_duplicate_claim_id_is_refused(tmp_path):
    study = Study(5, {"out": str(tmp_path)})
    with pytest.raises(ValueError, match="2 claims have the id 'same'"):
        study.verdicts([Claim("", "", "", [True], id="same")] * 2)


def test_claim_text_is_escaped_in_html(tmp_path):
    study = Study(5, {"out": str(tmp_path)})
    claim = Claim("<b>", "<b>", "<b>", [True], "reproduced", {"<b>": [False]}, "<b>", "<b>")
    assert study.verdicts([claim])._repr_html_().count("<b>") == 1


@pytest.mark.parametrize(
    ("rates", "costs", "expected"),
    [
        ((80, 90), (1, 9), "b"),
        ((89, 90), (1, 9), "a"),
        ((90, 89), (2, 1), "b"),
        ((89, 90), (1.05, 1), "a"),
    ],
)
def test_nearest_reading_is_selected_by_rate_then_cost_then_order(rates, costs, expected):
    published_columns = {"problem": ["2.1"], "success_pct_thesis": 90, "n_thesis": 1}
    readings = {
        label: pd.DataFrame(published_columns | {"success_pct": rate, "n": cost})
        for label, rate, cost in zip("ab", rates, costs, strict=True)
    }
    assert tabulate_readings(readings, 100, "n").query("is_nearest").reading.tolist() == [expected]


def test_unexpected_verdict_raises(tmp_path):
    with pytest.raises(AssertionError, match="It works: not reproduced"):
        Study(5, {"out": str(tmp_path)}).verdicts([Claim("", "It works", "", [False], "partly")])


def test_expected_verdict_can_list_two_alternatives():
    claims = [Claim("", "", "", holds, "reproduced or partly") for holds in ([1], [1, 0], [0])]
    assert [claim.is_as_expected for claim in claims] == [True, True, False]


def test_confirm_raises_if_statement_is_false(tmp_path):
    with pytest.raises(AssertionError, match=r"^The text says that it works, but the results no"):
        Study(5, {"out": str(tmp_path)}).confirm("it works", lambda: False)


def test_graded_claim_shows_evidence_and_appears_in_verdicts(tmp_path):
    study = Study(5, {"out": str(tmp_path), "h0": 2})
    problems.add("custom", abs, chapter=5, x0=[1])
    rates = pd.DataFrame(
        {"problem": ["5.8", "5.10", "custom"], "runs": 100, "success_pct": [100, 10, 0]}
    )
    readings = pd.concat([rates, rates.assign(label="<i>", success_pct=100)])
    comparison = with_rival(readings, rates.assign(success_pct=100))
    graded_claim = study.grade("5-solves", versus_rival, comparison, "problem success_pct")
    assert graded_claim.evidence.text.reset_index().to_numpy().tolist() == [
        ["5.10", "10", "100", "lower", "no"],
        ["5.8", "100", "100", "tied", "yes"],
    ]
    assert "With “&lt;i&gt;” it is reproduced." in graded_claim._repr_html_()
    assert study.verdicts().table[["id", "verdict"]].to_numpy().tolist() == [["5-solves", "partly"]]
    with pytest.raises(ValueError, match="Did you mean '5-solves'"):
        study.grade("5-solve", versus_rival, rates, "problem")
