"""Check Wolfe's algorithm against its optimality conditions and against SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize, nnls

from thesis_lib._jit.compiler import Kernel, compilable
from thesis_lib.algorithms.hull import add_vector, create_hull, nearest_point, solve_hull

SEEDS = st.integers(0, 2**32 - 1)
hypothesis_settings = settings(max_examples=300, deadline=None, derandomize=True)

KINDS = [
    "duplicate",
    "collinear",
    "nearly equal",
    "lattice",
    "extreme scale",
    "badly scaled rows",
    "badly scaled columns",
]


def add_vectors(hull, vectors, offsets, is_vertex):
    """Add the vectors to `hull`, and solve after each addition."""
    for j in range(len(vectors)):
        add_vector(hull, vectors[j], offsets[j], is_vertex[j], 0.0)
        solve_hull(hull)


add_vectors_compiled = Kernel(compilable(add_vectors))


def solve_incrementally(vectors, offsets, is_vertex, kernel=add_vectors_compiled):
    """Return the nearest point and its weights, computed with warm starts."""
    hull = create_hull(*vectors.shape)
    with np.errstate(all="ignore"):
        kernel(hull, np.ascontiguousarray(vectors), offsets, is_vertex)
    return hull.point, hull.weights


def generate_ill_conditioned_vectors(seed, kind):
    """Return random vectors that are degenerate or badly scaled, as `kind` specifies."""
    rng = np.random.default_rng(seed)
    m = rng.integers(1, 25)
    n = rng.integers(1, 12)
    vectors = rng.standard_normal((m, n)) + rng.choice([0, 1, 5]) * rng.standard_normal(n)
    if kind == "duplicate":
        return vectors[rng.integers(0, max(m // 3, 1), m)]
    if kind == "collinear":
        return vectors[0] + np.outer(rng.standard_normal(m), vectors[-1])
    if kind == "nearly equal":
        return vectors[0] + 1e-9 * vectors
    if kind == "badly scaled rows":
        return vectors * 10.0 ** rng.integers(-8, 9, (m, 1))
    if kind == "badly scaled columns":
        return vectors * 10.0 ** rng.integers(-5, 6, n)
    if kind == "lattice":
        return np.round(vectors)
    return vectors * 10.0 ** rng.integers(-100, 100)


@pytest.mark.parametrize("kind", KINDS)
@hypothesis_settings
@given(SEEDS, st.booleans())
def test_nearest_point_satisfies_optimality_conditions(kind, seed, warm_start):
    vectors = generate_ill_conditioned_vectors(seed, kind)
    m = len(vectors)
    if warm_start:
        point, weights = solve_incrementally(vectors, np.zeros(m), np.ones(m))
    else:
        point, weights = nearest_point(vectors)
    norms = np.linalg.norm(vectors, axis=1)
    point_norm = np.linalg.norm(point)
    scale = weights @ norms + 1e-20 * norms.max()
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    assert np.linalg.norm(weights @ vectors - point) <= 1e-9 * scale
    if point_norm > 1e-13 * scale:
        # No vector lies on the origin's side of the supporting hyperplane.
        assert np.all(vectors @ point >= point_norm**2 - 1e-10 * (norms + scale) * point_norm)


@hypothesis_settings
@given(SEEDS)
def test_nearest_point_matches_nonnegative_least_squares(seed):
    rng = np.random.default_rng(seed)
    vectors = rng.standard_normal((rng.integers(1, 20), 6)) + 0.7
    weights = nnls(np.vstack([vectors.T, np.ones(len(vectors))]), np.eye(7)[6])[0]
    expected = weights @ vectors / weights.sum()
    assert nearest_point(vectors)[0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_offsets_and_rays_solve_bounded_bundle_problem(seed):
    rng = np.random.default_rng(seed)
    subgradients = 3 * rng.standard_normal((12, 3)) + 2
    errors = rng.random(12)
    bound_distances = rng.random(6)
    vectors = np.vstack([subgradients, np.eye(3), -np.eye(3)])
    point, _ = solve_incrementally(
        vectors, np.r_[errors, bound_distances], np.repeat([1.0, 0.0], [12, 6])
    )
    primal = minimize(
        lambda z: z[3] + z[:3] @ z[:3] / 2,
        np.zeros(4),
        bounds=[*zip(-bound_distances[3:], bound_distances[:3], strict=True), (None, None)],
        constraints={"type": "ineq", "fun": lambda z: z[3] - subgradients @ z[:3] + errors},
        tol=1e-13,
    )
    assert -point == pytest.approx(primal.x[:3], abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_interpreted_and_compiled_results_are_identical(kind):
    for seed in range(30):
        vectors = generate_ill_conditioned_vectors(seed, kind)
        rng = np.random.default_rng(seed)
        offsets = rng.random(len(vectors))
        if seed % 2 == 0:
            offsets.fill(0.0)
        is_vertex = rng.random(len(vectors)).round()
        is_vertex[0] = 1
        interpreted = solve_incrementally(vectors, offsets, is_vertex, add_vectors)
        compiled = solve_incrementally(vectors, offsets, is_vertex, add_vectors_compiled)
        assert np.array_equal(np.hstack(interpreted), np.hstack(compiled))


def test_small_nearest_point_of_large_vectors_is_accurate():
    point, _ = nearest_point(np.array([[1e8, 1e-6], [-3e8, 1e-6]]))
    assert point == pytest.approx([0, 1e-6], rel=1e-9, abs=1e-18)
