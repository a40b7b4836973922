"""`Comparison`: the result of `compare`, and its output files."""

import html
import json
from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from thesis_lib._core.files import write_atomically
from thesis_lib._core.options import format_unknown_choice
from thesis_lib.comparison import plots, statistics
from thesis_lib.comparison.cases import ALL_PROBLEMS
from thesis_lib.comparison.trial import Restart, generate_restarts, get_jacobian_cost
from thesis_lib.experiments.experiment import Case
from thesis_lib.experiments.seeding import create_trial_rng
from thesis_lib.problems import get
from thesis_lib.reporting.figures import PDF_METADATA, PNG_METADATA, render_figure
from thesis_lib.reporting.latex import format_latex
from thesis_lib.reporting.tables import FormattedTable, format_csv, geometric_mean

_MANIFEST_NAME = "comparison.json"
_TRIAL_COLUMNS = [
    "method",
    "problem",
    "run",
    "f",
    "nfev",
    "njev",
    "starts",
    "error",
    "cost_to_target",
]
# The headings are short, so that the table fits the width of a page.
_LATEX_HEADINGS = {
    "problem": "problem",
    "method": "method",
    "success_pct": "success (%):.0f",
    "expected_cost": "cost:,.0f",
    "median_error": "error:.1e",
    "median_f": "f:.6g",
}


