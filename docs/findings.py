"""Regenerate the summaries of the committed verdicts: `make findings`.

These are the figure and the list of all claims, and the table at the top of each notebook.
"""

import hashlib
from typing import Any

import nbformat
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.reporting import claims as verdicts
from thesis_lib.reporting.grading import VERDICT_COLORS
from thesis_lib.study import chapters, read_data, style
from thesis_lib.study.chapters import get_notebook_path

# The chapters that have claims.
CHAPTERS = {number: chapter for number, chapter in chapters.CHAPTERS.items() if chapter.method}
FIGURE_PATH = PROJECT_ROOT / "figures/findings.png"
PAGE_PATH = PROJECT_ROOT / "docs/findings.md"
_START_MARKER = "<!-- `make findings` writes these tables. -->"
_END_MARKER = "<!-- The end of the tables. -->"


def read_verdicts(chapter: int) -> pd.DataFrame:
    """Return the committed verdicts of `chapter`."""
    return read_data(f"results/verdicts_{chapter}")


def compute_verdicts_digest() -> str:
    """Return a digest of all verdicts. The figure stores it, so a test can detect a stale one."""
    all_verdicts = pd.concat(map(read_verdicts, CHAPTERS))
    return hashlib.sha256(all_verdicts.to_json(orient="values").encode()).hexdigest()


def _has_higher_reading(row: Any) -> bool:
    """Return whether the best reading is among those that change the verdict."""
    return row.best_reading in str(row.changed_by).split("; ")


def _format_sensitivity(row: Any) -> str:
    """Return the table cell that says whether another reading changes the verdict."""
    if row.reading_matters != verdicts.YES:
        return row.reading_matters
    if _has_higher_reading(row):
        return f"yes: *{row.best_verdict}* with “{row.best_reading}”"
    first_reading, *other_readings = row.changed_by.split("; ")
    text = f"yes: a lower grade with “{first_reading}”"
    if other_readings:
        text += f" and {len(other_readings)} more"
    return text


def _format_verdict_table(chapter: int, notebook_url: str) -> list[str]:
    """Return the lines of a Markdown table whose claims link to `notebook_url`."""
    lines = [
        "| Claim | Verdict | Cases that hold | Would another reading change it? |",
        "|---|---|---|---|",
    ]
    for row in read_verdicts(chapter).itertuples():
        claim = f"[{row.id}]({notebook_url}#Claim-{row.id}): {row.claim}"
        cases = f"{row.holds} of {row.cases}" if row.cases else ""
        lines.append(f"| {claim} | **{row.verdict}** | {cases} | {_format_sensitivity(row)} |")
    return lines


def format_summary_cell(chapter: int) -> str:
    """Return the Markdown of the summary cell at the top of the chapter's notebook."""
    introduction = (
        "These are the verdicts at the default parameters. Each identifier leads to the claim's"
        " evidence. A *reading* is a set of values for what the thesis leaves open."
    )
    table = _format_verdict_table(chapter, notebook_url="")
    return "\n".join(["## The verdicts at a glance", "", introduction, "", *table])


def update_claim_tables(page: str) -> str:
    """Return the text `page` with the tables between its markers regenerated."""
    lines = [_START_MARKER]
    for number, chapter in CHAPTERS.items():
        table = _format_verdict_table(number, f"../notebooks/{chapter.notebook}")
        lines += ["", f"### Chapter {number}", "", *table]
    prefix = page[: page.index(_START_MARKER)]
    suffix = page[page.index(_END_MARKER) :]
    return prefix + "\n".join([*lines, "", suffix])


def _plot_chapter(axes: Axes, chapter: int, table: pd.DataFrame) -> list[Line2D]:
    """Draw a bar for each claim, and return the legend handles of the two kinds of marker."""
    percentages = (100 * table.holds / table.cases).fillna(0)
    colors = [VERDICT_COLORS.get(verdict, style.GREY) for verdict in table.verdict]
    axes.barh(table.index, percentages + 1, 0.7, left=-1, color=colors)  # so that 0% is visible
    for index, row in table.iterrows():
        label = f"{row.holds} of {row.cases}" if row.cases else row.verdict
        axes.text(104, index, label, va="center", fontsize="small")

    best_percentages = 100 * table.best_holds / table.best_cases
    is_higher = table.apply(_has_higher_reading, axis=1)
    is_lower = (table.reading_matters == verdicts.YES) & ~is_higher
    (higher_markers,) = axes.plot(best_percentages[is_higher], table.index[is_higher], "kD", ms=4.5)
    (lower_markers,) = axes.plot(
        percentages[is_lower] - 4, table.index[is_lower], "<", color="w", mec="k", ms=6
    )
    higher_markers.set_label("another reading grades it higher: its share")
    lower_markers.set_label("another reading grades it lower")

    for threshold in (50, 90):
        axes.axvline(threshold, color="0.4", linestyle=":", linewidth=0.8)
    axes.set_yticks(table.index, table.id, fontsize="small")
    axes.set(xlim=(-1, 126), ylim=(len(table) - 0.5, -0.5), xticks=[0, 50, 90, 100])
    axes.set_title(f"Chapter {chapter}", loc="left", fontweight="bold")
    axes.tick_params(left=False)
    axes.spines[["left", "top", "right"]].set_visible(False)
    return [higher_markers, lower_markers]


def plot_verdicts() -> Figure:
    """Return a bar chart of the percentage of cases in which each claim holds."""
    style.use_style()
    tables = {chapter: read_verdicts(chapter) for chapter in CHAPTERS}
    claim_counts = [len(table) for table in tables.values()]
    figure = Figure(figsize=(6.2, 0.2 * sum(claim_counts) + 2.4), layout="constrained")
    all_axes = figure.subplots(len(tables), sharex=True, height_ratios=claim_counts)
    for axes, (chapter, table) in zip(all_axes, tables.items(), strict=True):
        marker_handles = _plot_chapter(axes, chapter, table)
    all_axes[-1].set_xlabel("cases in which the claim holds (%)")
    bar_handles = [Patch(color=color, label=verdict) for verdict, color in VERDICT_COLORS.items()]
    figure.legend(
        handles=[*bar_handles, *marker_handles],
        loc="outside lower center",
        ncols=2,
        fontsize="small",
    )
    return figure


def main() -> None:
    """Write the figure and the page, and each notebook whose summary cell is out of date."""
    plot_verdicts().savefig(
        FIGURE_PATH, dpi=200, metadata={"Software": None, "Comment": compute_verdicts_digest()}
    )
    PAGE_PATH.write_bytes(update_claim_tables(PAGE_PATH.read_text("utf-8")).encode())
    for chapter in CHAPTERS:
        path = get_notebook_path(chapter)
        notebook = nbformat.read(path, as_version=4)
        summary_cell = next(cell for cell in notebook.cells if cell.id == "glance")
        summary = format_summary_cell(chapter)
        if summary_cell.source != summary:
            summary_cell.source = summary
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
