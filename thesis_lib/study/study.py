"""`Study`: the notebooks' interface to experiments, tables, figures and claims."""

import numbers
import warnings
from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import OptimizeResult

from thesis_lib._core.notebook import is_interactive_session
from thesis_lib._core.options import format_unknown_choice
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.comparison.cases import create_cases
from thesis_lib.comparison.trial import run_budgeted_trial
from thesis_lib.experiments.experiment import Case, Experiment, TrialFunction, TrialId, get_labels
from thesis_lib.experiments.runner import TrialRunner
from thesis_lib.experiments.sampling import Sample
from thesis_lib.experiments.session import compute_table
from thesis_lib.experiments.status import StatusLine, quote_markdown
from thesis_lib.experiments.store import read_entries
from thesis_lib.optimize import registry
from thesis_lib.optimize.controls import collect_traces
from thesis_lib.problems.user_problems import USER_PROBLEMS
from thesis_lib.reporting.claims import Claim, Verdicts
from thesis_lib.reporting.figures import (
    PDF_METADATA,
    FigureImage,
    is_blank,
    render_figure,
    show_slider,
)
from thesis_lib.reporting.glossary import select_columns
from thesis_lib.reporting.grading import GradedClaim, evaluate_claim, read_claims
from thesis_lib.reporting.readings import HEADINGS, tabulate_readings
from thesis_lib.reporting.style import use_style
from thesis_lib.reporting.tables import FormattedTable, format_csv
from thesis_lib.study.chapters import CHAPTERS
from thesis_lib.study.configuration import Configuration
from thesis_lib.study.parameters import check_problem_names
lazy from thesis_lib.comparison.result import Comparison


class TextMismatchWarning(UserWarning):
    """The results no longer support a statement or a verdict in the notebook's text."""


