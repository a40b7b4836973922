"""Text that can be read in two ways is refused, and ordinary text is read."""

import os
import stat

import numpy as np
import pandas as pd
import pytest
from references import ROOM_ANCHORS, compute_anchor_ranges, solve_or_none

from thesis_lib import locate_sensors


def test_ids_in_another_code_page(tmp_path):
    rows = [f"Датчик,{anchor},{length:.4f}\n" for anchor, length in compute_anchor_ranges((3, 3))]
    (tmp_path / "ranges.csv").write_text("".join(["i,j,distance\n", *rows]), encoding="cp1251")
    if result := solve_or_none(locate_sensors, tmp_path / "ranges.csv", ROOM_ANCHORS):
        assert "Датчик" in result.nodes.index


def test_millimetres_with_a_point_between_the_thousands(tmp_path):
    points = np.array([(0, 0), (1300, 0), (1300, 900), (0, 900), (500, 400), (900, 700)])
    rows = [
        f"p{a}\tp{b}\t{np.linalg.norm(points[a] - points[b]):,.0f}\n".replace(",", ".")
        for a in range(6)
        for b in range(a)
    ]
    (tmp_path / "ranges.tsv").write_text("".join(["i\tj\tdistance (mm)\n", *rows]))
    if result := solve_or_none(locate_sensors, tmp_path / "ranges.tsv"):
        gap = result.estimates.loc["p0"] - result.estimates.loc["p1"]
        assert np.linalg.norm(gap) == pytest.approx(1300, rel=0.01)


@pytest.mark.skipif(os.name != "posix", reason="file modes")
def test_a_private_file_of_positions_stays_private(tmp_path):
    links = pd.DataFrame(
        [("s", *one) for one in compute_anchor_ranges((3, 3))], columns=["i", "j", "distance"]
    )
    path = tmp_path / "positions.csv"
    path.touch(mode=0o600)
    usual = os.umask(0o022)
    try:
        locate_sensors(links, ROOM_ANCHORS).save(path)
    finally:
        os.umask(usual)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_one_tag_s_log_without_a_header_and_with_its_columns_named(tmp_path):
    anchors = pd.DataFrame({"id": [11, 12, 13, 14], "x": [0, 6, 6, 0], "y": [0, 0, 8, 8]})
    path = [(1.0, 2.0), (2.0, 2.5), (3.0, 4.0)]
    lines = [
        f"{second + 0.5} {one.id} {np.hypot(x - one.x, y - one.y):.4f} -81\n"
        for second, (x, y) in enumerate(path)
        for one in anchors.itertuples()
    ]
    (tmp_path / "log.txt").write_text("".join(lines))
    columns = {"j": "column 2", "distance": "column 3"}
    result = locate_sensors(tmp_path / "log.txt", anchors, columns=columns, by="column 1")
    assert np.allclose(result.positions[["x", "y"]], path, atol=1e-3)


def test_anchors_with_semicolons_and_decimal_commas(tmp_path):
    (tmp_path / "a.csv").write_text(
        "id;x;y\nNorth;0,5;10,25\nEast;12,5;0,75\nWest;-1,25;-0,5\nRoof;11,75;9,5\n"
    )
    (tmp_path / "d.csv").write_text(
        "tag,anchor,range\ncart,North,6.59\ncart,East,10.01\ncart,West,6.40\ncart,Roof,10.14\n"
    )
    found = locate_sensors(tmp_path / "d.csv", tmp_path / "a.csv").positions
    assert found.loc["cart"].tolist() == pytest.approx([3.1, 4.2], abs=0.02)


def test_a_comment_among_the_rows(tmp_path):
    rows = [f"cart {anchor} {length:.3f}\n" for anchor, length in compute_anchor_ranges((6, 2))]
    (tmp_path / "log.txt").write_text(
        "".join(["tag anchor range\n", *rows[:2], "# a new battery from here on\n", *rows[2:]])
    )
    assert list(
        locate_sensors(tmp_path / "log.txt", ROOM_ANCHORS).positions.loc["cart"]
    ) == pytest.approx([6, 2], abs=0.01)
