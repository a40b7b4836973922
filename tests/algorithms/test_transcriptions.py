"""Check that the methods evaluate the same points as literal transcriptions of the thesis's steps.

The constants passed to a transcription are the thesis's, or the library's where it specifies none.
"""

from functools import partial

import numpy as np
import pytest
import transcriptions
import transcriptions_4
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.stats import ks_2samp

from thesis_lib import minimize, minimize_global, problems, root
from thesis_lib.algorithms.genetic import _partition_smallest

SEED = 0
PUBLISHED_OPTIONS = {"stall": 0, "first_direction": "diagonal"}


class PointRecorder:
    """A function wrapper that records the point of each call."""

    def __init__(self, fun):
        self.fun = fun
        self.points = []

    def __call__(self, x):
        self.points.append(np.array(x))
        return self.fun(x)


class BoundedObjective:
    """An objective extended beyond its bounds, as the library extends it.

    The value at x is that at the projection of x onto the box, plus the distance to the box.
    """

    def __init__(self, fun, jac, bounds):
        self.fun = PointRecorder(fun)
        self.jac = PointRecorder(jac)
        self.lower, self.upper = np.array(bounds, float).T
        self.was_evaluated_outside = False

    def project(self, x):
        return np.clip(x, self.lower, self.upper)

    def f(self, x):
        offset = x - self.project(x)
        self.was_evaluated_outside |= offset.any()
        return self.fun(self.project(x)) + norm(offset)

    def grad(self, x):
        offset = x - self.project(x)
        return np.where(offset != 0, offset / (norm(offset) or 1), self.jac(self.project(x)))

    def reflect(self, x):
        return self.project(2 * self.project(x) - x)


@pytest.fixture(autouse=True)
def disable_optimality_check(monkeypatch):
    """Disable the final optimality check, which the published algorithms do not have."""
    monkeypatch.setattr("thesis_lib.optimize.controls.check_local_optimality", lambda *_: None)


def assert_sequences_close(actual, expected, atol=1e-9):
    assert len(actual) == len(expected) > 0
    assert_allclose(actual, expected, rtol=0, atol=atol)


def remove_duplicates(points):
    """Return `points` without repeats. A transcription caches no values, so it repeats points."""
    points = np.array(list(dict.fromkeys(map(tuple, points))))
    return [x for k, x in enumerate(points) if (norm(points[:k] - x, axis=1) > 1e-11).all()]


def create_inner_loop_arguments(n, log):
    """Return the arguments of an inner loop that the thesis leaves unspecified, and `log`."""
    return {
        "first_direction": lambda _: np.full(n, n**-0.5),
        "line_search": transcriptions.find_step_by_doubling,
        "log": log,
    }


# Chapters 2, 3 and 5. The points passed to `jac` are compared, since they determine every iterate
# and direction. Runs end at a radius large enough that rounding errors do not decide a branch.

INNER_BRANCHES = {"descent", "null", "stationary", "full"}


def compare_quasisecant(name, options, **overrides):
    """Assert that the method matches Algorithm 2.4.2, and return the branches taken."""
    problem = problems.get(name)
    log = []
    actual_jac = PointRecorder(problem.jac)
    expected_jac = PointRecorder(problem.jac)
    minimize(
        problem.fun,
        problem.x0,
        jac=actual_jac,
        method="quasisecant",
        options=PUBLISHED_OPTIONS | options,
    )
    defaults = create_inner_loop_arguments(problem.n, log) | {
        "eps": options["epsilon"],
        "b": problem.n + 4,  # as in chapter 3, the library's n_b excludes the first subgradient
        "is_stationary": lambda x: False,  # the library omits Step 2
    }
    transcriptions.algorithm_2_4_2(
        problem.fun, expected_jac, np.array(problem.x0), **defaults | overrides
    )
    assert_sequences_close(actual_jac.points, expected_jac.points, atol=1e-7)
    return set(log)


def test_quasisecant_matches_transcription():
    names = ["2.1", "2.2", "2.5", "2.23", "2.24"]
    logs = [compare_quasisecant(name, {"epsilon": 1e-2, "max_steps": 10**6}) for name in names]
    assert set().union(*logs) == INNER_BRANCHES


