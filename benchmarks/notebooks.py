"""Benchmark the wall time of each chapter's notebook, in a new kernel with an empty cache."""

import os
import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import nbformat
import pandas as pd
from jupyter_client.manager import run_kernel

from benchmarks.timing import Tables, measure_time
from thesis_lib.study.chapters import CHAPTERS, get_notebook_path
from thesis_lib.workflows.execution import execute_notebook
from thesis_lib.workflows.notebook_source import NotebookSource


def _run_interactively(chapter: int, output_directory: Path) -> None:
    """Run all cells as JupyterLab does, which tells the kernel that input prompts are allowed."""
    client: Any
    with run_kernel(env=os.environ | {"THESIS_OUT": str(output_directory)}) as client:
        for cell in nbformat.read(get_notebook_path(chapter), as_version=4).cells:
            if cell.cell_type == "code":
                reply = client.execute_interactive(
                    cell.source, allow_stdin=True, output_hook=lambda _: None
                )
                if reply["content"]["status"] != "ok":
                    raise RuntimeError(f"cell {cell.id} of chapter {chapter} failed")


def _run_with_papermill(chapter: int, output_directory: Path) -> None:
    source = NotebookSource.read_chapter(chapter)
    if failure := execute_notebook(source, {"rerun": False}, output_directory):
        raise RuntimeError(f"chapter {chapter} {failure}")


def benchmark_notebooks() -> Tables:
    """Time each chapter from its saved trials, with nothing compiled."""
    runners = {"Run All": _run_interactively, "papermill, rerun=False": _run_with_papermill}
    rows = []
    for chapter in CHAPTERS:
        row: dict[str, float] = {"chapter": chapter}
        for column, run_notebook in runners.items():
            with (
                tempfile.TemporaryDirectory() as directory,
                patch.dict(os.environ, NUMBA_CACHE_DIR=directory),
            ):
                _, seconds = measure_time(partial(run_notebook, chapter, Path(directory)))
                row[column] = round(seconds, 1)
        rows.append(row)
    yield "Notebooks", pd.DataFrame(rows)
