"""A colour-blind-safe Matplotlib style, and the plots that several chapters share.

Attributes
----------
BLUE, ORANGE, GREEN, RED, PURPLE, BROWN, PINK, GREY, YELLOW, SKY : tuple of float
    The colours of the palette, as RGB.
COLOURS : tuple
    The colours for successive lines.
DASHES : tuple of str
    The line styles for successive lines.
MARKERS : str
    The markers for successive lines, one character each.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rcdefaults, rcParams
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.rcsetup import cycler

from thesis_lib._jit.compiler import uncompiled

# seaborn's palette "colorblind". Importing seaborn would delay every notebook by a second.
_PALETTE = {
    "blue": "#0173b2",
    "orange": "#de8f05",
    "green": "#029e73",
    "red": "#d55e00",
    "purple": "#cc78bc",
    "brown": "#ca9161",
    "pink": "#fbafe4",
    "gray": "#949494",
    "yellow": "#ece133",
    "sky": "#56b4e9",
}
BLUE = to_rgb(_PALETTE["blue"])
ORANGE = to_rgb(_PALETTE["orange"])
GREEN = to_rgb(_PALETTE["green"])
RED = to_rgb(_PALETTE["red"])
PURPLE = to_rgb(_PALETTE["purple"])
BROWN = to_rgb(_PALETTE["brown"])
PINK = to_rgb(_PALETTE["pink"])
GREY = to_rgb(_PALETTE["gray"])
YELLOW = to_rgb(_PALETTE["yellow"])
SKY = to_rgb(_PALETTE["sky"])

COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BROWN)
DASHES = ("-", "--", "-.", ":")
MARKERS = "osD^vPX"

_RC_PARAMS: dict[str, Any] = {
    "axes.prop_cycle": cycler(color=list(_PALETTE.values())),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "font.family": "DejaVu Sans",
    "font.size": 11,
    "legend.fontsize": 10,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4.8,
    "savefig.dpi": 160,
    "xtick.labelsize": 10,
    "ytick.labelsize": 10,
}

# The methods of a group can appear in one figure, so their styles must differ.
# Each group begins with the thesis's method, which is therefore blue.
_METHOD_GROUPS = [
    [
        "quasisecant",
        "pbun",
        "proximal-bundle",
        "bundle-trust-region",
        "tilted-bundle",
        "cutting-plane",
        "generalized-cutting-plane",
        "conjugate-subgradient",
        "epsilon-subgradient",
        "pmin",
        "hooke-jeeves",
        "subgradient",
    ],
    ["hqsm", "sahps", "sa-locatelli", "sa", "de", "ga", "gahj", "fsa"],
]
_METHOD_BY_LABEL = {"SA": "sa-locatelli"}  # chapter 3's label
_LINE_COLORS = (*COLOURS, GREY, to_rgb("#882255"), to_rgb("black"))

# `look` adds other methods at first use, with the indices -1, -2, ...
_style_indices = {name: index for group in _METHOD_GROUPS for index, name in enumerate(group)}


def look(method: str) -> dict[str, Any]:
    """Return the line style that a method has in every figure.

    Parameters
    ----------
    method : str
        The method's name. The first user-defined method is black.

    Returns
    -------
    line_style : dict
        The keyword arguments ``color`` and ``linestyle`` for ``Axes.plot``.
    """
    name = _METHOD_BY_LABEL.get(method, method.lower())
    index = _style_indices.setdefault(name, min(_style_indices.values()) - 1)
    return {
        "color": _LINE_COLORS[index % len(_LINE_COLORS)],
        "linestyle": DASHES[index % len(DASHES)],
    }


def looks(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return distinct line styles for the methods of one figure.

    Parameters
    ----------
    methods : iterable of str
        The methods' names.

    Returns
    -------
    line_styles : dict of str to dict
        `look` for each method. If two would be equal, the later one also has a marker.
    """
    line_styles: dict[str, dict[str, Any]] = {}
    for index, method in enumerate(methods):
        line_style = look(method)
        if line_style in line_styles.values():
            line_style |= {"marker": MARKERS[index % len(MARKERS)], "markevery": 0.15}
        line_styles[method] = line_style
    return line_styles


def plain(text: str) -> str:
    """Escape dollar signs, between which Matplotlib would parse a formula.

    Parameters
    ----------
    text : str
        A title or a label.

    Returns
    -------
    escaped_text : str
        Text that Matplotlib draws literally.
    """
    return text.replace("$", r"\$")


