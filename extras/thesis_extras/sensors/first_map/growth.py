"""Grow a map one node at a time, always taking the node with the most placed neighbours."""

import heapq
import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from thesis_extras.sensors.first_map.placing import (
    Point,
    Space,
    fit,
    gap,
    mean_distance,
    place,
    square,
    with_mirror,
)
from thesis_lib._core.arrays import Indices, Matrix, Vector
from thesis_lib._jit.compiler import Kernel, compilable

_MOST_SEARCHED = 32  # neighbours of a node, whose own neighbours are searched for a crowd
_CLEAR_MARGIN = 12.0  # noise variances by which a position must beat its mirror image
UNPLACED, PLACED, HIDDEN = 0, 1, 2


class Graph(NamedTuple):
    """Each node's neighbours and the median distance to each, in compressed rows."""

    starts: Indices
    neighbours: Indices
    distances: Vector
    weights: Vector  # about 1

    def adjacency(self) -> sparse.csr_array:
        size = self.starts.size - 1
        return sparse.csr_array((self.distances, self.neighbours, self.starts), (size, size))


@compilable
def _gather(graph: Graph, nodes: Matrix, state: Indices, i: int, ranges: Matrix) -> int:
    count = 0
    for k in range(graph.starts[i], graph.starts[i + 1]):
        j = graph.neighbours[k]
        if state[j] == PLACED:
            row = ranges[count]
            row[0], row[1], row[2] = nodes[j, 0], nodes[j, 1], nodes[j, 2]
            row[3], row[4] = graph.distances[k], graph.weights[k]
            count += 1
    return count


@compilable
def _crowding(graph: Graph, nodes: Matrix, state: Indices, i: int, p: Point) -> int:
    """How many placed nodes near p the node has not measured. Near nodes usually are measured."""
    mine, reach, crowd = graph.neighbours[graph.starts[i] : graph.starts[i + 1]], 0.0, 0
    for k in range(graph.starts[i], graph.starts[i + 1]):
        reach = max(reach, graph.distances[k])
    for j in mine[:_MOST_SEARCHED]:
        for other in graph.neighbours[graph.starts[j] : graph.starts[j + 1]][:200]:
            there = (nodes[other, 0], nodes[other, 1], nodes[other, 2])
            if state[other] == PLACED and gap(there, p) < reach:
                crowd += 1
                for measured in mine:
                    crowd -= measured == other
    return crowd


@compilable
def _grow(
    graph: Graph,
    space: Space,
    nodes: Matrix,
    state: Indices,
    candidates: Indices,
    most: int,
    guesses: bool,
    noise: Vector,
    rng: Generator,
) -> Indices:
    """Place up to `most` nodes, starting among `candidates`, and return them in order.

    A node needs enough neighbours to fix it, or one fewer if the bounds rule out its mirror image,
    unless the caller accepts `guesses`. One whose image fits nearly as well waits for more.
    `noise` sums squared misfits and their count.
    """
    needed, ranges = 3 if space.flat else 4, np.empty((len(nodes), 5))
    is_bounded = max(space.lower) > -math.inf or min(space.upper) < math.inf
    fewest = 1 if guesses else needed - is_bounded
    done, size = np.empty(min(most, state.size), np.int64), 0
    counts, queue, ticket = {-1: 0}, [(0, 0, 0, 0)][:0], 0
    for i in candidates:
        counts[i] = _gather(graph, nodes, state, i, ranges)
        queue.append((0, -counts[i], 0, i))
    heapq.heapify(queue)
    while queue and size < done.size:
        waited, rank, _, i = heapq.heappop(queue)
        count = -rank
        if state[i] != UNPLACED or count != counts[i] or count < fewest:
            continue
        found = place(ranges[: _gather(graph, nodes, state, i, ranges)], space, rng)
        variance = max(
            noise[0] / max(noise[1], 1), found.cost / count, 1e-18 * square(ranges[0, 3])
        )
        p, is_clear = found.best, found.other_cost - found.cost >= _CLEAR_MARGIN * variance
        if not (guesses or found.spans or (is_bounded and is_clear)):
            continue
        if not is_clear:
            if not waited:
                heapq.heappush(queue, (1, rank, 0, i))
                continue
            crowd = _crowding(graph, nodes, state, i, p)
            p = found.other if _crowding(graph, nodes, state, i, found.other) < crowd else p
        if count >= needed:
            noise[0], noise[1] = 0.98 * noise[0] + found.cost, 0.98 * noise[1] + count - needed + 1
        nodes[i, 0], nodes[i, 1], nodes[i, 2] = p
        state[i], done[size], size = PLACED, i, size + 1
        for j in graph.neighbours[graph.starts[i] : graph.starts[i + 1]]:
            if state[j] == UNPLACED:
                known = counts.get(j, -1)
                counts[j] = known + 1 if known >= 0 else _gather(graph, nodes, state, j, ranges)
                ticket += 1
                heapq.heappush(queue, (0, -counts[j], ticket, j))
    return done[:size]


