"""The objectives of sensor localisation: (6.6) sums absolute residuals, and (6.7) their squares.

Their `data` is a header, a record for each link, and the flat coordinates of the anchors. The
header is `squared`, the dimension and the number of links. A record is the offset in x of a sensor,
the offset of the link's other node, and the squared distance. An offset beyond x is an anchor's.
"""

import numpy as np

from thesis_lib._core.arrays import Vector
from thesis_lib._jit.compiler import compilable
from thesis_lib._jit.routines import Routine, adapt_data_function
from thesis_lib.problems.sensor_networks import Network

_HEADER_SIZE = 3
_RECORD_SIZE = 3


@compilable
def _sum_over_links(x: Vector, out: Vector, data: Vector, is_gradient: bool) -> None:
    """Store the objective in `out[0]`, or add a subgradient to `out` if `is_gradient`."""
    squared = data[0] != 0
    dim = int(data[1])
    link_count = int(data[2])
    records_end = _HEADER_SIZE + _RECORD_SIZE * link_count
    anchor_offset = records_end - x.size
    total = 0.0
    for record in range(_HEADER_SIZE, records_end, _RECORD_SIZE):
        i = int(data[record])
        j = int(data[record + 1])
        residual = -data[record + 2]
        if j < x.size:
            dx = x[i] - x[j]
            dy = x[i + 1] - x[j + 1]
            dz = x[i + 2] - x[j + 2] if dim == 3 else 0.0
        else:
            dx = x[i] - data[anchor_offset + j]
            dy = x[i + 1] - data[anchor_offset + j + 1]
            dz = x[i + 2] - data[anchor_offset + j + 2] if dim == 3 else 0.0
        residual += dx * dx + dy * dy + dz * dz
        total += residual * residual if squared else abs(residual)
        if is_gradient:
            slope = 4 * residual if squared else 2 * np.sign(residual)
            _add_to_gradient(out, i, dim, slope * dx, slope * dy, slope * dz)
            if j < x.size:
                _add_to_gradient(out, j, dim, -slope * dx, -slope * dy, -slope * dz)
    if not is_gradient:
        out[0] = total


@compilable
def _add_to_gradient(g: Vector, offset: int, dim: int, gx: float, gy: float, gz: float) -> None:
    g[offset] += gx
    g[offset + 1] += gy
    if dim == 3:
        g[offset + 2] += gz


@compilable
def _evaluate_objective(x: Vector, out: Vector, data: Vector) -> None:
    _sum_over_links(x, out, data, False)


@compilable
def _evaluate_subgradient(x: Vector, out: Vector, data: Vector) -> None:
    out.fill(0.0)
    _sum_over_links(x, out, data, True)


def sensor_objective(network: Network, squared: bool) -> tuple[Routine, Routine]:
    """Create the objective (6.6) or (6.7) of a sensor network.

    The residual of a link is its squared length minus its squared measured distance.

    Parameters
    ----------
    network : Network
        The network, as returned by `generate_network`.
    squared : bool
        Whether to sum the squared residuals (6.7) or their absolute values (6.6).

    Returns
    -------
    fun : callable
        The objective, as a function of the sensors' flat coordinates.
    jac : callable
        A subgradient of `fun`.
    """
    endpoints = np.sort(network.links, axis=1)
    records = np.column_stack([endpoints * network.dim, np.square(network.distances)])
    records = records[endpoints[:, 0] < network.sensors]  # omit links between two anchors
    header = [squared, network.dim, len(records)]
    data = np.concatenate([header, records, network.anchors], axis=None)
    n = network.sensors * network.dim
    fun = Routine(adapt_data_function, _evaluate_objective, n, (), data)
    jac = Routine(adapt_data_function, _evaluate_subgradient, n, (n,), data)
    return fun, jac
