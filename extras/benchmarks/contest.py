"""Count calls outside the solvers, until the first that meets the target."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import cycle
from typing import Any

import joblib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.reporting.style import COLOURS, DASHES, panels, use_style


class Finished(BaseException):
    """Not an `Exception`, which some solvers swallow."""


class Referee:
    def __init__(self, f_opt: float, accuracy: float, budget: int) -> None:
        self.target, self.budget = f_opt + accuracy * (1 + abs(f_opt)), budget
        self.calls, self.cost = 0, math.inf

    def count(self, f: float = math.inf) -> None:
        self.calls += 1
        if f <= self.target:
            self.cost = self.calls
        if f <= self.target or self.calls >= self.budget:
            raise Finished

    def watch(self, run: Callable[[], Any]) -> tuple[float, int]:
        """The cost to the target, infinite for a miss, and the budget."""
        with suppress(Finished), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            run()
        return self.cost, self.budget


def verdicts(outcomes: Sequence[tuple[bool, bool, bool]]) -> pd.DataFrame:
    """Each outcome is a run's `success`, and whether its answer is right, and clearly wrong."""
    success, is_right, is_wrong = np.transpose(outcomes)
    counts = {"runs": success.size, "right": is_right.sum()}
    counts |= {"wrong successes": np.sum(success & is_wrong)}
    return pd.DataFrame([counts | {"wrong failures": np.sum(~success & is_right)}])


def contest(
    play: Callable[..., tuple[float, int]],
    solvers: Mapping[str, Any],
    cases: Sequence[tuple[Any, ...]],
    picture: str | None = None,
) -> pd.DataFrame:
    """`play(solver, *case)` for every pair. Cost is the geometric mean; a miss costs 2 budgets."""
    jobs = (joblib.delayed(play)(solver, *case) for solver in solvers.values() for case in cases)
    outcomes = np.reshape(joblib.Parallel(n_jobs=-1)(jobs), (len(solvers), len(cases), 2))
    costs, budgets = outcomes[..., 0], outcomes[..., 1]
    if picture:
        use_style()
        figure = performance_profile(pd.DataFrame(costs.T, columns=list(solvers)))
        figure.savefig(
            PROJECT_ROOT / f"extras/figures/benchmark_{picture}.png", bbox_inches="tight"
        )
    return pd.DataFrame(
        {
            "solver": list(solvers),
            f"solved of {len(cases)}": np.isfinite(costs).sum(axis=1),
            "cost": np.exp(np.log(np.minimum(costs, 2 * budgets)).mean(axis=1)).round(1),
        }
    )


def performance_profile(costs: pd.DataFrame, groups: Sequence[Sequence[str]] = ()) -> Figure:
    """The share of cases that each method solves within a factor of the cheapest.

    `costs` has a row for each case and a column for each method; a miss is infinite. Each of the
    `groups` of methods gets its own panel.
    """
    groups = groups or [list(costs)]
    figure, every = panels(len(groups), width=min(6.5 * len(groups), 9.5), height=4.4)
    if costs.empty:
        return figure
    ratios = costs.div(costs.min(axis=1), axis=0).fillna(np.inf)
    longest = 2 * ratios[ratios < np.inf].fillna(1).to_numpy().max(initial=1)
    factors = np.geomspace(1, longest, 400)
    for axes, methods in zip(np.ravel(every), groups, strict=True):
        for method, colour, dash in zip(methods, cycle(COLOURS), cycle(DASHES)):
            solved = 100 * (ratios[method].to_numpy()[:, None] <= factors).mean(axis=0)
            axes.step(
                factors, solved, dash, where="post", color=colour, label=method, linewidth=1.6
            )
        axes.set(xscale="log", xlim=(1, longest), ylim=(0, 102), ylabel="cases solved (%)")
        axes.set_xlabel("cost over the cheapest method's")
        columns = 1 if len(groups) > 1 else 3
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=columns)
    return figure
