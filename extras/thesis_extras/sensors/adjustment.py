"""Weighted least squares on the links, in time and memory close to linear in their number.

Small networks factorise the normal equations. Large ones use conjugate gradients, helped by a
coarse problem in which each small patch of the map moves rigidly.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.sparse.linalg import splu

from thesis_lib._core.arrays import Indices, IntegerMatrix, Matrix, Vector
from thesis_lib.problems.sensor_networks import compute_link_lengths

_DIRECT_LIMIT = 1500  # unknowns
_SAMPLES = 32  # simulated sets of errors behind a large network's standard errors
REJECTED = 0.01  # of its weight: a link that the robust fit leaves with less is an outlier


class Links(NamedTuple):
    ends: IntegerMatrix
    distances: Vector
    weights: Vector
    rises: Vector  # squared, along an axis on which every node's place is known
    # Where a node has too few neighbours for the fit to show an outlier, only repeats can: this is
    # then the gap to their median. Elsewhere it is NaN.
    strays: Vector

    def lengths(self, nodes: Matrix) -> Vector:
        return np.sqrt(compute_link_lengths(nodes, self.ends) ** 2 + self.rises)

    def misfits(self, nodes: Matrix) -> Vector:
        return self.lengths(nodes) - self.distances

    def cost(self, nodes: Matrix) -> float:
        return float(np.sum(self.weights * self.misfits(nodes) ** 2))

    def noise(self, nodes: Matrix, unknowns: int = 0) -> float:
        """The standard deviation of a link of weight 1, from the median, which outliers spare.

        As many misfits as there are `unknowns` could be fitted away, so the least are left out.
        """
        sizes = np.abs(self.misfits(nodes)) * np.sqrt(self.weights)
        middle = np.quantile(sizes, 0.5 + min(unknowns / sizes.size, 0.9) / 2)
        return max(1.4826 * middle, 1e-8 * np.mean(self.distances * np.sqrt(self.weights)), 1e-150)

    def softened(self, nodes: Matrix, unknowns: int, rejects: bool) -> Links:
        """Less weight for large misfits: by Cauchy's rule, or by Tukey's, which ends at zero."""
        misfits = np.where(np.isnan(self.strays), self.misfits(nodes), self.strays)
        sizes = self.weights * (misfits / self.noise(nodes, unknowns)) ** 2
        shares = 1 / (1 + sizes / 2.5**2)
        if rejects:  # a trace remains, so that a node that lags behind is not cut loose
            shares = np.maximum(1 - sizes / 7**2, 0) ** 2 + 1e-4 * shares
        return self._replace(weights=self.weights * shares)

    def subset(self, chosen: Any) -> Links:
        return Links(*(column[chosen] for column in self))


def rigidity_matrix(nodes: Matrix, links: Links, free: Indices) -> Any:
    """The Jacobian of the weighted lengths by the coordinates of the free nodes."""
    dim, column = nodes.shape[1], np.full(len(nodes), -1, np.int32)
    column[free] = np.arange(free.size)
    pulls = nodes.take(links.ends[:, 0], axis=0) - nodes.take(links.ends[:, 1], axis=0)
    lengths = np.sqrt(np.einsum("ij,ij->i", pulls, pulls) + links.rises)
    pulls *= (np.sqrt(links.weights) / np.maximum(lengths, 1e-150))[:, None]
    columns = column[links.ends]
    used = columns >= 0
    blocks = np.concatenate([pulls, -pulls], axis=1).reshape(-1, 1, dim)
    starts = np.append(0, np.cumsum(used[:, 0] + used[:, 1].astype(np.int32))).astype(np.int32)
    layout = (blocks.compress(used.ravel(), axis=0), columns[used], starts)
    return sparse.bsr_array(layout, shape=(len(pulls), dim * free.size))


class NormalEquations:
    """(JᵀJ + damping × its mean diagonal) step = forces. Each unknown may have its damping."""

    def __init__(self, nodes: Matrix, links: Links, free: Indices, damping: Any) -> None:
        self.dim = dim = nodes.shape[1]
        self.jacobian = rigidity_matrix(nodes, links, free)
        gram = self.jacobian.T @ self.jacobian
        sizes = gram.diagonal().reshape(-1, dim).mean(axis=1)
        self.ridge = ridge = damping * np.repeat(
            np.maximum(sizes, 1e-6 * sizes.mean() + 1e-300), dim
        )
        self.matrix = sparse.csr_array(gram) + sparse.diags_array(ridge)
        self.is_separable = np.diff(self.jacobian.indptr).max(initial=0) < 2  # as tags are
        self.is_direct = self.is_separable or dim * free.size <= _DIRECT_LIMIT
        if self.is_direct:
            self._approximate = _factorised(self.matrix)
            return
        self.local = local = _block_inverse(self.matrix, dim)
        motions = _patch_motions(
            nodes[free], 2 * np.median(links.distances[:: 1 + len(links.ends) // 9999])
        )
        gather = motions.T.tocsr()
        coarse = gather @ (self.matrix @ motions)
        patches = _factorised(
            coarse + sparse.diags_array(1e-9 * coarse.diagonal() + 1e-12 * sizes.mean())
        )
        self._approximate = lambda r: local @ r + motions @ patches(gather @ r)

    def solve(self, forces: Matrix, tolerance: float) -> Matrix:
        """Preconditioned conjugate gradients, for each column."""
        direction = self._approximate(forces)
        if self.is_direct:
            return direction
        step, residual, size = np.zeros_like(forces), forces.copy(), _dots(forces, direction)
        goal = tolerance**2 * size
        for _ in range(300):
            pushed = self.matrix @ direction
            length = size / np.maximum(_dots(direction, pushed), 1e-300)
            step += length * direction
            residual -= length * pushed
            smoothed, before = self._approximate(residual), size
            size = _dots(residual, smoothed)
            if np.all(size <= goal):
                break
            direction = smoothed + size / np.maximum(before, 1e-300) * direction
        return step


def _dots(a: Matrix, b: Matrix) -> Vector:
    return np.einsum("ij,ij->j", a, b)


def _factorised(matrix: Any) -> Callable[[Matrix], Matrix]:
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", **symmetric).solve


def _block_inverse(matrix: Any, dim: int) -> Any:
    blocks = np.empty((matrix.shape[0] // dim, dim, dim))
    for offset in range(dim):
        band = matrix.diagonal(offset)
        for a in range(dim - offset):
            blocks[:, a, a + offset] = blocks[:, a + offset, a] = band[a::dim]
    layout = (np.linalg.inv(blocks), np.arange(len(blocks)), np.arange(len(blocks) + 1))
    return sparse.bsr_array(layout).tocsr()


def rigid_motions(offsets: Matrix) -> Matrix:
    """For each point, its velocity under each translation and rotation: (points, dim, motions)."""
    count, dim = offsets.shape
    motions = np.zeros((count, dim, dim * (dim + 1) // 2))
    motions[:, :, :dim] = np.eye(dim)
    for k, (a, b) in enumerate(zip(*np.triu_indices(dim, 1), strict=True), dim):
        motions[:, a, k], motions[:, b, k] = -offsets[:, b], offsets[:, a]
    return motions


def _patch_motions(points: Matrix, width: float) -> Any:
    width = width or 1.0
    while True:
        cells = np.floor(points / width)
        patches, patch = np.unique(cells @ (1e5 ** np.arange(points.shape[1])), return_inverse=True)
        if patches.size <= len(points) / 10 + 8:
            break
        width *= 1.5
    layout = (rigid_motions(points / width - cells - 0.5), patch, np.arange(len(points) + 1))
    return sparse.bsr_array(layout).tocsr()


def adjust(
    nodes: Matrix,
    links: Links,
    free: Indices,
    robust: bool,
    tol: float,
    box: Any = (-np.inf, np.inf),
) -> Iterator[Links]:
    """Levenberg-Marquardt steps on `nodes`, in place. After each it yields the links as weighted.

    It ends when a step lowers the cost by less than the share `tol`.
    """
    damping, rejects = 1e-9, False
    offset = max(1, np.abs(nodes[free]).max() / (links.distances.max() or 1))
    rounding = 1e-30 * np.sum(links.weights * links.distances**2) * offset**2
    for _ in range(200):
        used = links.softened(nodes, nodes[free].size, rejects) if robust else links
        misfits = np.sqrt(used.weights) * used.misfits(nodes)
        start, before = nodes[free], float(np.sum(misfits**2))
        cost = before
        while before > rounding and damping < 1e4:
            equations = NormalEquations(nodes, used, free, damping)
            slopes = misfits @ equations.jacobian
            held = np.where(slopes > 0, (start <= box[0]).ravel(), (start >= box[1]).ravel())
            if held.any():  # at a bound
                equations = NormalEquations(nodes, used, free, damping + 1e12 * held)
            step = equations.solve(slopes[:, None], 3e-3)
            nodes[free] = np.clip(start - step.reshape(start.shape), *box)
            cost = used.cost(nodes)
            if cost <= before * (1 + 1e-12):
                damping = max(damping / 10, 1e-9)
                break
            nodes[free], cost, damping = start, before, max(damping * 30, 1e-4)
        yield used
        if robust and before > rounding:
            moved = np.abs(nodes[free] - start).max() * np.sqrt(used.weights.max())
            if moved > 10 * used.noise(nodes):  # some node is still on its way
                continue
        if before - cost <= (max(tol, 1e-2) if robust and not rejects else tol) * before:
            if rejects or not robust:
                return
            rejects = True


def adjust_briefly(
    nodes: Matrix,
    links: Links,
    free: Indices,
    robust: bool,
    steps: int,
    tol: float = 1e-2,
    box: Any = (-np.inf, np.inf),
) -> None:
    for _ in islice(adjust(nodes, links, free, robust, tol, box), steps):
        pass


def variances(nodes: Matrix, links: Links, free: Indices, framed: bool, rng: Generator) -> Vector:
    """The expected squared error of each free node when a link of weight 1 has variance 1.

    Without a frame, errors are measured after the best rigid fit of the whole map.
    """
    equations, size = NormalEquations(nodes, links, free, 1e-10), nodes.shape[1] * free.size
    motions = np.zeros((size, 0))
    if not framed:
        motions = np.linalg.qr(
            rigid_motions(nodes[free] - nodes[free].mean(axis=0)).reshape(size, -1)
        )[0]

    def unframed(columns: Matrix) -> Matrix:
        return columns - motions @ (motions.T @ columns)

    total = np.zeros(size)
    if equations.is_separable:
        total += _block_inverse(equations.matrix, nodes.shape[1]).diagonal()
    elif equations.is_direct:
        for first in range(0, size, 64):
            units = np.eye(size, min(64, size - first), -first)
            total += (unframed(equations.solve(unframed(units), 0)) * units).sum(axis=1)
    else:
        # What a node would scatter with its neighbours held still is known exactly. Only the
        # scatter that it inherits from them is sampled.
        batch = _SAMPLES if size < 50_000 else 8
        for _ in range(_SAMPLES // batch):
            errors = rng.integers(0, 2, (len(links.ends), batch), dtype=np.int8) * 2 - 1
            shifts = unframed(equations.solve(equations.jacobian.T @ errors, 3e-2))
            inherited = shifts - equations.local @ (equations.matrix @ shifts)
            total += np.square(inherited).sum(axis=1) / _SAMPLES
        total += equations.local.diagonal()
    return np.maximum(total, 0).reshape(free.size, -1).sum(axis=1)
