"""`locate_sensors`, against true positions and SciPy's least squares."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from benchmarks.applications import least_squares_from
from benchmarks.sensor_networks import sample
from thesis_lib import locate_sensors

CORNERS = {"A": (0, 0), "B": (4, 0), "C": (0, 3)}


def locate(places, pairs, anchors=CORNERS, **arguments):
    """Exact distances for pairs written as two letters."""
    at = {name: np.array(place, float) for name, place in (anchors | places).items()}
    rows = [(i, j, np.linalg.norm(at[i] - at[j])) for i, j in pairs.split()]
    fixed = pd.DataFrame([(name, *at[name]) for name in anchors], columns=["id", "x", "y"])
    return locate_sensors(pd.DataFrame(rows, columns=["i", "j", "distance"]), fixed, **arguments)


@pytest.mark.parametrize(("dim", "radio_range"), [(2, 0.16), (3, 0.35)])
def test_exact_distances_with_and_without_anchors(dim, radio_range):
    network = sample(300, radio_range, dim=dim)
    assert network.rmsd(locate_sensors(*network[:2]).positions) < 1e-10
    free = locate_sensors(network.distances, dim=dim).positions.sort_index()
    assert pdist(free) == pytest.approx(pdist(network.truth), abs=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {"sensors": 1000, "radio_range": 0.085, "noise": 0.1, "anchors": 4},
        {"sensors": 500, "radio_range": 0.12, "noise": 0.1, "c_shaped": True},
        {"sensors": 300, "radio_range": 0.2, "noise": 0.02, "outliers": 0.05},
    ],
)
def test_noisy_networks_reach_the_floor(settings):
    network = sample(**settings)
    result = locate_sensors(*network[:2], robust="outliers" in settings)
    floor = least_squares_from(network.truth, network, network.clean)
    assert result.success
    assert network.rmsd(result.positions) <= 1.3 * network.rmsd(floor)


def test_outliers_are_named_or_warned_of():
    network = sample(200, 0.25, outliers=0.03)
    result = locate_sensors(*network[:2], robust=True)
    assert network.rmsd(result.positions) < 1e-8
    assert np.array_equal(result.links.outlier, ~network.clean)
    assert "robust=True" in locate_sensors(*network[:2]).message


@pytest.mark.parametrize("sensors", [100, 900])  # factorised, and sampled
def test_standard_errors_match_the_inverse_of_the_information_matrix(sensors):
    network, rng = sample(sensors, 3.2 / sensors**0.5), np.random.default_rng(0)
    table = network.distances
    table["distance"] = np.abs(table.distance + 1e-4 * rng.standard_normal(len(table)))
    pulls = network.truth[table.i] - network.truth[table.j]
    jacobian = np.zeros((len(table), *network.truth.shape))
    jacobian[table.index, table.i] = pulls / np.linalg.norm(pulls, axis=1, keepdims=True)
    jacobian[table.index, table.j] = -jacobian[table.index, table.i]
    jacobian = jacobian[:, 10:].reshape(len(table), -1)
    expected = 1e-4 * np.sqrt(np.linalg.inv(jacobian.T @ jacobian).diagonal().reshape(-1, 2).sum(1))
    ratio = locate_sensors(table, network.anchors).nodes.standard_error.sort_index()[10:] / expected
    assert 0.85 < ratio.quantile(0.05) < ratio.quantile(0.95) < 1.2


def test_weights_and_repeats_give_the_weighted_mean():
    anchors = pd.DataFrame({"id": list("ABC"), "x": [-1, 0, 0], "y": [0, 1e3, -1e3]})
    rows = [("s", "A", 1.0, 3), ("A", "s", 1.4, 1), ("s", "B", 1e3, 1), ("s", "C", 1e3, 1)]
    result = locate_sensors(pd.DataFrame(rows, columns=["i", "j", "distance", "weight"]), anchors)
    assert result.links.residual[:2].tolist() == pytest.approx([0.1, -0.3], abs=1e-4)


def test_sensors_that_the_links_do_not_fix_are_flagged():
    places = {
        "s": (1, 1),
        "t": (3, 2),
        "u": (2, 3),
        "v": (7, 7),
        "w": (8, 7),
        "p": (5, 1),
        "q": (5, 3),
    }
    result = locate(places, "sA sB sC tA tB uA vw pB ps pq qB qs")
    assert result.nodes.status.drop(list("ABC")).to_dict() == {
        "s": "located",
        **dict.fromkeys("tu", "too few links"),
        **dict.fromkeys("vw", "cut off"),
        **dict.fromkeys("pq", "ambiguous"),  # they can be mirrored together in the line sB
    }
    flagged = result.nodes.loc[list("tuvwpq")]
    assert flagged[["x", "y"]].isna().all(axis=None)
    assert np.isinf(flagged.standard_error).all()
    assert result.positions.loc["s"].tolist() == pytest.approx([1, 1])
    assert np.isfinite(result.estimates).all(axis=None)


def test_sensors_fixed_only_together_are_located():
    result = locate({"s": (1, 1), "t": (2.5, 2)}, "sA sB tB tC st")
    assert result.positions.loc[["s", "t"]].to_numpy() == pytest.approx(
        np.array([[1, 1], [2.5, 2]])
    )


@pytest.mark.parametrize(
    "anchors", [{"A": (0, 0), "B": (4, 0)}, {"A": (0, 0), "B": (4, 0), "C": (9, 0)}]
)
def test_anchors_on_one_line_fix_nothing(anchors):
    pairs = " ".join(f"{s}{a}" for s in "st" for a in anchors) + " st"
    result = locate({"s": (1, 1), "t": (2, 3)}, pairs, anchors)
    assert not result.success
    assert result.positions.loc[["s", "t"]].isna().all(axis=None)


def test_the_thesis_s_method():
    network = sample(20, 0.8, anchors=4)
    assert network.rmsd(locate_sensors(*network[:2], method="hqsm").positions) < 1e-5


@pytest.mark.parametrize("robust", [False, True])
def test_limits_and_callbacks(robust):
    network = sample(60, 0.4, noise=0.1)
    before = network.distances.copy()
    for limits in ({"maxfev": 1}, {"maxfev": 2}, {"callback": lambda x: True}):
        result = locate_sensors(*network[:2], robust=robust, **limits)
        assert not result.success
        assert result.nfev <= 2
        assert np.isfinite(result.fun)
    assert network.distances.equals(before)


def test_a_flat_network_in_space_and_an_impossible_triangle_are_no_success():
    i, j = np.triu_indices(8, 1)
    distances = pdist(np.random.default_rng(0).random((8, 2)))
    flat = locate_sensors(pd.DataFrame({"i": i, "j": j, "distance": distances}), dim=3)
    assert not flat.success
    assert "dim=2" in flat.message
    triangle = pd.DataFrame({"i": [1, 2, 1], "j": [2, 3, 3], "distance": [3, 4, 50]})
    assert not locate_sensors(triangle).success
    with pytest.raises(ValueError, match="options must be a dictionary"):
        locate_sensors(triangle, method="hqsm", options=3)