def test_quasisecant_matches_transcription_with_custom_constants():
    constants = {"c1": 0.6, "c2": 0.5, "delta": 0.3, "alpha": 0.3}
    options = constants | {"epsilon": 1e-2, "h0": 0.2, "n_b": 2}
    assert compare_quasisecant("2.5", options, h=0.2, b=3, **constants) == INNER_BRANCHES


def test_quasisecant_matches_transcription_with_max_steps():
    branches = compare_quasisecant("2.1", {"epsilon": 1e-2, "max_steps": 2}, max_steps=2)
    assert "step limit" in branches


def test_quasisecant_matches_transcription_with_stall_test():
    def is_stalled(values):
        min_decrease = 1e-2 * (1 + abs(values[-1]))
        decrease = {k: values[-k - 1] - values[-1] for k in (3, 7) if len(values) > k}
        return decrease.get(3, np.inf) < min_decrease or decrease.get(7, np.inf) < 10 * min_decrease

    options = {"epsilon": 1e-2, "stall": 1e-2}
    logs = [
        compare_quasisecant(name, options, is_stalled=is_stalled)
        for name in ("2.1", "2.3", "2.5", "2.12")
    ]
    assert "stalled" in set().union(*logs)


def test_hqsm_local_search_matches_quasisecant():
    """Chapter 6 relies on this to predict the result of HQSM's local search."""
    problem = problems.get("rastrigin-5")
    x0 = np.arange(5) - 1.3
    options = {"alpha": 0.1, "first_direction": "previous", "stall": 1e-5, "max_steps": 1000}
    common_arguments = {"x0": x0, "bounds": problem.bounds, "jac": problem.jac, "trace": True}
    hqsm_result = minimize_global(
        problem.fun, method="hqsm", options=options, maxfev=3000, **common_arguments
    )
    options |= {"h0": 5.12 + x0.max()}
    local_result = minimize(problem.fun, method="quasisecant", options=options, **common_arguments)
    first_sphere_index = (hqsm_result.trace.phase == "sphere search").argmax()
    hqsm_values = hqsm_result.trace.fun[:first_sphere_index]
    assert len(hqsm_values) > 50
    assert_sequences_close(
        hqsm_values[: local_result.nfev], local_result.trace.fun[: len(hqsm_values)], atol=0
    )
    assert hqsm_values.min() == pytest.approx(local_result.fun, abs=1e-9)


def compare_hqsm(name, x0, **overrides):
    """Assert that HQSM matches Algorithm 3.2.3, and return the branches taken."""
    problem = problems.get(name)
    log = []
    actual_jac = PointRecorder(problem.jac)
    objective = BoundedObjective(problem.fun, problem.jac, problem.bounds)
    options = PUBLISHED_OPTIONS | {"M": 8, "lambda_min": 1e-2, "ftol": 1e-3} | overrides
    minimize_global(
        problem.fun, problem.bounds, x0=x0, jac=actual_jac, method="hqsm", options=options
    )
    arguments = create_inner_loop_arguments(problem.n, log)
    arguments |= {"eps": 1e-7, "nb": overrides.get("n_b", problem.n + 3)}
    constants = {"min_radius": 1e-2, "alpha": 0.1, "c1": 0.2, "c2": 0.05}
    line_search = arguments.pop("line_search")

    def run_local_search(x):
        return transcriptions.algorithm_3_2_1(
            objective.f,
            objective.grad,
            x,
            objective.lower,
            objective.upper,
            line_search=line_search,
            **arguments,
            **constants,
        )

    def run_global_search(x):
        min_radius = 1e-4 * transcriptions.compute_max_radius(x, objective.lower, objective.upper)
        points, _ = transcriptions.algorithm_3_2_2(
            objective.f,
            objective.grad,
            x,
            objective.lower,
            objective.upper,
            min_radius=min_radius,
            M=8,
            use_next_point=True,
            **arguments,
        )
        points = [objective.project(y) for y in points]  # as the library does with its candidates
        return points, [objective.f(y) for y in points]

    transcriptions.algorithm_3_2_3(
        objective.f,
        np.array(x0),
        run_local_search,
        run_global_search,
        sort_starts=partial(sorted, key=objective.f),
        compute_margin=lambda best: 1e-3 * (1 + abs(best)),
        log=log,
    )
    assert objective.was_evaluated_outside
    assert_sequences_close(actual_jac.points, objective.jac.points, atol=1e-6)
    return set(log)


