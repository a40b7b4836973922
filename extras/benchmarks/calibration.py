"""Whether `located` and the standard errors of `locate_sensors` are true, by simulation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd

from benchmarks.sensor_networks import Sample, sample
from benchmarks.timing import Tables, measure_time
from thesis_lib import locate_sensors
from thesis_lib._core.arrays import Matrix
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.reporting.style import panels, use_style

ROOM = np.array([(0, 0, 0), (10, 0, 4), (0, 8, 4), (10, 8, 0), (5, 0, 1), (5, 8, 3), (0, 4, 2.0)])


def tags(count: int, anchors: Matrix, outliers: float = 0.0, seed: int = 0) -> Sample:
    """Each tag ranges every anchor, with noise of 0.1. An outlier is 1 to 3 too long."""
    rng, (fixed, dim) = np.random.default_rng(seed), anchors.shape
    truth = np.vstack([anchors, rng.uniform(1, [9, 7, 3][:dim], (count, dim))])
    i, j = np.divmod(np.arange(count * fixed), fixed)
    clean = rng.random(i.size) >= outliers
    errors = 0.1 * rng.standard_normal(i.size) + ~clean * rng.uniform(1, 3, i.size)
    lengths = np.linalg.norm(truth[fixed + i] - truth[j], axis=1) + errors
    known = pd.DataFrame(anchors, columns=list("xyz"[:dim])).rename_axis("id").reset_index()
    table = pd.DataFrame({"i": fixed + i, "j": j, "distance": np.abs(lengths)})
    return Sample(table, known, truth, clean)


def _sparse(seed: int) -> Sample:
    """300 nodes with 6 to 10 links each, a tenth of them anchors, and 1 to 5% noise."""
    links, noise = 6 + seed % 5, (0.01, 0.03, 0.05)[seed % 3]
    return sample(270, 1.04 * np.sqrt(links / 300 / np.pi), noise, anchors=30, seed=seed)


SETTINGS: dict[str, tuple[Callable[..., Sample], int]] = {  # and the number of simulations
    "1 tag, 4 anchors": (partial(tags, 1, ROOM[:4, :2]), 300),
    "1 tag, 4 anchors, in space": (partial(tags, 1, ROOM[:4]), 300),
    "1 tag, 7 anchors, in space": (partial(tags, 1, ROOM), 300),
    "200 tags, 4 anchors, in space": (partial(tags, 200, ROOM[:4]), 5),
    "200 tags, 7 anchors, 5% outliers": (partial(tags, 200, ROOM[:, :2], 0.05), 5),
    "30 sensors": (partial(sample, 30, 0.45, 0.02, anchors=4), 60),
    "2,000 sensors": (partial(sample, 2000, 0.06, 0.05), 6),
    "270 sensors, 6-10 links each": (_sparse, 100),
}


def errors_of(make: Callable[..., Sample], robust: bool, seed: int) -> pd.DataFrame:
    network = make(seed=seed)
    nodes = locate_sensors(*network[:2], robust=robust).nodes.query("status != 'anchor'")
    found = nodes[list("xyz"[: network.truth.shape[1]])]
    return nodes.assign(error=np.linalg.norm(found - network.truth[nodes.index], axis=1))


def _summary(nodes: pd.DataFrame) -> dict[str, Any]:
    located = nodes.query("status == 'located'")
    ratios = located.error / located.standard_error
    shares = {"located": nodes.status == "located", "within 2": ratios <= 2, "beyond 5": ratios > 5}
    row = {f"{name} (%)": round(100 * flags.mean(), 2) for name, flags in shares.items()}
    return row | {"median ratio": round(ratios.median(), 2), "median error": located.error.median()}


def draw_map() -> None:
    use_style()
    figure, axes = panels(width=6.4, height=5.2)
    locate_sensors(*_sparse(1002)[:2]).plot(axes)
    figure.savefig(PROJECT_ROOT / "extras/figures/sensors_map.png", bbox_inches="tight")


def calibration() -> Tables:
    """Errors over standard errors, plain and robust, and the time for a track."""
    rows = []
    for name, (make, count) in SETTINGS.items():
        for robust in (False, True):
            seeds = range(1000, 1000 + count)  # lower ones are for tuning
            jobs = (joblib.delayed(errors_of)(make, robust, seed) for seed in seeds)
            nodes = pd.concat(joblib.Parallel(n_jobs=-1)(jobs))
            rows.append({"setting": name, "robust": robust} | _summary(nodes))
    yield "Calibration", pd.DataFrame(rows)
    draw_map()
    distances, anchors = tags(10_000, ROOM[:4])[:2]
    track = partial(locate_sensors, distances.assign(time=distances.i, i=-1), anchors, by="time")
    yield (
        "10,000 fixes of one tag",
        pd.DataFrame({"seconds": [min(measure_time(track)[1] for _ in range(2))]}),
    )
