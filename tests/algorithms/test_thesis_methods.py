"""Check the thesis's methods and their baselines against known optima."""

import numpy as np
import pytest
from references import compute_central_differences

from thesis_lib import minimax, minimize, minimize_global, problems, root, solve_complementarity
from thesis_lib.algorithms.bundle import BUNDLE_METHODS
from thesis_lib.problems.formulas import cos_squared
from thesis_lib.problems.lennard_jones import collinear_start, lennard_jones
from thesis_lib.problems.sensor_networks import compute_link_lengths, generate_network
from thesis_lib.problems.sensor_objectives import sensor_objective
from thesis_lib.study import Recorder


@pytest.mark.parametrize("method", ["quasisecant", *BUNDLE_METHODS])
@pytest.mark.parametrize("name", ["2.1", "2.5", "2.11", "2.19"])
def test_nonsmooth_methods_solve_convex_problems(method, name):
    problem = problems.get(name)
    result = minimize(problem.fun, problem.x0, jac=problem.jac, method=method)
    assert problem.error(result.fun) < 1e-6


@pytest.mark.parametrize(
    ("options", "expected_steps"),
    [
        ({"rule": "constant", "alpha": 0.25}, [0.25, 0.25, 0.25]),
        ({"rule": "diminishing", "a": 2, "b": 1}, [1, 2 / 3, 1 / 2]),
        ({"rule": "polyak", "f_star": 0, "relaxation": 0.5}, [4, 2, 1]),
    ],
)
def test_subgradient_steps_follow_rule(options, expected_steps):
    fun = Recorder(lambda x: 3 * abs(x[0]))
    minimize(
        fun, [8], jac=lambda x: 3 * np.sign(x), method="subgradient", options=options, maxfev=4
    )
    assert -np.diff(np.ravel(fun.points)) == pytest.approx(expected_steps)


def test_polyak_rule_requires_f_star():
    with pytest.raises(ValueError, match="f_star"):
        minimize(abs, [1], method="subgradient", options={"rule": "polyak"})


def test_quasisecant_doubles_step_while_objective_decreases():
    fun = Recorder(lambda x: abs(x[0] + 9))
    minimize(fun, [0], jac=lambda x: np.sign(x + 9), method="quasisecant", maxfev=8)
    assert np.ravel(fun.points).tolist() == [0, 1, -1, -2, -4, -8, -16, -7]


@pytest.mark.parametrize("name", problems.names(2)[:21])
def test_pmin_solves_minimax_problems(name):
    problem = problems.get(name)
    result = minimax(
        problem.pieces, problem.x0, jac=problem.pieces_jac, absolute=problem.absolute, method="pmin"
    )
    assert problem.error(result.fun) < 1e-5


@pytest.mark.parametrize("method", ["hqsm", "gahj", "de", "sahps", "sa", "sa-locatelli", "fsa"])
def test_global_methods_find_global_minimum_in_most_runs(method):
    problem = problems.get("camel-2")
    results = [
        minimize_global(problem.fun, problem.bounds, method=method, rng=seed) for seed in range(10)
    ]
    assert sum(problem.error(result.fun) < 1e-3 for result in results) >= 7


@pytest.mark.parametrize(("penalty", "expected"), [("quadratic", 10 / 11), ("exact", 1)])
def test_penalty_function_has_analytic_minimizer(penalty, expected):
    """x² + 10 max(0, 1 - x)ᵏ has its minimum at 10/11 for k = 2, and at 1 for k = 1."""
    result = minimize_global(
        lambda x: x[0] ** 2,
        [(-3, 3)],
        constraints={"type": "ineq", "fun": lambda x: x[0] - 1},
        method="gahj",
        options={"mu": 10, "penalty": penalty},
        rng=0,
    )
    assert result.penalized.x == pytest.approx([expected], abs=1e-3)


def test_genetic_evaluation_count_matches_operator_rates():
    options = {"popu_size": 200, "max_gene": 300}
    problem = problems.get("trid-5")
    result = minimize_global(problem.fun, problem.bounds, method="ga", options=options, rng=0)
    assert result.nit == 300
    assert result.nfev / (200 * 300) == pytest.approx(0.7 + 1 - 0.9**5, rel=0.01)


@pytest.mark.parametrize("model", ["squared", "norm"])
@pytest.mark.parametrize("name", problems.names(5))
def test_quasisecant_root_solves_systems(name, model):
    system = problems.get(name)
    result = root(
        system.fun, system.x0, jac=system.jac, method="quasisecant", options={"model": model}
    )
    assert result.success
    assert np.linalg.norm(system.fun(result.x)) <= 1e-8


def test_complementarity_supports_two_sided_bounds():
    result = solve_complementarity(
        lambda x: x - [-1, 0.5, 7],
        [1, 1, 1],
        jac=lambda x: np.eye(3),
        bounds=[(0, 2)] * 3,
        method="quasisecant",
    )
    assert result.x == pytest.approx([0, 0.5, 2], abs=1e-8)


def test_cos_squared_matches_numpy():
    x = np.linspace(-10, 10, 2001)
    assert [cos_squared(xi) for xi in x] == pytest.approx(np.cos(x) ** 2, abs=2e-15)


def test_lennard_jones_energy_gradient_and_start():
    energy, gradient = lennard_jones(4)
    tetrahedron = np.array([1, 1, 1, 1, -1, -1, -1, 1, -1, -1, -1, 1]) * 2 ** (1 / 6) / 8**0.5
    assert energy(tetrahedron) == pytest.approx(-6)
    x = tetrahedron + np.random.default_rng(0).uniform(-0.1, 0.1, 12)
    assert gradient(x) == pytest.approx(compute_central_differences(energy, x), abs=1e-6)
    assert collinear_start(2) == pytest.approx([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])


@pytest.mark.parametrize("squared", [True, False])
def test_sensor_objective_matches_definition(squared):
    network, true_positions = generate_network(30, 0.5, rng=0)
    fun, jac = sensor_objective(network, squared)
    x = np.random.default_rng(1).random(true_positions.shape)
    lengths = compute_link_lengths(np.vstack([x, network.anchors]), network.links)
    residuals = lengths**2 - network.distances**2
    assert fun(true_positions.ravel()) < 1e-12
    assert fun(x.ravel()) == pytest.approx(np.sum(residuals**2 if squared else np.abs(residuals)))
    assert jac(x.ravel()) == pytest.approx(compute_central_differences(fun, x.ravel()), abs=1e-5)


@pytest.mark.parametrize(("noise", "max_anchor_links", "max_links"), [(0, 3, 18), (0.1, 6, 24)])
def test_generated_network_follows_sfsdp_settings(noise, max_anchor_links, max_links):
    network, true_positions = generate_network(300, 0.7, noise=noise, anchors=16, rng=0)
    lengths = compute_link_lengths(np.vstack([true_positions, network.anchors]), network.links)
    sources, targets = network.links.T
    assert lengths.max() <= 0.7
    assert np.bincount(sources).max() == max_links
    assert np.bincount(sources[targets >= 300]).max() == max_anchor_links
    assert np.std(network.distances / lengths) == pytest.approx(noise, abs=5e-3)