class Comparison:
    """The result of `compare`. Printing it states whether the first method is better than the rest.

    Instances are created by `thesis_lib.compare` and `Study.compare`.

    Attributes
    ----------
    trials : DataFrame
        A row for each run, with the columns ``method``, ``problem``, ``run``, ``f``, ``nfev``,
        ``njev``, ``starts``, ``error`` and ``cost_to_target``.
    """

    def __init__(self, table: pd.DataFrame, cases: Sequence[Case], seed: int) -> None:
        self._table = table.assign(method=table.label).drop(columns="label")
        self._cases = {(case["label"], case["problem"]): case for case in cases}
        self._seed = seed
        self.trials = self._table[_TRIAL_COLUMNS].copy()

    @cached_property
    def summary(self) -> pd.DataFrame:
        """DataFrame: The statistics of each method on the problem "all", then on each problem.

        They are the success rate with its 95% interval, the expected number of evaluations to
        reach the target, and the median final error and value.
        """
        return statistics.summarize_trials(self._table)

    @cached_property
    def tests(self) -> pd.DataFrame:
        """DataFrame: A significance test for each pair of methods on each problem, and on "all".

        The column ``better`` names the significantly better method, or is empty.
        """
        return statistics.compute_pairwise_tests(self._table)

    def convergence(self) -> Figure:
        """Plot each method's median error and interquartile range against its cost.

        Returns
        -------
        figure : matplotlib.figure.Figure
            A panel for each problem whose ``f_opt`` is known.
        """
        return plots.plot_convergence(self._table.dropna(subset="error"))

    def profile(self) -> Figure:
        """Plot the data profile: the percentage of runs that reach the target, against their cost.

        Returns
        -------
        figure : matplotlib.figure.Figure
            A curve for each method, over the problems whose ``f_opt`` is known.
        """
        return plots.plot_data_profile(self._table.dropna(subset="error"))

    def replay(self, method: str, problem: str, run: int) -> Any:
        """Repeat one run, with a trace.

        Parameters
        ----------
        method : str
            The method's label.
        problem : str
            The problem's name.
        run : int
            The number of the run, from 0.

        Returns
        -------
        result : OptimizeResult
            The result of the run's best start, with the counts, ``history`` and ``trace`` of all
            its starts.

        Raises
        ------
        ValueError
            If there is no such run, or if its result differs from the recorded one.
        """
        case = self._get_case(method, problem)
        if run not in set(self.trials.run):
            raise ValueError(f"run must be from 0 to {self.trials.run.max()}; got {run!r}")
        definition = case.get("given") or get(problem)
        restarts = generate_restarts(
            definition,
            create_trial_rng(self._seed, problem, int(run)),
            solver=case["solver"],
            budget=case["budget"],
            jacobian_cost=get_jacobian_cost(definition, case["price"]),
            method=case["method"],
            options=case["options"],
            trace=True,
        )
        result = _merge_restarts(list(restarts))
        expected = self._table.set_index(["method", "problem", "run"]).loc[method, problem, run]
        f = result.history.fun[result.history.feasible].min(initial=np.inf)
        if (f, result.nfev, result.njev) != (expected.f, expected.nfev, expected.njev):
            raise ValueError(
                f"the replay differs from the recorded run: got f={f:g}, nfev={result.nfev}, "
                f"njev={result.njev}; expected f={expected.f:g}, nfev={expected.nfev}, "
                f"njev={expected.njev}. Either the method or the problem has changed, or it draws "
                "random numbers that are not from its rng"
            )
        return result

    def _get_case(self, method: str, problem: str) -> Case:
        method_labels = list(dict.fromkeys(label for label, _ in self._cases))
        if method not in method_labels:
            raise ValueError(format_unknown_choice("method", method, method_labels))
        problem_names = list(dict.fromkeys(name for _, name in self._cases))
        if problem not in problem_names:
            raise ValueError(format_unknown_choice("problem", problem, problem_names))
        return self._cases[method, problem]

    def latex(self, label: str = "tab:comparison") -> str:
        """Format `summary` as a LaTeX table, with a caption and the best values in bold.

        Parameters
        ----------
        label : str, default "tab:comparison"
            The table's LaTeX label.

        Returns
        -------
        source : str
            The content of a ``.tex`` file, like that of `save_latex`.
        """
        text = FormattedTable(self.summary, _LATEX_HEADINGS, across=None).text
        # Compare the rounded values, so that cells with equal text are all bold or all not.
        values = text.replace(",", "", regex=True).replace("", "nan").astype(float)
        # The highest success rate is the best, unless it is zero. In other columns the lowest is.
        success_rates = values.iloc[:, 0]
        values.iloc[:, 0] = -success_rates.where(success_rates > 0)
        is_best = (values == values.groupby("problem").transform("min")) & np.isfinite(values)
        caption = (
            f"{self._describe_setup()} The cost is the expected evaluations for a success; the "
            "error and f are the medians at the end. The best on each problem is in bold."
        )
        return format_latex(text, caption, label, is_best.to_numpy())

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the tables as CSV and LaTeX, and the figures as PNG and PDF.

        Parameters
        ----------
        folder : str or path-like
            The output directory. It must be new, be empty, or contain the same comparison.
        """
        cases = list(self._cases.values())
        run_count = int(self.trials.run.max()) + 1
        output_directory = prepare_output_directory(folder, cases, run_count, self._seed)
        files = {
            _MANIFEST_NAME: _format_manifest(cases, run_count, self._seed),
            "answer.txt": f"{self}\n".encode(),
            "trials.csv": format_csv(self.trials, exact=["f"]),
            "summary.csv": format_csv(self.summary),
            "tests.csv": format_csv(self.tests),
            "summary.tex": self.latex().encode(),
        }
        for name, figure in {"convergence": self.convergence(), "profile": self.profile()}.items():
            with rc_context({"savefig.dpi": 160}):
                files[f"{name}.png"] = render_figure(figure, "png", PNG_METADATA)
            files[f"{name}.pdf"] = render_figure(figure, "pdf", PDF_METADATA)
        for name, content in files.items():
            write_atomically(output_directory / name, content)

    def _describe_setup(self) -> str:
        min_budget = self._table.budget.min()
        max_budget = self._table.budget.max()
        budget = f"{min_budget:,}"
        if max_budget > min_budget:
            budget += f" to {max_budget:,}"
        runs = _format_count(self._table.run.nunique(), "run")
        problems = _format_count(self._table.problem.nunique(), "problem")
        tolerance = self._table.tolerance.iloc[0]
        return (
            f"Each method had {runs} of {budget} evaluations on {problems}, "
            f"with a target error of {tolerance:g}."
        )

    def _describe_significance(self, method: str, baseline: str) -> str:
        """Return the conclusion of the tests on one pair of methods."""
        tests = self.tests[(self.tests.method == method) & (self.tests.against == baseline)]
        overall_test = tests.iloc[-1]
        winners = tests.better.iloc[:-1]
        problem_count = len(winners)
        win_count = sum(winners == method)
        loss_count = sum(winners == baseline)
        required_count = statistics.count_required_problems(self._table.method.nunique())

        if overall_test.better:
            relation = "better" if overall_test.better == method else "worse"
            conclusion = (
                f"Over all problems {method} is {relation} than {baseline} "
                f"(p = {overall_test.p_holm:.1g})."
            )
        elif win_count == problem_count:
            conclusion = f"{method} is better than {baseline} on every problem."
        elif loss_count == problem_count:
            conclusion = f"{method} is worse than {baseline} on every problem."
        elif problem_count < required_count:
            conclusion = (
                f"It takes {required_count} problems to tell {method} from {baseline} "
                "over all of them."
            )
        else:
            conclusion = (
                f"Over all problems, no difference between {method} and {baseline} is significant."
            )
        return (
            f"{conclusion} {method} is significantly better on {win_count} "
            f"and worse on {loss_count} of {problem_count}."
        )

    def _describe_pair(self, method: str, baseline: str) -> str:
        """Return a paragraph on the significance, success rates and costs of two methods."""
        sentences = [self._describe_significance(method, baseline)]
        method_summary = self.summary[self.summary.method == method].set_index("problem")
        baseline_summary = self.summary[self.summary.method == baseline].set_index("problem")
        rate = method_summary.success_pct[ALL_PROBLEMS]
        if not np.isnan(rate):
            baseline_rate = baseline_summary.success_pct[ALL_PROBLEMS]
            sentences.append(
                f"It succeeds in {rate:.0f}% of its runs, against {baseline_rate:.0f}%."
            )
        ratios = (method_summary.expected_cost / baseline_summary.expected_cost).drop(ALL_PROBLEMS)
        ratios = ratios[(ratios > 0) & (ratios < np.inf)]
        if len(ratios):
            factor = float(f"{geometric_mean(ratios):.2g}")
            sentences.append(f"Where both ever succeed, it needs {factor:g} times the evaluations.")
        return " ".join(sentences)

    def _format_paragraphs(self) -> list[str]:
        table = self._table
        if table.empty:
            return ["This run has no trials for this comparison."]
        paragraphs = [self._describe_setup()]
        if names := ", ".join(table.problem[table.error < -table.tolerance].unique()):
            paragraphs.append(f"Runs went below f_opt on {names}, so that is not the minimum.")
        method, *baselines = table.method.unique()
        paragraphs.extend(self._describe_pair(method, baseline) for baseline in baselines)
        return paragraphs

    def __repr__(self) -> str:
        return "\n".join(self._format_paragraphs())

    def _repr_html_(self) -> str:
        return "".join(f"<p>{html.escape(text)}</p>" for text in self._format_paragraphs())


def _format_count(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _merge_restarts(restarts: list[Restart]) -> Any:
    """Return the best start's result, updated with the counts, history and trace of all starts."""
    trace = _concatenate_tables([restart.result.trace for restart in restarts], restarts)
    histories = [pd.DataFrame(dict(restart.result.history)) for restart in restarts]
    history = _concatenate_tables(histories, restarts)

    # Keep the points that improve on all earlier ones: by violation first, and then by value.
    violations = history.maxcv.where(~history.feasible, 0)
    ranks = history.assign(violation=violations).groupby(["violation", "fun"]).ngroup()
    history = history[ranks < ranks.cummin().shift(fill_value=len(ranks))]

    best_index = history.start.iloc[-1] if len(history) else 0
    result = restarts[best_index].result
    result.history.update({name: history[name].to_numpy() for name in result.history})
    result.update(nfev=restarts[-1].total_nfev, njev=restarts[-1].total_njev, trace=trace)
    return result


