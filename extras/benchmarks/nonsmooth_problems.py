"""Nonsmooth problems of other shapes than Appendix A's, and Haarala's ten large ones."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import linprog
from scipy.stats import ortho_group

from thesis_lib import problems
from thesis_lib._core.arrays import Matrix, Vector

Answer = tuple[float, Vector]
Oracle = Callable[[Vector], Answer]


class Case(NamedTuple):
    name: str
    oracle: Oracle  # the value with a subgradient
    x0: Vector
    f_opt: float


def appendix_a() -> Iterator[Case]:
    for one in map(problems.get, problems.names(2)):
        oracle = _paired(one.fun, one.jac)
        yield Case(one.name, oracle, np.array(one.x0), one.f_opt)


def _paired(fun: Callable[[Vector], float], jac: Callable[[Vector], Vector]) -> Oracle:
    return lambda x: (fun(x), jac(x))


def skew(n: int, condition: float, rng: Generator) -> Matrix:
    """A random matrix with that condition number."""
    left, right = (ortho_group.rvs(n, random_state=rng) for _ in range(2))
    return left * np.geomspace(1, condition, n) / np.sqrt(condition) @ right


def skewed(case: Case, condition: float, rng: Generator) -> Case:
    matrix = skew(case.x0.size, condition, rng)

    def oracle(x: Vector) -> Answer:
        f, g = case.oracle(matrix @ x)
        return f, g @ matrix

    name = f"{case.name}, condition {condition:.0e}"
    return Case(name, oracle, np.linalg.solve(matrix, case.x0).astype(float), case.f_opt)


def linear_fit(n: int, chebyshev: bool, rng: Generator) -> Case:
    m = 4 * n
    a = rng.standard_normal((m, n))
    b = a @ rng.standard_normal(n) + 0.3 * rng.standard_normal(m)
    slack = np.ones((m, 1)) if chebyshev else np.eye(m)
    cost = np.concatenate([np.zeros(n), np.ones(slack.shape[1])])
    rows = np.block([[a, -slack], [-a, -slack]])
    f_opt = linprog(cost, rows, np.concatenate([b, -b]), bounds=(None, None)).fun

    def oracle(x: Vector) -> Answer:
        r = a @ x - b
        if not chebyshev:
            return np.abs(r).sum(), np.sign(r) @ a
        k = np.abs(r).argmax()
        return abs(r[k]), np.sign(r[k]) * a[k]

    return Case(f"{'Chebyshev' if chebyshev else 'L1'} fit {n}", oracle, np.zeros(n), f_opt)


def largest_eigenvalue(n: int, multiplicity: int, rng: Generator) -> Case:
    """Each matrix is orthogonal to a certificate in the top eigenspace, so the minimum is 1."""
    size = 15
    basis = rng.standard_normal((n, size, size))
    basis += basis.transpose(0, 2, 1)
    certificate = np.diag((np.arange(size) < multiplicity) * rng.uniform(0.5, 1, size))
    basis -= np.multiply.outer(np.tensordot(basis, certificate), certificate) / np.sum(
        certificate**2
    )
    constant = np.diag(np.where(certificate.diagonal() > 0, 1.0, rng.uniform(-3, 0, size)))
    best = rng.standard_normal(n)

    def oracle(x: Vector) -> Answer:
        values, vectors = np.linalg.eigh(constant + np.tensordot(x - best, basis, 1))
        return values[-1], basis @ vectors[:, -1] @ vectors[:, -1]

    return Case(f"largest eigenvalue {n}", oracle, np.zeros(n), 1.0)


def max_of_quadratics(n: int, pieces: int, rng: Generator) -> Case:
    roots = rng.standard_normal((pieces, n, n)) / np.sqrt(n)
    hessians = roots @ roots.transpose(0, 2, 1)
    slopes = rng.standard_normal((pieces, n))
    slopes -= rng.dirichlet(np.full(pieces, 3)) @ slopes

    def oracle(x: Vector) -> Answer:
        bent = hessians @ (x - 1)
        values = (slopes + bent / 2) @ (x - 1)
        return values.max(), (slopes + bent)[values.argmax()]

    return Case(f"max of quadratics {n}", oracle, rng.standard_normal(n), 0.0)


def lasso(n: int, rng: Generator) -> Case:
    a = rng.standard_normal((2 * n, n))
    best = rng.standard_normal(n) * (rng.random(n) < 0.4)
    dual = np.where(best != 0, np.sign(best), rng.uniform(-0.9, 0.9, n))
    b = a @ (best + np.linalg.solve(a.T @ a, dual))

    def oracle(x: Vector) -> Answer:
        r = a @ x - b
        return r @ r / 2 + np.abs(x).sum(), r @ a + np.sign(x)

    return Case(f"lasso {n}", oracle, np.ones(n), oracle(best)[0])


def cone_and_bowl(n: int) -> Case:
    """A norm in half the variables, plus a quadratic."""
    cone, bowl = np.arange(n) % 2, 1 / np.arange(1, n + 1) ** 2

    def oracle(x: Vector) -> Answer:
        length = np.sqrt(cone @ x**2)
        return float(length + bowl @ x**2), cone * x / (length or 1) + 2 * bowl * x

    return Case(f"cone and bowl {n}", oracle, np.ones(n), 0.0)


def phase_retrieval(n: int, rng: Generator) -> Case:
    a, best = rng.standard_normal((6 * n, n)), rng.standard_normal(n)

    def oracle(x: Vector) -> Answer:
        r = (a @ x) ** 2 - (a @ best) ** 2
        return np.abs(r).mean(), 2 * (np.sign(r) * (a @ x)) @ a / len(a)

    return Case(f"phase retrieval {n}", oracle, best + 0.7 * rng.standard_normal(n), 0.0)


def rosenbrock(n: int) -> Case:
    one = problems.get(f"rosenbrock-{n}")
    return Case(one.name, _paired(one.fun, one.jac), np.zeros(n), 0.0)


def _chained(terms: Callable[[Vector, Vector], list[tuple]], largest_sum: bool) -> Oracle:
    """The sum over neighbours (u, v) of the largest term, or the largest of the sums.

    `terms` gives each term with its derivatives by u and by v.
    """

    def oracle(x: Vector) -> Answer:
        table = np.array([np.broadcast_arrays(*term) for term in terms(x[:-1], x[1:])])
        if largest_sum:
            f, by_u, by_v = table[table[:, 0].sum(axis=1).argmax()]
        else:
            f, by_u, by_v = table[table[:, 0].argmax(axis=0), :, np.arange(x.size - 1)].T
        return f.sum(), np.append(by_u, 0) + np.append(0, by_v)

    return oracle


def _lq(u: Vector, v: Vector) -> list[tuple]:
    return [(-u - v, -1.0, -1.0), (-u - v + u**2 + v**2 - 1, 2 * u - 1, 2 * v - 1)]


def _cb3(u: Vector, v: Vector) -> list[tuple]:
    e = 2 * np.exp(v - u)
    bowl = ((2 - u) ** 2 + (2 - v) ** 2, 2 * u - 4, 2 * v - 4)
    return [(u * u * u * u + v**2, 4 * u * u * u, 2 * v), bowl, (e, -e, e)]


def _brown(u: Vector, v: Vector) -> list[tuple]:
    def half(a: Vector, b: Vector) -> tuple[Vector, Vector, Vector]:
        size = np.maximum(np.abs(a), 1e-300)
        f = size ** (b**2 + 1)
        return f, (b**2 + 1) * np.sign(a) * size ** (b**2), 2 * b * f * np.log(size)

    first, second = half(u, v), half(v, u)
    return [(first[0] + second[0], first[1] + second[2], first[2] + second[1])]


def _mifflin(u: Vector, v: Vector) -> list[tuple]:
    return [(-u + c * (u**2 + v**2 - 1), 2 * c * u - 1, 2 * c * v) for c in (0.25, 3.75)]


def _crescent(u: Vector, v: Vector) -> list[tuple]:
    ring = u**2 + (v - 1) ** 2 - 1
    return [(v + s * ring, 2 * s * u, 1 + 2 * s * (v - 1)) for s in (1, -1)]


def _maxq(x: Vector) -> Answer:
    k = np.abs(x).argmax()
    return x[k] ** 2, 2 * x * (np.arange(x.size) == k)


def _active_faces(x: Vector) -> Answer:
    k, total = np.abs(x).argmax(), x.sum()
    y, slope = (
        (total, np.ones(x.size)) if abs(total) > abs(x[k]) else (x[k], np.arange(x.size) == k)
    )
    return np.log1p(abs(y)), slope * np.sign(y) / (1 + abs(y))


def _mxhilb(n: int) -> Oracle:
    reciprocals = 1 / np.arange(1, 2 * n)

    def oracle(x: Vector) -> Answer:
        r = np.correlate(reciprocals, x)
        k = np.abs(r).argmax()
        return abs(r[k]), np.sign(r[k]) * reciprocals[k : k + n]

    return oracle


def haarala(n: int) -> Iterator[Case]:
    """Haarala, Miettinen and Mäkelä's ten problems (2004)."""
    i, ones = np.arange(1.0, n + 1), np.ones(n)
    crescent = np.where(i % 2, -1.5, 2.0)
    yield Case(f"MAXQ {n}", _maxq, np.where(i <= n / 2, i, -i), 0.0)
    yield Case(f"MXHILB {n}", _mxhilb(n), ones, 0.0)
    yield Case(f"chained LQ {n}", _chained(_lq, False), -ones / 2, -(n - 1) * 2**0.5)
    yield Case(f"chained CB3 I {n}", _chained(_cb3, False), 2 * ones, 2.0 * (n - 1))
    yield Case(f"chained CB3 II {n}", _chained(_cb3, True), 2 * ones, 2.0 * (n - 1))
    yield Case(f"active faces {n}", _active_faces, ones, 0.0)
    yield Case(f"Brown 2 {n}", _chained(_brown, False), np.where(i % 2, -1.0, 1.0), 0.0)
    if n == 1000:  # no formula gives its minimum; this is the best value reported
        yield Case(f"chained Mifflin 2 {n}", _chained(_mifflin, False), -ones, -706.55)
    yield Case(f"chained crescent I {n}", _chained(_crescent, True), crescent, 0.0)
    yield Case(f"chained crescent II {n}", _chained(_crescent, False), crescent, 0.0)


def other_shapes(seed: int) -> Iterator[Case]:
    """Fits, eigenvalues and more, up to n = 50: each plain, then rotated and ill-conditioned."""
    rng = np.random.default_rng(seed)
    plain = [
        *(linear_fit(n, chebyshev, rng) for n in (10, 50) for chebyshev in (False, True)),
        largest_eigenvalue(8, 2, rng),
        largest_eigenvalue(30, 5, rng),
        max_of_quadratics(10, 5, rng),
        max_of_quadratics(40, 12, rng),
        lasso(30, rng),
        cone_and_bowl(20),
        phase_retrieval(15, rng),
        rosenbrock(10),
        *haarala(20),
    ]
    for k, case in enumerate(plain):
        yield case
        yield skewed(case, (1e2, 1e4)[k % 2], rng)
