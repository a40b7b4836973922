"""Our default for sensors: lay out and adjust several maps, and take the best of each."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from thesis_extras.evaluation.evaluator import Evaluator
from thesis_extras.sensors.adjustment import Links, adjust, adjust_briefly
from thesis_extras.sensors.first_map.assembly import FirstMap, make_graph
from thesis_extras.sensors.first_map.bodies import aligned, mirrored
from thesis_extras.sensors.first_map.growth import reconsider
from thesis_extras.sensors.first_map.placing import Space
from thesis_extras.sensors.first_map.unfolding import scaled_map, unfolded
from thesis_lib._core.arrays import Indices, Matrix, Vector
from thesis_lib.problems.sensor_networks import Network

_WELL_LINKED = 14  # links a node; with fewer, a fold can hide in the noise, so all starts are tried
_TOL = 1e-6  # the share by which a step must lower the sum of squares
_LARGE, _GROSS = 4.5, 12.0  # times the median misfit: three standard deviations, and eight
_FEW_SUSPECTS = 1e-3  # a share of the sensors that is not worth another map
_STARTS, _FEW_LINKS_STARTS = 11, 24  # further maps
_MOST_LIFTED = 30_000  # links, beyond which unfolding in one more dimension is slow
_LARGE_NETWORK = 100_000  # links
_APART = 4.0  # deviations of the noise by which two maps differ at a node


class NetworkFit:
    """A network with what the solver learns about it.

    `box` has the sensors' bounds. An axis on which they are equal is left out of the search.
    """

    def __init__(
        self,
        network: Network,
        weights: Vector,
        is_stated: bool,
        robust: bool,
        box: Matrix,
        rng: Generator,
    ) -> None:
        self.is_stated = is_stated  # whether the weights are one over the variances themselves
        self.axes, sensors, ends = box[0] < box[1], network.sensors, network.links
        self.template = np.vstack([np.tile(box[0], (sensors, 1)), network.anchors])
        known = self.template[:, ~self.axes]
        rises = np.square(known[ends[:, 0]] - known[ends[:, 1]]).sum(axis=1)
        self.network = network._replace(anchors=network.anchors[:, self.axes])
        self.robust, self.box, self.free = robust, box[:, self.axes], np.arange(sensors)
        # Growth works with the distances as seen along that axis, whose noise is larger.
        self.unit_weight, squares = np.median(weights), network.distances**2 + 1e-300
        level = np.maximum(1 - rises / squares, 1e-4)
        seen = network.distances * np.sqrt(level), weights / self.unit_weight * level
        self.graph, medians = make_graph(ends, *seen, len(self.template))
        self.degrees, dim = np.diff(self.graph.starts), self.network.dim
        is_sparse = ((self.degrees < dim + 2)[ends] & (ends < sensors)).any(axis=1)
        strays = np.where(is_sparse, (seen[0] - medians) * np.sqrt(level), np.nan)
        self.links = self.weighted = Links(ends, network.distances, weights, rises, strays)
        lower, upper = np.hstack([self.box, [[-np.inf], [np.inf]]])[:, :3].tolist()
        self.space = Space(dim == 2, 0.25 if robust else 1.0, tuple(lower), tuple(upper))
        self.first_map = FirstMap(self.network, self.graph, self.links, self.space, rng)
        self.maps: list[Matrix] = []  # one from each start

    def nodes(self, x: Vector) -> Matrix:
        return np.vstack([x.reshape(-1, self.network.dim), self.network.anchors])

    def cost(self, x: Vector) -> float:
        return self.weighted.cost(self.nodes(x))

    def noise(self, nodes: Matrix) -> float:
        return self.links.noise(nodes, self.free.size * self.network.dim)

    def node_sums(self, per_link: Any) -> Vector:
        first, second = (np.bincount(end, per_link, self.degrees.size) for end in self.links.ends.T)
        return np.add(first, second, dtype=float)

    def reconsider(self, nodes: Matrix, noise: float, rng: Generator) -> Vector:
        """As `growth.reconsider`, for every sensor."""
        padded, variance = np.zeros((len(nodes), 3)), float(noise**2 / self.unit_weight)
        padded[:, : self.network.dim] = nodes
        parts = np.array_split(self.free, 1 + self.free.size // 50_000)  # for Ctrl-C's sake
        doubts = [reconsider(self.graph, self.space, padded, one, variance, rng) for one in parts]
        nodes[:] = padded[:, : self.network.dim]
        return np.concatenate(doubts)

    def suspects(self, nodes: Matrix) -> NDArray[np.bool_]:
        """Whether each sensor's misfits are far above the usual ones, as at a fold or an outlier.

        A misfit counts as large only if it is so both in itself and beside the link's length,
        since noise may or may not grow with distance.
        """
        links, unknowns = self.links, self.free.size * self.network.dim
        lengths = links.distances.clip(1e-100, 10 * np.median(links.distances))  # not a code, 65535
        relative = links._replace(weights=links.weights / lengths**2)
        sizes = [np.sqrt(one.weights) / one.noise(nodes, unknowns) for one in (links, relative)]
        sizes[0] = np.minimum(sizes[0], np.sqrt(links.weights)) if self.is_stated else sizes[0]
        excess = 1.4826 * np.abs(links.misfits(nodes)) * np.minimum(*sizes)
        usual = min(float(np.mean(excess > _LARGE)), 0.2 if self.robust else 0.01)
        expected = usual * self.node_sums(np.ones(excess.size))
        crowded = self.node_sums(excess > _LARGE) > expected + 2.5 + 4.5 * np.sqrt(expected)
        can_discount = self.robust & np.isnan(links.strays)
        return (crowded | (self.node_sums((excess > _GROSS) & ~can_discount) > 0))[self.free]

    def differences(self, best: Matrix, other: Matrix, noise: float) -> tuple[Indices, Any]:
        """Number the patches in which two maps differ, from 1, and give each one's extra cost.

        The cost is that of `other` over `best`, in variances of the noise.
        """
        gaps = np.linalg.norm(other - best, axis=1) * np.sqrt(self.unit_weight)
        moved, patches = np.flatnonzero(gaps > _APART * noise), np.zeros(len(best), int)
        among = self.graph.adjacency()[moved][:, moved]
        patches[moved] = 1 + connected_components(among, directed=False)[1]
        costs = [
            self.links.weights * (self.links.misfits(one) / noise) ** 2 for one in (best, other)
        ]
        before, after = (6 * np.log1p(one / 6) for one in costs) if self.robust else costs
        owners = np.maximum(*patches[self.links.ends.T])
        return patches, np.bincount(owners, after - before, patches.max() + 1)

    def solve(self, evaluator: Evaluator, tol: float | None, rng: Generator) -> bool:
        best, tol = self.nodes(evaluator.start.x), tol or _TOL
        # Tags that are linked only to anchors are mended one by one, and need no second map.
        has_tags_only = (self.links.ends.max(axis=1) >= self.free.size).all()
        is_sparse = np.median(self.degrees) < _WELL_LINKED
        # In a large network, another start costs less than mending a folded one.
        effort = (2, 0) if len(self.links.ends) > _LARGE_NETWORK and not has_tags_only else (12, 2)
        for nodes in self._starts(best, rng):
            nodes[self.free] = np.clip(nodes[self.free], *self.box)
            self._fit(evaluator, nodes, max(tol, 1e-2), *effort, rng)
            self.maps.append(nodes if len(self.network.anchors) else aligned(nodes, best))
            best[:] = self._crossed(best, self.maps[-1]) if len(self.maps) > 1 else nodes
            is_exact = self.noise(best) < 1e-7 * self.links.distances.max() * self.unit_weight**0.5
            is_sound = self.suspects(best).mean() < _FEW_SUSPECTS
            if has_tags_only or (is_sound and (is_exact or not is_sparse)):
                break
        self._fit(evaluator, best, tol, 60, 2, rng)
        return True

    def _starts(self, best: Matrix, rng: Generator) -> Iterator[Matrix]:
        """The grown map. Then a scaled one, a grown one and the best so far in turn, unfolded.

        A larger network gets fewer.
        """
        yield best.copy()
        links = len(self.links.ends)
        count = _FEW_LINKS_STARTS if links < 60 else int(np.clip(150_000 // links, 1, _STARTS))
        for k in range(count):
            if k % 3 == 0:
                nodes = scaled_map(self.graph, self.links, best, self.free.size, self.robust, rng)
            elif k % 3 == 1:
                grown = FirstMap(self.network, self.graph, self.links, self.space, rng)
                nodes = grown.positions.copy()
            else:
                nodes = best.copy()
            is_plain = links > _MOST_LIFTED or (self.robust and k < 2)  # outliers would bend it
            yield nodes if is_plain else unfolded(nodes, self.links, self.free.size, rng)

    def _crossed(self, best: Matrix, other: Matrix) -> Matrix:
        """The better of two maps, with each patch in which the other is better still."""
        noise = min(self.noise(best), self.noise(other))
        patches, extra = self.differences(best, other, noise)
        if extra.sum() < 0:
            best, other, extra = other, best, -extra
        crossed = np.where(((extra < -1)[patches] & (patches > 0))[:, None], other, best)
        if (crossed != best).any():
            adjust_briefly(crossed, self.links, self.free, self.robust, 5, box=self.box)
        return crossed if self.differences(best, crossed, noise)[1].sum() < 0 else best.copy()

    def mirror_image(self, nodes: Matrix) -> Matrix:
        """The map reflected in its anchors and adjusted, which fits if they are nearly flat."""
        image = nodes.copy()
        image[self.free] = np.clip(mirrored(nodes[self.free], self.network.anchors), *self.box)
        adjust_briefly(image, self.links, self.free, self.robust, 12, 1e-3, self.box)
        return image

    def _fit(
        self,
        evaluator: Evaluator,
        nodes: Matrix,
        tol: float,
        steps: int,
        mends: int,
        rng: Generator,
    ) -> None:
        """Adjust `nodes`, and up to `mends` times again if single nodes find a better place."""
        for mends_left in range(mends, -1, -1):
            adjustment = adjust(nodes, self.links, self.free, self.robust, tol, self.box)
            for weighted in islice(adjustment, steps):
                if self.robust:  # the weights have changed, and with them the objective
                    self.weighted = weighted
                    evaluator.forget_best()
                evaluator.at(nodes[self.free].ravel())
                evaluator.end_iteration()
            if not mends_left or self.reconsider(nodes, self.noise(nodes), rng).min() >= 0:
                return
