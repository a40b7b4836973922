"""Random networks in which every pair within radio range is measured."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from thesis_lib._core.arrays import Matrix
from thesis_lib.problems.sensor_networks import compute_link_lengths


class Sample(NamedTuple):
    """Ids are row numbers of `truth`. The anchors come first."""

    distances: pd.DataFrame
    anchors: pd.DataFrame
    truth: Matrix
    clean: np.typing.NDArray[np.bool_]  # which links are no outliers

    def rmsd(self, positions: pd.DataFrame | Matrix) -> float:
        """Over the sensors that have a position."""
        found = pd.DataFrame(positions).reindex(range(len(self.truth))).to_numpy()
        return float(
            np.sqrt(np.nanmean(np.square(found - self.truth).sum(axis=1)[len(self.anchors) :]))
        )


def sample(
    sensors: int,
    radio_range: float,
    noise: float = 0.0,
    outliers: float = 0.0,
    c_shaped: bool = False,
    anchors: int = 10,
    dim: int = 2,
    seed: int = 0,
) -> Sample:
    """Noise multiplies a distance by 1 + noise × N(0, 1); an outlier is 1.5 to 4 times too long."""
    rng = np.random.default_rng(seed)
    points = rng.random((3 * (sensors + anchors), dim))
    if c_shaped:
        points = points[(points[:, 0] < 0.3) | (np.abs(points[:, 1] - 0.5) > 0.2)]
    truth = points[: sensors + anchors]
    ends = KDTree(truth).query_pairs(radio_range, output_type="ndarray")
    lengths = compute_link_lengths(truth, ends) * np.maximum(
        1 + noise * rng.standard_normal(len(ends)), 0.1
    )
    clean = rng.random(len(ends)) >= outliers
    lengths[~clean] *= rng.uniform(1.5, 4, np.count_nonzero(~clean))
    table = pd.DataFrame({"i": ends[:, 0], "j": ends[:, 1], "distance": lengths})
    fixed = pd.DataFrame(truth[:anchors], columns=list("xyz"[:dim])).rename_axis("id").reset_index()
    return Sample(table, fixed, truth, clean)
