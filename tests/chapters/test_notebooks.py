"""The committed notebooks, and the preconditions of their comparison by nbval."""

import os
import re
import shlex
import subprocess
import sys
from itertools import pairwise

import nbformat
import pandas as pd
import pytest
from cells import run_chapter
from projects import (
    NOTEBOOK_PATH,
    get_code_cells,
    parse_trial_counts,
    run_notebook_check,
    start_kernel,
)

from thesis_lib import study
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.reporting.grading import read_claims
from thesis_lib.study.chapters import CHAPTERS, get_notebook_path
from thesis_lib.study.parameters import read_defaults

each_chapter = pytest.mark.parametrize("chapter", CHAPTERS)


def read_code_cells(chapter):
    return get_code_cells(nbformat.read(get_notebook_path(chapter), 4))


def get_html_output(cell):
    return "".join(output.get("data", {}).get("text/html", "") for output in cell.outputs)


def read_markdown(path):
    """Return the text of a Markdown file, or of a notebook's Markdown cells."""
    if path.suffix != ".ipynb":
        return path.read_text("utf-8")
    return "\n".join(cell.source for cell in nbformat.read(path, 4).cells if "outputs" not in cell)


def read_anchors(path):
    """Return JupyterLab's anchors for a page: each heading, with hyphens for spaces."""
    headings = re.findall(r"(?m)^#+ (.*)", read_markdown(path))
    return [heading.replace("`", "").replace(" ", "-") for heading in headings]


@each_chapter
def test_every_cell_was_executed_in_order(chapter):
    """nbval passes a cell that has no execution count without comparing it."""
    cells = read_code_cells(chapter)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for cell in cells:
        for output in cell.outputs:
            assert output.output_type != "error", cell.id
            assert output.get("name") != "stderr", cell.id


@each_chapter
def test_only_timings_and_figures_are_exempt_from_comparison(chapter):
    for cell in read_code_cells(chapter):
        assert not re.search("nbval", cell.source, re.IGNORECASE)
        mime_types = {mime_type for output in cell.outputs for mime_type in output.get("data", [])}
        assert "text/markdown" not in mime_types
        tags = cell.metadata.get("tags", [])
        if "slider" in tags:
            assert len(cell.outputs) == 1
            assert mime_types == {"text/html"}
        elif set(tags) - {"parameters", "your-own", "illustration", "trial"}:
            assert cell.id == "times"
            assert tags == ["timing", "nbval-ignore-output"]


@each_chapter
def test_every_table_and_figure_has_caption_and_anchor(chapter):
    cell_ids = {}
    for cell in read_code_cells(chapter):
        html = get_html_output(cell)
        if 'class="dataframe"' in html and 'class="claim"' not in html:
            assert 'class="caption"' in html, cell.id
        for kind, number in re.findall(r"<b>(Table|Figure) (\S+)\.</b> \S+ \S+", html):
            cell_ids[f"{kind.lower()}_{number.replace('.', '_')}"] = cell.id
    paths = [
        *PROJECT_ROOT.glob(f"data/results/table_{chapter}_*"),
        *PROJECT_ROOT.glob(f"figures/figure_{chapter}_*"),
    ]
    assert cell_ids.keys() == {path.stem for path in paths if path.stem.isidentifier()}
    assert cell_ids == {name: name.replace("_", "-", 2) for name in cell_ids}


@each_chapter
def test_every_claim_is_graded_under_its_heading(chapter):
    cells = nbformat.read(get_notebook_path(chapter), 4).cells
    headings = {
        cell.id: previous_cell.source
        for previous_cell, cell in pairwise(cells)
        if "study.grade(" in cell.source
    }
    assert headings.keys() == {name for name in read_claims().index if name[0] == str(chapter)}
    assert all(heading.endswith(f"# Claim {name}") for name, heading in headings.items())


@each_chapter
def test_parameters_cell_matches_defaults(chapter):
    parameters = {}
    exec(read_code_cells(chapter)[0].source, {}, parameters)
    assert repr(sorted(parameters.items())) == repr(sorted(read_defaults(chapter).items()))


