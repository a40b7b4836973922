"""`thesis verify` passes on the committed results, and fails on an injected fault."""

import json
import re
import shutil
from xml.etree import ElementTree

import nbformat
import pandas as pd
import pytest
from projects import (
    NOTEBOOK_PATH,
    find_changed_files,
    get_code_cells,
    run_thesis,
    save_checksums,
    start_kernel,
    write_small_chapter,
)

from benchmarks.faults import FAULTS, Fault
from thesis_lib import open_trials
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.cli import main
from thesis_lib.experiments.sampling import select_sample
from thesis_lib.experiments.store import TrialStore
from thesis_lib.study.chapters import CHAPTERS
from thesis_lib.workflows import platforms, verify
from thesis_lib.workflows.differences import compare_tables
from thesis_lib.workflows.execution import Failure


@pytest.mark.end_to_end
def test_verify_passes_without_extras_and_changes_no_file(project, tmp_path):
    shutil.rmtree(project / "extras")
    save_checksums(project)
    process = run_thesis(project, "verify", 5, "--junit", tmp_path / "report.xml")
    assert process.returncode == 0, process.stdout
    assert "Expect changes" not in process.stdout
    assert find_changed_files(project, ".") == []
    report = ElementTree.parse(tmp_path / "report.xml")
    experiments = {path.stem for path in PROJECT_ROOT.glob("data/[tu]*/chapter_5/*.csv")}
    test_names = {test_case.get("name") for test_case in report.iter("testcase")}
    assert test_names == {*experiments, "tables and verdicts"}
    assert not list(report.iter("failure"))


@pytest.mark.end_to_end
def test_injected_fault_is_detected(project, tmp_path):
    """The benchmark `faults` injects all ten."""
    FAULTS["a sign in system (5.13)"].inject(project)
    process = run_thesis(project, "verify", 5, "--junit", tmp_path / "report.xml")
    assert process.returncode == 1, process.stdout
    report = ElementTree.parse(tmp_path / "report.xml")
    messages = "\n".join(failure.get("message") for failure in report.iter("failure"))
    assert re.search(r"(?m)^5\.13, quasisecant.*run 0: \w+ expected \S.*, actual \S", messages)


@pytest.mark.end_to_end
def test_platform_with_different_arithmetic_warns_and_preserves_results(small_project):
    platform_path = small_project / "data/platform.json"
    recorded_platforms = json.loads(platform_path.read_bytes())
    recorded_platforms["5"]["probe"]["compiled arithmetic"] = "another"
    platform_path.write_text(json.dumps(recorded_platforms))
    (small_project / "data/results/table_5_5.csv").write_text("as that machine computes it\n")
    save_checksums(small_project)
    for arguments, exit_code in (
        (["verify"], 1),
        (["reproduce"], 0),
        (["reproduce", "--new-defaults"], 2),
    ):
        process = run_thesis(small_project, *arguments, 5)
        assert process.returncode == exit_code
        assert "other bits for compiled" in process.stdout
    assert find_changed_files(small_project, ".") == []
    assert list(small_project.glob("scratch/chapter_5_*/data/results/table_5_5.csv"))


@pytest.mark.parametrize("name", FAULTS)
def test_every_fault_matches_library_source(name):
    fault = FAULTS[name]
    assert fault.original in (PROJECT_ROOT / "thesis_lib" / fault.file).read_text("utf-8")


@pytest.mark.end_to_end
def test_outdated_trials_fail_verification_and_notebook_reports_reason(small_project):
    fault = Fault(5, "experiments/seeding.py", "import zlib", "import zlib\nUNUSED = 1")
    fault.inject(small_project)
    process = run_thesis(small_project, "verify", 5)
    assert process.returncode == 1
    assert "would not load" in process.stdout
    cells = get_code_cells(nbformat.read(small_project / NOTEBOOK_PATH, 4))
    with start_kernel(small_project) as run_cell:
        assert all(map(run_cell, cells))
    assert "do not apply, because the library's code" in str(cells[-1].outputs)


@pytest.mark.end_to_end
def test_edited_table_and_edited_defaults_are_detected(small_project):
    table_path = small_project / "data/results/table_5_5.csv"
    table_path.write_bytes(table_path.read_bytes().replace(b"5.13,99,", b"5.13,99,1000"))
    defaults_path = small_project / "data/parameters.json"
    defaults = json.loads(defaults_path.read_text("utf-8"))
    defaults["5"]["max_steps"] = 5000  # affects no trial
    defaults_path.write_text(json.dumps(defaults))
    process = run_thesis(small_project, "verify", 5)
    assert process.returncode == 1
    assert "max_steps expected 1000, actual 5000" in process.stdout
    assert re.search(r"table_5_5.csv: .* expected 1000\d+, actual \d", process.stdout), (
        process.stdout
    )


def test_changed_table_is_reported_with_largest_difference(tmp_path):
    results_directory = shutil.copytree(PROJECT_ROOT / "data/results", tmp_path / "data/results")
    assert compare_tables(PROJECT_ROOT, tmp_path, 5) == []
    table = pd.read_csv(results_directory / "table_5_unit_cube.csv", dtype=str)
    table.loc[0, "solved_pct"] = str(float(table.solved_pct[0]) - 7)
    table.to_csv(results_directory / "table_5_unit_cube.csv", index=False)
    (results_directory / "table_5_1.csv").unlink()
    missing_message, changed_message = compare_tables(PROJECT_ROOT, tmp_path, 5)
    assert missing_message == "table_5_1.csv was not made"
    assert re.fullmatch(
        r"table_5_unit_cube.csv: 1 of .* solved_pct, at problem 5.8,.*\(-7\)", changed_message
    )


def test_platform_is_recorded_for_each_chapter():
    for chapter in CHAPTERS:
        platform = platforms.read_platforms()[str(chapter)]
        assert platform["probe"].keys() == platforms.compute_probe().keys()
        assert {"numpy", "numba"} <= platform["versions"].keys()


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_sample_covers_all_problems_of_main_experiments(chapter):
    tables = open_trials(PROJECT_ROOT, chapter)
    names = tables.keys() & CHAPTERS[chapter].main_experiments
    assert names
    for name in names:
        problems = list(tables[name].query("run == 0").problem)
        sample = select_sample(TrialStore(PROJECT_ROOT, chapter).read_cases(name), problems)
        assert {problems[trial_id.case_index] for trial_id in sample} == set(problems)


def test_timeout_is_failure_and_not_change(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(verify, "execute_notebook", lambda *_: Failure("TimeoutError", "too slow"))
    assert main(["verify", "5", "--junit", str(tmp_path / "report.xml")]) == 1
    assert capsys.readouterr().out.endswith("0 identical, 0 changed, 1 failed\n")
    assert len(list(ElementTree.parse(tmp_path / "report.xml").iter("error"))) == 1


@pytest.mark.end_to_end
def test_statement_that_no_longer_holds_is_change(small_project):
    write_small_chapter(small_project / NOTEBOOK_PATH, "study.confirm('it works', lambda: False)")
    process = run_thesis(small_project, "verify", 5)
    assert process.returncode == 1
    assert "The text says that it works" in process.stdout
