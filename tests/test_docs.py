"""The examples, commands and references in the manual."""

import re
import runpy
import shlex
import subprocess
import sys
from importlib.util import find_spec

import pytest

from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.cli import _build_parser
from thesis_lib.optimize.global_search import GLOBAL_METHODS
from thesis_lib.optimize.local import MINIMAX_METHODS

PAGES = [
    PROJECT_ROOT / "README.md",
    *PROJECT_ROOT.glob("extras/README.md"),
    *sorted(PROJECT_ROOT.glob("docs/*.md")),
    *sorted(PROJECT_ROOT.glob("extras/docs/*.md")),
]
EXAMPLE_PATTERN = re.compile(r"```python\n(.*?)```\s+```text\n(.*?)```", re.DOTALL)
PACKAGE_DIRECTORY = PROJECT_ROOT / "thesis_lib"


def has_optional_dependencies(source):
    """Return whether JAX and PyTorch are installed, as far as `source` imports them."""
    names = re.findall(r"^import (jax|torch)$", source, re.MULTILINE)
    return all(find_spec(name) for name in names)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text("utf-8")],
    ids=lambda page: page.relative_to(PROJECT_ROOT).as_posix(),
)
def test_examples_print_documented_output(page, tmp_path):
    text = page.read_text("utf-8")
    examples = EXAMPLE_PATTERN.findall(text)
    assert len(examples) == text.count("```python")
    runnable_examples = [
        (source, output) for source, output in examples if has_optional_dependencies(source)
    ]
    sources, expected_outputs = zip(*runnable_examples, strict=True)
    script = tmp_path / "example.py"
    script.write_text("import os; os.environ['MPLBACKEND'] = 'agg'\n" + "".join(sources), "utf-8")
    process = subprocess.run(
        [sys.executable, "-Xutf8", script], cwd=tmp_path, capture_output=True, encoding="utf-8"
    )
    assert process.returncode == 0, process.stderr
    assert process.stdout.split() == "".join(expected_outputs).split()


def test_documented_commands_parse():
    commands = [
        command
        for page in PAGES
        for command in re.findall(r"^thesis (.*)", page.read_text("utf-8"), re.MULTILINE)
    ]
    assert commands
    for command in commands:
        arguments = shlex.split(command, comments=True)
        assert _build_parser(arguments[0]).parse_args(arguments).run


def test_algorithms_page_names_every_method_and_only_existing_files():
    names = re.findall(r"`([^`]+)`", (PROJECT_ROOT / "docs/algorithms.md").read_text("utf-8"))
    assert {*MINIMAX_METHODS, *GLOBAL_METHODS} <= set(names)
    directories = [PACKAGE_DIRECTORY, PACKAGE_DIRECTORY / "algorithms"]
    for name in names:
        if name.endswith(".py"):
            assert any((directory / name).exists() for directory in directories), name


def test_site_check_detects_broken_links_and_images(tmp_path):
    (tmp_path / "a.png").touch()
    valid_html = '<a id="top" href="page.html#top"></a><img src="a.png" alt="A circle">'
    invalid_html = '<a href="gone.html"></a><a href="#end"></a><img src="b.png" alt="../b.png">'
    find_errors = runpy.run_path(PROJECT_ROOT / "docs/site_check.py")["find_site_errors"]
    for html, error_count in ((valid_html, 0), (invalid_html, 4)):
        (tmp_path / "page.html").write_text(html)
        assert len(list(find_errors(tmp_path))) == error_count