def test_hqsm_matches_transcription():
    starts = {"camel-2": [1.7, -0.8], "michalewicz-2": [0.7, 2.6], "schwefel-2": [-130.0, 60.0]}
    branches = set().union(*(compare_hqsm(name, x0) for name, x0 in starts.items()))
    sphere_branches = {"sphere stationary", "sphere full"}
    hybrid_branches = {"lower candidate", "basin removed", "lower minimum", "finished"}
    assert branches == INNER_BRANCHES | sphere_branches | hybrid_branches


def test_hqsm_matches_transcription_when_bundle_fills_before_convergence():
    assert "sphere full" in compare_hqsm("michalewicz-2", [0.7, 2.6], n_b=1)


def run_root_transcription(x0, jac, log, *, min_radius, delta0=1e-7, n_b=7, c1=0.2, c2=0.05):
    """Return the result of Algorithm 5.2.2 on system (5.13)."""
    fun = problems.get("5.13").fun
    return transcriptions.algorithm_5_2_2(
        lambda x: fun(x) @ fun(x) / 2,
        lambda x: fun(x) @ jac(x),
        np.array(x0, float),
        h=1.0,
        delta=delta0,
        c1=c1,
        c2=c2,
        m=n_b,
        # The last radius is the first below `min_radius`.
        should_stop=lambda x, h: 2 * h < min_radius,
        **create_inner_loop_arguments(4, log),
    )


@pytest.mark.parametrize("overrides", [{}, {"delta0": 2.0, "n_b": 2, "c1": 0.7, "c2": 0.3}])
def test_quasisecant_root_matches_transcription(overrides):
    problem = problems.get("5.13")
    log = []
    options = {"epsilon": 0.05} | overrides
    for x0 in [(0.616, 0.4733, 0.3517, 0.8308), (0, 0, 0, 1), (1, 1, 2, 0)]:
        actual_jac = PointRecorder(problem.jac)
        expected_jac = PointRecorder(problem.jac)
        root(
            problem.fun,
            x0,
            jac=actual_jac,
            method="quasisecant",
            options=PUBLISHED_OPTIONS | options,
        )
        run_root_transcription(x0, expected_jac, log, min_radius=0.05, **overrides)
        assert_sequences_close(actual_jac.points, expected_jac.points, atol=1e-7)
    assert set(log) == INNER_BRANCHES


def test_fifth_start_of_table_5_5_reaches_published_point():
    problem = problems.get("5.13")
    x0 = (0, 0, 0, 1)
    published_x = (-0.8769, -0.2307, -0.0516, 0.7855)
    assert_allclose(
        run_root_transcription(x0, problem.jac, [], min_radius=1e-6), published_x, atol=1e-4
    )
    result = root(problem.fun, x0, jac=problem.jac, method="quasisecant")
    assert_allclose(result.x, published_x, atol=1e-4)


# Chapter 4


@pytest.mark.parametrize(
    ("name", "x0", "bounds"),
    [
        ("rosenbrock-2", [-1.2, 1.0], [(-50, 50)] * 2),
        ("2.5", [0.1, 0.2, 0.3, 0.4], [(-50, 50)] * 4),
        ("rosenbrock-2", [-1.2, 1.0], [(-2, 0.6), (0.1, 2)]),
    ],
)
def test_hooke_jeeves_matches_transcription(name, x0, bounds):
    fun = problems.get(name).fun
    actual_fun = PointRecorder(fun)
    objective = BoundedObjective(fun, None, bounds)
    options = {"t0": 1e-3, "epsilon": 1e-3}
    minimize(actual_fun, x0, bounds=bounds, method="hooke-jeeves", options=options)
    objective.f(np.array(x0))
    transcriptions_4.run_hooke_jeeves(
        objective.f, np.array(x0), 1e-3, 1e-3, unit_pattern=True, project=objective.project
    )
    assert_sequences_close(
        remove_duplicates(actual_fun.points), remove_duplicates(objective.fun.points)
    )


