"""A benchmark's stated optimum must be one, or its figures mean nothing."""

import numpy as np
import pytest
from scipy import optimize

from benchmarks.constrained_problems import reported_programmes, tuning_programmes
from benchmarks.reported_local_problems import minimax_models, models
from thesis_lib import check_subgradient

SMALL_MODELS = list(models(0))[:14:2]
DESIGNS = [*list(tuning_programmes(0))[:5], *list(reported_programmes(0))[:5]]


@pytest.mark.parametrize("case", SMALL_MODELS, ids=lambda case: case.name)
def test_a_model_has_its_stated_minimum_and_subgradient(case):
    def fun(x):
        return case.oracle(x)[0]

    box = [(-15, 15)] * case.x0.size
    found = optimize.differential_evolution(fun, box, tol=1e-7, atol=1e-7, popsize=10, rng=0)
    assert found.fun == pytest.approx(case.f_opt, rel=1e-4, abs=1e-4)
    assert check_subgradient(fun, lambda x: case.oracle(x)[1], case.x0 + 0.1).success


@pytest.mark.parametrize("one", list(minimax_models(0))[:8], ids=lambda one: one.name)
def test_a_minimax_model_has_its_stated_minimum(one):
    signs = (1, -1) if one.absolute else (1,)
    above = {"type": "ineq", "fun": lambda z: z[-1] - np.outer(signs, one.pieces(z[:-1])).ravel()}
    found = optimize.minimize(lambda z: z[-1], np.append(0 * one.x0, 9), constraints=above)
    assert found.fun == pytest.approx(one.f_opt, rel=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", DESIGNS, ids=lambda case: case.name)
def test_a_design_has_its_published_minimum(case):
    starts = np.random.default_rng(0).uniform(*np.transpose(case.bounds), (80, len(case.bounds)))
    limits = {"bounds": case.bounds, "constraints": case.constraints, "tol": 1e-10}
    ends = [optimize.minimize(case.fun, x0, method="SLSQP", **limits) for x0 in starts]
    best = min(end.fun for end in ends if case.constraints[0].fun(end.x).max() < 1e-6)
    assert best == pytest.approx(case.f_opt, rel=1e-4)
