"""Evaluate a claim of the thesis on a table, and display its verdict with the evidence."""

import html
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from thesis_lib._core.options import format_unknown_choice
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.problems.user_problems import USER_PROBLEMS
from thesis_lib.reporting import claims
from thesis_lib.reporting.claims import Claim, Verdicts, describe_readings
from thesis_lib.reporting.glossary import select_columns
from thesis_lib.reporting.rates import OUTCOME_LABELS, in_words
from thesis_lib.reporting.tables import FormattedTable, parse_csv

type ClaimTest = Callable[[pd.DataFrame], Any]

VERDICT_COLORS = {
    claims.REPRODUCED: "#0173b2",
    claims.PARTLY: "#56b4e9",
    claims.NOT_REPRODUCED: "#d55e00",
}
_DEFAULT_COLOR = "#949494"
_FLAG_LABELS = {True: "yes", False: "no", None: "unclear"}
_CLAIM_TEMPLATE = """<div class="claim" style="border-left: 5px solid {color}; padding-left: 1em">
<p><i>{claim}</i> (thesis, section {section}).</p>
<p><b>Verdict: {verdict}.</b> {counts}</p><p>{readings}</p>
<div style="max-height: 17em; overflow: auto">{evidence}</div></div>"""


def read_claims() -> pd.DataFrame:
    """Return the thesis's claims, indexed by identifier, in the order of the verdict tables."""
    content = (PROJECT_ROOT / "data/claims.csv").read_bytes()
    return parse_csv(content, text_columns=None).set_index("id")


def evaluate_claim(
    claim_id: str, test: ClaimTest, table: pd.DataFrame, **claim_fields: Any
) -> tuple[Claim, pd.DataFrame]:
    """Return the claim, and the rows of `table` that are its cases at the current settings.

    Rows with a ``label`` belong to other readings. Rows on user-defined problems are ignored.
    """
    definitions = read_claims()
    if claim_id not in definitions.index:
        raise ValueError(format_unknown_choice("claim", claim_id, list(definitions.index)))
    if "problem" in table:
        table = table[~table.problem.astype(str).str.lower().isin(list(USER_PROBLEMS))]
    table = table.reset_index(drop=True)
    labels = table.get("label", pd.Series(None, table.index, object))
    cases = table[labels.isna()]
    holds = test(cases) if len(cases) else []
    readings = {str(label): test(rows) for label, rows in table.groupby(labels, sort=False)}
    section, text, rule, expected = definitions.loc[claim_id]
    claim = Claim(section, text, rule, holds, expected, readings, id=claim_id, **claim_fields)
    if isinstance(holds, pd.Series):
        cases = cases.loc[holds.index]
    return claim, cases


class GradedClaim:
    """A claim with its verdict and its table of evidence, as a notebook displays them."""

    def __init__(
        self,
        claim: Claim,
        cases: pd.DataFrame,
        column_names: str,
        custom_headings: Mapping[str, str],
        subset_notice: str,
    ) -> None:
        self.claim = claim
        (self.row,) = Verdicts([claim], subset_notice).table.itertuples()
        cases, headings = select_columns(cases, column_names, custom_headings)
        if isinstance(claim.holds, pd.Series):  # then each row has an outcome
            if self._compares_rates:
                cases = cases.assign(rate=claim.holds.map(OUTCOME_LABELS))
                headings["rate"] = "the rate is:"
            flag_labels = [_FLAG_LABELS[flag] for flag in claim.met(claim.holds)]
            # Alphabetical order puts the failures first.
            cases = cases.assign(holds=flag_labels).sort_values("holds", kind="stable")
            headings["holds"] = "holds:"
        self.evidence = FormattedTable(cases, headings, across=None)

    @property
    def _compares_rates(self) -> bool:
        return not pd.isna(self.row.ties)

    def _describe_counts(self) -> str:
        """Return the rule, and the number of cases that satisfy it."""
        row = self.row
        rule = f"A case holds if {self.claim.rule}."
        if not row.cases:
            return rule
        text = f"{rule} That is so in {row.holds} of {row.cases}"
        if self._compares_rates:
            return f"{text}. The rate is {in_words(self.claim.holds)}."
        if row.unclear:
            return f"{text}, and unclear in {row.unclear}."
        return f"{text}."

    def __repr__(self) -> str:
        row = self.row
        return f"{row.claim}: {row.verdict}. {self._describe_counts()} {describe_readings(row)}"

    def _repr_html_(self) -> str:
        row = self.row
        return _CLAIM_TEMPLATE.format(
            color=VERDICT_COLORS.get(row.verdict, _DEFAULT_COLOR),
            claim=html.escape(row.claim),
            section=html.escape(row.section),
            verdict=html.escape(claims.format_verdict(row.verdict)),
            counts=html.escape(self._describe_counts()),
            readings=html.escape(describe_readings(row)),
            evidence=self.evidence.format_html() if len(self.evidence.text) else "",
        )
