"""Grade the thesis's claims, and report whether another reading changes a grade.

A reading is one choice of values for the settings that the thesis omits.
"""

import html
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# Verdicts.
NOT_REPRODUCED = "not reproduced"
PARTLY = "partly"
REPRODUCED = "reproduced"
UNCLEAR = "too few runs to tell"
NOT_TESTABLE = "not testable"
NOT_RUN = "not run"
_GRADES = (NOT_REPRODUCED, PARTLY, REPRODUCED)  # in ascending order

# Values of `Claim.reading_matters`, in addition to UNCLEAR.
YES = "yes"
NO = "no"
NONE_TRIED = "none tried"

# The column of the verdict table that counts each outcome of `compare_rates`.
_OUTCOME_BY_COLUMN = {"ties": "tie", "higher": "win", "lower": "loss"}
_CURRENT_READING = "these settings"
_HEADINGS = ["The thesis's claim", "A case holds if", "At these settings", "Other readings, notes"]
_READING_SENTENCES = {
    YES: "Another reading changes the verdict.",
    NO: "No reading that we tried changes the verdict.",
    UNCLEAR: "The other readings have too few runs to tell whether they change it.",
    NONE_TRIED: "No other reading was tried.",
}


class Score(NamedTuple):
    """Case counts of a claim under one reading. The field names are stored column names."""

    holds: int
    cases: int
    unclear: int

    @property
    def grades(self) -> range:
        """Indices into `_GRADES` that are possible, depending on the unclear cases."""
        if not self.cases:
            return range(0)
        min_grade = _compute_grade_index(self.holds, self.cases)
        max_grade = _compute_grade_index(self.holds + self.unclear, self.cases)
        return range(min_grade, max_grade + 1)

    @property
    def description(self) -> str:
        """The possible grades joined by "or", or `UNCLEAR` if every grade is possible."""
        grades = [_GRADES[index] for index in self.grades]
        return UNCLEAR if len(grades) == len(_GRADES) else " or ".join(grades)


def _compute_grade_index(hold_count: int, case_count: int) -> int:
    if hold_count >= 0.9 * case_count:
        return _GRADES.index(REPRODUCED)
    if 2 * hold_count >= case_count:
        return _GRADES.index(PARTLY)
    return _GRADES.index(NOT_REPRODUCED)


