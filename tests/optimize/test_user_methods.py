"""User-defined methods and problems: `add_method`, `problems.add` and `steps`."""

import inspect
from functools import partial

import numpy as np
import pytest
from solvers import Spy

import thesis_lib
from thesis_lib import add_method, minimax, minimize, minimize_global, problems, root, steps
from thesis_lib.optimize.optimality import call_without_optimality_check
from thesis_lib.study import uncompiled


def descend_forever(objective, x, settings, rng):
    for k in range(1, 10**9):
        objective.value(x)
        g = objective.subgradient()
        x = x - settings.step / k * g / np.linalg.norm(g)
        objective.end_iteration()


@pytest.mark.parametrize(
    ("solver", "solve"),
    [
        ("minimize", lambda **kwargs: minimize(lambda x: abs(x[0] - 0.7), [0], **kwargs)),
        ("minimize", lambda **kwargs: minimax(lambda x: x - 0.7, [0], absolute=True, **kwargs)),
        (
            "minimize_global",
            lambda **kwargs: minimize_global(lambda x: abs(x[0] - 0.7), [(0, 1)], **kwargs),
        ),
        ("root", lambda **kwargs: root(lambda x: x - 0.7, [0], **kwargs)),
    ],
)
def test_user_method_respects_maxfev(solver, solve):
    add_method(solver, "Custom", descend_forever, options={"step": 1e-9})
    result = solve(method="custom", maxfev=200, rng=0, options={"step": 0.513})
    assert (result.nfev, result.success) == (200, False)
    assert result.x == pytest.approx([0.7], abs=1e-2)


def test_user_method_receives_tol_and_penalized_objective():
    def evaluate_once(objective, x, settings, rng):
        return objective.value(x) == 3 + settings.gap * 10

    add_method("minimize", "custom", evaluate_once, options={"gap": 1}, tolerance="gap")
    constraint = {"type": "ineq", "fun": lambda x: x[0] - 5}
    result = minimize(
        np.sum, [3], constraints=constraint, method="custom", tol=2, options={"mu": 10}
    )
    assert (result.penalized.penalty, result.maxcv, result.nfev) == (2, 2, 1)
    assert minimize(np.sum, [23], method="custom", tol=2).success
    assert not minimize(np.sum, [23], method="custom").success


@pytest.mark.parametrize(
    ("args", "kwargs", "message"),
    [
        (("minimise", "custom", print), {}, "Did you mean 'minimize'"),
        (("minimize", "quasisecant", print), {}, "built-in"),
        (("minimize", "custom", 3), {}, "callable"),
        (("minimize", "custom", print), {"options": {"mu": 1}}, "'mu', a reserved name"),
        (("minimize", "custom", print), {"tolerance": "eps"}, "tolerance"),
    ],
)
def test_add_method_rejects_invalid_argument(args, kwargs, message):
    with pytest.raises(ValueError, match=message):
        add_method(*args, **kwargs)


def test_signature_lists_controls_and_unknown_keyword_is_rejected():
    assert "maxfev" in inspect.signature(thesis_lib.root).parameters
    with pytest.raises(TypeError, match="'maxiter'"):
        root(abs, [1], maxiter=3)


@pytest.mark.parametrize("first_point", [[0.0], [3.0]])
def test_user_method_can_start_at_any_point(first_point):
    calls = []
    values = []

    def fun(x):
        calls.append(x[0])
        return (x[0] - 1) ** 2

    add_method(
        "minimize", "custom", lambda objective, *_: values.append(objective.value(first_point))
    )
    result = minimize(fun, [0.0], method="custom")
    assert values == [(first_point[0] - 1) ** 2]
    assert (result.x[0], result.fun, result.nfev) == (0, 1, len(calls))
    assert sorted(calls) == sorted({0.0, *first_point})


def test_user_method_that_skips_x0_respects_maxfev_of_one():
    spy = Spy(lambda x: 0.0)
    add_method("minimize", "custom", lambda objective, x, *_: objective.value(x + 1))
    minimize(spy, [0.0], method="custom", maxfev=1)
    assert len(spy.points) == 1


def run_hqsm_from_steps(objective, x, settings, rng):
    x, fx = steps.local_search(objective, x, objective.value(x), settings, rng)
    while True:
        threshold = fx - 1e-8 * (1 + abs(fx))
        points, values = steps.sphere_search(objective, x, fx, settings, rng)
        start_indices = list(np.argsort(values, kind="stable"))
        if values.min() < threshold:
            start_indices = start_indices[:1]
        else:
            is_decreasing = np.diff(values, prepend=fx) < 0
            start_indices = [k for k in start_indices if is_decreasing[: k + 1].any()]
        for k in start_indices:
            y, fy = steps.local_search(objective, points[k], values[k], settings, rng)
            if fy < fx:
                x = y
                fx = fy
        if not fx < threshold:
            return True


def run_gahj_from_steps(objective, x, settings, rng):
    width = objective.upper - objective.lower
    population = np.vstack([x, objective.lower + rng.random((39, x.size)) * width])
    values = [objective.value(member) for member in population]
    best_value = np.inf
    for t in range(settings.max_gene):
        progress = t / settings.max_gene
        population, values = steps.generation(
            objective, population, values, progress, settings, rng
        )
        k = values.argmin()
        if values[k] < best_value:
            distances = np.sqrt(np.square(population[:, None] - population).sum(axis=2))
            t0 = 1e-6 * distances[distances > 0].min()
            best_value = values[k]
            steps.hooke_jeeves(objective, population[k], values[k], t0, settings)
    return True


