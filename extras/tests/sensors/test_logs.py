"""Logs and matrices as devices and people write them, against the true positions."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import thesis_lib as tl
from benchmarks.sensor_networks import sample
from thesis_lib import locate_sensors

CORNERS = {"A": (0, 0), "B": (10, 0), "C": (0, 8), "D": (10, 8)}
ANCHORS = "id,x,y\n" + "".join(f"{name},{x},{y}\n" for name, (x, y) in CORNERS.items())


def ranges(point):
    return {
        name: round(float(np.hypot(*np.subtract(at, point))), 4) for name, at in CORNERS.items()
    }


def rows(line, point):
    return "".join(line.format(a=a, d=d) + "\n" for a, d in ranges(point).items())


def located(result):
    return result.nodes[result.nodes.status == "located"]


def table(points):
    points = np.array(points, float)
    return np.linalg.norm(points[:, None] - points, axis=2)


@pytest.fixture
def locate(tmp_path):
    def from_text(distances, anchors=ANCHORS, **arguments):
        (tmp_path / "d.csv").write_text(distances)
        (tmp_path / "a.csv").write_text(anchors or "")
        return tl.locate_sensors(tmp_path / "d.csv", anchors and tmp_path / "a.csv", **arguments)

    return from_text


TOWNS = table([(0, 0), (310, 40), (120, 520), (640, 330), (480, 700)]).round(1)


def track(bad):
    lines = [[k, *ranges((1 + k / 5, 2 + k / 10)).values()] for k in range(30)]
    lines[7][1:] = bad
    return pd.DataFrame(lines, columns=["time", *CORNERS]).to_csv(index=False)


def survey(path, beacon, noise):
    """The ranges to a beacon from known points of a path, in the order of the path."""
    ids = [f"p{k:04}" for k in range(len(path))]
    errors = noise * np.random.default_rng(0).normal(size=len(path))
    ranges = np.linalg.norm(path - beacon, axis=1) + errors
    anchors = pd.DataFrame(path, columns=list("xyz")[: len(beacon)]).assign(id=ids)
    return tl.locate_sensors(pd.DataFrame({"i": "b", "j": ids, "distance": ranges}), anchors, rng=0)


pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMED = pd.DataFrame(TOWNS, columns=["Ash", "Elm", "Fir", "Oak", "Yew"])


def twice(line, first, second):
    return rows(line.replace("@", first), (3, 2)) + rows(line.replace("@", second), (4, 3))


def places(result):
    return located(result)[["x", "y"]].to_numpy().ravel()


def test_a_tag_above_anchors_on_the_floor(locate):
    floor = "id,x,y,z\nA,0,0,0\nB,10,0,0\nC,0,8,0\nD,10,8,0\n"
    links = "".join(f"T,{a},{np.hypot(d, 2):.3f}\n" for a, d in ranges((6, 3.5)).items())
    result = locate("tag,anchor,range\n" + links, floor, bounds={"z": (0, 5)})
    assert list(result.positions.loc["T"]) == pytest.approx([6, 3.5, 2], abs=0.01)


def test_a_matrix_with_labels_along_the_top_only(locate):
    names = ["Ash", "Elm", "Fir", "Oak", "Yew"]
    result = locate(pd.DataFrame(TOWNS, columns=names).to_csv(index=False), None)
    assert sorted(located(result).index) == names


def test_a_bare_matrix_under_a_title(locate):
    result = locate(
        "Distances in km\n" + pd.DataFrame(TOWNS).to_csv(index=False, header=False), None
    )
    assert sorted(located(result).index) == [0, 1, 2, 3, 4]


def test_a_clock_under_another_heading_is_not_ignored_in_silence(locate):
    log = (
        "millis,tag,anchor,range\n" + rows("100,T,{a},{d}", (3, 2)) + rows("900,T,{a},{d}", (4, 3))
    )
    with pytest.raises(ValueError, match="by='millis'"):
        locate(log)


def test_the_same_hour_on_two_dates_is_two_epochs(locate):
    log = rows("2031-03-01,09:00,T,{a},{d}", (3, 2)) + rows("2031-03-02,09:00,T,{a},{d}", (4, 3))
    result = locate("date,time,tag,anchor,range\n" + log, by="time")
    assert located(result)[["x", "y"]].to_numpy().ravel() == pytest.approx([3, 2, 4, 3], abs=0.01)


def test_one_epoch_of_zeros_does_not_crash_robust(locate):
    result = locate(track([0, 0, 0, 0]), by="time", robust=True)
    assert result.success, result.message
    assert len(located(result)) == 29


def test_one_epoch_with_three_zeros_does_not_condemn_the_others(locate):
    result = locate(track([0, 0, 0, 9.3]), by="time")
    assert result.success, result.message
    assert len(located(result)) >= 29


def test_one_negative_range_is_skipped_with_a_warning(locate):
    with pytest.warns(UserWarning):
        result = locate("tag,anchor,range\n" + rows("T,{a},{d}", (3, 2)) + "T,A,-0.31\n")
    assert list(result.positions.loc["T"]) == pytest.approx([3, 2], abs=0.01)


def test_a_melted_matrix_keeps_its_zero_diagonal(locate):
    pairs = pd.DataFrame(TOWNS).stack().rename_axis(["from", "to"]).rename("distance")
    assert len(located(locate(pairs.to_csv(), None))) == 5


def test_a_log_with_no_tag_column(locate):
    log = "time,anchor,range\n" + rows("1,{a},{d}", (3, 2)) + rows("2,{a},{d}", (4, 3))
    found = located(locate(log, by="time"))
    assert found[["x", "y"]].to_numpy().ravel() == pytest.approx([3, 2, 4, 3], abs=0.01)


def test_anchors_polled_in_turn_give_fixes_or_a_message_about_the_times(locate):
    lines = [
        f"{k + 0.002 * n:.3f},T,{a},{d}\n"
        for k in range(5)
        for n, (a, d) in enumerate(ranges((2 + k, 3)).items())
    ]
    result = locate("time,tag,anchor,range\n" + "".join(lines), by="time")
    assert len(located(result)) == 5 or "epoch" in result.message or "time" in result.message


def test_anchor_columns_headed_as_wifi_loggers_do(locate):
    header = ",".join(
        ["time", *(f"{a} RTT(m)" for a in CORNERS), *(f"{a} RSS(dBm)" for a in CORNERS)]
    )
    line = ",".join(map(str, [1, *ranges((3, 2)).values(), -51, -60, -58, -66]))
    found = located(locate(f"{header}\n{line}\n", by="time"))
    assert list(found.iloc[0][["x", "y"]]) == pytest.approx([3, 2], abs=0.01)


def test_four_columns_without_a_header(locate):
    result = locate(rows("P {a} {d} 0.005", (3, 2)))
    assert list(result.positions.loc["P"]) == pytest.approx([3, 2], abs=0.01)


def test_a_slope_distance_beside_the_horizontal_one_is_no_sigma(locate):
    plain = locate("from,to,HD\nP,A,3.61\nP,B,7.27\nP,C,6.73\nP,D,9.25\n")
    both = locate("from,to,HD,SD\nP,A,3.61,3.75\nP,B,7.27,7.34\nP,C,6.73,6.8\nP,D,9.25,9.3\n")
    assert list(both.positions.loc["P"]) == pytest.approx(list(plain.positions.loc["P"]), abs=1e-4)


def test_a_beacon_ranged_from_all_round_a_square():
    side, flat = np.linspace(0, 10, 100, endpoint=False), np.zeros(100)
    path = np.c_[np.r_[side, flat + 10, 10 - side, flat], np.r_[flat, side, flat + 10, 10 - side]]
    found = survey(path, [3.0, 4.0], 0.05)
    assert found.nodes.loc["b", "status"] == "located"
    assert found.positions.loc["b"].tolist() == pytest.approx([3, 4], abs=0.03)


def test_a_note_that_opens_a_quote_loses_no_rows(locate):
    first = rows("S,{a},{d},ok", (3, 2))[:-3] + '"door open\n'
    log = "tag,anchor,range,note\n" + first + rows("T,{a},{d},ok", (6, 5))
    try:
        assert sorted(located(locate(log)).index) == ["S", "T"]
    except ValueError as error:
        assert "quot" in str(error)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("tilt", [0, 0.005])
def test_linked_tags_on_one_side_of_the_anchors_level(side, tilt):
    rng = np.random.default_rng(0)
    anchors = np.array([[0, 2.5], [4, 2.5 + tilt], [9, 2.5]])
    truth = np.vstack([anchors, np.c_[rng.uniform(1, 9, 12), 2.5 + side * rng.uniform(1, 3, 12)]])
    i, j = np.triu_indices(15, 1)
    found = locate_sensors(
        pd.DataFrame({"i": i, "j": j, "distance": pdist(truth) + rng.normal(0, 0.01, i.size)}),
        pd.DataFrame(anchors, columns=["x", "y"]).assign(id=range(3)),
        bounds={"y": (2.5, None) if side > 0 else (None, 2.5)},
    )
    assert found.positions.sort_index().to_numpy() == pytest.approx(truth, abs=0.1)


@pytest.mark.parametrize(
    "text",
    [
        NAMED.assign(town=list(NAMED)).to_csv(index=False),
        NAMED.assign(town=list(NAMED)).to_csv(index=False, header=False),
        NAMED.assign(**{"": list(NAMED)}).to_csv(index=False),
        NAMED.where(np.tri(5, dtype=bool)).to_csv(index=False),
        pd.DataFrame(TOWNS).to_csv(index=False, sep=";", decimal=","),
        "Distances,in km,2031\n" + NAMED.to_csv(index=False, header=False),
        NAMED.to_csv(index=False).replace("0.0", "n/a", 1),
        "5\n" + NAMED.to_csv(index=False, header=False, sep=" "),
    ],
    ids=range(8),
)
def test_matrices_with_labels_elsewhere_or_nowhere(locate, text):
    found = locate(text, None).positions.sort_index()
    assert pdist(found) == pytest.approx(TOWNS[np.triu_indices(5, 1)], abs=0.2)


def test_a_clock_is_named_but_a_signal_strength_is_not(locate):
    with pytest.raises(ValueError, match="by='Zeit'"):
        locate("Zeit,tag,anchor,range\n" + twice("@,T,{a},{d}", "09:00:01", "09:00:02"))
    lines, rng = rows("T,{a},{d}", (3, 2)).split() * 9, np.random.default_rng(0)
    log = "".join(f"{line},{rng.integers(-80, -60)}\n" for line in lines)
    with warnings.catch_warnings(action="error"):
        assert locate("tag,anchor,range,rssi\n" + log).success


@pytest.mark.parametrize(
    ("text", "by"),
    [
        ("Datum;Zeit;tag;anchor;range\n" + twice("@;9:00;T;{a};{d}", "1.3.31", "2.3.31"), "Zeit"),
        ("time,MAC,range\n" + twice("@,{a},{d}", "1", "2"), "time"),
        (twice("@ T {a} {d}", "1", "2"), "column 1"),
    ],
    ids=["a date", "no tag", "no header"],
)
def test_two_epochs(locate, text, by):
    assert places(locate(text, by=by)) == pytest.approx([3, 2, 4, 3], abs=0.01)


def test_tags_under_an_unknown_heading_are_not_taken_for_one(locate):
    with pytest.raises(ValueError, match="If 'who' does"):
        locate("who,anchor,range\n" + twice("@,{a},{d}", "S", "T"))


def test_a_round_that_misses_an_anchor_ends_at_the_pause(locate):
    lines = [
        f"2031-01-01 09:00:0{k}.00{n},{a},{d}\n"
        for k in range(4)
        for n, (a, d) in enumerate(ranges((2 + k, 3)).items())
        if (k, a) != (1, "A")
    ]
    found = locate("time,anchor,range\n" + "".join(lines), by="time")
    assert places(found) == pytest.approx([2, 3, 3, 3, 4, 3, 5, 3], abs=0.01)


def test_the_kind_of_an_anchor_s_column_is_asked_for(locate):
    header = ",".join(["tag", *(f"{a} {word}" for word in ("raw", "fixed") for a in "ABCD")])
    text = f"{header}\nT,1,1,1,1,{','.join(map(str, ranges((3, 2)).values()))}\n"
    assert places(locate(text, columns={"distance": "fixed"})) == pytest.approx([3, 2], abs=0.01)
    with pytest.raises(ValueError, match="--columns"):
        locate(text)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("code", [0, 0.01, -1, 65535])
def test_a_failed_epoch_is_not_located_and_spoils_no_other(locate, code, robust):
    found = located(locate(track([code] * 4), by="time", robust=robust))
    assert found.index.get_level_values(0).tolist() == [k for k in range(30) if k != 7]
    assert found.standard_error.max() < 1e-3


def test_a_negative_range_is_named_with_its_row(locate):
    with pytest.warns(UserWarning, match="row 2: distance '-5.0' is negative"):
        found = locate("i,j,distance\nT,A,-5.0\n" + rows("T,{a},{d}", (3, 2)))
    assert places(found) == pytest.approx([3, 2], abs=0.01)


def test_a_tag_on_one_of_three_anchors(locate):
    found = locate("i,j,distance\nT,A,0\nT,B,10\nT,C,8\n")
    assert places(found) == pytest.approx([0, 0], abs=1e-6)


def test_a_quoted_note_in_a_long_file(locate):
    head, body = "tag,anchor,range,note\nT,A,3.6056,", rows("T,{a},{d}," + "x" * 400, (3, 2)) * 100
    for note in ('"door, "\n', '"two\nlines, 3 words"\n'):
        assert len(locate(head + note + body).links) == 401
    for rest in (body, body[:2000] + '3"\n'):
        with pytest.raises(ValueError, match="row 2: a quote"):
            locate(head + '"open\n' + rest)


@pytest.mark.parametrize("limit", [{"maxtime": 1e-9}, {"maxfev": 1}])
def test_an_unfinished_map_locates_nothing(limit):
    found = locate_sensors(*sample(60, 0.4, noise=0.1)[:2], **limit)
    assert located(found).empty and "unfinished" in found.message
    assert np.isfinite(found.estimates).all(axis=None)


def test_threads_leave_the_warning_filters_as_they_were(tmp_path):
    (tmp_path / "d.csv").write_text("tag,anchor,range\n" + rows("T,{a},{d}", (3, 2)))
    (tmp_path / "a.csv").write_text(ANCHORS)
    paths, interval = [tmp_path / "d.csv", tmp_path / "a.csv"], sys.getswitchinterval()
    locate_sensors(*paths)  # imports may add filters
    before = list(warnings.filters)
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            assert all(pool.map(lambda _: locate_sensors(*paths).success, range(36)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_shuffling_the_rows_changes_no_status(seed, robust):
    distances, anchors = sample(60, 0.2, noise=0.05)[:2]
    first = locate_sensors(distances, anchors, robust=robust)
    distances, anchors = (one.sample(frac=1, random_state=seed) for one in (distances, anchors))
    second = locate_sensors(distances, anchors, robust=robust)
    assert first.nodes.status.nunique() > 2
    assert first.nodes.sort_index().equals(second.nodes.sort_index())
    assert second.links.index.equals(distances.index)


def test_an_infinite_error_stays_in_a_workbook(locate, tmp_path):
    locate("i,j,d\n" + rows("T,{a},{d}", (3, 2)) + "U,A,1\n").save(tmp_path / "out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [cell.value for cell in sheet[3]] == ["U", None, None, "inf", 1, "too few links"]
