"""CSV and LaTeX export. A user's label must never be evaluated as a formula or a command."""

import shutil
import subprocess

import pandas as pd
import pytest

from thesis_lib.reporting.tables import parse_csv
from thesis_lib.study import Claim, Study, save_latex

LABELS = [
    "=1+1",
    "@sum",
    "-a",
    "'=x",
    r"\input{/nothing}",
    "50% & $x_1^2$ #{",
    "[a]",
    "μ≤é 東",
    "NA",
]
TABLE = pd.DataFrame({"label": LABELS, "=f": range(-4, 5), "=f_thesis": 0.5})


@pytest.fixture
def study(tmp_path):
    return Study(5, {"out": str(tmp_path), "runs": 1})


def test_csv_escapes_formulas_and_round_trips(study, tmp_path):
    study.table("5.custom", TABLE)
    path = tmp_path / "data/results/table_5_custom.csv"
    cells = pd.read_csv(path, header=None, keep_default_na=False)
    assert not [cell for cell in [*cells[0], *cells.iloc[0]] if cell[0] in "=+-@"]
    assert cells[1][1] == "-4"
    pd.testing.assert_frame_equal(parse_csv(path.read_bytes()), TABLE, check_dtype=False)


def test_latex_escapes_special_characters(study, tmp_path):
    save_latex(study.table(None, TABLE, label="label", **{"=f": "f:.1f"}), tmp_path / "table.tex")
    source = (tmp_path / "table.tex").read_text("utf-8")
    assert r"50\% \& \$x\_1{\textasciicircum}2\$ \#\{ & 1.0 & 0.5" in source
    assert r"{\textbackslash}input\{/nothing\}" in source


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_compiles_standalone_and_as_input(study, tmp_path):
    tables = {
        "formatted": study.table(None, TABLE.assign(n=1), across="label", n="n", **{"=f": "f:"}),
        "long": pd.concat([TABLE] * 20),
        "empty": TABLE[:0],
        "verdicts": study.verdicts([Claim("5", label, label * 9, [True]) for label in LABELS]),
    }
    for name, table in tables.items():
        save_latex(table, tmp_path / f"{name}.tex")
    preamble = r"\documentclass{article}\usepackage{longtable}\begin{document}"
    body = "".join(rf"\input{{{name}}} " for name in tables)
    (tmp_path / "paper.tex").write_text(rf"{preamble}{body}\end{{document}}")
    for name in [*tables, "paper"]:
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", name]
        process = subprocess.run(command, cwd=tmp_path, capture_output=True)
        assert process.returncode == 0, process.stdout[-600:]


def test_save_latex_expands_home_directory(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    save_latex(TABLE, "~/table.tex")
    assert (tmp_path / "table.tex").is_file()