@pytest.mark.parametrize("maxfev", [None, 300])
@pytest.mark.parametrize(
    ("name", "variant", "options"),
    [
        ("hqsm", run_hqsm_from_steps, {"M": 12}),
        ("gahj", run_gahj_from_steps, {"max_gene": 30, "repair": "reflect"}),
    ],
)
def test_public_steps_reproduce_thesis_methods(name, variant, options, maxfev):
    add_method("minimize_global", "custom", variant, options=options)
    problem = problems.get("shubert-2")
    controls = {"jac": problem.jac, "rng": 1, "options": options, "maxfev": maxfev}
    solve = partial(
        call_without_optimality_check,
        minimize_global,
        fun=problem.fun,
        bounds=problem.bounds,
        **controls,
    )
    actual = solve(method="custom")
    expected = solve(method=name)
    assert actual.x.tolist() == expected.x.tolist()
    assert (actual.nfev, actual.status) == (expected.nfev, expected.status)


def test_crossover_and_mutation_match_generation():
    def method(objective, x, settings, rng):
        population = np.random.default_rng(0).random((30, 2))
        step_rng = np.random.default_rng(1)
        children = steps.crossover(objective, population, {"cross_rate": 0.9}, step_rng)
        mutants = steps.mutation(objective, population, 0.5, None, step_rng)
        offspring.append(np.vstack([children, mutants]))
        steps.generation(
            objective, population, np.zeros(30), 0.5, {"cross_rate": 0.9}, np.random.default_rng(1)
        )

    offspring = []
    spy = Spy(lambda x: 0.0)
    add_method("minimize_global", "custom", method)
    minimize_global(spy, [(0, 1)] * 2, method="custom")
    assert np.array_equal(offspring[0], spy.points[1:])


def test_selection_keeps_best_half():
    indices = steps.selection([5, 1, 4, 0, 3], 5, np.random.default_rng(0))
    assert indices[:2].tolist() == [3, 1] and len(indices) == 5
    with pytest.raises(ValueError, match="add the parents"):
        steps.selection([1], 6, np.random.default_rng(0))


def test_objective_reports_violation_of_last_point():
    def method(objective, *_):
        for x in ([3, 0], [0, 0]):
            objective.value(x)
            violations.append(objective.violation())

    violations = []
    constraints = [{"type": "ineq", "fun": lambda x: 1 - x[0]}, {"type": "eq", "fun": np.sum}]
    add_method("minimize", "custom", method)
    minimize(np.sum, [0, 0], constraints=constraints, method="custom")
    assert violations == [3, 0]


def test_local_search_rejects_ambiguous_alpha():
    def method(objective, x, settings, rng):
        step_settings = settings if pass_settings else {}
        steps.local_search(objective, x, objective.value(x), step_settings, rng)

    add_method("minimize_global", "custom", method, options={"alpha": 1e-6, "cross_rate": 0.7})
    problem = problems.get("rosenbrock-5")
    pass_settings = False
    assert (
        minimize_global(problem.fun, problem.bounds, jac=problem.jac, method="custom", rng=0).fun
        < 4
    )
    pass_settings = True
    with pytest.raises(ValueError, match=r"'alpha'.*dictionary"):
        minimize_global(problem.fun, problem.bounds, method="custom")


def test_local_search_requires_finite_bounds():
    add_method("minimize", "custom", run_hqsm_from_steps)
    with uncompiled(), pytest.raises(ValueError, match="local_search needs finite bounds"):
        minimize(np.sum, [1.0], method="custom")


def test_user_problem_is_listed_last_and_can_be_replaced():
    for f_opt in (1, 2):
        problems.add("Custom", np.sum, chapter=3, bounds=[(1, 2)] * 2, f_opt=f_opt)
    assert problems.names(3)[-2:] == ["shubert-2", "Custom"]
    assert (problems.get("custom").n, problems.get("Custom").error(2)) == (2, 0)


@pytest.mark.parametrize(
    ("name", "kwargs", "message"),
    [
        ("2.1", {"chapter": 2, "x0": [1]}, "no problem of the thesis"),
        ("custom", {"chapter": 6}, "chapter must be"),
        ("custom", {"chapter": 2}, "needs x0"),
        ("custom", {"chapter": 3}, "needs bounds"),
        ("custom", {"chapter": 3, "bounds": [(0, None)]}, "finite"),
        ("custom", {"chapter": 4, "bounds": [(0, 1)]}, "with constraints"),
        ("custom", {"chapter": 4, "bounds": [(0, 1)], "constraints": {"fun": abs}}, "'type'"),
        ("custom", {"chapter": 2, "x0": [1], "x_opt": [1, 2]}, "x_opt must have 1"),
        ("custom", {"chapter": 2, "x0": [1], "f_opt": "low"}, "f_opt"),
        ("custom", {"chapter": 5, "x0": [1], "jac": 3}, "jac must be"),
    ],
)
def test_add_problem_rejects_invalid_argument(name, kwargs, message):
    with pytest.raises(ValueError, match=message):
        problems.add(name, np.sum, **kwargs)
