"""Configure nbval, and register the shared test fixtures."""

import os
from pathlib import Path

import pytest

# Build the font cache before any kernel starts. Otherwise a cell would print a message about
# building the cache, or about lacking a directory for it.
import matplotlib.font_manager  # noqa: F401  # isort: skip

from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.workflows.differences import compare_tables, find_tables

pytest_plugins = ["shared_fixtures"] if Path(__file__).with_name("tests").is_dir() else []


def pytest_collectstart(collector: pytest.Collector) -> None:
    """Skip Markdown outputs, which report only what was loaded and where it was written."""
    if hasattr(collector, "skip_compare"):
        collector.skip_compare += ("text/markdown",)


def pytest_terminal_summary(terminalreporter: pytest.TerminalReporter) -> None:
    """After an nbval run, report which tables changed and by how much."""
    if not terminalreporter.config.getoption("nbval", False):
        return
    output_directory = os.environ.get("THESIS_OUT", "scratch/")
    terminalreporter.line(f"Unless they set `out`, the notebooks wrote to {output_directory}")
    if "THESIS_OUT" not in os.environ:
        return
    for chapter in range(2, 8):
        if find_tables(Path(output_directory), chapter):
            for line in compare_tables(PROJECT_ROOT, Path(output_directory), chapter):
                terminalreporter.line(line, red=True)