def use_style() -> None:
    """Reset Matplotlib's ``rcParams`` to the project's style.

    Figures then depend on neither the user's ``matplotlibrc`` nor the installed fonts.
    """
    rcdefaults()
    rcParams.update(_RC_PARAMS)


def panels(columns: int = 1, width: float = 7.0, height: float = 3.8) -> tuple[Figure, Any]:
    """Create a figure with one row of axes.

    Parameters
    ----------
    columns : int, default 1
        The number of axes.
    width : float, default 7.0
        The figure's width, in inches.
    height : float, default 3.8
        The figure's height, in inches.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    axes : matplotlib.axes.Axes or ndarray of Axes
        An array if `columns` is greater than 1.
    """
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(1, columns)


def sample_grid(fun: Callable[[Any], float], bounds: Any, size: int = 100) -> tuple[Any, Any, Any]:
    """Evaluate a function of two variables on a regular grid.

    Parameters
    ----------
    fun : callable
        ``fun(x)`` returns a float for an array of shape (2,).
    bounds : sequence of (float, float)
        The lower and upper bound of each variable.
    size : int, default 100
        The number of grid points along each axis.

    Returns
    -------
    x : ndarray, shape (size, size)
        The first coordinate of each point.
    y : ndarray, shape (size, size)
        The second coordinate.
    values : ndarray, shape (size, size)
        The function's values.
    """
    x, y = np.meshgrid(*(np.linspace(low, high, size) for low, high in bounds))
    with uncompiled():  # a figure should not wait for compilation
        values = np.vectorize(lambda x1, x2: fun(np.array([x1, x2])))(x, y)
    return x, y, values


def contours(axes: Any, fun: Callable[[Any], float], bounds: Any, levels: int = 14) -> None:
    """Draw the contour lines of a function of two variables in grey.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    fun : callable
        ``fun(x)`` returns a float for an array of shape (2,).
    bounds : sequence of (float, float)
        The lower and upper bound of each variable.
    levels : int, default 14
        The approximate number of contour levels.
    """
    axes.contour(*sample_grid(fun, bounds), levels=levels, colors="0.75", linewidths=0.6)
    axes.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal", xlim=bounds[0], ylim=bounds[1])


def space() -> tuple[Figure, Any]:
    """Create a figure with three-dimensional axes.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    axes : mpl_toolkits.mplot3d.Axes3D
        Its axes.
    """
    figure = Figure(figsize=(5.4, 4.4), layout="constrained")
    return figure, figure.add_subplot(projection="3d")


def circle(axes: Any, centre: Any, radius: float) -> None:
    """Draw a dotted circle.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        The axes to draw on.
    centre : array_like, shape (2,)
        The centre, in data coordinates.
    radius : float
        The radius, in data coordinates.
    """
    axes.add_patch(Circle(tuple(centre), radius, fill=False, color="0.3", ls=":", linewidth=0.9))


def surface(fun: Callable[[Any], float], bounds: Any) -> Figure:
    """Plot a function of two variables as a surface.

    Parameters
    ----------
    fun : callable
        ``fun(x)`` returns a float for an array of shape (2,).
    bounds : sequence of (float, float)
        The lower and upper bound of each variable.

    Returns
    -------
    figure : matplotlib.figure.Figure
        A new figure.
    """
    figure, axes = space()
    size = 120
    grid = sample_grid(fun, bounds, size)
    axes.plot_surface(*grid, cmap="viridis", rcount=size, ccount=size, linewidth=0, rasterized=True)
    axes.set(xlabel="$x_1$", ylabel="$x_2$", zlabel="$f$")
    axes.locator_params(nbins=5)
    axes.set_box_aspect(None, zoom=0.9)
    return figure


def rates_side_by_side(table: pd.DataFrame) -> Figure:
    """Plot the replicated and the published success rate on each problem.

    Parameters
    ----------
    table : DataFrame
        With the columns ``problem``, ``success_pct`` and ``success_pct_thesis``.

    Returns
    -------
    figure : matplotlib.figure.Figure
        A new figure.
    """
    figure, axes = panels(width=8.0, height=3.6)
    x = np.arange(len(table))
    axes.vlines(x, table.success_pct, table.success_pct_thesis, color="0.8", zorder=0)
    axes.plot(x, table.success_pct_thesis, "s", color="0.3", mfc="none", ms=7, label="thesis")
    axes.plot(x, table.success_pct, "o", color=BLUE, ms=4, label="ours")
    axes.set_xticks(x, table.problem, rotation=90, fontsize="small")
    axes.set(xlabel="problem", ylabel="success (%)", ylim=(-5, 105))
    figure.legend(loc="outside upper center", ncols=2)
    return figure
