"""What the notebooks share. These names are public, so an edited notebook keeps working."""

lazy from thesis_lib._jit.compiler import uncompiled
lazy from thesis_lib.algorithms.hull import nearest_point
lazy from thesis_lib.comparison.result import Comparison
lazy from thesis_lib.problems.catalog import system_cases
lazy from thesis_lib.problems.composed import feasible_share, moved
lazy from thesis_lib.problems.lennard_jones import collinear_start, lennard_jones
lazy from thesis_lib.problems.sensor_networks import generate_network
lazy from thesis_lib.problems.sensor_objectives import sensor_objective
lazy from thesis_lib.reporting import style
lazy from thesis_lib.reporting.claims import Claim
lazy from thesis_lib.reporting.clusters import draw_cluster
lazy from thesis_lib.reporting.glossary import beside_published
lazy from thesis_lib.reporting.latex import save_latex
lazy from thesis_lib.reporting.listing import steps_beside_source
lazy from thesis_lib.reporting.rates import (
    against_published,
    compare_rates,
    in_words,
    tally,
    versus_rival,
    versus_thesis,
    with_rival,
)
lazy from thesis_lib.reporting.summaries import get_overall_summary, tabulate_overall
lazy from thesis_lib.reporting.tables import (
    beside,
    geometric_mean,
    percent,
    published,
    read_data,
    summarise,
)
lazy from thesis_lib.study.chapters import has_run_away
lazy from thesis_lib.study.study import Study
lazy from thesis_lib.study.trial_helpers import Recorder, grid

__all__ = [
    "Claim",
    "Comparison",
    "Recorder",
    "Study",
    "against_published",
    "beside",
    "beside_published",
    "collinear_start",
    "compare_rates",
    "draw_cluster",
    "feasible_share",
    "generate_network",
    "geometric_mean",
    "get_overall_summary",
    "grid",
    "has_run_away",
    "in_words",
    "lennard_jones",
    "moved",
    "nearest_point",
    "percent",
    "published",
    "read_data",
    "save_latex",
    "sensor_objective",
    "steps_beside_source",
    "style",
    "summarise",
    "system_cases",
    "tabulate_overall",
    "tally",
    "uncompiled",
    "versus_rival",
    "versus_thesis",
    "with_rival",
]
