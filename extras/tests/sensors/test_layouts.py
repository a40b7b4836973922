"""Headings, units, layouts, epochs, degrees and bounds, against the true positions."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pyproj import Geod
from scipy.spatial.distance import pdist, squareform

import thesis_lib as tl
from benchmarks.calibration import SETTINGS, errors_of
from benchmarks.sensor_networks import sample
from thesis_lib import locate_sensors
from thesis_lib.cli import main

CORNERS = np.array([(0, 0), (10, 0), (0, 8), (10, 8)], float)
ANCHORS = "id,x,y\nA,0,0\nB,10,0\nC,0,8\nD,10,8\n"
RANGES = dict(zip("ABCD", np.linalg.norm(CORNERS - (3, 2), axis=1), strict=True))


@pytest.fixture
def locate(tmp_path):
    def from_text(distances, anchors=ANCHORS, **arguments):
        (tmp_path / "distances.csv").write_text(distances)
        (tmp_path / "anchors.csv").write_text(anchors or "")
        return tl.locate_sensors(
            tmp_path / "distances.csv", anchors and tmp_path / "anchors.csv", **arguments
        )

    return from_text


def rows(header, line, factor=1):
    return header + "\n" + "".join(line.format(a=a, d=factor * d) + "\n" for a, d in RANGES.items())


def tags_and_anchors(anchors, tags, noise, rng):
    """Every tag ranges every anchor."""
    d = np.linalg.norm(tags[:, None] - anchors, axis=2) + noise * rng.normal(
        size=(len(tags), len(anchors))
    )
    links = [(f"t{t}", f"a{a}", d[t, a]) for t in range(len(tags)) for a in range(len(anchors))]
    known = pd.DataFrame(anchors, columns=list("xyz"[: anchors.shape[1]]))
    return pd.DataFrame(links, columns=["i", "j", "distance"]), known.assign(
        id=[f"a{a}" for a in known.index]
    )


def errors(result, tags):
    found = result.nodes.loc[[f"t{t}" for t in range(len(tags))]]
    return np.linalg.norm(found[list("xyz"[: tags.shape[1]])].to_numpy(float) - tags, axis=1), found


METRIC = ANCHORS.replace("x,y", "x (m),y (m)")
POINTS = np.random.default_rng(0).uniform(0, 10, (6, 2))
MATRIX = pd.DataFrame(squareform(pdist(POINTS)), list("abdijk"), list("abdijk"))
LOWER = np.tri(6, dtype=bool)


def is_right(result):
    return result.success and list(result.positions.loc["t"]) == pytest.approx([3, 2])


def track(places):
    return [np.linalg.norm(CORNERS - place, axis=1) for place in places]


def workbook(path, *more):
    book = openpyxl.Workbook()
    for row in [("i", "j", "distance"), *(("t", *pair) for pair in RANGES.items()), *more]:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("tag,anchor,range", "t,{a},{d}"),
        ("node1,node2,dist", "t,{a},{d}"),
        ("", "t,{a},{d}"),
    ],
)
def test_ordinary_headings(locate, header, line):
    assert list(locate(rows(header, line)).positions.loc["t"]) == pytest.approx([3, 2])


def test_spaces_between_columns_and_before_units(locate):
    known = "id x (m) y (m) power\nA 0 0 5\nB 10 0 6\nC 0 8 7\nD 10 8 9\n"
    assert list(
        locate(rows("i j distance", "t {a} {d}"), known).positions.loc["t"]
    ) == pytest.approx([3, 2])


def test_a_stated_unit_is_used(locate):
    result = locate(
        rows("i,j,distance (mm)", "t,{a},{d}", 1000), ANCHORS.replace("x,y", "x (m),y (m)")
    )
    assert list(result.positions.loc["t"]) == pytest.approx([3, 2])


def test_an_unstated_unit_is_no_success(locate):
    result = locate(rows("i,j,distance", "t,{a},{d}", 1000))
    assert not result.success and "unit" in result.message


def test_sigma_weighs_the_links(locate):
    result = locate(rows("i,j,distance,sigma", "t,{a},{d},0.01") + "t,A,5.0,10\n")
    assert list(result.positions.loc["t"]) == pytest.approx([3, 2], abs=1e-3)


def test_one_blank_range_is_skipped_with_a_warning(locate):
    with pytest.warns(UserWarning):
        result = locate(rows("i,j,distance", "t,{a},{d}") + "t,A,\n")
    assert list(result.positions.loc["t"]) == pytest.approx([3, 2])


def test_a_square_matrix_whose_labels_include_i_and_j(locate):
    points = np.random.default_rng(0).uniform(0, 10, (10, 2))
    names, true = list("ABCDEFGHIJ"), np.linalg.norm(points[:, None] - points, axis=2)
    found = locate(pd.DataFrame(true, names, names).to_csv(), None).positions.loc[names].to_numpy()
    assert np.linalg.norm(found[:, None] - found, axis=2) == pytest.approx(true, abs=1e-6)


def test_a_column_for_each_anchor(locate):
    result = locate("tag,A,B,C,D\nt," + ",".join(map(str, RANGES.values())) + "\n")
    assert list(result.positions.loc["t"]) == pytest.approx([3, 2])


def test_a_moving_tag_is_not_averaged_in_silence(locate):
    later = dict(zip("ABCD", np.linalg.norm(CORNERS - (7, 5), axis=1), strict=True))
    text = rows("time,i,j,distance", "0,t,{a},{d}") + "".join(
        f"1,t,{a},{d}\n" for a, d in later.items()
    )
    with pytest.raises(ValueError, match="by='time'"):
        locate(text)


def test_ceiling_anchors_leave_a_mirror_image():
    rng = np.random.default_rng(1)
    anchors = np.c_[CORNERS, [2.50, 2.55, 2.45, 2.60]]
    tags = np.c_[rng.uniform(1, 7, (200, 2)), np.ones(200)]
    problem = tags_and_anchors(anchors, tags, 0.05, rng)
    error, found = errors(tl.locate_sensors(*problem), tags)
    assert np.sum((error > 2) & (found.status == "located")) <= 2
    error, found = errors(tl.locate_sensors(*problem, bounds={"z": (0, 2.4)}), tags)
    assert (found.status == "located").all() and np.median(error) < 0.2


def test_level_anchors_and_a_known_height():
    rng = np.random.default_rng(2)
    tags = np.c_[rng.uniform(1, 7, (20, 2)), np.ones(20)]
    problem = tags_and_anchors(np.c_[CORNERS, np.full(4, 2.5)], tags, 0, rng)
    assert errors(tl.locate_sensors(*problem, bounds={"z": (1, 1)}), tags)[0].max() < 1e-6


def test_robust_does_not_invent_precision():
    rng = np.random.default_rng(3)
    tags = rng.uniform(1, 3, (100, 3))
    problem = tags_and_anchors(np.c_[CORNERS, [0, 4, 4, 0]], tags, 0.1, rng)
    error, found = errors(tl.locate_sensors(*problem, robust=True), tags)
    assert np.mean(error < 3 * found.standard_error) > 0.9


@pytest.mark.parametrize("seed", range(6))
def test_a_sparse_network_is_right_or_says_where_it_is_not(seed):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 1, (300, 2))
    i, j = np.triu_indices(300, 1)
    d = np.linalg.norm(points[i] - points[j], axis=1)
    near = d < 0.1
    links = pd.DataFrame(
        {"i": i[near], "j": j[near], "distance": d[near] * (1 + 0.03 * rng.normal(size=near.sum()))}
    )
    nodes = tl.locate_sensors(
        links, pd.DataFrame(points[:30], columns=["x", "y"]).assign(id=range(30))
    ).nodes
    located = nodes[nodes.status == "located"]
    error = np.linalg.norm(located[["x", "y"]].to_numpy() - points[located.index], axis=1)
    assert len(located) > 150 and np.mean(error > 5 * located.standard_error) < 0.01


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("TagID,AnchorID,Range_mm", 1000),
        ("FROM,TO,DIST [cm]", 100),
        ("from_node,to_node,length in km", 1e-3),
        ("source,target,weight", 1),
        ("Station,Target,Slope Distance (ft)", 1 / 0.3048),
        ("u,v,distance/mm", 1000),
        ("tag id,anchor id,rangeMM", 1000),
        ("Point A,Point B,Measured distance (metres)", 1),
    ],
)
def test_headings_and_units(locate, header, factor):
    assert is_right(locate(rows(header, "t,{a},{d}", factor), METRIC))


@pytest.mark.parametrize(
    "header", ["Point,Easting,Northing", "anchor_id,pos_x,pos_y", ",X_m,Y_m", ""]
)
def test_anchor_headings(locate, header):
    assert is_right(locate(rows("i,j,d", "t,{a},{d}"), ANCHORS.replace("id,x,y", header)))


@pytest.mark.parametrize(
    "columns",
    [
        ["who", "whom", "ToF"],
        {"i": "who", "j": "whom", "distance": "tof"},
        {"who": "i", "whom": "j", "ToF": "distance"},
    ],
)
def test_other_headings_can_be_named(locate, columns):
    text = rows("who,whom,ToF", "t,{a},{d}")
    assert is_right(locate(text, columns=columns))
    with pytest.raises(ValueError, match="--columns"):
        locate(text)


def test_spaces_never_shift_a_column(locate):
    assert is_right(
        locate(rows("# Tag ID  Anchor ID  range in mm  rssi", "t  {a}\t{d} -70 ", 1000), METRIC)
    )
    with pytest.raises(ValueError, match="row 6: fewer cells"):
        locate(rows("i j distance rssi", "t {a} {d} 70") + "t A 70\n")


@pytest.mark.parametrize(
    "text",
    [
        MATRIX.to_csv(),
        MATRIX.where(LOWER).to_csv(sep=";", decimal=","),
        MATRIX.where(~LOWER).to_csv(sep="\t"),
        MATRIX.where(LOWER, 0).to_csv(),
        MATRIX.to_csv(sep=" ", index_label=False),
        MATRIX.to_csv(sep=" ", header=False),
        MATRIX.to_csv(header=False, index=False),
        MATRIX.where(LOWER).to_csv(header=False, index=False),
        MATRIX.rename(columns=str.upper).to_csv(float_format="%.9E"),
        MATRIX,
        pd.DataFrame(MATRIX.to_numpy()),
    ],
    ids=range(11),
)
def test_matrices(locate, text):
    result = locate(text, None) if isinstance(text, str) else locate_sensors(text)
    assert len(result.links) == 15
    assert pdist(result.positions.sort_index()) == pytest.approx(pdist(POINTS), abs=1e-6)


def test_the_halves_of_a_matrix_may_spell_a_distance_differently(locate):
    short = MATRIX.round(2)
    assert len(locate(short.assign(a=short.a.map("{:.3E}".format)).to_csv(), None).links) == 15


def test_a_row_of_totals_is_no_node(locate):
    with pytest.warns(UserWarning, match="row 8 sums up"):
        total = MATRIX.sum().round(2).to_frame("Total").T.to_csv(header=False)
        assert len(locate(MATRIX.to_csv() + total, None).nodes) == 6


def test_a_last_node_may_be_named_sum(locate):
    named = MATRIX.rename(index={"k": "Sum"}, columns={"k": "Sum"})
    links = named.stack().rename_axis(["i", "j"]).rename("distance").loc[lambda one: one > 0]
    for table in (named, links):
        found = locate(table.to_csv(), None)
        assert found.nodes.links["Sum"] == 5 and len(found.links) in (15, 30)


@pytest.mark.parametrize("size", [4, 5, 8, 12])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_small_table_of_distances_needs_no_anchors(size, noise):
    rng = np.random.default_rng(size)
    true = pdist(rng.uniform(0, 10, (size, 2)))
    result = locate_sensors(pd.DataFrame(squareform(true + noise * rng.normal(size=true.size))))
    assert result.success
    assert pdist(result.positions.sort_index()) == pytest.approx(true, abs=1e-2)


def test_a_track_with_a_column_for_each_anchor(locate):
    places = [(3, 2), (4, 2.5), (5, 4)]
    table = pd.DataFrame(
        1000 * np.array(track(places)), [0.1, 0.2, 0.3], [f"range_{a}_mm" for a in "ABCD"]
    )
    table.iloc[1, 2] = np.nan
    result = locate(table.to_csv(index_label="Time (s)"), METRIC, by="time")
    assert result.positions.index.tolist() == [(0.1, "tag"), (0.2, "tag"), (0.3, "tag")]
    assert result.positions.to_numpy() == pytest.approx(np.array(places))


def test_the_command_takes_epochs_columns_and_bounds(tmp_path, capsys):
    anchors = np.c_[CORNERS, np.full(4, 2.5)]
    links, known = tags_and_anchors(
        anchors, np.array([[3, 2, 1], [6, 5, 1.0]]), 0, np.random.default_rng(0)
    )
    links.assign(lap="=" + links.i, i="t").rename(columns={"j": "MAC"}).to_csv(
        tmp_path / "d.csv", index=False
    )
    known.rename(columns={"z": "Height"}).to_csv(tmp_path / "a.csv", index=False)
    command = f"locate {tmp_path}/d.csv --anchors {tmp_path}/a.csv --by lap --columns j=MAC".split()
    assert main([*command, "--estimates", "-o", f"{tmp_path}/out.csv"]) == 1
    assert "0 of 2 sensors are located; 2 ambiguous" in capsys.readouterr().err
    written = pd.read_csv(tmp_path / "out.csv")
    assert written.lap[0] == "'=t0" and written.x.tolist() == pytest.approx([3, 6])
    assert (
        main(
            [
                *command,
                "--bounds",
                "z=0,2",
                "-o",
                f"{tmp_path}/out.xlsx",
                "--plot",
                f"{tmp_path}/a.png",
            ]
        )
        == 0
    )
    assert pd.read_excel(tmp_path / "out.xlsx").z.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("cell", ["", "far", "nan", '"5,0"'])
def test_a_bad_range_skips_its_row_with_one_warning(locate, cell):
    with pytest.warns(UserWarning, match="row 6: distance .*Skipped 2 of 6") as caught:
        assert is_right(locate(rows("i,j,distance", "t,{a},{d}") + f"t,A,{cell}\nt,B,{cell}\n"))
    assert len(caught) == 1


def test_latitude_and_longitude_come_back_in_degrees(locate):
    places = {
        "A": (179.999, -33.0),
        "B": (-179.998, -33.0),
        "C": (179.999, -33.002),
        "D": (-179.999, -33.003),
    }
    known = "name,lon,lat\n" + "".join(f"{a},{lon},{lat}\n" for a, (lon, lat) in places.items())
    geod = Geod(ellps="WGS84")
    text = "i,j,distance\n" + "".join(
        f"t,{a},{geod.inv(179.9995, -33.001, *p)[2]}\n" for a, p in places.items()
    )
    found = locate(text, known).positions.loc["t"]
    assert [found.longitude, found.latitude] == pytest.approx([179.9995, -33.001], abs=1e-8)
    as_plane = locate(text, known.replace("lon,lat", "x,y").replace("-179.99", "180.00"))
    assert not as_plane.success and "latitude" in as_plane.message


@pytest.mark.parametrize("factor", [1000, 100, 1 / 0.3048, 0.3048, 1e-3])
def test_an_unstated_unit_in_a_tag_or_a_network(locate, factor):
    network = sample(100, 0.3, 0.01, anchors=6)
    scaled = network.distances.assign(distance=factor * network.distances.distance)
    for result in (
        locate(rows("i,j,distance", "t,{a},{d}", factor)),
        locate_sensors(scaled, network.anchors),
    ):
        assert not result.success and "units" in result.message
        assert "located" not in set(result.nodes.status)


def test_faults_of_a_workbook_are_named(tmp_path):
    with pytest.raises(ValueError, match="row 6: i is missing"):
        locate_sensors(workbook(tmp_path / "a.xlsx", ("#N/A", "A", 1), ("#N/A", "B", 2)))
    with pytest.raises(ValueError, match=r"row 6: i .* formula with no stored value"):
        locate_sensors(workbook(tmp_path / "a.xlsx", ("=A2", "=B2", "=C2")))
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as whole,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as cut,
    ):
        for name in whole.namelist():
            cut.writestr(name, whole.read(name)[: -150 if "sheet1" in name else None])
    with pytest.raises(ValueError, match=r"not a readable \.xlsx"):
        locate_sensors(tmp_path / "b.xlsx")


@pytest.mark.parametrize("size", [3, 40])
def test_two_control_points_and_a_side(size):
    rng = np.random.default_rng(size)
    truth = np.vstack([(0, 0), (100, 0), rng.uniform((0, 5), (100, 60), (size, 2))])
    i, j = np.triu_indices(size + 2, 1)
    links = pd.DataFrame({"i": i, "j": j, "distance": pdist(truth)}).query(
        f"{size} < 9 or distance < 45"
    )
    control = pd.DataFrame({"id": [0, 1], "x": [0, 100], "y": 0})
    assert not locate_sensors(links, control).success
    found = locate_sensors(links, control, bounds={"y": (0, None)}).positions.sort_index()
    assert found.to_numpy() == pytest.approx(truth, abs=1e-6)


def test_two_bad_fixes_leave_the_rest_located():
    rng = np.random.default_rng(0)
    tags = rng.uniform(1, 7, (1000, 2))
    links, known = tags_and_anchors(CORNERS, tags, 0.05, rng)
    links.loc[[0, 401], "distance"] += 3
    result = locate_sensors(links, known)
    status = errors(result, tags)[1].status
    assert result.success and status[status != "located"].to_dict() == {
        "t0": "doubtful",
        "t100": "doubtful",
    }


@pytest.mark.parametrize("robust", [False, True])
def test_the_standard_error_of_one_tag_is_calibrated(robust):
    make = SETTINGS["1 tag, 4 anchors"][0]
    nodes = pd.concat([errors_of(make, robust, seed) for seed in range(100)])
    assert 0.88 < np.mean(nodes.error < 2 * nodes.standard_error) < 0.99


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": {"z": (0, 1)}}, "any of x, y"),
        ({"bounds": {"y": (3, 1)}}, "no room"),
        ({"bounds": {"y": (1, 1)}}, "two axes free"),
        ({"by": "time"}, "no column 'time'"),
        ({"columns": {"lenght": "d"}}, "columns must give"),
    ],
)
def test_a_bad_argument_is_named(locate, arguments, message):
    with pytest.raises(ValueError, match=message):
        locate(rows("i,j,distance", "t,{a},{d}"), **arguments)
