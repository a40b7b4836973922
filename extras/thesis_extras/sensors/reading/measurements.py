"""From tables of distances and anchors to a network in one unit."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from thesis_extras.sensors.reading.cells import (
    fault,
    read_ids,
    read_numbers,
    refuse,
    warn,
)
from thesis_extras.sensors.reading.epochs import check_merging, read_epochs
from thesis_extras.sensors.reading.files import UNSAVED, read_table
from thesis_extras.sensors.reading.geodesy import LocalFrame
from thesis_extras.sensors.reading.headings import (
    METRES,
    ROLES,
    read_columns,
    split_heading,
)
from thesis_extras.sensors.reading.table_forms import (
    Sheet,
    TableForm,
    anchor_forms,
    link_forms,
)
from thesis_lib._core.arrays import Indices, IntegerMatrix, Matrix, Vector
from thesis_lib.problems.sensor_networks import Network


class Reading(NamedTuple):
    """The arguments of `locate_sensors` that say how to read."""

    dim: int | None
    columns: Any
    by: Any
    encoding: str | None
    decimal: str | None


class Measurements(NamedTuple):
    """Nodes and links are sorted, so that the order of the user's rows changes no result."""

    network: Network
    weights: Vector
    is_noise_stated: bool  # whether the weights are one over the variances themselves
    ids: pd.Index  # of the nodes, in the network's order
    epochs: pd.Index | None  # of the sensors, with `by`
    rows: pd.Index  # of the links, in the user's table
    frame: LocalFrame | None
    node_order: Indices  # these two give back the user's order
    link_order: Indices


class _Anchors(NamedTuple):
    names: pd.Index
    ids: Any  # as given
    places: Matrix
    unit: str = ""
    frame: LocalFrame | None = None