class Study:
    """One run of a chapter's notebook.

    Parameters
    ----------
    chapter : int
        The chapter's number, from 2 to 7.
    namespace : dict
        The notebook's ``globals()``, or the parameters alone. A missing parameter has its default.
        Each is converted, in place, to the type of its default.

    Attributes
    ----------
    parameters : dict
        The chapter's parameters.
    options : dict
        Those that are options of the chapter's method.
    is_default : bool
        Whether the committed results were made with these parameters.
    """

    def __init__(self, chapter: int, namespace: MutableMapping[str, Any]) -> None:
        self._configuration = Configuration(chapter, namespace)
        self.chapter = chapter
        self.parameters = self._configuration.parameters
        self.options = self._configuration.options
        self.is_default = self._configuration.is_default
        self._names: list[str] | None = None
        self._experiments: dict[str, Experiment] = {}
        self._claims: dict[str, Claim] = {}
        self._committed_entries = read_entries(PROJECT_ROOT, chapter)
        self._selected_experiments = self._select_experiments()
        if "get_ipython" not in namespace:  # a notebook may add problems in a later cell
            check_problem_names(self.parameters["problems"], CHAPTERS[chapter].list_problems())
        if self.parameters["rerun"] is False:
            print("The experiments are not rerun: their saved trials are loaded.")
        use_style()

    def __getstate__(self) -> dict[str, Any]:
        """A trial that mentions the study gets a copy of it."""
        return vars(self) | {"_experiments": {}, "_claims": {}, "_committed_entries": {}}

    def _get_digest_state(self) -> tuple[Any, ...]:
        """The key of such a trial must not include the directory, which is new for each run."""
        return self.chapter, self.options, self.names, self.parameters["seed"]

    def _select_experiments(self) -> set[str]:
        dependencies = CHAPTERS[self.chapter].dependencies
        names = set(self.parameters["experiments"])
        for name in self.parameters["experiments"]:
            names.update(dependencies.get(name, ()))
        for name in sorted(names - self._committed_entries.keys() - dependencies.keys()):
            message = format_unknown_choice(
                f"chapter {self.chapter} experiment", name, self._committed_entries
            )
            warnings.warn(f"{message} Ignore this if it is one of your own.", stacklevel=3)
        return names

    @property
    def folder(self) -> Path:
        """The output directory of this run's trials, tables and figures."""
        return self._configuration.directory

    @property
    def names(self) -> list[str]:
        """The selected problems of the chapter, and those that you have added."""
        if self._names is not None:
            return self._names
        available_names = CHAPTERS[self.chapter].list_problems()
        check_problem_names(self.parameters["problems"], available_names)
        selected_names = self.parameters["problems"] or available_names
        return [
            name
            for name in available_names
            if name in selected_names or name.lower() in USER_PROBLEMS
        ]

    @names.setter
    def names(self, names: list[str]) -> None:
        self._names = names

    @property
    def thesis_names(self) -> list[str]:
        """Those of `names` that are the thesis's. No other counts for or against it."""
        return [name for name in self.names if name.lower() not in USER_PROBLEMS]

    @property
    def own_methods(self) -> dict[str, str]:
        """The solver of each method that `add_method` has added for this chapter, by name."""
        solvers = CHAPTERS[self.chapter].solvers
        entries = registry.entries.values()
        return {entry.name: entry.category for entry in entries if entry.category in solvers}

    def fewer_runs(self, divisor: int) -> int:
        """Return a number of runs for a side experiment.

        Parameters
        ----------
        divisor : int
            Divides the parameter ``runs``.

        Returns
        -------
        run_count : int
            The quotient, and at least 1.
        """
        return max(self.parameters["runs"] // divisor, 1)

    def trials(
        self,
        name: str | None,
        trial: TrialFunction,
        cases: Sequence[Case],
        runs: int,
        compared: bool = True,
        other_seeds: bool = False,
    ) -> pd.DataFrame:
        """Run an experiment, or load its trials as the parameter ``rerun`` allows.

        Parameters
        ----------
        name : str or None
            The name under which the trials are saved. With None, nothing is saved or loaded.
        trial : callable
            ``trial(rng=..., **case)`` returns a dict of results.
        cases : sequence of dict
            Each needs a ``problem``, which seeds its runs. A ``label`` only names its rows. The
            parameters ``problems`` and ``experiments`` may exclude some cases, or all.
        runs : int
            The number of runs of each case.
        compared : bool, default True
            False for trials that only serve a figure. ``make notebooks`` does not compare those,
            and they are computed when missing, even with ``rerun=False``.
        other_seeds : bool, default False
            Use random numbers that are independent of the other experiments', so that a choice
            made on these runs biases no table.

        Returns
        -------
        trials : DataFrame
            A row for each run, with the scalars of its case, its results and its ``seconds``.
        """
        self._configuration.refresh()
        seed = self.parameters["seed"]
        experiment = Experiment(name or "", trial, list(cases), runs, seed, other_seeds)
        if name:
            self._experiments[name] = experiment
        if not (selected_cases := self._select_cases(experiment)):
            return self._create_empty_table(experiment)
        experiment = replace(experiment, cases=selected_cases)
        if not name:
            return compute_table(experiment, self._configuration.runner)
        return self._configuration.create_session().run_experiment(experiment, compared)

    def _select_cases(self, experiment: Experiment) -> list[Case]:
        name = experiment.name
        if name and self._selected_experiments and name not in self._selected_experiments:
            return []
        if not self.parameters["problems"]:
            return list(experiment.cases)
        names = set(self.names)
        if name not in self._committed_entries:  # a user's `problem` may be only a label
            all_names = {case["problem"] for case in experiment.cases}
            names |= all_names - set(CHAPTERS[self.chapter].list_problems())
        return [case for case in experiment.cases if case["problem"] in names]

    def _create_empty_table(self, experiment: Experiment) -> pd.DataFrame:
        """Return no rows, but the columns that later cells expect."""
        if experiment.name:
            name = quote_markdown(experiment.name)
            StatusLine().show(f"Experiment {name} is left out by `experiments` or `problems`.")
        if entry := self._committed_entries.get(experiment.name):
            dtypes = entry["columns"] | {"seconds": "float64"}
            dtypes = {column: dtype.replace("json", "object") for column, dtype in dtypes.items()}
            return pd.DataFrame({key: pd.Series(dtype=dtype) for key, dtype in dtypes.items()})
        first_trial = replace(experiment, cases=experiment.cases[:1], run_count=1)
        return compute_table(first_trial, TrialRunner(workers=1)).iloc[:0]

    def compare(
        self,
        name: str,
        methods: Any,
        problems: Any,
        *,
        budget: Any,
        runs: int,
        subgradient_cost: Any = 1.0,
        tolerance: float = 0.01,
    ) -> Comparison:
        """Run `thesis_lib.compare` as an experiment of this study.

        Parameters
        ----------
        name : str
            The name under which the trials are saved.
        methods, problems, budget, runs, subgradient_cost, tolerance
            As in `thesis_lib.compare`.

        Returns
        -------
        comparison : Comparison
        """
        cases = []
        if problems:
            cases = create_cases(methods, problems, budget, subgradient_cost, tolerance)
        table = self.trials(name, run_budgeted_trial, cases, runs)
        return Comparison(table, cases, self.parameters["seed"])

    def replay(self, experiment: str, run: int = 0, **case: Any) -> OptimizeResult:
        """Repeat one trial, with a trace.

        Parameters
        ----------
        experiment : str
            The name of an experiment whose cell has run.
        run : int, default 0
            The number of the run.
        **case
            Items that select one case, such as ``problem="2.5", method="pmin"``.

        Returns
        -------
        result : OptimizeResult
            The result of the trial's last call of a solver, with its ``trace``.
        """
        if experiment not in self._experiments:
            raise ValueError(format_unknown_choice("experiment", experiment, self._experiments))
        design = self._experiments[experiment]
        if design.function is run_budgeted_trial:
            raise ValueError(f"{experiment!r} is a comparison; use the replay of its result")
        matches = [item for item in design.cases if all(item.get(key) == case[key] for key in case)]
        if len(matches) != 1:
            example = get_labels((matches or design.cases or [{}])[0])
            raise ValueError(f"{len(matches)} cases match {case}. Name one, such as {example}")
        if not (isinstance(run, numbers.Integral) and 0 <= run < design.run_count):
            raise ValueError(f"run must be from 0 to {design.run_count - 1}; got {run!r}")
        design = replace(design, cases=matches)
        with collect_traces() as results:
            list(TrialRunner(workers=1).run_trials(design, [TrialId(0, int(run))]))
        if not results:
            raise ValueError(f"the trials of {experiment!r} call no solver")
        return results[-1]

    def table(
        self,
        number: str | None,
        table: pd.DataFrame,
        across: str | None = None,
        caption: str = "",
        show: str = "",
        **columns: str,
    ) -> FormattedTable:
        """Save a table as CSV, and format it for display.

        Parameters
        ----------
        number : str or None
            Its number in the thesis, or a name such as "2.starts". With None, nothing is saved.
        table : DataFrame
            The values.
        across : str, optional
            A column whose values go along the top.
        caption : str, optional
            The text above the table.
        show : str, optional
            The columns to keep, separated by spaces. Each gets its usual heading, and has the
            thesis's column beside it.
        **columns : str
            "heading:format" for a column. One without a colon labels the rows.

        Returns
        -------
        table : object
            It displays in a notebook, and `save_latex` accepts it.
        """
        self._configuration.refresh()
        if show:
            table, columns = select_columns(table, show, columns)
            columns.pop(across or "", None)
        if number:
            self._write_csv(f"table_{number.replace('.', '_')}", table)
        formatted_table = FormattedTable(table, columns, across)
        formatted_table.number = number
        formatted_table.caption = caption
        return formatted_table

    def _write_csv(self, name: str, table: pd.DataFrame) -> None:
        if len(table) or not self._selected_experiments:
            self._configuration.write_file(f"data/results/{name}.csv", format_csv(table))

    def figure(self, number: str, figure: Figure, description: str) -> FigureImage | None:
        """Save a figure as PNG and PDF, and format it for display.

        Parameters
        ----------
        number : str
            Its number in the thesis, or a name such as "3.cost".
        figure : matplotlib.figure.Figure
            The figure.
        description : str
            Its caption.

        Returns
        -------
        image : object or None
            It displays in a notebook. None if this run has no trials for it.
        """
        self._configuration.refresh()
        is_subset = self._selected_experiments or self.parameters["problems"]
        if (is_subset and is_blank(figure)) or isinstance(self._configuration.rerun, Sample):
            return None
        name = f"figures/figure_{number.replace('.', '_')}"
        self._configuration.write_file(f"{name}.pdf", render_figure(figure, "pdf", PDF_METADATA))
        image = FigureImage(figure, number, description)
        self._configuration.write_file(f"{name}.png", image.data)
        return image

    def slider(
        self, number: str, draw: Callable[[Any], Figure], name: str, values: list[Any], first: Any
    ) -> None:
        """Show a figure with a slider over the values of one parameter.

        Parameters
        ----------
        number : str
            As in `figure`.
        draw : callable
            ``draw(value)`` returns a figure. Its docstring is the caption.
        name : str
            The parameter's name, for the slider's label.
        values : list
            The slider's positions.
        first : object
            The value that is saved, and shown first.
        """
        description = " ".join((draw.__doc__ or "").split())
        if image := self.figure(number, draw(first), description):
            frames = [
                image if value == first else FigureImage(draw(value), number, description)
                for value in values
            ]
            labels = [f"{name} = {value}" for value in values]
            show_slider(labels, frames, list(values).index(first))

    def compare_readings(
        self, number: str, readings: Any, runs: int, cost: str | None = None
    ) -> FormattedTable:
        """Tabulate how near each reading of a method comes to the published results.

        Parameters
        ----------
        number : str
            As in `table`.
        readings : DataFrame or dict of str to DataFrame
            Results of `beside_published`: one with a ``label`` column, or one for each label.
        runs : int
            The number of runs of each case.
        cost : str, optional
            A column of costs to compare, as well as the success rates.

        Returns
        -------
        table : object
            As from `table`.
        """
        if isinstance(readings, pd.DataFrame):
            readings = dict(list(readings.groupby("label", sort=False)))
        table = tabulate_readings(readings, runs, cost)
        caption = f"How near each reading comes to the published tables, with {runs} runs a case."
        headings = {name: text for name, text in HEADINGS.items() if name in table}
        return self.table(number, table, None, caption, **headings)

    def grade(
        self,
        id: str,
        test: Callable[[pd.DataFrame], Any],
        table: pd.DataFrame,
        show: str,
        note: str | Callable[[], str] = "",
        met_by: Sequence[str] = ("win", "tie"),
        untestable: str = "",
        **columns: str,
    ) -> GradedClaim:
        """Grade one of the thesis's claims.

        Parameters
        ----------
        id : str
            The claim's identifier in ``data/claims.csv``.
        test : callable
            ``test(table)`` returns the outcome of each row that is a case of the claim.
        table : DataFrame
            The evidence. Rows with a ``label`` are other readings, and rows on added problems are
            ignored.
        show : str
            The columns to display, as in `table`.
        note : str or callable, optional
            Sentences to show beside the verdict. A function may quote results, and is not called
            in a run on a subset.
        met_by, untestable
            As in `Claim`.
        **columns : str
            As in `table`.

        Returns
        -------
        verdict : object
            It displays the claim, its verdict and its evidence in a notebook.
        """
        self._configuration.refresh()
        self._configuration.check_inputs_current()
        subset_notice = self._describe_subset()
        if callable(note):
            note = "" if subset_notice or self._selected_experiments else note()
        claim, cases = evaluate_claim(
            id, test, table, note=note, met_by=met_by, untestable=untestable
        )
        self._claims[id] = claim
        return GradedClaim(claim, cases, show, columns, subset_notice)

    def verdicts(self, claims: Sequence[Claim] = ()) -> Verdicts:
        """Save all verdicts. At the default parameters, check that the text expects them.

        Parameters
        ----------
        claims : sequence of Claim, optional
            Your own, to list after those that `grade` has graded.

        Returns
        -------
        verdicts : object
            It displays in a notebook, and `save_latex` accepts it. Its ``table`` is a DataFrame.
        """
        self._configuration.refresh()
        graded_claims = [self._claims[key] for key in read_claims().index if key in self._claims]
        claims = [*graded_claims, *claims]
        verdicts = Verdicts(claims, self._describe_subset())
        self._write_csv(f"verdicts_{self.chapter}", verdicts.table)
        mismatches = [
            f"A verdict has changed. {claim.text}: {claim.verdict}. "
            f"The text says {claim.expected!r}."
            for claim in claims
            if not claim.is_as_expected
        ]
        if self.is_default and mismatches:
            self._report_mismatch(" ".join(mismatches))
        return verdicts

    def confirm(self, statement: str, holds: Callable[[], Any]) -> None:
        """At the default parameters, check a statement that the text makes about the results.

        A mismatch raises AssertionError in a batch run with ``rerun`` True or False, and is
        otherwise a warning.

        Parameters
        ----------
        statement : str
            Words that follow "The text says that".
        holds : callable
            Returns whether the statement is true.
        """
        self._configuration.refresh()
        if self.is_default and not holds():
            self._report_mismatch(
                f"The text says that {statement}, but the results no longer show that."
            )

    def _report_mismatch(self, message: str) -> None:
        if isinstance(self._configuration.rerun, bool) and not is_interactive_session():
            raise AssertionError(message)
        warnings.warn(message, TextMismatchWarning, stacklevel=3)

    def _describe_subset(self) -> str:
        count = len(self.thesis_names)
        total = sum(
            name.lower() not in USER_PROBLEMS for name in CHAPTERS[self.chapter].list_problems()
        )
        if count >= total:
            return ""
        return f"Judged on a subset: this run has {count} of the chapter's {total} problems."
