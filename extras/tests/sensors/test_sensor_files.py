"""Files as people save them, and `thesis locate`."""

import openpyxl
import pandas as pd
import pytest

from thesis_extras.sensors.reading import files
from thesis_lib import locate_sensors
from thesis_lib.cli import main

DISTANCES = """i,j,distance
007,NA,2.5
007,Zürich,2.5
007,c,2.5
=1+1,NA,5.0
=1+1,Zürich,3.0
=1+1,c,4.0
"""
ANCHORS = "id,x,y\nNA,0,0\nZürich,4.0,0\nc,0,3.0\n"


@pytest.fixture
def save(tmp_path):
    def write(distances=DISTANCES, anchors=ANCHORS, encoding="utf-8"):
        paths = tmp_path / "distances.csv", tmp_path / "anchors.csv"
        for path, text in zip(paths, (distances, anchors), strict=True):
            path.write_bytes(text.encode(encoding))
        return paths

    return write


def check(result):
    assert result.positions.loc["007"].tolist() == pytest.approx([2, 1.5])
    assert result.positions.loc["=1+1"].tolist() == pytest.approx([4, 3])
    assert set(result.positions.index) == {"007", "=1+1", "NA", "Zürich", "c"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode(save, encoding):
    check(locate_sensors(*save(encoding=encoding)))


@pytest.mark.parametrize("encoding", ["cp1252", "cp850", "utf-16-le", "utf-16-be", "utf-32-be"])
def test_any_other_encoding_must_be_given(save, encoding):
    with pytest.raises(ValueError, match="Give its encoding"):
        locate_sensors(*save(encoding=encoding))
    check(locate_sensors(*save(encoding=encoding), encoding=encoding))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", "\t"),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t").replace(".", ","),
        lambda text: "sep=;\r\n" + text.replace(",", ";").replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: (
            text.replace(",", " , ").replace("distance", "Distance (m)").replace("id", "ID")
        ),
        lambda text: "Survey, north field\n\n" + text.replace("\n", "\n,,\n\n"),
        lambda text: text.replace("\n", ",\n").replace("2.5", '"2.5"'),
    ],
)
def test_layouts(save, change):
    check(locate_sensors(*save(change(DISTANCES), change(ANCHORS))))


def test_workbooks(save, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in [["Survey"], [], *(line.split(",") for line in DISTANCES.split())]:
        sheet.append([float(cell) if "." in cell else cell for cell in row])
    for (cell,) in sheet["A4:A9"]:
        if cell.value == "007":
            cell.value, cell.number_format = 7, "000"
        else:
            cell.data_type = "s"
    book.save(tmp_path / "survey.xlsx")
    check(locate_sensors(tmp_path / "survey.xlsx", save()[1]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5.0", '5.0,"open', "row 5: a quote seems not to be closed"),
        ("5.0", "5,0", "row 5: more cells than the header"),
        ("007,c", ",c", "row 4: i is missing"),
        ("007,c", "c,c", "row 4: j 'c' is linked to itself"),
        ("distance", "metres", "no row is a header"),
        ("distance", "distance,J", "more than one column"),
    ],
)
def test_a_fault_is_named_with_its_file_and_row(save, old, new, message):
    with pytest.raises(ValueError, match=f"distances.csv.*{message}"):
        locate_sensors(*save(DISTANCES.replace(old, new)))


def test_an_anchor_in_two_places_is_refused(save):
    with pytest.raises(ValueError, match=r"anchors.csv, row 5: id 'c' was given other"):
        locate_sensors(*save(anchors=ANCHORS + "c,1,1\n"))


def test_a_doubtful_decimal_mark_is_asked_for(save):
    path, _ = save("i\tj\tdistance\na\tb\t1,250\n")
    with pytest.raises(ValueError, match=r"row 2: distance '1,250' may have a decimal mark"):
        locate_sensors(path)
    assert [locate_sensors(path, decimal=mark).links.distance[2] for mark in ",."] == [1.25, 1250]


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.LARGEST_FILE + 1)
    with pytest.raises(ValueError, match="over the limit"):
        locate_sensors(tmp_path / "huge.csv")


def command(paths, *more):
    return main(["locate", str(paths[0]), "--anchors", str(paths[1]), *map(str, more)])


def test_ids_stay_text_in_what_is_written(save, tmp_path):
    assert command(save(), "-o", tmp_path / "out.csv", "--plot", tmp_path / "map.png") == 0
    assert pd.read_csv(tmp_path / "out.csv", dtype=str).id[:2].tolist() == ["007", "'=1+1"]
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert command(save(), "-o", tmp_path / "out.xlsx") == 0
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"][1:3]
    assert [(cell.value, cell.data_type) for cell in cells] == [("007", "s"), ("=1+1", "s")]


def test_nothing_is_lost_on_failure(save, tmp_path, monkeypatch, capsys):
    paths, out = save(), tmp_path / "out.csv"
    assert command(paths, "-o", paths[0]) == 2
    assert "it is an input" in capsys.readouterr().err
    out.write_text("earlier")

    def disk_full(_):
        raise OSError("no space left")

    monkeypatch.setattr("os.fsync", disk_full)
    assert command(paths, "-o", out) == 2
    assert out.read_text("utf-8") == "earlier"
    assert len(list(tmp_path.iterdir())) == 3
