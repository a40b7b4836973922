"""Statistics of a comparison: success rates, expected costs, data profiles and significance."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from thesis_lib._core.arrays import Vector
from thesis_lib.comparison.cases import ALL_PROBLEMS
from thesis_lib.reporting.rates import compute_wilson_interval

SIGNIFICANCE_LEVEL = 0.05
_Z = 1.96  # the normal quantile for a 95% interval
_MAX_EXACT_SAMPLE_SIZE = 50  # for Wilcoxon's test
_SUMMARY_COLUMNS = [
    "problem",
    "method",
    "runs",
    "success_pct",
    "success_low",
    "success_high",
    "expected_cost",
    "median_error",
    "median_f",
]


def compute_expected_cost(trials: pd.DataFrame) -> float:
    """Return the total cost of all runs up to the target or the budget, per successful run."""
    success_count = _count_successes(trials)
    total_cost = np.minimum(trials.cost_to_target, trials.budget).sum()
    return total_cost / success_count if success_count else np.inf


def _count_successes(trials: pd.DataFrame) -> int:
    return int(np.isfinite(trials.cost_to_target).sum())


def summarize_trials(trials: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each method over all problems, and then for each method on each problem."""
    rows = []
    combined = pd.concat([trials.assign(problem=ALL_PROBLEMS), trials])
    for (problem, method), group in combined.groupby(["problem", "method"], sort=False):
        row = {"problem": problem, "method": method, "runs": len(group)}
        scored_trials = group.dropna(subset="error")  # those whose problem has a known f_opt
        if len(scored_trials):
            row |= _summarize_success(scored_trials)
        if problem != ALL_PROBLEMS:
            row["median_f"] = group.f.median()
        rows.append(row)
    table = pd.DataFrame(rows, columns=_SUMMARY_COLUMNS)
    problem_order = {name: index for index, name in enumerate(table.problem.unique())}
    return table.sort_values(
        "problem", key=lambda names: names.map(problem_order), kind="stable", ignore_index=True
    )


def _summarize_success(trials: pd.DataFrame) -> dict[str, Any]:
    rate = 100 * _count_successes(trials) / len(trials)
    low, high = compute_wilson_interval(rate, len(trials), _Z)
    return {
        "runs": len(trials),  # the denominator of the rate
        "success_pct": rate,
        "success_low": max(low, 0),
        "success_high": min(high, 100),
        "expected_cost": compute_expected_cost(trials),
        "median_error": trials.error.median(),
    }


def compute_data_profile(trials: pd.DataFrame, costs: Vector) -> Vector:
    """Return the percentage of runs that reach the target within each of `costs` times n + 1."""
    scaled_costs = (trials.cost_to_target / (trials.n + 1)).to_numpy()
    return 100 * (scaled_costs[:, None] <= costs).mean(axis=0)


def _rank_trials(trials: pd.DataFrame) -> pd.Series:
    """Rank as in COCO: first the successful runs by cost, then the others by final value.

    Values are rounded to six digits, so that runs which end in the same minimum tie.
    """
    rounded_values = trials.f.map(lambda f: float(f"{f:.6g}"))
    values = rounded_values.where(np.isinf(trials.cost_to_target), 0)
    return trials.assign(value=values).groupby(["cost_to_target", "value"]).ngroup()


def _generate_test_rows(
    trials: pd.DataFrame, method: str, baseline: str
) -> Iterator[dict[str, Any]]:
    """Yield a Mann-Whitney test on each problem, and then a Wilcoxon test over all problems.

    ``ahead`` is the probability that a run of `method` ranks better than a run of `baseline`.
    """
    pair = {"method": method, "against": baseline}
    effect_sizes = []
    for problem, group in trials.groupby("problem", sort=False):
        method_ranks = group["rank"][group.method == method]
        baseline_ranks = group["rank"][group.method == baseline]
        test = stats.mannwhitneyu(baseline_ranks, method_ranks, method="asymptotic")
        effect_size = test.statistic / (len(method_ranks) * len(baseline_ranks)) - 0.5
        effect_sizes.append(effect_size)
        yield pair | {"problem": problem, "ahead": 0.5 + effect_size, "p": test.pvalue}
    p = _compute_wilcoxon_p_value(effect_sizes)
    yield pair | {"problem": ALL_PROBLEMS, "ahead": 0.5 + np.mean(effect_sizes), "p": p}


def _compute_wilcoxon_p_value(effect_sizes: list[float]) -> float:
    nonzero_effects = [round(effect_size, 12) for effect_size in effect_sizes if effect_size]
    if not nonzero_effects:
        return 1
    test_method = "exact" if len(nonzero_effects) <= _MAX_EXACT_SAMPLE_SIZE else "asymptotic"
    return stats.wilcoxon(nonzero_effects, method=test_method).pvalue


def count_required_problems(method_count: int) -> int:
    """Return the minimum number of problems for a significant test over all problems.

    If one method is ahead on each of k problems, then p is 2 / 2**k.
    """
    pair_count = method_count * (method_count - 1) // 2
    return int(2 * pair_count / (SIGNIFICANCE_LEVEL / 2)).bit_length()


def apply_holm_correction(p_values: pd.Series) -> pd.Series:
    """Return Holm's adjusted p-values, which are not clipped at 1."""
    sorted_values = p_values.sort_values(kind="stable")
    return (sorted_values * np.arange(len(p_values), 0, -1)).cummax().reindex(p_values.index)


def compute_pairwise_tests(trials: pd.DataFrame) -> pd.DataFrame:
    """Return a test for each pair of methods on each problem, and over all problems.

    Half of the significance level is allocated to the family of tests over all problems, and half
    to each pair's family of tests on single problems.
    """
    ranked_trials = trials.assign(rank=_rank_trials(trials))
    rows = [
        row
        for method, baseline in combinations(trials.method.unique(), 2)
        for row in _generate_test_rows(ranked_trials, method, baseline)
    ]
    table = pd.DataFrame(rows, columns=["method", "against", "problem", "ahead", "p"])
    table = table.fillna({"p": 1})
    pair_indices = table.groupby(["method", "against"]).ngroup()
    families = pair_indices.where(table.problem != ALL_PROBLEMS, -1)
    table["p_holm"] = (2 * table.p.groupby(families).transform(apply_holm_correction)).clip(upper=1)
    leaders = table.method.where(table.ahead > 0.5, table.against)
    return table.assign(better=leaders.where(table.p_holm <= SIGNIFICANCE_LEVEL, ""))
