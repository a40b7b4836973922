"""The figures of a comparison: convergence curves and a data profile."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from thesis_lib.comparison.statistics import compute_data_profile
from thesis_lib.comparison.trial import compute_checkpoints
from thesis_lib.reporting.style import looks, plain, use_style

type LineStyles = dict[str, dict[str, Any]]  # keyword arguments of `Axes.plot`, by method

_MIN_PLOTTED_ERROR = 1e-9  # smaller errors are clipped, because the axis is logarithmic


def plot_convergence(trials: pd.DataFrame) -> Figure:
    """Plot each method's median error and interquartile range, with a panel for each problem."""
    problems = trials.problem.unique()
    line_styles = looks(trials.method.unique())
    max_column_count = 3 if len(problems) <= 9 else 5
    column_count = min(max(len(problems), 1), max_column_count)
    row_count = max(math.ceil(len(problems) / column_count), 1)
    with rc_context():
        use_style()
        size = (max(2.3 * column_count, 6.5), 1.9 * row_count + 1.4)
        figure = Figure(size, layout="constrained")
        for index, problem in enumerate(problems, 1):
            axes = figure.add_subplot(row_count, column_count, index, xscale="log", yscale="log")
            axes.set_title(plain(problem))
            _draw_convergence_panel(axes, trials[trials.problem == problem], line_styles)
        figure.supylabel("error (the grey line is the target)", size="medium")
        figure.supxlabel("evaluations", size="medium")
        _add_legend(figure, line_styles, "outside upper center", column_count=3)
    return figure


def _draw_convergence_panel(axes: Any, trials: pd.DataFrame, line_styles: LineStyles) -> None:
    """Draw the convergence curves of one problem's trials."""
    costs = compute_checkpoints(trials.budget.iloc[0])
    target = trials.tolerance.iloc[0]
    curves = np.maximum(np.stack(trials.curve), _MIN_PLOTTED_ERROR)
    is_finite = np.isfinite(curves)  # true once the run has found a feasible point
    first_feasible_cost = costs[is_finite.any(axis=0).argmax()]
    errors = [target, *curves[is_finite]]
    axes.set_xlim(min(first_feasible_cost, costs[-1] / 10), costs[-1])
    axes.set_ylim(max(min(errors), _MIN_PLOTTED_ERROR) / 3, 3 * max(*errors, _MIN_PLOTTED_ERROR))
    for method, line_style in line_styles.items():
        method_curves = curves[trials.method == method]
        low, median, high = np.quantile(method_curves, [0.25, 0.5, 0.75], axis=0, method="nearest")
        color = line_style["color"]
        axes.fill_between(costs, low, high, color=color, alpha=0.15, linewidth=0)
        axes.plot(costs, median, **line_style)
        # The marker is visible even if only the last point is finite.
        axes.plot(costs[-1], median[-1], ".", color=color, clip_on=False)
    axes.axhline(target, color="0.6", linewidth=0.7)
    if not is_finite.any():
        axes.text(0.5, 0.7, "no feasible point", ha="center", transform=axes.transAxes)
    axes.minorticks_off()


def plot_data_profile(trials: pd.DataFrame) -> Figure:
    """Plot each method's percentage of successful runs against evaluations / (n + 1)."""
    line_styles = looks(trials.method.unique())
    with rc_context():
        use_style()
        figure = Figure((8.0, 4.0), layout="constrained")
        axes = figure.add_subplot(xscale="log", ylim=(0, 102), ylabel="runs that succeed (%)")
        axes.set_xlabel("evaluations / (n + 1)")
        for method, method_trials in trials.groupby("method", sort=False):
            max_cost = (method_trials.budget / (method_trials.n + 1)).max()
            costs = np.geomspace(1, max(max_cost, 2), 400)
            profile = compute_data_profile(method_trials, costs)
            axes.step(costs, profile, where="post", lw=1.6, **line_styles[method])
        _add_legend(figure, line_styles, "outside right center", column_count=1)
    return figure


def _add_legend(figure: Figure, line_styles: LineStyles, location: str, column_count: int) -> None:
    """Add a legend of the methods or, if there are none, a note on why the figure is empty."""
    if line_styles:
        handles = [Line2D([], [], **line_style) for line_style in line_styles.values()]
        labels = [plain(method) for method in line_styles]
        figure.legend(handles, labels, loc=location, ncols=column_count)
    else:
        figure.text(0.5, 0.5, "No run has an error, which needs f_opt.", ha="center")
