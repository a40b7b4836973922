"""Equations, sensors and clusters, each beside its peer."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import linalg, optimize, sparse
from scipy.sparse.csgraph import shortest_path

from benchmarks.contest import Referee
from benchmarks.equation_problems import CLASSICS, REPORTED, obstacle
from benchmarks.sensor_networks import Sample, sample
from benchmarks.timing import Tables, measure_time
from thesis_extras.sensors.adjustment import Links, rigidity_matrix
from thesis_lib import locate_sensors, minimize_cluster, root, solve_complementarity
from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib.problems.lennard_jones import lennard_jones
from thesis_lib.study import read_data

RECORDS = read_data("reference/lennard_jones_minima").set_index("atoms").energy
NETWORKS: dict[str, dict[str, Any]] = {
    "2,000, range 0.1, exact": {"sensors": 2000, "radio_range": 0.1},
    "2,000, range 0.1, 10% noise": {"sensors": 2000, "radio_range": 0.1, "noise": 0.1},
    "2,000, range 0.06, 5% noise": {"sensors": 2000, "radio_range": 0.06, "noise": 0.05},
    "1,000, C-shaped, 5% noise": {
        "sensors": 1000,
        "radio_range": 0.1,
        "noise": 0.05,
        "c_shaped": True,
    },
    "500, 2% noise, 5% outliers": {
        "sensors": 500,
        "radio_range": 0.2,
        "noise": 0.02,
        "outliers": 0.05,
    },
}


def _from_random_starts(name: str) -> tuple[Any, ...]:
    f, n = (CLASSICS | REPORTED)[name]

    def residual(x: Vector) -> Vector:
        return np.minimum(x, f(x))

    solvers = [
        partial(solve_complementarity, f, tol=1e-10, rng=0),
        partial(root, residual, tol=1e-10, rng=0),
        partial(optimize.root, residual),
    ]
    starts = np.random.default_rng(0).uniform(-10, 10, (1000, n))
    with np.errstate(all="ignore"):
        sizes = np.array(
            [[np.linalg.norm(residual(solve(x0).x)) for solve in solvers] for x0 in starts]
        )
    return name, *(sizes[:, :2] <= 1e-10).sum(axis=0), (sizes[:, 2] <= 1e-6).sum()


def equations() -> Tables:
    """Complementarity problems from 1,000 starts, and obstacle problems."""
    columns = ["problem", "solve_complementarity", "root", "SciPy root, to 1e-6"]
    for half, names in [("tuning", CLASSICS), ("reported", REPORTED)]:
        rows = joblib.Parallel(n_jobs=-1)(map(joblib.delayed(_from_random_starts), names))
        yield f"Starts of 1,000 solved to 1e-10 ({half})", pd.DataFrame(rows, columns=columns)
    rows = [
        (f"{side**dim:,} in {dim}-D", *_solve_obstacle(side, dim))
        for side, dim in [(9, 1), (100, 2), (10_000, 1)]
    ]
    yield "Obstacle problems", pd.DataFrame(rows[1:], columns=["unknowns", "residual", "seconds"])


def _solve_obstacle(side: int, dim: int) -> tuple[str, float]:
    matrix, load, floor = obstacle(side, dim)
    above, start = optimize.Bounds(floor, np.inf), np.maximum(floor, 0)
    solve = partial(solve_complementarity, lambda x: matrix @ x - load, start, bounds=above)
    result, seconds = measure_time(partial(solve, jac=lambda x: matrix))
    return f"{np.linalg.norm(result.fun):.0e}", round(seconds, 2)


def least_squares_from(
    start: Matrix, network: Sample, kept: Any = slice(None), **options: Any
) -> Matrix:
    """SciPy's sparse least squares, with the anchors held."""
    table, fixed = network.distances[kept], len(network.anchors)
    ones = np.ones(len(table))
    links = Links(table[["i", "j"]].to_numpy(), table.distance.to_numpy(), ones, 0 * ones, ones)
    free = np.arange(fixed, len(start))

    def nodes(x: Vector) -> Matrix:
        return np.vstack([network.truth[:fixed], x.reshape(free.size, -1)])

    found = optimize.least_squares(
        lambda x: links.misfits(nodes(x)),
        start[fixed:].ravel(),
        lambda x: rigidity_matrix(nodes(x), links, free).tocsr(),
        max_nfev=100,
        **options,
    )
    return nodes(found.x)


def _peer(network: Sample) -> Matrix:
    """Classical scaling of the shortest paths, fitted to the anchors, then least squares."""
    table, (size, dim), fixed = network.distances, network.truth.shape, len(network.anchors)
    squares = (
        shortest_path(
            sparse.csr_matrix((table.distance, (table.i, table.j)), (size, size)), directed=False
        )
        ** 2
    )
    gram = (squares.mean(0) + squares.mean(1)[:, None] - squares - squares.mean()) / 2
    values, vectors = sparse.linalg.eigsh(gram, dim, which="LA")
    start, anchors = vectors * np.sqrt(values), network.truth[:fixed]
    start -= start[:fixed].mean(axis=0)
    start = start @ linalg.orthogonal_procrustes(start[:fixed], anchors - anchors.mean(0))[
        0
    ] + anchors.mean(0)
    robust = (
        {}
        if network.clean.all()
        else {"loss": "soft_l1", "f_scale": 0.03 * table.distance.median()}
    )
    return least_squares_from(start, network, **robust)


