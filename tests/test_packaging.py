"""The pinned environments, and the package as pip installs it."""

import ast
import os
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from itertools import chain
from unittest.mock import patch

import pytest
import yaml
from sources import SOURCES

from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.cli import main

PINS = (PROJECT_ROOT / "requirements.txt").read_text("utf-8").splitlines()
PYPROJECT = tomllib.loads((PROJECT_ROOT / "pyproject.toml").read_text("utf-8"))
METADATA = PYPROJECT["project"]
REQUIREMENTS = [
    *METADATA["dependencies"],
    *chain(*METADATA["optional-dependencies"].values()),
    *(entry for entry in chain(*PYPROJECT["dependency-groups"].values()) if isinstance(entry, str)),
]
IMPORT_PATTERN = re.compile(rb"(?m)^ *(?:lazy )?(?:from|import) (\w+)[\w.]*(?: import |$| as )")


def parse_names(requirements):
    """Return the normalized distribution names of `requirements`."""
    return {
        re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")
        for requirement in requirements
    }


def test_conda_environment_uses_same_pins_and_packages():
    environment = yaml.safe_load((PROJECT_ROOT / "environment.yml").read_bytes())
    assert environment["channels"] == ["conda-forge", "nodefaults"]
    binary_option, constraint_option, *packages, editable_option = environment["dependencies"][-1][
        "pip"
    ]
    assert binary_option == "--only-binary=:all:"
    assert constraint_option == "--constraint requirements.txt"
    assert set(packages) <= parse_names(REQUIREMENTS)
    extras = ",".join(sorted(METADATA["optional-dependencies"]))
    assert editable_option == f"--editable .[{extras}]"


def test_every_requirement_is_pinned_by_version_only():
    assert parse_names(REQUIREMENTS) <= parse_names(PINS)
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+( ; [^/]+)?", pin) for pin in PINS)


def test_every_imported_package_is_declared():
    source = b"\n".join(SOURCES.values())
    imported_names = {name.decode() for name in IMPORT_PATTERN.findall(source)}
    third_party_names = imported_names - sys.stdlib_module_names - {"thesis_lib", "thesis_extras"}
    assert len(third_party_names) > 15
    distributions = packages_distributions()
    declared_names = parse_names(REQUIREMENTS)
    undeclared_names = [
        name for name in third_party_names if not parse_names(distributions[name]) & declared_names
    ]
    assert undeclared_names == []


def test_every_file_requires_same_python_version():
    version = (PROJECT_ROOT / ".python-version").read_text("utf-8").strip()
    environment = yaml.safe_load((PROJECT_ROOT / "environment.yml").read_bytes())
    assert METADATA["requires-python"] == f">={version}"
    assert f"python={version}" in environment["dependencies"]
    assert f"Python {version} or later" in (PROJECT_ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize("name", ["checks", "pages"])
def test_workflow_actions_do_not_target_node_20(name):
    # The first major versions that run on Node 24.
    minimum_majors = {
        "checkout": 5,
        "setup-python": 6,
        "upload-artifact": 6,
        "upload-pages-artifact": 5,
        "deploy-pages": 5,
    }
    text = (PROJECT_ROOT / f".github/workflows/{name}.yml").read_text("utf-8")
    actions = re.findall(r"actions/([\w-]+)@v(\d+)", text)
    assert len(actions) >= 3
    assert [action for action, major in actions if int(major) < minimum_majors[action]] == []


def test_citation_year_matches_bibtex_entry():
    year = yaml.safe_load((PROJECT_ROOT / "CITATION.cff").read_bytes())["date-released"].year
    assert f"year   = {{{year}}}" in (PROJECT_ROOT / "docs/findings.md").read_text("utf-8")


def test_make_reports_unsupported_python_version():
    source = (PROJECT_ROOT / "make.py").read_text("utf-8")
    ast.parse(source, feature_version=(3, 6))
    with patch("sys.version_info", (3, 14)), pytest.raises(SystemExit, match=r"3\.15 or later"):
        exec(source, {})


@pytest.mark.end_to_end
def test_installed_wheel_reproduces_chapter_in_empty_directory(tmp_path):
    def run_python(*arguments, **options):
        command = [sys.executable, *arguments]
        process = subprocess.run(command, capture_output=True, text=True, **options)
        assert process.returncode == 0, process.stderr

    site_packages = tmp_path / "site"
    working_directory = tmp_path / "empty"
    working_directory.mkdir()
    run_python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=PROJECT_ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    run_python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site_packages, wheel)
    assert (site_packages / "thesis_lib/shipped/data/published/table_2_1.csv").is_file()
    assert [*site_packages.glob("*/thesis"), *site_packages.glob("*/thesis.exe")]

    environment = os.environ | {"PYTHONPATH": str(site_packages), "NUMBA_CACHE_DIR": ""}
    arguments = ["reproduce", "5", "--set", "rerun=false", "--out", "results"]
    run_python("-m", "thesis_lib", *arguments, cwd=working_directory, env=environment)
    source = "import thesis_lib as t; assert t.minimize(t.problems.get('2.24').fun, [2, 2]).success"
    run_python("-c", source, cwd=working_directory, env=environment)
    cache_files = list(site_packages.rglob("*.nbi"))
    assert cache_files, f"thesis_lib was not imported from {site_packages}"
    for expected_path in (PROJECT_ROOT / "data/results").glob("table_5_*.csv"):
        actual_path = working_directory / "results/data/results" / expected_path.name
        assert actual_path.read_bytes() == expected_path.read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("8", "chapter must be one of"),
        ("2 --set alpah=0.3", "Did you mean 'alpha'"),
        ("--set rnus=3", "Did you mean 'runs'"),
        ("2 --set alpha=3", "between 0 and 1"),
        ("2 --set runs=many", "runs must be an integer"),
        ("2 --set corrected=maybe", "true or false"),
        ("2 --set problems=2.99", "unknown problem"),
        ("2 --set runs", "NAME=VALUE"),
        (f"5 --set runs=3 --out {PROJECT_ROOT}", "checkout"),
        ("5 --set runs=3 --new-defaults", "neither --out nor"),
        ("5 --set rerun=sometimes", "'changed' or 'auto'"),
    ],
)
def test_invalid_arguments_are_refused_before_execution(arguments, message, capsys):
    assert main(["reproduce", *arguments.split(" ", 4)]) == 2
    assert message in capsys.readouterr().err
