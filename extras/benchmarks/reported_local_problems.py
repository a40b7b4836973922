"""The reported halves for `minimize` and `minimax`. Each optimum is planted, or found by HiGHS."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.random import Generator
from scipy.optimize import linprog

from benchmarks.nonsmooth_problems import Answer, Case, skewed
from thesis_lib._core.arrays import Matrix, Vector


class Pieces(NamedTuple):
    name: str
    pieces: Callable[[Vector], Vector]
    pieces_jac: Callable[[Vector], Matrix]
    x0: Vector
    f_opt: float
    absolute: bool = False


def _sum_of_maxima(name: str, slopes: Any, offsets: Matrix) -> Case:
    """Term k is the largest entry of slopes[k] x + offsets[k]."""
    terms, choices, n = slopes.shape
    rows = np.hstack([slopes.reshape(-1, n), -np.repeat(np.eye(terms), choices, axis=0)])
    exact = linprog(np.r_[np.zeros(n), np.ones(terms)], rows, -offsets.ravel(), bounds=(None, None))

    def oracle(x: Vector) -> Answer:
        values = slopes @ x + offsets
        return values.max(axis=1).sum(), slopes[np.arange(terms), values.argmax(axis=1)].sum(axis=0)

    return Case(f"{name} {n}", oracle, np.zeros(n), exact.fun)


def _hinges(name: str, a: Matrix, b: Any, below: Any) -> Case:
    """Each residual of a x - b costs 1 a unit above zero, and `below` beneath it."""
    prices = np.column_stack([np.ones(b.size), below * -np.ones(b.size)])
    return _sum_of_maxima(name, prices[..., None] * a[:, None], -prices * b[:, None])


def _sum_of_distances(n: int, rng: Generator) -> Case:
    """The minimum is at a site whose weight exceeds the pull of all the others."""
    sites, weights = rng.normal(3, 2, (3 * n, n)), rng.uniform(0.5, 2, 3 * n)

    def oracle(x: Vector) -> Answer:
        lengths = np.linalg.norm(x - sites, axis=1)
        gradient = weights / np.where(lengths > 0, lengths, np.inf) @ (x - sites)
        return float(weights @ lengths), gradient

    weights[0] = 1.2 * np.linalg.norm(oracle(sites[0])[1])
    return Case(f"sum of distances {n}", oracle, np.zeros(n), oracle(sites[0])[0])


def _low_rank(n: int, rng: Generator) -> Case:
    """The nearest matrix under a nuclear-norm penalty has its singular values lowered by 1."""
    data = rng.standard_normal((n // 2, 2)) @ rng.standard_normal((2, 3)) / 2

    def oracle(x: Vector) -> Answer:
        left, values, right = np.linalg.svd(x.reshape(data.shape), full_matrices=False)
        misfit = x - data.ravel()
        return float(misfit @ misfit / 2 + values.sum()), misfit + (left @ right).ravel()

    values = np.linalg.svd(data, compute_uv=False)
    f_opt = np.sum(np.minimum(values, 1) ** 2 / 2 + np.maximum(values - 1, 0))
    return Case(f"low rank {data.size}", oracle, rng.standard_normal(data.size), f_opt)


def models(seed: int) -> Iterator[Case]:
    """Each of seven kinds in three sizes, and also rotated and ill-conditioned."""
    rng = np.random.default_rng(seed)
    for n in (4, 12, 30):
        a, truth = rng.standard_normal((5 * n, n)), rng.standard_normal(n)
        y, eye = a @ truth + rng.standard_t(2, 5 * n), np.eye(n)
        margins, is_penalty = np.vstack([-np.sign(y)[:, None] * a, eye]), np.arange(6 * n) >= 5 * n
        jumps = np.vstack([eye, 1.5 * np.diff(eye, axis=0)])
        tariffs = rng.standard_normal((n, 6, n))
        tariffs -= tariffs.mean(axis=1, keepdims=True)  # so that no term is unbounded
        for case in (
            _hinges("quantile fit", a, y, 9.0),
            _hinges("sparse classifier", margins, is_penalty - 1.0, is_penalty),
            _hinges("total variation", jumps, np.r_[3 * truth, np.zeros(n - 1)], 1.0),
            _hinges("soft inequalities", a, y - 1, 0.0),
            _sum_of_maxima("tariffs", tariffs, rng.standard_normal((n, 6))),
            _sum_of_distances(n, rng),
            _low_rank(n, rng),
        ):
            yield from (case, skewed(case, 1e3, rng))


def _polynomial(name: str, curve: Callable[[Vector], Vector], n: int) -> Pieces:
    t = np.linspace(-1, 1, 20 * n)
    a, y = chebvander(t, n - 1).astype(float), curve(t)
    f_opt = _sum_of_maxima(name, np.vstack([a, -a])[None], np.r_[-y, y][None]).f_opt
    return Pieces(f"{name} {n}", lambda x: a @ x - y, lambda x: a, np.zeros(n), f_opt, True)


def _balanced(n: int, rng: Generator) -> Matrix:
    """Unit vectors of which the first n + 1 have zero in their hull."""
    ways = rng.standard_normal((5 * n, n))
    ways[0] = -rng.uniform(0.5, 1, n) @ ways[1 : n + 1]
    return ways / np.linalg.norm(ways, axis=1, keepdims=True)


def _convex_pieces(n: int, rng: Generator) -> Iterator[Pieces]:
    """At `best`, the first n + 1 pieces are the largest, and their gradients balance."""
    ways, best, x0 = _balanced(n, rng), rng.standard_normal(n), 2 * rng.standard_normal(n)
    levels = np.where(np.arange(5 * n) <= n, 1.0, rng.uniform(0.3, 0.95, 5 * n))
    points = best + 3 * levels[:, None] * ways

    def squares(x: Vector) -> Vector:
        return np.sum((x - points) ** 2, axis=1)

    def growths(x: Vector) -> Vector:
        return levels * np.exp(ways @ (x - best))

    yield Pieces(f"enclosing ball {n}", squares, lambda x: 2 * (x - points), x0, 9.0)
    yield Pieces(f"exponentials {n}", growths, lambda x: growths(x)[:, None] * ways, x0, 1.0)


def minimax_models(seed: int) -> Iterator[Pieces]:
    rng = np.random.default_rng(seed)
    for n in (3, 6, 10, 16, 24):
        yield _polynomial("Runge", lambda t: 1 / (1 + 25 * t * t), n)
        yield _polynomial("square root", lambda t: np.sqrt(1 + t), n)
        yield from _convex_pieces(n, rng)