def sensors() -> Tables:
    """Five networks beside shortest-path scaling with least squares, and growth with size."""
    locate_sensors(*sample(900, 0.1, 0.05)[:2])  # load the compiled code
    rows = []
    for name, settings in NETWORKS.items():
        network = sample(**settings)
        ours, seconds = measure_time(
            partial(locate_sensors, *network[:2], robust=not network.clean.all())
        )
        peer, peer_seconds = measure_time(partial(_peer, network))
        floor = least_squares_from(network.truth, network, network.clean)
        errors = (f"{network.rmsd(found):.2e}" for found in (ours.positions, peer, floor))
        rows.append((name, *errors, round(seconds, 2), round(peer_seconds, 2)))
    yield (
        "Sensors",
        pd.DataFrame(rows, columns=["network", "RMSD", "peer's", "floor", "seconds", "peer's"]),
    )
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        rows = list(fresh.map(_at_size, (2000, 20_000, 200_000)))
    columns = ["sensors", "links", "seconds", "peak MB", "RMSD", "predicted"]
    yield "Growth", pd.DataFrame(rows, columns=columns)


def _at_size(size: int) -> tuple[Any, ...]:
    """The memory is that of the whole process."""
    locate_sensors(*sample(900, 0.1, 0.05)[:2])
    network = sample(size, 2.7 / size**0.5, 0.05, anchors=size // 200)
    ours, seconds = measure_time(partial(locate_sensors, *network[:2]))
    with open("/proc/self/status") as status:  # Linux only
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) // 1000
    predicted = np.sqrt(np.mean(ours.nodes.query("status == 'located'").standard_error ** 2))
    errors = f"{network.rmsd(ours.positions):.1e}", f"{predicted:.1e}"
    return size, len(network.distances), round(seconds, 1), peak, *errors


def _search(atoms: int, seed: int, maxtime: float) -> dict[str, Any]:
    minimize_cluster(5, maxfev=100)  # load the compiled code
    target = RECORDS[atoms] + 1e-5
    result, seconds = measure_time(
        partial(minimize_cluster, atoms, rng=seed, target=target, maxtime=maxtime)
    )
    return {
        "atoms": atoms,
        "hit": result.fun <= target,
        "above": result.fun - target,
        "nfev": result.nfev,
        "seconds": seconds,
    }


def _hop(atoms: int, seed: int) -> float:
    """The energy calls that SciPy's basin hopping needs, or infinity past a million."""
    energy, gradient = lennard_jones(atoms)
    referee, rng = Referee(RECORDS[atoms] + 1e-5, 0, 10**6), np.random.default_rng(seed)

    def fun(x: Vector) -> tuple[float, Vector]:
        referee.count(f := energy(x))
        return f, gradient(x)

    local = {"method": "L-BFGS-B", "jac": True}
    x0 = atoms ** (1 / 3) * rng.random(3 * atoms)
    return referee.watch(partial(optimize.basinhopping, fun, x0, 10**6, 0.8, 0.4, local, rng=rng))[
        0
    ]


def _searches(cases: list[tuple[int, int, float]]) -> pd.DataFrame:
    return pd.DataFrame(
        joblib.Parallel(n_jobs=-1)(joblib.delayed(_search)(*case) for case in cases)
    )


def clusters() -> Tables:
    """The records up to 60 atoms, and 38 atoms beside SciPy's basin hopping."""
    found = _searches([(atoms, seed, 60) for atoms in range(2, 61) for seed in range(3)])
    yield (
        "2-60 atoms, three seeds",
        pd.DataFrame(
            {
                "runs": [len(found)],
                "records": [found.hit.sum()],
                "slowest s": [found.seconds.max().round(1)],
            }
        ),
    )
    found = _searches([(38, seed, 60) for seed in range(200)])
    hops = np.array(joblib.Parallel(n_jobs=-1)(joblib.delayed(_hop)(38, seed) for seed in range(2)))
    rows = [
        ("minimize_cluster", len(found), found.hit.sum(), found.nfev.mean()),
        ("SciPy basinhopping", 2, np.isfinite(hops).sum(), np.minimum(hops, 1e6).mean()),
    ]
    yield (
        "38 atoms",
        pd.DataFrame(rows, columns=["solver", "runs", "records", "mean calls"]).round(),
    )


def large_clusters() -> Tables:
    """61 to 150 atoms, with a minute each."""
    found = _searches([(atoms, 0, 60) for atoms in range(61, 151)]).round(1)
    title = f"{found.hit.sum()} of 90 records, in a median of {found.seconds.median():.1f} s"
    yield f"61-150 atoms: {title}; the slowest", found.nlargest(8, "seconds")
