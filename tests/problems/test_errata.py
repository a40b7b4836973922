"""The evidence for docs/errata.md, which cites these tests by name."""

import numpy as np
import pytest
from scipy.optimize import minimize as scipy_minimize

from thesis_lib import minimize, minimize_global, problems
from thesis_lib.reporting.tables import published
from thesis_lib.study import Recorder


def solve_minimax(pieces, x0):
    """Return the minimum of max(pieces(x)) that SciPy finds in the epigraph form."""
    epigraph = {"type": "ineq", "fun": lambda z: z[-1] - pieces(z[:-1])}
    z0 = [*x0, pieces(np.array(x0)).max()]
    result = scipy_minimize(lambda z: z[-1], z0, constraints=epigraph, options={"maxiter": 500})
    return result.fun


def append_negatives(pieces):
    """Return pieces whose maximum is max |pieces(x)|."""
    return lambda x: np.concatenate([pieces(x), -pieces(x)])


def test_kowalik_osborne():
    """The published u₇ = 0.0125 does not give the published minimum; 0.125 does."""
    problem = problems.get("2.8")
    u = 0.0125

    def evaluate_published_pieces(x):
        f = problem.pieces(x)
        f[6] = x[0] * (u**2 + x[1] * u) / (u**2 + x[2] * u + x[3]) - 0.0456
        return f

    corrected_minimum = solve_minimax(append_negatives(problem.pieces), problem.x0)
    uncorrected_minimum = solve_minimax(append_negatives(evaluate_published_pieces), problem.x0)
    assert corrected_minimum == pytest.approx(0.0080844, abs=1e-5)
    assert uncorrected_minimum > 0.015


def test_exp_needs_magnitudes():
    """Without absolute values, problem 2.14 is unbounded below."""
    assert problems.get("2.14").pieces([-1000, 0, 0, 0, 0]).max() < -1000


def test_wong3_needs_its_lost_pieces():
    """Without the two pieces that the thesis omits, problem 2.20 has a lower minimum."""
    problem = problems.get("2.20")
    minimum = solve_minimax(lambda x: np.delete(problem.pieces(x), [12, 16]), problem.x0)
    assert minimum == pytest.approx(90.77897, abs=1e-3)
    assert problem.f_opt == pytest.approx(93.90525, abs=1e-5)


def test_watson_needs_its_constant():
    problem = problems.get("2.21")
    published_pieces = append_negatives(lambda x: problem.pieces(x) + (np.arange(31) >= 2))
    assert solve_minimax(published_pieces, problem.x0) > 1e-3


@pytest.mark.parametrize("name", ["2.2", "2.3", "2.4", "2.6", "2.7", "2.8"])
def test_called_convex(name):
    """These problems, which Table 2.1 lists as convex, violate midpoint convexity."""
    problem = problems.get(name)
    rng = np.random.default_rng(0)
    midpoints, steps = rng.uniform(-5, 5, (2, 20_000, problem.n))
    assert any(
        problem.fun(x) > (problem.fun(x - d / 8) + problem.fun(x + d / 8)) / 2 + 1e-6
        for x, d in zip(midpoints, steps, strict=True)
    )


@pytest.mark.parametrize("name", ["2.6", "2.21"])
def test_impossible_success_rates(name):
    """The published mean fails the success test, yet the published success rate is 100%."""
    row = published("2.3").set_index(["problem", "method"]).loc[name, "quasisecant"]
    assert row.success_pct == 100
    assert problems.get(name).error(row.f_ave) > 0.01


def test_worst_values_just_pass():
    """Ten worst values of Table 4.3 are just within the tolerance of 0.01."""
    table = published("4.3").merge(published("4.2"), on=["problem", "model"])
    table["error"] = [problems.get(row.problem).error(row.worst_f) for row in table.itertuples()]
    near_tolerance = table[table.error.between(0.008, 0.01)]
    assert len(near_tolerance) == 10
    assert sum(near_tolerance.success_pct < 50) == 3


