"""Results of earlier parameter values are never saved under new ones."""

import nbformat
import pytest
from projects import NOTEBOOK_PATH, find_cell, get_code_cells, replace_parameters, start_kernel

from thesis_lib._core.paths import PROJECT_ROOT

pytestmark = pytest.mark.end_to_end


def test_skipped_experiment_stops_later_cells_and_run_all_recovers(tmp_path):
    cells = get_code_cells(nbformat.read(PROJECT_ROOT / NOTEBOOK_PATH, 4))
    cells = [cell for cell in cells if "illustration" not in cell.metadata.get("tags", [])]
    parameters, imports = cells[:2]
    parameters.source = replace_parameters(parameters.source, runs=2, workers=1, out=str(tmp_path))
    derived_cell = nbformat.v4.new_code_cell("subset = main_results.head()")
    dependent_cells = [
        find_cell(cells, 'show_results("5.3"'),
        find_cell(cells, '"5-solves"'),
        nbformat.v4.new_code_cell("study.table('5.subset', subset)"),
    ]
    with start_kernel(PROJECT_ROOT, IPYTHONDIR=tmp_path / "ipython") as run_cell:
        assert all(map(run_cell, cells))
        assert all(map(run_cell, [imports, derived_cell, *dependent_cells]))
        parameters.source = replace_parameters(parameters.source, h0=4.0)
        assert all(map(run_cell, [parameters, imports, derived_cell]))
        for cell in dependent_cells:
            assert not run_cell(cell)
            assert "was computed with h0=1.0, which is now 4.0" in cell.outputs[-1].evalue
        assert not list(tmp_path.glob("chapter_5_*/data"))
        assert all(map(run_cell, [*cells, derived_cell, *dependent_cells]))
