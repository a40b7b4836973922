"""A sensor that is `located` is in its place."""

import numpy as np
import pandas as pd
import pytest
from references import ROOM_ANCHORS, compute_anchor_ranges, solve_or_none
from scipy.spatial import KDTree

from benchmarks.sensor_networks import sample
from thesis_lib import locate_sensors


def test_a_tag_that_walks_across_a_room_gets_no_single_position():
    path, rng = np.linspace([2, 2], [8, 6], 40), np.random.default_rng(0)
    rows = [
        (time, "T", anchor, length + rng.normal(0, 0.03))
        for time, point in enumerate(path)
        for anchor, length in compute_anchor_ranges(point)
    ]
    log = pd.DataFrame(rows, columns=["time", "tag", "anchor", "range"])
    if result := solve_or_none(locate_sensors, log, ROOM_ANCHORS):
        assert (result.nodes.status == "located").sum() > 1


def test_ranges_in_kilometres_beside_anchors_in_miles():
    rows = [
        ("s", anchor, round(1.609 * length, 2)) for anchor, length in compute_anchor_ranges((2, 1))
    ]
    links = pd.DataFrame(rows, columns=["i", "j", "distance"])
    if result := solve_or_none(locate_sensors, links, ROOM_ANCHORS):
        x, y, error = result.nodes.loc["s", ["x", "y", "standard_error"]]
        assert np.hypot(x - 2, y - 1) < 3 * error


@pytest.mark.filterwarnings("ignore:.*have no link")
def test_a_located_sensor_of_a_sparse_network_is_in_its_place():
    rng = np.random.default_rng(0)
    truth = rng.random((300, 2))
    i, j = KDTree(truth).query_pairs(0.087, output_type="ndarray").T
    lengths = np.linalg.norm(truth[i] - truth[j], axis=1) * (1 + 0.05 * rng.normal(size=i.size))
    anchors = pd.DataFrame({"id": range(30), "x": truth[:30, 0], "y": truth[:30, 1]})
    links = pd.DataFrame({"i": i, "j": j, "distance": lengths})
    if result := solve_or_none(locate_sensors, links, anchors):
        found = result.nodes.query("status == 'located'")
        errors = np.linalg.norm(found[["x", "y"]].to_numpy() - truth[found.index], axis=1)
        assert not ((errors > 6 * found.standard_error) & (errors > 0.04)).any()


def test_a_bound_that_reaches_the_ceiling_where_the_anchors_hang():
    ceiling = ROOM_ANCHORS.assign(z=2.8)
    tags = np.random.default_rng(11).uniform(1, 7, (40, 2))
    rows = [
        (f"t{k}", a, round(np.hypot(d, 1.7), 3))
        for k, at in enumerate(tags)
        for a, d in compute_anchor_ranges(at)
    ]
    result = locate_sensors(
        pd.DataFrame(rows, columns=["i", "j", "distance"]), ceiling, bounds={"z": (0, 2.8)}
    )
    assert list(result.nodes.query("status == 'located'").z) == pytest.approx([1.1] * 40, abs=0.03)


def test_a_tag_that_stands_still_keeps_its_one_position():
    rng = np.random.default_rng(0)
    rows = [
        (time, "T", anchor, length + rng.normal(0, 0.03))
        for time in range(40)
        for anchor, length in compute_anchor_ranges((3, 5))
    ]
    with pytest.warns(match="merged"):
        result = locate_sensors(
            pd.DataFrame(rows, columns=["time", "tag", "anchor", "range"]), ROOM_ANCHORS
        )
    assert result.positions.loc["T"].tolist() == pytest.approx([3, 5], abs=0.02)


@pytest.mark.parametrize("factor", [0.3048, 1 / 0.9144, 1.609, 3.281, 100])
@pytest.mark.parametrize("point", [(2, 1), (5, 4.5), (8, 7)])
def test_ranges_in_another_unit_fail_and_say_so(factor, point):
    rows = [
        ("s", anchor, round(factor * length, 3)) for anchor, length in compute_anchor_ranges(point)
    ]
    result = locate_sensors(pd.DataFrame(rows, columns=["i", "j", "distance"]), ROOM_ANCHORS)
    assert not result.success and "units" in result.message


@pytest.mark.filterwarnings("ignore:.*have no link")
@pytest.mark.parametrize("seed", [8, 28, 57])  # one of each kind of fold
def test_most_of_a_sparse_network_stays_located_and_none_is_misplaced(seed):
    links, noise = (6, 6.5, 7, 8)[seed % 4], (0.01, 0.03, 0.05)[seed % 3]
    network = sample(270, 1.04 * np.sqrt(links / 300 / np.pi), noise, anchors=30, seed=seed)
    found = locate_sensors(*network[:2]).nodes.query("status == 'located'")
    errors = np.linalg.norm(found[["x", "y"]] - network.truth[found.index], axis=1)
    assert len(found) > 30 and not ((errors > 6 * found.standard_error) & (errors > 0.02)).any()


def test_a_link_that_is_merely_missing_is_no_sign_of_a_fold():
    network = sample(15, 0.8, 0.01, anchors=4, seed=0)
    shortest = network.distances.query("i > 3").distance.idxmin()
    result = locate_sensors(network.distances.drop(shortest), network.anchors)
    assert (result.nodes.status == "located").sum() == 15
