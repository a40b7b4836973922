"""`minimize_cluster` and `thesis cluster`."""

import ase.io
import numpy as np
import pytest
from ase.calculators.lj import LennardJones

from benchmarks.applications import RECORDS
from thesis_lib import minimize_cluster
from thesis_lib.cli import main


@pytest.mark.parametrize("atoms", [2, 3, 4, 6, 13, 18, 31, 38, 55])
def test_records(atoms):
    result = minimize_cluster(atoms, rng=0, target=RECORDS[atoms] + 1e-5)
    assert result.fun == pytest.approx(RECORDS[atoms], abs=2e-5)
    assert np.array_equal(result.positions.ravel(), result.x)


@pytest.mark.parametrize("method", [None, "hqsm"])
def test_it_stops_by_itself_at_a_converged_minimum(method):
    result = minimize_cluster(7, rng=0, method=method)
    assert result.success
    assert result.fun == pytest.approx(RECORDS[7], abs=1e-6)


@pytest.mark.parametrize("maxfev", [1, 50, 333, 2000])
def test_the_budget_and_the_seed(maxfev):
    first, second = (minimize_cluster(25, rng=1, maxfev=maxfev) for _ in range(2))
    assert first.nfev <= maxfev
    assert not first.success
    assert np.array_equal(first.x, second.x)


@pytest.mark.parametrize("atoms", [1, 2.5, "13", 10**6])
def test_a_bad_size_is_named(atoms):
    with pytest.raises(ValueError, match="n_atoms"):
        minimize_cluster(atoms)


def test_the_command_writes_what_ase_reads(tmp_path, capsys):
    xyz, picture = tmp_path / "13.xyz", tmp_path / "13.png"
    assert main(["cluster", "13", "--seed", "0", "-o", str(xyz), "--plot", str(picture)]) == 0
    assert "-44.326801" in capsys.readouterr().out
    atoms = ase.io.read(xyz)
    atoms.calc = LennardJones(rc=100)
    assert atoms.get_potential_energy() == pytest.approx(-44.326801, abs=1e-5)
    assert picture.read_bytes().startswith(b"\x89PNG")