def _concatenate_tables(tables: list[pd.DataFrame], restarts: list[Restart]) -> pd.DataFrame:
    """Concatenate one table for each start, with cumulative counts and the column ``start``."""
    offset_tables = [
        table.assign(
            nfev=table.nfev + restart.prior_nfev, njev=table.njev + restart.prior_njev, start=index
        )
        for index, (table, restart) in enumerate(zip(tables, restarts, strict=True))
    ]
    return pd.concat(offset_tables, ignore_index=True)


def _format_manifest(cases: Sequence[Case], run_count: int, seed: int) -> bytes:
    """Return the JSON that identifies a comparison in its output directory."""
    records = [dict(case) for case in cases]
    for record in records:
        if problem := record.get("given"):
            record["given"] = {
                "x0": problem.x0,
                "bounds": problem.bounds,
                "f_opt": str(problem.f_opt),
            }
    manifest = {"runs": run_count, "seed": seed, "cases": records}
    return json.dumps(manifest, indent=1, default=repr).encode()


def prepare_output_directory(
    out: str | PathLike[str], cases: Sequence[Case], run_count: int, seed: int
) -> Path:
    """Create and return the directory `out`. It may contain only this comparison's old files."""
    if not isinstance(out, str | PathLike):
        raise ValueError(f"out must be the path of a directory; got {out!r}")
    directory = Path(out).expanduser()
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        message = f"out: cannot create the directory {directory}: {error.strerror}"
        raise ValueError(message) from None
    manifest_path = directory / _MANIFEST_NAME
    if manifest_path.is_file():
        manifest = _format_manifest(cases, run_count, seed)
        if manifest_path.read_bytes() == manifest:
            return directory
    if any(not path.name.startswith(".") for path in directory.iterdir()):
        raise ValueError(
            f"out: {directory} contains other files or another comparison; "
            "empty it, or choose another directory"
        )
    return directory
