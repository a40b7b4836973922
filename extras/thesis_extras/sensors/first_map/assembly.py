"""A first map of a network, good enough for least squares to finish.

Rigid bodies grow by trilateration, each in its own frame, and are adjusted as they grow. They
are then attached to the anchors and to each other. Only when nothing is left that the links fix
does the layout guess.
"""

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from thesis_extras.sensors.adjustment import Links, adjust_briefly
from thesis_extras.sensors.first_map.bodies import attach, mirrored
from thesis_extras.sensors.first_map.growth import (
    HIDDEN,
    PLACED,
    UNPLACED,
    Graph,
    find_simplex,
    grow,
)
from thesis_extras.sensors.first_map.placing import Space
from thesis_lib._core.arrays import Indices, IntegerMatrix, Matrix, Vector
from thesis_lib.problems.sensor_networks import Network

_SMALLEST_BODY = 8  # nodes; the members of a smaller one are placed singly
_LONGEST_SPURT = 30_000  # nodes between two looks at Ctrl-C


def make_graph(
    ends: IntegerMatrix, distances: Vector, weights: Vector, size: int
) -> tuple[Graph, Vector]:
    """Also the median of each link's repeats. A pair takes that, or else its most precise link."""
    keys = np.minimum(*ends.T) * size + np.maximum(*ends.T)
    order = np.argsort(keys)
    first = np.flatnonzero(np.diff(keys[order], prepend=-1))
    if first.size < order.size:
        order = np.lexsort((distances, keys))
    counts, ranked = np.diff(first, append=order.size), distances[order]
    medians = (ranked[first + (counts - 1) // 2] + ranked[first + counts // 2]) / 2
    heaviest, by_link = np.maximum.reduceat(weights[order], first), np.empty(order.size)
    by_link[order] = np.repeat(medians, counts)
    is_best = weights[order] > 0.1 * np.repeat(heaviest, counts)
    means = np.add.reduceat(ranked * is_best, first) / np.add.reduceat(1.0 * is_best, first)
    medians = np.where(np.logical_and.reduceat(is_best, first), medians, means)
    places = np.divmod(keys[order[first]], size)
    upper = sparse.csr_array((np.arange(1, first.size + 1), places), (size, size))
    both = (upper + upper.T).sorted_indices()
    columns = medians[both.data - 1] + 1e-300, heaviest[both.data - 1]
    return Graph(both.indptr.astype(np.int64), both.indices.astype(np.int64), *columns), by_link


def spans(points: Matrix, short: int = 0) -> bool:
    """Whether the points are off one line (one plane, in space), or `short` dimensions less."""
    if len(points) <= points.shape[1] - short:
        return False
    sizes = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(sizes[points.shape[1] - 1 - short] > 1e-5 * sizes[0])


class FirstMap:
    """`positions` holds every node. `proven` marks those that the links fix without a guess."""

    def __init__(
        self, network: Network, graph: Graph, links: Links, space: Space, rng: Generator
    ) -> None:
        self.graph, self.links, self.robust, self.rng = graph, links, space.outlier < 1, rng
        self.space = Space(space.flat, space.outlier)  # bounds mean nothing in a body's frame
        self.sensors, self.dim = network.sensors, network.dim
        self._nodes = np.zeros((network.sensors + len(network.anchors), 3))
        self.positions = self._nodes[:, : self.dim]
        self.positions[self.sensors :] = network.anchors
        self._noise, self._degrees = np.zeros(2), np.diff(graph.starts)
        bodies, self.space = self._find_bodies(), space
        if np.isfinite(space[2:]).any():  # the bounds choose a side best for one node at a time
            ties = graph.adjacency()[:, self.sensors :].count_nonzero(axis=1)
            bodies = [body for body in bodies if np.median(ties[body]) < self.dim]
        self._state = np.where(np.arange(len(self._nodes)) < self.sensors, UNPLACED, PLACED)
        for body in bodies:
            self._state[body] = HIDDEN
        if not len(network.anchors):  # the largest body is the frame
            self._state[bodies.pop(0) if bodies else self._first_link()] = PLACED
        self._extend(bodies)
        self.proven = self._state == PLACED
        while self._guess(bodies):
            self._extend(bodies)
        self._nodes[: self.sensors] = np.clip(self._nodes[: self.sensors], *space[2:])

    def _first_link(self) -> Indices:
        pair = np.array([self._degrees.argmax(), 0])
        link = self.graph.starts[pair[0]]
        pair[1] = self.graph.neighbours[link]
        self._nodes[pair] = [0, 0, 0], [self.graph.distances[link], 0, 0]
        return pair

    def _links_of(self, members: Indices) -> tuple[Indices, Indices]:
        """The owner and the place in the graph of each link of the members."""
        counts = self._degrees[members]
        offsets = np.repeat(self.graph.starts[members] - np.cumsum(counts) + counts, counts)
        return np.repeat(members, counts), offsets + np.arange(offsets.size)

    def _find_bodies(self) -> list[Indices]:
        state = np.where(np.arange(len(self._nodes)) < self.sensors, UNPLACED, HIDDEN)
        order = np.argsort(
            -(self._degrees * (1 + 0.5 * self.rng.random(len(state))))[: self.sensors]
        )
        bodies: list[Indices] = []
        while (seed := find_simplex(self.graph, self.dim, state, order, self._nodes)).size:
            state[seed] = PLACED
            body = self._grow(state, seed, self.graph.neighbours[self._links_of(seed)[1]])
            state[body] = HIDDEN
            order = order[np.argmax(order == seed[0]) :]
            if body.size >= _SMALLEST_BODY or (not bodies and self.sensors == len(state)):
                bodies.append(body)
        return sorted(bodies, key=len, reverse=True)

    def _grow(self, state: Indices, members: Indices, candidates: Indices) -> Indices:
        """Add all that the links fix to `members`, and adjust them whenever they grow by half."""
        while True:
            most = min(max(members.size // 2, 8), _LONGEST_SPURT)
            candidates = np.unique(candidates[state[candidates] == UNPLACED])
            new = self._place(state, candidates, most, False)
            members = np.append(members, new)
            if new.size < most:
                return members
            self._adjust(state, members[-3 * _LONGEST_SPURT :])
            candidates = np.append(candidates, self.graph.neighbours[self._links_of(new)[1]])

    def _place(self, state: Indices, candidates: Indices, most: int, guesses: bool) -> Indices:
        given = self.graph, self.space, self._nodes, state
        return grow(*given, candidates, most, guesses, self._noise, self.rng)

    def _adjust(self, state: Indices, free: Indices) -> None:
        """A step or two of least squares keeps errors from building up."""
        moving, placed = np.zeros(len(state), bool), state == PLACED
        moving[free] = True
        first, second = self.links.ends.T
        links = self.links.subset(
            np.flatnonzero(placed[first] & placed[second] & (moving[first] | moving[second]))
        )
        if links.noise(self.positions) > 1e-9 * np.median(links.distances):
            adjust_briefly(self.positions, links, free, self.robust, 3 if free.size < 100 else 1)

    def _bars(self, body: Indices) -> tuple[Indices, Indices]:
        inner, places = self._links_of(body)
        joined = self._state[self.graph.neighbours[places]] == PLACED
        return inner[joined], places[joined]

    def _is_held(self, body: Indices) -> bool:
        """Whether its bars to placed nodes leave the body one position only."""
        inner, places = self._bars(body)
        outer = self.graph.neighbours[places]
        if places.size <= self.dim * (self.dim + 1) // 2:
            return False
        ends = [np.unique(end, return_inverse=True)[1].astype(np.int32) for end in (inner, outer)]
        separate = structural_rank(sparse.csr_array((np.ones(places.size), ends)))
        return separate > self.dim and spans(self.positions[inner]) and spans(self.positions[outer])

    def _attached(self, body: Indices) -> Matrix:
        inner, places = self._bars(body)
        ends = self.positions[inner], self.positions[self.graph.neighbours[places]]
        return attach(self.positions[body], *ends, self.graph.distances[places], self.rng)

    def _attach_by_bounds(self, body: Indices) -> None:
        """If its bars leave it two mirror images, of which the bounds rule out one."""
        inner, places = self._bars(body)
        outer, counts = np.unique(self.graph.neighbours[places], return_counts=True)
        pins = self.positions[outer[counts >= self.dim]]
        if np.isinf(self.space[2:]).all() or not (spans(pins, 1) and spans(self.positions[inner])):
            return
        one = self._attached(body)
        images, box = [one, mirrored(one, pins)], np.array(self.space[2:])[:, : self.dim]
        excess = [np.abs(image - np.clip(image, *box)).max() for image in images]
        if max(excess) > 3 * min(excess) + 0.1 * np.median(self.graph.distances[places]):
            self.positions[body], self._state[body] = images[np.argmin(excess)], PLACED

    def _attach(self, body: Indices) -> None:
        if has_bars := self._bars(body)[1].size:
            self.positions[body] = self._attached(body)
        self._state[body] = PLACED
        if has_bars and np.any(self._state != PLACED):
            self._adjust(self._state, body)

    def _extend(self, bodies: list[Indices]) -> None:
        """Place whatever the placed nodes fix, until that is nothing."""
        while True:
            self._grow(self._state, np.zeros(0, np.int64), np.flatnonzero(self._state == UNPLACED))
            count = len(bodies)
            for body in list(bodies):
                self._attach_by_bounds(body)  # first, as nearly flat anchors also seem to hold it
                if self._state[body[0]] != PLACED and self._is_held(body):
                    self._attach(body)
            bodies[:] = [body for body in bodies if self._state[body[0]] != PLACED]
            if len(bodies) == count:
                return

    def _guess(self, bodies: list[Indices]) -> bool:
        """Place something that the links do not fix. False if all is placed."""
        bars = [self._bars(body)[1].size for body in bodies]
        waiting = np.flatnonzero(self._state == UNPLACED)
        if max(bars, default=0) < self.dim + 1:
            most = 1 + waiting.size // 10
            if self._place(self._state, waiting, most, True).size:
                return True
        if bodies:
            self._attach(bodies.pop(int(np.argmax(bars))))
        elif waiting.size:  # cut off from all that is placed
            self._state[waiting[: 1 + waiting.size // 50]] = PLACED
            scatter = self.rng.standard_normal((waiting.size, self.dim))
            self.positions[waiting] = scatter * np.median(self.links.distances)
        return bool(bars or waiting.size)