def test_the_start_of_2_17_passes():
    problem = problems.get("2.17")
    assert problem.error(problem.fun(problem.x0)) < 0.01


PUBLISHED_FORMULAS = {
    "ackley-2": lambda x: (
        20
        + np.e
        - 20 * np.exp(-np.sqrt(np.mean(x**2)) / 5)
        - np.exp(-np.mean(np.cos(2 * np.pi * x)))
    ),
    "michalewicz-5": lambda x: problems.get("michalewicz-2").fun(x[:2]),
    "branin-2": lambda x: (
        (x[1] - 5 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6) ** 2
        + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0])
        + 10
    ),
    "4.5": lambda x: 3 * x[2] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3,
    "4.12": lambda x: 1 - 0.01 * np.sum((x - 5) ** 2),
}


@pytest.mark.parametrize("name", PUBLISHED_FORMULAS)
def test_printed_formula_misses_the_optimum(name):
    problem = problems.get(name)
    assert abs(PUBLISHED_FORMULAS[name](np.array(problem.x_opt)) - problem.f_opt) > 5e-4


@pytest.mark.parametrize("name", ["zakharov-10", "griewank-5", "michalewicz-10"])
def test_published_annealing(name):
    """The published mean of simulated annealing exceeds the mean over uniform random points."""
    problem = problems.get(name)
    rng = np.random.default_rng(0)
    points = rng.uniform(*np.transpose(problem.bounds), (5000, problem.n))
    published_mean = published("3.3").set_index(["problem", "method"]).f_av[name, "SA"]
    assert np.mean([problem.fun(x) for x in points]) < published_mean


def test_problem_4_6():
    """The minimiser violates both constraints as published."""
    x1, x2 = problems.get("4.6").x_opt
    assert (x1 - 5) ** 2 + (x2 - 5) ** 2 + 100 == pytest.approx(200)
    assert (x1 - 5) ** 2 + (x2 - 5) ** 2 - 82.81 == pytest.approx(17.19)


def test_mutation_moves_both_ways():
    """Only mutation acts, and only downward moves can reach the minimum."""
    options = {"cross_rate": 0, "mutate_rate": 1, "popu_size": 5, "max_gene": 200}
    fun = Recorder(lambda x: x[0])
    result = minimize_global(fun, [(0, 1)], method="ga", options=options, rng=0)
    assert result.fun < min(fun.values[:5]) / 10


def test_hooke_jeeves_needs_more_than_one_round():
    fun = Recorder(problems.get("rosenbrock-2").fun)
    values = []
    minimize(fun, [-1.2, 1], method="hooke-jeeves", callback=lambda x: values.append(fun.fun(x)))
    assert values[0] > 1
    assert values[-1] < 1e-3


def evaluate_penalty_function(name, x, mu):
    """Return the exact penalty function of problem `name` at `x`, with weight `mu`."""
    problem = problems.get(name)
    (constraint,) = problem.constraints
    values = constraint.fun(x)
    violations = np.abs(values - np.clip(values, constraint.lb, constraint.ub))
    return problem.fun(x) + mu * violations.sum()


def test_problem_4_2_is_unbounded():
    assert evaluate_penalty_function("4.2", np.full(20, 1e-8), 1e4) < -1e8


def test_problem_4_3_needs_a_larger_weight():
    assert evaluate_penalty_function("4.3", np.ones(10), 1e4) == pytest.approx(-1e4)


def test_rmsd_column():
    """A mean square is the squared mean plus the variance."""
    table = published("6.2").set_index("nodes")
    ratio = (table.d_ave**2 + table.d_std**2 * (1 - 1 / table.index)) / table.rmsd
    assert ratio[[40, 400, 500, 1000, 2000]].to_numpy() == pytest.approx(1, rel=1e-5)
    assert ratio[20] == pytest.approx(100, rel=1e-5)
    assert (abs(ratio[[30, 50, 100, 200, 300]] - 1) > 0.3).all()