@dataclass
class Claim:
    """A claim with the outcomes of its cases, for `Study.verdicts`.

    The claim is "reproduced" if at least 90% of its cases hold, and "partly" if at least half do.

    Parameters
    ----------
    section : str
        The section of the thesis that makes the claim.
    text : str
        The claim, as a sentence without its full stop.
    rule : str
        The condition for a case to hold. It completes "A case holds if".
    holds : array_like
        For each case True, False, or None if that is unclear; or the outcomes of `compare_rates`.
    expected : str, optional
        The verdict that the notebook's text relies on, or several joined by "or".
    readings : mapping of str to array_like, optional
        The same as `holds` under other values of the settings that the thesis omits, by label.
    note : str, optional
        Sentences to show beside the verdict.
    id : str, optional
        A short, stable identifier.
    met_by : sequence of str, default ("win", "tie")
        The outcomes of `compare_rates` that count as holding.
    untestable : str, optional
        The reason why the claim has no cases. Without a reason, such a claim is "not run".
    """

    section: str
    text: str
    rule: str
    holds: Any
    expected: str = ""
    readings: Mapping[str, Any] = field(default_factory=dict)
    note: str = ""
    id: str = ""
    met_by: Sequence[str] = ("win", "tie")
    untestable: str = ""

    def met(self, holds: Any) -> list[bool | None]:
        """Return whether each outcome counts as holding.

        Parameters
        ----------
        holds : array_like
            Booleans, or outcomes of `compare_rates`.

        Returns
        -------
        flags : list of bool or None
            One for each outcome. None marks an unclear or missing one, which is no evidence.
        """
        flag_by_outcome: dict[str, bool | None] = {
            outcome: outcome in self.met_by for outcome in _OUTCOME_BY_COLUMN.values()
        }
        flag_by_outcome["unclear"] = None
        return [
            None if pd.isna(outcome) else flag_by_outcome.get(outcome, bool(outcome))
            for outcome in _flatten_outcomes(holds)
        ]

    def _compute_score(self, holds: Any) -> Score:
        flags = self.met(holds)
        return Score(holds=flags.count(True), cases=len(flags), unclear=flags.count(None))

    @property
    def verdict(self) -> str:
        """str: The grade at the settings of this run."""
        score = self._compute_score(self.holds)
        if not score.cases:
            return NOT_TESTABLE if self.untestable else NOT_RUN
        return score.description if len(score.grades) == 1 else UNCLEAR

    @property
    def _reading_scores(self) -> dict[str, Score]:
        """The score of each other reading that has cases, by label."""
        if self.verdict == NOT_RUN:
            return {}
        scores = {label: self._compute_score(holds) for label, holds in self.readings.items()}
        return {label: score for label, score in scores.items() if score.cases}

    @property
    def changed_by(self) -> dict[str, Score]:
        """dict: The readings that change the grade for any outcome of the unclear cases.

        Each label maps to a named tuple of counts: ``holds``, ``cases`` and ``unclear``.
        """
        current_grades = set(self._compute_score(self.holds).grades)
        return {
            label: score
            for label, score in self._reading_scores.items()
            if current_grades.isdisjoint(score.grades)
        }

    @property
    def reading_matters(self) -> str:
        """str: Whether another reading changes the verdict.

        One of "yes", "no", "none tried" and "too few runs to tell".
        """
        if self.changed_by:
            return YES
        scores = self._reading_scores.values()
        if not scores:
            return NONE_TRIED
        verdict = self.verdict
        if verdict != UNCLEAR and all(score.description == verdict for score in scores):
            return NO
        return UNCLEAR

    @property
    def best(self) -> tuple[str, Score]:
        """tuple: The reading under which the largest fraction of cases is known to hold.

        The items are its label and its counts, as in `changed_by`.
        """
        scores = {_CURRENT_READING: self._compute_score(self.holds)} | self._reading_scores
        return max(scores.items(), key=lambda item: item[1].holds / (item[1].cases or np.inf))

    @property
    def detail(self) -> str:
        """str: Why the claim is not testable, the readings that change its grade, and `note`."""
        labels_by_verdict: dict[str, list[str]] = {}
        for label, score in self.changed_by.items():
            labels_by_verdict.setdefault(score.description, []).append(f"“{label}”")
        sentences = []
        if self.verdict == NOT_TESTABLE:
            sentences.append(self.untestable)
        for verdict, labels in labels_by_verdict.items():
            sentences.append(f"With {' or '.join(labels)} it is {format_verdict(verdict)}.")
        if self.note:
            sentences.append(self.note)
        return " ".join(sentences)

    @property
    def is_as_expected(self) -> bool:
        """bool: Whether `verdict` is one of those in `expected`."""
        return self.verdict in self.expected.split(" or ")

    def row(self) -> dict[str, Any]:
        """Return the claim's row in the table of verdicts.

        Returns
        -------
        row : dict
            The values by column name. ``ties``, ``higher`` and ``lower`` are None unless the
            outcomes are those of `compare_rates`.
        """
        best_label, best_score = self.best
        outcomes = [str(outcome) for outcome in _flatten_outcomes(self.holds)]
        compares_rates = not {*_OUTCOME_BY_COLUMN.values(), "unclear"}.isdisjoint(outcomes)
        outcome_counts = {
            column: outcomes.count(outcome) if compares_rates else None
            for column, outcome in _OUTCOME_BY_COLUMN.items()
        }
        return {
            "claim": self.text,
            "rule": self.rule,
            **self._compute_score(self.holds)._asdict(),
            "verdict": self.verdict,
            "detail": self.detail,
            "section": self.section,
            "id": self.id,
            **outcome_counts,
            "reading_matters": self.reading_matters,
            "changed_by": "; ".join(self.changed_by),
            "best_reading": best_label if best_score.cases else "",
            "best_verdict": best_score.description,
            "best_holds": best_score.holds,
            "best_cases": best_score.cases,
        }


