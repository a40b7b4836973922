"""The benchmarks of extras/docs/benchmarks.md. This folder adds to the package `benchmarks`."""

from benchmarks import (
    applications,
    calibration,
    data_profiles,
    first_call,
    global_search,
    local,
    trust,
)

BENCHMARKS = {
    "first-call": first_call.first_call,
    "local": local.local,
    "data-profiles": data_profiles.data_profiles,
    "minimax": local.minimax_contest,
    "large": local.large,
    "planted": trust.planted_contest,
    "hock-schittkowski": trust.hock_schittkowski,
    "systems": trust.systems,
    "box": global_search.box,
    "rotated": global_search.rotated,
    "valleys": global_search.valleys,
    "constrained": global_search.constrained,
    "ablation": global_search.ablation,
    "integers": global_search.integers,
    "speed": global_search.speed,
    "equations": applications.equations,
    "sensors": applications.sensors,
    "calibration": calibration.calibration,
    "clusters": applications.clusters,
    "large-clusters": applications.large_clusters,
}
