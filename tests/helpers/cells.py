"""Run notebook cells in this process, which is ten times as fast as in a kernel."""

import linecache
import re
from unittest.mock import patch

import nbformat
import pandas as pd

from thesis_lib.optimize.extras import load_extra
from thesis_lib.study import Study
from thesis_lib.study.chapters import get_notebook_path


def run_chapter(chapter, output_directory, edit_example=None, **parameters):
    """Run a chapter's notebook, and return its tables by name.

    If `edit_example` is given, each commented-out example cell is uncommented, passed through that
    function and run twice. Figures are drawn but not rendered, and the extras are unavailable.
    """
    namespace = {"__name__": "__main__", "get_ipython": lambda: None}
    defaults = {"runs": 2, "workers": 1, "rerun": "changed", "out": str(output_directory)}
    load_extra.cache_clear()
    with (
        patch.object(Study, "figure", return_value=None),
        patch.dict("thesis_lib.optimize.extras._MODULE_BY_NAME", clear=True),
    ):
        for cell in nbformat.read(get_notebook_path(chapter), 4).cells:
            tags = cell.metadata.get("tags", [])
            if edit_example and ("your-own" in tags or cell.id == "variant"):
                example_source = edit_example(re.sub(r"(?m)^# ?", "", cell.source))
                cell.source = f"{example_source}\n{example_source}"
            if cell.cell_type == "code" and "illustration" not in tags:
                execute_source(cell.source, namespace)
            if "parameters" in tags:
                namespace |= defaults | parameters
    paths = output_directory.glob("data/results/*.csv")
    return {path.stem: pd.read_csv(path, dtype={"problem": str}) for path in paths}


def execute_source(source, namespace):
    """Execute `source` as IPython executes a cell, which registers it with `linecache`."""
    filename = f"<cell {hash(source)}>"
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    exec(compile(source, filename, "exec"), namespace)
