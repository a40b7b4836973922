"""A sensor network as arrays, and a generator with the settings of SFSDP's `generateProblem`."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from thesis_lib._core.arrays import IntegerMatrix, Matrix, Vector
from thesis_lib._core.options import format_unknown_choice

# The anchor types that have fixed positions.
_FIXED_ANCHORS = {
    "edge": [(0, 0), (0.5, 0), (0, 0.5)],  # SFSDP's type 3
    "centre": [(0.5, 0.5), (0.6, 0.5), (0.5, 0.6)],  # type 4
    "none": [],  # type 10
}


class Network(NamedTuple):
    """A sensor network. Its nodes are numbered with the sensors first, then the anchors.

    Attributes
    ----------
    sensors : int
        Number of sensors.
    anchors : ndarray, shape (anchor_count, dim)
        Positions of the anchors.
    links : ndarray of int, shape (link_count, 2)
        Indices of the two nodes of each link.
    distances : ndarray, shape (link_count,)
        Measured length of each link.
    """

    sensors: int
    anchors: Matrix
    links: IntegerMatrix
    distances: Vector

    @property
    def dim(self) -> int:
        """Number of spatial dimensions."""
        return self.anchors.shape[1]


def generate_network(
    sensors: int,
    radio_range: float,
    *,
    noise: float = 0.0,
    anchor_type: str = "corners",
    anchors: int = 4,
    rng: Any = None,
) -> tuple[Network, Matrix]:
    """Generate a random sensor network in the unit square.

    As in SFSDP, a sensor is linked to its first 3 anchors in range, then to lower-numbered
    sensors in range until it has 18 links. With noise, these limits are 6 and 24.

    Parameters
    ----------
    sensors : int
        Number of sensors.
    radio_range : float
        Maximum length of a link.
    noise : float, optional
        Standard deviation of the multiplicative Gaussian noise in the distances.
    anchor_type : {"corners", "inset", "random", "edge", "centre", "none"}, optional
        Layout of the anchors: a square grid that includes the corners, a square grid with a
        margin, uniform random positions, three anchors on the boundary, three at the centre,
        or no anchors.
    anchors : int, optional
        Number of anchors in a grid or random layout. For a grid it must be a perfect square.
    rng : int or numpy.random.Generator, optional
        Seed or random number generator.

    Returns
    -------
    network : Network
        Named tuple of ``sensors``, ``anchors``, ``links`` and ``distances``.
    true_positions : ndarray, shape (sensors, 2)
        Positions of the sensors.
    """
    generator = np.random.default_rng(rng)
    true_positions = generator.random((sensors, 2))
    anchor_positions = _generate_anchors(anchor_type, anchors, generator)
    nodes = np.vstack([true_positions, anchor_positions])
    max_anchor_links = 6 if noise else 3
    max_links = 24 if noise else 18
    # KDTree's rounding is platform-dependent, so it only finds candidates within a larger radius.
    candidates_by_sensor = KDTree(nodes).query_ball_point(
        true_positions, 1.001 * radio_range, return_sorted=True
    )
    node_pairs = []
    for i, candidate_list in enumerate(candidates_by_sensor):
        candidates = np.array(candidate_list, int)
        squared_distances = np.square(nodes[candidates] - nodes[i]).sum(axis=1)
        neighbors = candidates[squared_distances <= radio_range * radio_range]
        anchor_neighbors = neighbors[neighbors >= sensors][:max_anchor_links]
        sensor_neighbors = neighbors[neighbors < i][:max_links]
        linked_nodes = [*anchor_neighbors, *sensor_neighbors][:max_links]
        node_pairs += [(i, j) for j in linked_nodes]
    links = np.array(node_pairs, dtype=np.int64).reshape(-1, 2)
    distances = compute_link_lengths(nodes, links)
    if noise:  # no chapter uses noise, so these draws need not be portable
        distances *= np.maximum(1 + noise * generator.standard_normal(len(links)), 0.1)
    return Network(sensors, anchor_positions, links, distances), true_positions


def compute_link_lengths(nodes: Matrix, links: IntegerMatrix) -> Vector:
    """Return the Euclidean length of each link, given the positions of all nodes."""
    squared_lengths = sum(
        np.square(coordinates[links[:, 0]] - coordinates[links[:, 1]])
        for coordinates in nodes.T.copy()
    )
    return np.sqrt(squared_lengths)


def _generate_anchors(anchor_type: str, anchor_count: int, rng: np.random.Generator) -> Matrix:
    """Return the positions of the anchors."""
    grid_size = math.isqrt(anchor_count)
    grid_margins = {
        "corners": 0.0,  # SFSDP's type 0
        "inset": 1 / (2 * (grid_size + 2)),  # type 1
    }
    if anchor_type in grid_margins:
        if grid_size * grid_size != anchor_count:
            raise ValueError(
                f"anchors must be a square number for anchor_type={anchor_type!r}; "
                f"got {anchor_count}"
            )
        margin = grid_margins[anchor_type]
        coordinates = np.linspace(margin, 1 - margin, grid_size)
        return np.array([(x, y) for x in coordinates for y in coordinates]).reshape(-1, 2)
    if anchor_type in _FIXED_ANCHORS:
        return np.array(_FIXED_ANCHORS[anchor_type], dtype=float).reshape(-1, 2)
    if anchor_type == "random":  # type 2
        return rng.random((anchor_count, 2))
    known_types = [*grid_margins, "random", *_FIXED_ANCHORS]
    raise ValueError(format_unknown_choice("anchor_type", anchor_type, known_types))
