"""The result type of the solvers, and its convergence plot."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
lazy import matplotlib.pyplot as plt

from thesis_lib._core.arrays import Vector

# Beyond this ratio of the largest value to the smallest, a linear axis hides the small values.
_MAX_LINEAR_RATIO = 100


class Result(OptimizeResult):
    """An `OptimizeResult` that can plot its history.

    Each solver documents `x`, `fun` and its specific fields. `accept_controls` copies the common
    fields below into the solver's docstring.

    Attributes
    ----------
    success : bool
        Whether the stopping test, `target` or `tol` was met.
    status : int
        Why the run ended: 0, success; 1, `maxfev`; 2, `maxtime`; 3, `callback` or `maxiter`;
        4, no finite value; 5, no feasible point; 6, unbounded; 7, stalled, or the optimality
        check failed; 8, the residual stopped decreasing; 9, interrupted; 10, `mu` is too small.
    message : str
        Description of `status`, with advice.
    nfev, njev, nit : int
        Number of calls of `fun`, of derivative evaluations, and of iterations.
    ncheck : int
        Number of further calls of `fun`, made to check that no nearby point is lower. Built-in
        named methods only. ``nfev + ncheck`` never exceeds `maxfev`.
    history : OptimizeResult
        The arrays `nfev`, `njev`, `fun`, `maxcv` and `feasible`, with an entry for each new best
        point, thinned beyond 2,048 entries. For equations, `fun` is the norm of the residual.
    plot : callable
        ``plot(axes=None)`` draws `history` and returns the Matplotlib axes.
    trace : pandas.DataFrame
        One row per evaluation, with the method's phase and step. Only with ``trace=True``.
    """

    def plot(self, axes: Any = None) -> Any:
        """Plot the best value against the number of evaluations.

        An axis is logarithmic where that shows more detail. After a run with ``trace=True``,
        colored markers show the method's phases, or its steps if it has no phases.

        Parameters
        ----------
        axes : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is created.

        Returns
        -------
        axes : matplotlib.axes.Axes
            The axes that contain the plot.
        """
        if axes is None:
            _, axes = plt.subplots(layout="constrained")
        nfev = self.history.nfev
        fun = self.history.fun
        feasible = self.history.feasible
        if nfev.size:  # extend the last value to the end of the run
            nfev = np.append(nfev, self.nfev)
            fun = np.append(fun, fun[-1])
            feasible = np.append(feasible, feasible[-1])

        color = "0.25" if "trace" in self else None
        axes.step(nfev[feasible], fun[feasible], where="post", color=color, label="best value")
        if not feasible.all():
            axes.plot(nfev[~feasible], fun[~feasible], "x", label="least infeasible point")
        if "trace" in self:
            _mark_phases(axes, self.trace)
        if len(axes.lines) > 1:
            axes.legend()
        axes.set(xlabel="evaluations", **_select_axis_scales(nfev, fun))
        axes.set_ylabel("least norm of the residual" if np.ndim(self.fun) else "best value")
        return axes


def _select_axis_scales(nfev: Vector, fun: Vector) -> dict[str, str]:
    """Return `xscale` and `yscale`.

    The y-axis is logarithmic if `fun` spans orders of magnitude. The x-axis is logarithmic if half
    of the plotted decrease occurs in the first tenth of the run.
    """
    scales = {"xscale": "linear", "yscale": "linear"}
    heights = fun
    positive = fun[fun > 0]
    if positive.size and fun.min() >= 0 and positive.max() > _MAX_LINEAR_RATIO * positive.min():
        scales["yscale"] = "log"
        heights = np.log(np.maximum(fun, positive.min()))
    if fun.size:
        halfway_index = np.argmax(heights <= heights[[0, -1]].mean())
        if 10 * nfev[halfway_index] < nfev[-1]:
            scales["xscale"] = "log"
    return scales


def _mark_phases(axes: Any, trace: Any) -> None:
    """Mark each evaluation in the color of its phase, or of its step if there are no phases."""
    labels = trace.phase if (trace.phase != "").any() else trace.step
    for label, rows in trace[labels != ""].groupby(labels, sort=False):
        axes.plot(rows.nfev, rows.best, "o", ms=4, mew=0, label=label, zorder=1.5, rasterized=True)