@compilable
def _find_simplex(graph: Graph, dim: int, state: Indices, order: Indices, nodes: Matrix) -> Indices:
    """Unplaced nodes, all linked, that make a fat triangle or tetrahedron. They get coordinates.

    It is built on the first node of `order` that has one. Nodes without one become hidden.
    """
    chosen, corners = np.empty(dim + 1, np.int64), np.zeros((4, 3))
    best, squares = np.zeros(3), np.empty(3)
    for first in order:
        if state[first] != UNPLACED:
            continue
        chosen[0], size = first, 1
        around = graph.neighbours[graph.starts[first] : graph.starts[first + 1]][:100]
        while size <= dim:
            tallest, merit = -1, 0.0
            for j in around:
                for c in range(size):
                    squares[c] = square(_link(graph, chosen[c], j))
                corner = corners[size]
                corner.fill(0.0)
                height = squares[0]
                for c in range(1, size):  # the corners so far are lower triangular
                    along = (squares[0] - squares[c]) / 2
                    for axis in range(c):
                        along += corners[c, axis] * (corners[c, axis] / 2 - corner[axis])
                    corner[c - 1] = along / corners[c, c - 1]
                    height -= square(corner[c - 1])
                # The second corner must leave common neighbours for the others.
                score = height * (square(_common(graph, state, first, j)) if size == 1 else 1)
                if state[j] == UNPLACED and height > 1e-4 * squares[0] and score > merit:
                    corner[size - 1], tallest, merit = np.sqrt(height), j, score
                    best[0], best[1], best[2] = corner[0], corner[1], corner[2]
            if tallest < 0:
                break
            corners[size, 0], corners[size, 1], corners[size, 2] = best[0], best[1], best[2]
            chosen[size], size = tallest, size + 1
        if size > dim:
            for c in range(size):
                for axis in range(3):
                    nodes[chosen[c], axis] = corners[c, axis]
            return chosen
        state[first] = HIDDEN
    return chosen[:0]


@compilable
def _link(graph: Graph, i: int, j: int) -> float:
    """The distance measured between two nodes, or NaN. Neighbours are in ascending order."""
    low, high = graph.starts[i], graph.starts[i + 1]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if graph.neighbours[middle] < j else (low, middle)
    is_linked = low < graph.starts[i + 1] and graph.neighbours[low] == j
    return graph.distances[low] if is_linked else math.nan


@compilable
def _common(graph: Graph, state: Indices, i: int, j: int) -> int:
    count = 0
    for k in graph.neighbours[graph.starts[i] : graph.starts[i + 1]][:100]:
        count += state[k] == UNPLACED and _link(graph, j, k) >= 0
    return count


@compilable
def _reconsider(
    graph: Graph, space: Space, nodes: Matrix, which: Indices, variance: float, rng: Generator
) -> Vector:
    """Move each node to a clearly better place, if it has one with the others held still.

    Returns for each how far away its mirror image is if that fits about as well, else 0;
    or -1 if it has moved.
    """
    ranges, state = np.empty((len(nodes), 5)), np.full(len(nodes), PLACED)
    doubts = np.zeros(which.size)
    for k, i in enumerate(which):
        mine = ranges[: _gather(graph, nodes, state, i, ranges)]
        if len(mine) == 0:
            continue
        here, unit = (nodes[i, 0], nodes[i, 1], nodes[i, 2]), mean_distance(mine)
        settled, cost = fit(mine, space, here, unit, 5)
        found = with_mirror(mine, space, settled)
        margin = _CLEAR_MARGIN * variance + 1e-18 * square(unit)
        if found.cost > 2 * len(mine) * variance + margin:
            found = place(mine, space, rng)
        p = found.best
        if found.other_cost - found.cost < margin:
            doubts[k] = gap(p, found.other)
        better = found.cost < cost - margin
        if space.outlier < 1 and len(mine) > 4 - space.flat:  # tighten it, down to the noise
            outlier, tight = space.outlier, min(space.outlier, np.sqrt(margin) / unit + 1e-6)
            now = fit(mine, Space(space.flat, tight, space.lower, space.upper), here, unit, 0)[1]
            one_link = square(tight * unit)
            if better or now > len(mine) / 2 * one_link:
                p, cost = fit(mine, space, p, unit, 0)
                while outlier > tight:
                    outlier = max(outlier / 3, tight)
                    p, cost = fit(
                        mine, Space(space.flat, outlier, space.lower, space.upper), p, unit, 10
                    )
                better = cost < now - one_link
        if better:
            nodes[i, 0], nodes[i, 1], nodes[i, 2] = p
            doubts[k] = -1.0
    return doubts


# A small network is done before these are compiled.
grow, find_simplex, reconsider = (Kernel(one, 4.0) for one in (_grow, _find_simplex, _reconsider))