def test_relative_links_resolve_in_jupyterlab():
    pages = list(map(get_notebook_path, CHAPTERS))
    for directory in (".", "data", "docs", "extras", "extras/docs", "notebooks"):
        pages.extend((PROJECT_ROOT / directory).glob("*.md"))
    links = [
        (page, path, anchor)
        for page in pages
        for path, anchor in re.findall(r"\]\(([\w./]*)#?([^):]*)\)", read_markdown(page))
    ]
    assert len(links) > 100
    for page, path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), page
        if anchor:
            assert anchor in read_anchors(target), page


@each_chapter
def test_notebook_imports_only_public_names(chapter):
    source = "\n".join(cell.source for cell in read_code_cells(chapter))
    modules = set(re.findall(r"(?:from|import) (thesis_lib\S*)", source))
    assert modules <= {"thesis_lib", "thesis_lib.problems", "thesis_lib.steps", "thesis_lib.study"}
    (import_list,) = re.findall(r"from thesis_lib.study import (\([^)]*|.*)", source)
    assert set(re.findall(r"\w+", import_list)) <= set(study.__all__)


def test_every_thesis_table_and_figure_exists():
    counts = [(2, 4, 1), (3, 6, 3), (4, 5, 2), (5, 5, 0), (6, 2, 5)]
    for chapter, table_count, figure_count in counts:
        for number in range(1, table_count + 1):
            assert (PROJECT_ROOT / f"data/results/table_{chapter}_{number}.csv").is_file()
        for number in range(1, figure_count + 1):
            assert (PROJECT_ROOT / f"figures/figure_{chapter}_{number}.png").is_file()
            assert (PROJECT_ROOT / f"figures/figure_{chapter}_{number}.pdf").is_file()


@pytest.mark.end_to_end
@each_chapter
def test_run_all_computes_no_trial(chapter, tmp_path):
    cells = read_code_cells(chapter)
    variables = {"THESIS_OUT": tmp_path, "IPYTHONDIR": tmp_path / "ipython"}
    with start_kernel(PROJECT_ROOT, **variables) as run_cell:
        assert all(map(run_cell, cells))
    paths = PROJECT_ROOT.glob(f"data/*/chapter_{chapter}/*.csv")
    assert parse_trial_counts(cells) == {path.stem: (len(pd.read_csv(path)), 0) for path in paths}


@pytest.mark.end_to_end
def test_single_changed_digit_fails_nbval(small_project):
    path = small_project / NOTEBOOK_PATH
    path.write_text(path.read_text("utf-8").replace("<td>99</td>", "<td>89</td>"), "utf-8")
    process = run_notebook_check(small_project)
    assert re.search(r"\b1 failed, \d+ passed", process.stdout), process.stdout


@pytest.mark.parametrize(
    ("chapter", "problem", "experiment"),
    [
        (2, "2.1", "other_readings"),
        (3, "camel-2", "random_starts"),
        (4, "4.11", "short_runs"),
        (5, "5.13", "unit_cube"),
        (6, "atoms-4", "clusters_10"),
    ],
)
def test_chapter_runs_only_selected_problems_and_experiments(
    chapter, problem, experiment, tmp_path
):
    run_chapter(chapter, tmp_path / "all", problems=[problem], experiments=[])
    run_chapter(chapter, tmp_path / "single", problems=[problem], experiments=[experiment])
    for path in tmp_path.glob("*/data/*/chapter_*/*.csv"):
        assert set(pd.read_csv(path, dtype=str).problem) == {problem}
    assert [path.stem for path in tmp_path.glob("single/data/*/chapter_*/*.csv")] == [experiment]
    verdicts = pd.read_csv(tmp_path / f"single/data/results/verdicts_{chapter}.csv")
    assert "not run" in set(verdicts.verdict)


@pytest.mark.end_to_end
def test_types_inferred_by_papermill_are_accepted(tmp_path):
    options = shlex.split("-p problems 5.13 -p out 2024 -p runs 2 -p workers 1 -p rerun true")
    command = [sys.executable, "-m", "papermill", get_notebook_path(5), "executed.ipynb", *options]
    search_path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    process = subprocess.run(
        [*command, "-y", "tol: 1e-6"],
        cwd=tmp_path,
        env=os.environ | {"PATH": search_path},
        capture_output=True,
    )
    assert process.returncode == 0, process.stderr
    assert (tmp_path / "2024/data/results/table_5_5.csv").read_text("utf-8").count("\n5.13,") == 14