def read_measurements(distances: Any, anchors: Any, how: Reading) -> Measurements:
    if how.dim not in (None, 2, 3):
        raise ValueError(f"dim must be 2 or 3, not {how.dim!r}")
    if how.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {how.decimal!r}")
    if how.by is not None and anchors is None:
        raise ValueError("by needs anchors, or the epochs would share no frame")
    named = read_columns(how.columns) | ({} if how.by in (None, "time") else {"time": how.by})
    fixed = _Anchors(pd.Index([], dtype=object), [], np.zeros((0, int(how.dim or 2))))
    if anchors is not None:
        fixed = _anchors(_sheet("anchors", anchors, anchor_forms(named), how), how)
    links = _sheet("distances", distances, link_forms(named, fixed.names), how)
    links, lengths, weights = _lengths(links, fixed.unit, how.decimal)
    if re.search("^h(d|ori)|horiz", str(split_heading(links.headings.get("distance"))[0])):
        fixed = fixed._replace(places=fixed.places[:, : how.dim or 2])
    ends, ids = _nodes(links, fixed, isinstance(distances, pd.DataFrame) and not links.is_matrix)
    sensors = len(ids) - len(fixed.names)
    epochs, ranks = read_epochs(links, ends, sensors, how.by), _ranks(ids)
    if epochs is not None:  # a sensor at each epoch is a node of its own
        is_sensor, (turns, times) = ends < sensors, epochs.factorize()
        nodes, keys = pd.factorize((turns[:, None] * sensors + ends)[is_sensor])
        chosen = np.append(keys % sensors, range(sensors, len(ids)))
        ids, ranks, epochs = ids.take(chosen), ranks[chosen], times.take(keys // sensors)
        ranks[: keys.size] += ranks.size * _ranks(times)[keys // sensors]
        ends, sensors = ends + keys.size - sensors, keys.size
        ends[is_sensor] = nodes
    check_merging(links, ends, lengths, how.by)
    kept = _without_zeros(links, ends, lengths, sensors, fixed.places.shape[1])
    order = _in_order(ranks, ends, sensors)
    ends = (node_order := order.argsort())[ends]
    keys = ends[kept, 0] * ranks.size + ends[kept, 1]
    has_repeats = pd.Index(keys).has_duplicates  # and otherwise the slower sort is not needed
    rows = np.lexsort((weights[kept], lengths[kept], keys)) if has_repeats else keys.argsort()
    kept, places = kept[rows], fixed.places[order[sensors:] - sensors]
    return Measurements(
        Network(sensors, places, np.asfortranarray(ends[kept]), lengths[kept]),
        weights[kept],
        "weight" not in links.cells and bool({"sigma", "variance"} & {*links.cells}),
        ids.take(order),
        None if epochs is None else epochs.take(order[:sensors]).rename(how.by),
        links.cells.index[kept],
        fixed.frame,
        node_order,
        rows.argsort(),
    )


def _ranks(labels: pd.Index) -> Indices:
    return (labels if labels.dtype.kind in "fiuM" else labels.map(str)).argsort().argsort()


def _in_order(ranks: Indices, ends: IntegerMatrix, sensors: int) -> Indices:
    """The nodes by rank. Then linked sensors are brought together, which speeds up a large map."""
    order = np.lexsort((ranks, np.arange(ranks.size) >= sensors))
    among = order.argsort()[ends[(ends < sensors).all(axis=1)]]
    links = sparse.csr_array((np.ones(len(among)), among.T), (sensors, sensors))
    order[:sensors] = order[reverse_cuthill_mckee(links)]
    return order


def _without_zeros(
    links: Sheet, ends: IntegerMatrix, lengths: Vector, sensors: int, dim: int
) -> Indices:
    """Loggers write a failure as 0. A node's only zero is believed if it cannot do without it."""
    is_zero, is_loop = lengths == 0, ends[:, 0] == ends[:, 1]
    refuse(links, is_loop & ~is_zero, "j", "is linked to itself")
    zeros = np.bincount(ends[is_zero & ~is_loop].ravel(), minlength=ends.max() + 1)
    others = np.bincount(ends[~is_zero].ravel(), minlength=zeros.size)
    is_needed = ((zeros[ends] == 1) & (others[ends] == dim) & (ends < sensors)).any(axis=1)
    if message := fault(links, is_zero & ~is_loop & ~is_needed, "distance", "is read as a failure"):
        warn(f"{message}, and skipped")
    return np.flatnonzero(~is_loop & (~is_zero | is_needed))


def _sheet(what: str, source: Any, forms: Sequence[TableForm], how: Reading) -> Sheet:
    sheet = read_table(what, source, forms, how.encoding)
    if sheet is None:
        wanted = "id, x, y" if what == "anchors" else "i, j, distance"
        given = [repr(one) for one in (how.columns, how.by) if one and one != "time"]
        raise ValueError(
            f"{what if isinstance(source, pd.DataFrame) else source}: no row is a header with the "
            f"columns {' and '.join([wanted, *given])}. Name your own with columns (--columns)"
        )
    for role in (one for one in ROLES if sheet.cells.dtypes.get(one) == np.dtype(object)):
        cause = "is a formula with no stored value; open and save the workbook in a spreadsheet"
        refuse(sheet, sheet.cells[role] == UNSAVED, role, cause)
    if sheet.unused:
        warn(f"{sheet.name}: the column {sheet.unused[0]!r} is not used; see columns (--columns)")
    return sheet


def _factor(sheet: Sheet, heading: Any, unit: str) -> float:
    """From the unit in the heading to `unit`. One that is not stated is taken to be the same."""
    own = split_heading(heading)[1]
    if own in METRES and unit in METRES:
        return METRES[own] / METRES[unit]
    if own and unit and own != unit:
        raise ValueError(
            f"{sheet.name}: cannot convert {heading!r} to {unit!r}. Convert the column, or if "
            f"{own!r} is no unit, take it out of the heading"
        )
    return 1.0


def _anchors(sheet: Sheet, how: Reading) -> _Anchors:
    is_geographic = not {"x", "y"} <= {*sheet.cells}
    roles = ["longitude", "latitude", "z"] if is_geographic else ["x", "y", "z"]
    if how.dim == 2 and split_heading(sheet.headings.get("z", "z"))[0] != "z":
        roles.pop()  # the user has chosen a flat map
    numbers = read_numbers(sheet, roles, how.decimal)
    stated = [split_heading(sheet.headings[role])[1] for role in numbers]
    unit = "m" if is_geographic else next(filter(None, stated), "")
    for role, column in numbers.items():
        refuse(sheet, np.isnan(column), role, "is not a finite number")
        if role in ("latitude", "longitude"):
            refuse(sheet, abs(column) > (90 if role == "latitude" else 360), role, "is no angle")
        else:
            column *= _factor(sheet, sheet.headings[role], unit)
    places = np.column_stack(list(numbers.values()))
    if how.dim not in (None, places.shape[1]):
        raise ValueError(f"dim is {how.dim}, but {sheet.name} has {places.shape[1]} coordinates")
    codes, names, originals = read_ids(sheet, ["id"])
    first = np.unique(codes, return_index=True)[1]
    moved = (places != places[first[codes]]).any(axis=1)
    refuse(sheet, moved, "id", "was given other coordinates before")
    frame = LocalFrame(places) if is_geographic else None
    places = frame.to_metres(places) if frame else places
    return _Anchors(names, originals, places[first], unit, frame)


def _lengths(sheet: Sheet, unit: str, decimal: str | None) -> tuple[Sheet, Vector, Vector]:
    """The rows that have a distance, their distances in `unit`, and their weights."""
    numbers = read_numbers(sheet, ["distance", "weight", "sigma", "variance"], decimal)
    is_blank = ~(numbers["distance"] >= 0)
    message = fault(sheet, is_blank, "distance", "is negative, or no finite number")
    if is_blank.all():
        raise ValueError(message or f"{sheet.name} has no distances")
    if message:
        warn(f"{message}. Skipped {is_blank.sum()} of {is_blank.size} rows")
        sheet = sheet._replace(cells=sheet.cells[~is_blank])
    lengths, *spreads = (column[~is_blank] for column in numbers.values())
    if not 1e-100 < lengths.max() < 1e100:
        raise ValueError(f"{sheet.name}: the distances are all zero, or of an absurd size")
    own = sheet.cells.get("heading", pd.Series([sheet.headings.get("distance")]))
    unit = unit or split_heading(own.iloc[0])[1]
    factors = own.map({one: _factor(sheet, one, unit) for one in own.unique()}).to_numpy(float)
    lengths, equal = lengths * factors, np.ones(lengths.size)
    if not spreads:
        return sheet, lengths, equal
    _, role, *others = numbers
    if others:
        warn(f"{sheet.name}: the links are weighed by {role}, and {others[0]} is not used")
    if role == "weight":
        refuse(sheet, ~(spreads[0] > 0), role, "is not positive; leave the row out to ignore it")
        return sheet, lengths, spreads[0]
    refuse(sheet, spreads[0] < 0, role, "is negative")
    is_known = spreads[0] > 0
    if message := fault(sheet, ~is_known, role, "is not positive"):
        warn(f"{message}, so the median of the others is used")
    sigmas = spreads[0] if role == "sigma" else np.sqrt(spreads[0])
    sigmas = np.where(is_known, sigmas, np.median(sigmas[is_known]) if is_known.any() else 1.0)
    heading = re.sub(r"\^?[2²]", "", str(sheet.headings[role]))
    sigmas *= _factor(sheet, heading, unit) if split_heading(heading)[1] else factors
    if is_known.any() and np.median(sigmas) > np.median(lengths) / 2:  # as a slope distance is
        warn(f"{sheet.name}: {sheet.headings[role]!r} is too large for an error, and is not used")
        return sheet._replace(cells=sheet.cells.drop(columns=role)), lengths, equal
    return sheet, lengths, sigmas**-2.0


def _nodes(links: Sheet, fixed: _Anchors, keeps_types: bool) -> tuple[Any, pd.Index]:
    """The two ends of each link, and the nodes' ids: sensors first, then anchors."""
    if "i" not in links.cells:
        links = links._replace(cells=links.cells.assign(i="tag"))
    codes, names, originals = read_ids(links, ["i", "j"])
    ends = codes.reshape(-1, 2)
    anchor = fixed.names.get_indexer(names)
    is_sensor = anchor < 0
    if not is_sensor.any():
        raise ValueError(f"{links.name}: every id is an anchor, so there is nothing to locate")
    unused = fixed.names.difference(names)
    if len(unused) == len(fixed.names) > 0:
        raise ValueError(f"no anchor, such as {unused[0]!r}, is among the ids of {links.name}")
    if len(unused):
        warn(f"{len(unused)} anchors have no link, such as {unused[0]!r}")
    place = np.where(is_sensor, np.cumsum(is_sensor) - 1, is_sensor.sum() + anchor)
    ids = [*names[is_sensor], *fixed.names]
    if keeps_types:  # an anchor goes by the id that the distances gave it
        ids = [*originals[is_sensor], *fixed.ids]
        for k in np.flatnonzero(~is_sensor):
            ids[place[k]] = originals[k]
    elif all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", one) for one in ids):
        ids = [int(one) for one in ids]
    return place[ends], pd.Index(ids, name="id", tupleize_cols=False)
