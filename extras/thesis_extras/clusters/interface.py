"""`minimize_cluster` and its result."""

from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from scipy.optimize import OptimizeResult

from thesis_extras.clusters.search import CLUSTER_SEARCH
from thesis_lib._core.files import write_atomically
from thesis_lib._core.options import Range
from thesis_lib._core.task import Task
from thesis_lib._core.user_function import UserFunction
from thesis_lib.algorithms.hqsm import HQSM
from thesis_lib.optimize.controls import Controls, accept_controls, run_task
from thesis_lib.optimize.validation import parse_rng
from thesis_lib.problems.lennard_jones import (
    collinear_start,
    create_fused_lennard_jones,
    lennard_jones,
)

_atom_count = Range("a whole number from 2 to 1000", lambda v: 2 <= v <= 1000, integer=True)


class ClusterResult(OptimizeResult):
    def __init__(self, **fields: Any) -> None:
        super().__init__(**fields)
        if "x" in fields:
            self.positions = self.x.reshape(-1, 3).copy()

    def save(self, path: str | PathLike[str]) -> None:
        """Write extended XYZ. The atoms are labelled argon; the units are σ and ε."""
        header = f"Properties=species:S:1:pos:R:3 energy={self.fun:.8f}"
        atoms = ("Ar {:16.10f} {:16.10f} {:16.10f}".format(*atom) for atom in self.positions)
        write_atomically(
            Path(path), "\n".join([str(len(self.positions)), header, *atoms, ""]).encode()
        )

    def plot(self, axes: Any = None) -> Any:
        """Draw the cluster on three-dimensional axes, and return them."""
        from matplotlib import pyplot  # slow to import

        from thesis_lib.study import draw_cluster

        axes = axes or pyplot.figure(layout="constrained").add_subplot(projection="3d")
        draw_cluster(self.positions, axes)
        return axes


@accept_controls
def minimize_cluster(
    n_atoms: int,
    **controls: Unpack[Controls],
) -> OptimizeResult:
    """Search for the Lennard-Jones cluster of lowest energy, with ε = σ = 1.

    The default method spends all of `maxfev` or `maxtime` if one is given, and otherwise stops
    when it has long found nothing lower. `method="hqsm"` is the thesis's, from its collinear start.
    The other arguments are those of `minimize`.

    The result has `positions`, of shape (n_atoms, 3), `save(path)` and `plot()`. An energy with
    its gradient counts once in `nfev`; sums over other sets of pairs count in proportion.
    """
    atoms, generator = int(_atom_count("n_atoms", n_atoms)), parse_rng(controls.get("rng"))
    n = 3 * atoms
    if controls.get("method") is None:
        function = UserFunction("fun", *create_fused_lennard_jones(atoms))
        x0, lower, upper = atoms ** (1 / 3) * generator.random(n), -np.inf, np.inf
    else:
        function = UserFunction("fun", *lennard_jones(atoms))
        x0, lower, upper = collinear_start(atoms), 0.0, max(7.0, 0.1 * n)
    task = Task(function, x0, np.full(n, lower), np.full(n, upper), generator)
    task.result_type = ClusterResult
    return run_task(task, {"hqsm": HQSM}, CLUSTER_SEARCH, controls)
