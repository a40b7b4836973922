"""Plot the summary of a sweep."""

import textwrap
from collections.abc import Mapping
from itertools import cycle, islice
from typing import Any

import pandas as pd
import seaborn as sns
from matplotlib import rc_context
from matplotlib.figure import Figure

from thesis_lib.reporting.figures import PDF_METADATA, PNG_METADATA, render_figure
from thesis_lib.reporting.style import MARKERS, plain, use_style
from thesis_lib.study.parameters import AUTOMATIC_PARAMETERS
from thesis_lib.workflows.sweeps.summary import (
    METRIC_COLUMNS,
    convert_to_records,
    format_point,
    format_swept_value,
    format_verdict_changes,
    has_variation,
)

_MAX_TICK_COUNT = 10
_MAX_LEGEND_ENTRIES = 20


def render_summary(
    summary: pd.DataFrame, changed_verdicts: pd.DataFrame, manifest: Mapping[str, Any]
) -> dict[str, bytes]:
    """Return the contents of the figure's files, by file name."""
    with rc_context():  # restores the caller's rcParams
        use_style()
        figure = draw_summary(summary, changed_verdicts, manifest)
        return {
            "summary.png": render_figure(figure, "png", PNG_METADATA),
            "summary.pdf": render_figure(figure, "pdf", PDF_METADATA),
        }


def draw_summary(
    summary: pd.DataFrame, changed_verdicts: pd.DataFrame, manifest: Mapping[str, Any]
) -> Figure:
    """Draw a row of panels for each method that the grid affects, above the changed verdicts.

    The x axis is the first quantitative parameter, or else the first parameter. Each combination
    of the other parameters is a series.
    """
    grid = manifest["grid"]
    quantitative_names = [name for name in grid if _is_quantitative(name, grid[name])]
    x_name = [*quantitative_names, *grid][0]
    series_names = [name for name in grid if name != x_name]
    series_labels = [
        plain(format_point(point)) for point in convert_to_records(summary, series_names)
    ]
    points = summary.assign(series_label=series_labels)
    groups = dict(list(summary.groupby(["experiment", "method"], sort=False)))
    plotted_groups = {key: group for key, group in groups.items() if has_variation(group)} or groups

    figure = Figure(figsize=(9.5, 0.3 + 3.0 * len(plotted_groups)), layout="constrained")
    axes_rows: Any = []
    if plotted_groups:
        axes_rows = figure.subplots(len(plotted_groups), len(METRIC_COLUMNS), squeeze=False)
    for axes_row, (key, group) in zip(axes_rows, plotted_groups.items(), strict=True):
        for axes, metric in zip(axes_row, METRIC_COLUMNS, strict=True):
            _draw_panel(axes, points, group.index, x_name, x_name in quantitative_names, metric)
        experiment, method = key
        title = f"Chapter {manifest['chapter']}, experiment {experiment}: {method}"
        axes_row[0].set_title(plain(textwrap.fill(title, 55)), loc="left")
    legend_entries = _pop_legend_entries(figure)
    if series_names and legend_entries:
        _add_legend(figure, legend_entries)

    notes = ["Bars are 95% intervals." if plotted_groups else "These experiments gave no trials."]
    omitted_labels = [
        f"{method} in {experiment}"
        for experiment, method in groups
        if (experiment, method) not in plotted_groups
    ]
    if omitted_labels:
        notes.append(f"The same at every point, and not drawn: {'; '.join(omitted_labels)}.")
    notes += format_verdict_changes(changed_verdicts)
    footer = "\n".join(textwrap.fill(note, 125, subsequent_indent=" " * 8) for note in notes)
    figure.text(0.01, 0, plain(footer), va="top", size="small")
    return figure


def _is_quantitative(name: str, values: list[Any]) -> bool:
    """Return whether interpolation between the parameter's `values` is meaningful."""
    is_numeric = all(type(value) in (int, float) for value in values)
    has_automatic_value = name in AUTOMATIC_PARAMETERS and 0 in values
    return is_numeric and name != "seed" and not has_automatic_value


def _draw_panel(
    axes: Any,
    points: pd.DataFrame,
    row_index: pd.Index,
    x_name: str,
    is_quantitative: bool,
    metric: str,
) -> None:
    """Plot `metric` against the parameter `x_name`, for the rows of `points` in `row_index`."""
    series_labels = list(points.series_label.unique())
    series_count = len(series_labels)
    x = points[x_name]
    if not is_quantitative:
        x = x.map(lambda value: plain(format_swept_value(value)))
    elif x.min() > 0 and x.max() >= 20 * x.min():
        axes.set_xscale("log")
    # seaborn gets three values for each point. Their median is the estimate, and their range is
    # the interval.
    rows = points.assign(x_position=x).loc[row_index]
    samples = rows.melt(["x_position", "series_label"], METRIC_COLUMNS[metric]).dropna()
    if len(samples):
        palette_name = "colorblind" if series_count <= 10 else "viridis"
        sns.pointplot(
            samples,
            x="x_position",
            y="value",
            hue="series_label",
            hue_order=series_labels,
            estimator="median",
            errorbar=("pi", 100),
            native_scale=is_quantitative,
            dodge=0.15 if series_count > 1 else False,
            palette=sns.color_palette(palette_name, series_count),
            markers=list(islice(cycle(MARKERS), series_count)),
            linestyles="-" if is_quantitative else "none",
            linewidth=1.3,
            ax=axes,
        )
    else:
        axes.text(0.5, 0.5, "not recorded", ha="center", transform=axes.transAxes)
    if is_quantitative and x.nunique() <= _MAX_TICK_COUNT:
        axes.set_xticks(x.unique(), [f"{value:.4g}" for value in x.unique()])
        axes.set_xticks([], minor=True)
    elif not is_quantitative and len("".join(x.unique())) > 40:
        axes.tick_params("x", labelrotation=90)
    axes.set(xlabel=plain(x_name), ylabel=metric)
    axes.set_ylim((-3, 103) if metric.startswith("success") else (0, None))


def _pop_legend_entries(figure: Figure) -> dict[str, Any]:
    """Remove the legend of every panel, and return their handles by label."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
        if legend := axes.get_legend():
            legend.remove()
    return entries


def _add_legend(figure: Figure, entries: dict[str, Any]) -> None:
    """Add one legend for all panels, with an evenly spaced subset if `entries` are too many."""
    stride = 1 + (len(entries) - 1) // _MAX_LEGEND_ENTRIES
    labels = list(entries)[::stride]
    figure.legend([entries[label] for label in labels], labels, loc="outside right upper")