def convert_mutation_draws(rng, gene_count, rate):
    """Return a function that replays the library's mutation draws in the thesis's form.

    The thesis draws α for each gene, then γ and r if it mutates. The library draws the gap to the
    next mutated gene, then one signed number for both γ and r.
    """
    draws = []
    while True:
        gap = int(np.log(rng.random()) / np.log1p(-rate))
        draws += [1.0] * min(gap, gene_count)
        gene_count -= gap + 1
        if gene_count < 0:
            return partial(next, iter(draws))
        r = 2 * rng.random() - 1
        draws += [0.0, float(r <= 0), abs(r)]


@pytest.mark.parametrize(
    ("method", "polish_copy"), [("ga", False), ("gahj", False), ("gahj", True)]
)
@pytest.mark.parametrize(("size", "rate"), [(5, 0.3), (20, 0.7)])
def test_genetic_run_matches_transcription(method, polish_copy, size, rate):
    problem = problems.get("rastrigin-5")
    T = 40
    log = []
    actual_fun = PointRecorder(problem.fun)
    objective = BoundedObjective(problem.fun, None, problem.bounds)
    options = {"popu_size": size, "max_gene": T, "cross_rate": rate, "repair": "reflect"}
    if method == "gahj":
        options |= {"alpha": 0.5, "polish": "copy" if polish_copy else "member"}
    minimize_global(actual_fun, problem.bounds, method=method, rng=SEED, options=options)
    rng = np.random.default_rng(SEED)

    def cross_population(population):
        children = transcriptions_4.apply_crossover(population, rate, rng.random)
        return [objective.reflect(x) for x in children]

    def mutate_population(population, t):
        draw_uniform = convert_mutation_draws(rng, size * problem.n, 0.1)
        return transcriptions_4.apply_mutation(
            population,
            0.1,
            objective.lower,
            objective.upper,
            t,
            T,
            draw_uniform,
            child_per_gene=False,
        )

    def select_population(pool):
        # The thesis does not order the better half. Only that order is taken from the library.
        values = np.array([objective.f(x) for x in pool])
        order = np.arange(len(pool))
        _partition_smallest(values, order, size // 2)
        order_best = partial(sorted, key=lambda x: list(values[order]).index(objective.f(x)))
        return transcriptions_4.select_population(pool, objective.f, size, rng.random, order_best)

    def accelerate_member(x, population):
        t0 = transcriptions_4.compute_initial_step(population, 0.5)
        return transcriptions_4.run_hooke_jeeves(
            objective.f, x, t0, 1e-6, unit_pattern=True, project=objective.project
        )

    population = transcriptions_4.sample_population(
        size, objective.lower, objective.upper, rng.random
    )
    for x in population:  # the library also evaluates P(0)
        objective.f(x)
    transcriptions_4.run_genetic_algorithm(
        objective.f,
        population,
        T,
        cross_population,
        mutate_population,
        select_population,
        log,
        accelerate=accelerate_member if method == "gahj" else None,
        polish_copy=polish_copy,
    )
    assert_sequences_close(
        remove_duplicates(actual_fun.points), remove_duplicates(objective.fun.points)
    )
    assert "not accelerated" in log
    if size <= 5:
        assert "parents" in log
    if method == "gahj":
        assert log.count("accelerated") > 1


def record_generations(fun, bounds, method, **options):
    """Return the points evaluated in each generation, with P(0) first."""
    options = {"repair": "reflect"} | options
    recorder = PointRecorder(fun)
    end_indices = [options["popu_size"]]

    def callback(intermediate_result):
        end_indices.append(len(recorder.points))

    minimize_global(recorder, bounds, method=method, rng=SEED, options=options, callback=callback)
    return np.split(np.array(recorder.points), end_indices[:-1])


def test_crossover_of_large_population_matches_transcription():
    bounds = [(-1, 2), (3, 9)]
    objective = BoundedObjective(norm, None, bounds)
    rng = np.random.default_rng(SEED)
    generations = record_generations(norm, bounds, "ga", popu_size=60, max_gene=1, mutate_rate=0)
    population = transcriptions_4.sample_population(
        60, objective.lower, objective.upper, rng.random
    )
    children = transcriptions_4.apply_crossover(population, 0.7, rng.random)
    assert not np.array_equal(objective.project(children), children)
    assert_sequences_close(generations[0], population)
    assert_sequences_close(generations[1], objective.reflect(np.array(children)))


def measure_mutations(parents, children, lower, upper):
    """Return each child's number of mutated genes, and each mutation's relative step.

    A step is relative to the distance from the parent to the bound in its direction.
    """
    children = np.array(children)
    equal_gene_counts = (children[:, None] == parents).sum(axis=2)
    parents = parents[equal_gene_counts.argmax(axis=1)]
    steps = children - parents
    relative_steps = steps / np.where(steps > 0, upper - parents, parents - lower)
    return (steps != 0).sum(axis=1), relative_steps[steps != 0]


@pytest.mark.parametrize("t", [0, 1])
def test_mutation_distribution_matches_transcription(t):
    lower = np.full(20, -1.0)
    upper = np.arange(1.0, 21)
    size = 1000
    bounds = list(zip(lower, upper, strict=True))
    generations = record_generations(norm, bounds, "ga", popu_size=size, max_gene=3, cross_rate=0)
    draw_uniform = np.random.default_rng(1).random
    expected_children = transcriptions_4.apply_mutation(
        generations[0], 0.1, lower, upper, t, 3, draw_uniform, child_per_gene=False
    )
    counts, relative_steps = measure_mutations(generations[t], generations[t + 1], lower, upper)
    expected_counts, expected_relative_steps = measure_mutations(
        generations[0], expected_children, lower, upper
    )
    assert len(counts) == pytest.approx(len(expected_counts), rel=0.05)
    assert counts.mean() == pytest.approx(expected_counts.mean(), rel=0.08)
    assert ks_2samp(relative_steps, expected_relative_steps).pvalue > 1e-3
    assert abs(relative_steps).max() == pytest.approx(1 - t / 3, rel=0.01)


# These options expose P(1). Every gene mutates, but with a zero step after the first generation,
# so the children of the second generation are the members of P(1), in order.
ZERO_STEP_OPTIONS = {"max_gene": 2, "cross_rate": 0, "mutate_rate": 1, "b": 1000}


def test_selection_keeps_best_half_and_samples_remainder():
    _, pool, selected = record_generations(
        norm, [(-1, 2)] * 3, "ga", popu_size=600, **ZERO_STEP_OPTIONS
    )
    expected = transcriptions_4.select_population(
        list(pool), norm, 600, np.random.default_rng(1).random
    )
    assert_sequences_close(sorted(selected[:300], key=norm), expected[:300])
    assert {tuple(x) for x in selected} <= {tuple(x) for x in pool}
    assert ks_2samp(norm(selected[300:], axis=1), norm(expected[300:], axis=1)).pvalue > 1e-3


def test_gahj_accelerates_best_member_with_published_step():
    problem = problems.get("rosenbrock-5")
    size = 30
    objective = BoundedObjective(problem.fun, None, problem.bounds)
    run_method = partial(
        record_generations, problem.fun, problem.bounds, popu_size=size, **ZERO_STEP_OPTIONS
    )
    population = run_method("ga")[2]  # the same draws give GAHJ the same P(1)
    _, first_generation, second_generation = run_method(
        "gahj", epsilon=0.1, alpha=0.5, polish="member"
    )
    k = np.argmin([objective.f(x) for x in population])
    t0 = transcriptions_4.compute_initial_step(population, 0.5)
    objective.fun.points.clear()
    polished = transcriptions_4.run_hooke_jeeves(
        objective.f, population[k].copy(), t0, 0.1, unit_pattern=True, project=objective.project
    )
    actual_points = remove_duplicates(first_generation)[size:]
    expected_points = remove_duplicates([*first_generation[:size], *objective.fun.points])[size:]
    assert_sequences_close(actual_points, expected_points)
    assert norm(polished - population[k]) > t0
    population[k] = polished
    # No second pattern search runs, since the best value has not improved.
    assert_sequences_close(second_generation, population)