def format_verdict(verdict: str) -> str:
    """Return `verdict` in the form that a sentence needs."""
    return verdict.replace(PARTLY, "partly reproduced")


def _flatten_outcomes(holds: Any) -> np.ndarray:
    return np.ravel(np.array(holds, object))


class Verdicts:
    """The verdicts on several claims, as a notebook displays them.

    Parameters
    ----------
    claims : sequence of Claim
        The claims. Their identifiers must be unique or empty.
    subset_notice : str, optional
        A sentence stating that the run had only some of the problems.

    Attributes
    ----------
    table : DataFrame
        `Claim.row` for each claim.
    """

    def __init__(self, claims: Sequence[Claim], subset_notice: str = "") -> None:
        for claim_id, count in Counter(claim.id for claim in claims if claim.id).items():
            if count > 1:
                raise ValueError(f"{count} claims have the id {claim_id!r}")
        rows = [claim.row() for claim in claims]
        if subset_notice:
            for row in rows:
                if row["verdict"] != NOT_RUN:
                    row["detail"] = f"{subset_notice} {row['detail']}".strip()
        columns = list(Claim("", "", "", []).row())  # needed if there are no claims
        dtypes = dict.fromkeys(_OUTCOME_BY_COLUMN, "Int64")
        self.table = pd.DataFrame(rows, columns=columns).astype(dtypes)
        self._subset_notice = subset_notice

    @property
    def text(self) -> pd.DataFrame:
        """DataFrame: The displayed cells, as strings."""
        rows = [
            (row.claim, row.rule, f"{row.verdict} ({_format_counts(row)})", describe_readings(row))
            for row in self.table.itertuples()
        ]
        return pd.DataFrame(rows, columns=_HEADINGS, dtype=str)

    def __repr__(self) -> str:
        return "\n".join(
            f"{row.claim}: {row.verdict} ({_format_counts(row)}). {describe_readings(row)}"
            for row in self.table.itertuples()
        )

    def _repr_html_(self) -> str:
        header = _format_html_row("th", _HEADINGS)
        body = "".join(
            _format_html_row("td", _format_html_cells(row)) for row in self.table.itertuples()
        )
        table = f"<table><thead>{header}</thead><tbody>\n{body}</tbody></table>"
        if self._subset_notice:
            return f"<p><b>{html.escape(self._subset_notice)}</b></p>{table}"
        return table


def _format_html_row(tag: str, cells: Iterable[str]) -> str:
    style = "text-align: left; vertical-align: top"
    content = "".join(f'<{tag} style="{style}">{cell}</{tag}>' for cell in cells)
    return f"<tr>{content}</tr>\n"


def _format_html_cells(row: Any) -> list[str]:
    """Return the HTML under each of `_HEADINGS` for a row of `Verdicts.table`."""
    claim_id = html.escape(row.id)
    link = f'<a href="#Claim-{claim_id}">{claim_id}</a>'
    return [
        f"{html.escape(row.claim)}<br>{link}, § {html.escape(row.section)}",
        html.escape(row.rule),
        f"<b>{html.escape(row.verdict)}</b><br>{html.escape(_format_counts(row))}",
        html.escape(describe_readings(row)),
    ]


def _format_counts(row: Any) -> str:
    parts = [f"{row.holds} of {row.cases} hold" if row.cases else "no case"]
    if not pd.isna(row.ties):
        parts.append(f"{row.ties} tie, {row.higher} higher, {row.lower} lower")
    if row.unclear:
        parts.append(f"{row.unclear} unclear")
    return "; ".join(parts)


def describe_readings(row: Any) -> str:
    """Return the sentences on other readings, and the notes, for a row of `Verdicts.table`."""
    sentences = [_READING_SENTENCES[row.reading_matters]]
    if row.best_reading not in (_CURRENT_READING, ""):
        sentences.append(
            f"The most cases hold with “{row.best_reading}”: {row.best_holds} of {row.best_cases}."
        )
    if row.detail:
        sentences.append(row.detail)
    if row.reading_matters == NONE_TRIED:
        # A trailing note would read as the reason why no other reading was tried.
        sentences.reverse()
    return " ".join(sentences)
