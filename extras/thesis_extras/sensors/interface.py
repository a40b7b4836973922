"""`locate_sensors`."""

import threading
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from scipy.optimize import OptimizeResult

from thesis_extras.evaluation.evaluator import Solver
from thesis_extras.sensors.solver import NetworkFit
from thesis_lib._core.arrays import Matrix
from thesis_lib._core.task import Task
from thesis_lib._core.user_function import UserFunction
from thesis_lib.algorithms.hqsm import HQSM
from thesis_lib.optimize.controls import Controls, accept_controls, run_task
from thesis_lib.optimize.validation import parse_bounds, parse_rng
from thesis_lib.problems.sensor_networks import Network
from thesis_lib.problems.sensor_objectives import sensor_objective

# pandas swaps the process's warning filters, which two threads at once would leave changed.
_PANDAS = threading.RLock()


@accept_controls
def locate_sensors(
    distances: Any,
    anchors: Any = None,
    *,
    dim: int | None = None,
    robust: bool = False,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    by: Any = None,
    columns: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **controls: Unpack[Controls],
) -> OptimizeResult:
    """Find the positions of sensors from some of the distances between them.

    Parameters
    ----------
    distances
        A DataFrame, or the path of a text or xlsx file: a list of `i`, `j`, `distance` and perhaps
        `sigma` or `weight`, a matrix, or a column for each anchor. Units in headings are used.
    anchors
        The same, with `id`, `x`, `y` (or `latitude`, `longitude`) and perhaps `z`. Without anchors
        the map is right up to a shift, a turn and a mirror image.
    dim
        2 or 3. By default that of the anchors, or else 2.
    robust
        Discount links that disagree grossly with the rest.
    bounds
        Limits on the sensors, such as `{"z": (0, 2.4)}`. Equal ones give a known height.
    by
        A column, such as "time", whose values are each solved apart.
    columns
        Headings that are not recognised, such as `{"i": "MAC", "distance": "ToF"}`.
    encoding, decimal
        For a file that is not Unicode, or one whose decimal mark is in doubt.
    method
        None for ours, or "hqsm" for the thesis's on (6.7), or on (6.6) if `robust`.

    The other arguments are those of `minimize`, but `rng` defaults to a fixed seed.

    Returns
    -------
    A result with these DataFrames, `plot()` and `save(path)`.

    positions
        By id, anchors included. NaN for a sensor that is not located.
    nodes
        The same with each node's `standard_error`, number of `links` and `status`.
    estimates
        As `positions`, with a guess in place of each NaN.
    links
        The rows of `distances` with their `residual`, and `outlier` if `robust`.
    """
    # These bring in pandas, for which `help` should not wait.
    from thesis_extras.sensors.reading.measurements import Reading, read_measurements
    from thesis_extras.sensors.result import report

    generator = parse_rng(0 if controls.get("rng") is None else controls["rng"])
    method, options = controls.get("method"), controls.get("options")
    with _PANDAS:
        data = read_measurements(distances, anchors, Reading(dim, columns, by, encoding, decimal))
    if method is not None and (np.ptp(data.weights) > 0 or bounds):
        raise ValueError("only the default method takes weights or bounds")
    box = _read_box({} if bounds is None else bounds, data.network)
    fit = NetworkFit(data.network, data.weights, data.is_noise_stated, bool(robust), box, generator)
    x0 = fit.first_map.positions[fit.free].ravel()
    if method is None:
        unlimited = np.full(x0.size, np.inf)  # the search itself keeps to the box
        task = Task(UserFunction("fun", fit.cost), x0, -unlimited, unlimited, generator)
    else:
        task = _published_task(fit, generator)
        if isinstance(options, Mapping | None):  # or else `launch` refuses them
            controls["options"] = {"M": 10, "n_b": 20, **(options or {})}
    found = run_task(task, {"hqsm": HQSM}, Solver(fit.solve), controls)
    with _PANDAS:
        return report(found, fit, data, generator)


def _read_box(bounds: Any, network: Network) -> Matrix:
    axes = "xyz"[: network.dim]
    if not isinstance(bounds, Mapping) or not bounds.keys() <= set(axes):
        raise ValueError(
            f"bounds must give (low, high) for any of {', '.join(axes)}, not {bounds!r}"
        )
    if bounds and not len(network.anchors):
        raise ValueError("bounds need anchors, or the axes would mean nothing")
    box = np.array(parse_bounds([bounds.get(axis, (None, None)) for axis in axes], len(axes)))
    if np.sum(box[0] < box[1]) < 2:
        raise ValueError("equal bounds must leave two axes free: give the anchors a z")
    return box


def _published_task(fit: NetworkFit, rng: np.random.Generator) -> Task:
    """HQSM needs a box. It gets one around the first map, and a random start in it."""
    network, nodes = fit.network, fit.first_map.positions
    margin = 0.1 * np.ptp(nodes, axis=0).max()
    lower = np.tile(nodes.min(axis=0) - margin, network.sensors)
    upper = np.tile(nodes.max(axis=0) + margin, network.sensors)
    function = UserFunction("fun", *sensor_objective(network, squared=not fit.robust))
    return Task(function, rng.uniform(lower, upper), lower, upper, rng)
