"""Which ranges were taken together, and whether any are merged that were not."""

import re
from typing import Any

import numpy as np
import pandas as pd

from thesis_extras.sensors.reading.cells import refuse, warn
from thesis_extras.sensors.reading.headings import label, split_heading
from thesis_extras.sensors.reading.table_forms import Sheet
from thesis_lib._core.arrays import IntegerMatrix, Vector

_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}( 00:00:00)?|date|day|month|year")
_SCATTER = 0.1  # of the usual range: more than noise, if a quarter of the repeats are that far off
_PAUSE = 5  # times the usual gap between ranges: one that ends a round of polling


def read_epochs(links: Sheet, ends: IntegerMatrix, sensors: int, by: Any) -> pd.Index | None:
    """The epoch of each link, as a number if all are numbers."""
    if by is None:
        return None
    if "time" not in links.cells:
        raise ValueError(f"{links.name} has no column {by!r} to solve by")
    refuse(links, links.cells.time.isna() | (links.cells.time == ""), "time")
    times = _as_numbers(links.cells.time.reset_index(drop=True))
    for k in _spare_columns(links)[::-1]:  # the same hour on another date is another epoch
        dates = links.cells[k].reset_index(drop=True)
        words = split_heading(links.headings[k])[0], label(dates[0])
        if any(map(_DATE.fullmatch, words)) and dates.groupby(times).nunique().max() > 1:
            times = dates.map(label) + " " + times.map(label)
    is_of_tags = (ends.max(axis=1) >= sensors).all()
    if is_of_tags and times.groupby([ends.min(axis=1), times]).size().median() == 1:
        warn(f"{links.name}: each range has its own time, so each round of the anchors is an epoch")
        times = _rounds(times, ends)
    return pd.Index(times)


def _rounds(times: pd.Series, ends: IntegerMatrix) -> pd.Series:
    """Each range gets the time of its round's first. A pause or a repeated anchor begins one."""
    log = pd.DataFrame({"tag": ends.min(axis=1), "anchor": ends.max(axis=1), "time": times})
    log = log.sort_values(["tag", "time", "anchor"])
    seconds = log.time
    if seconds.dtype.kind not in "fiu":
        clock = seconds.astype(str).str.replace(",", ".").str.extract(r"(\d+):(\d+):([\d.]+)")
        seconds = clock.astype(float) @ [3600, 60, 1]
    gaps = seconds.diff().abs()
    is_new = (gaps > _PAUSE * gaps[gaps > 0].median()) | (log.tag.diff() != 0)
    firsts, seen, first = [], set[int](), 0
    for row, anchor, begins in zip(log.index, log.anchor, is_new, strict=True):
        if begins or anchor in seen:
            first, seen = row, set()
        seen.add(anchor)
        firsts.append(first)
    return times[firsts].set_axis(log.index).sort_index()


def check_merging(links: Sheet, ends: IntegerMatrix, lengths: Vector, by: Any) -> None:
    """Name a column that runs like a clock through the repeats of a link."""
    pairs = ends.min(axis=1) * (ends.max() + 1) + ends.max(axis=1)
    clocks = (k for k in _spare_columns(links) if _is_clock(links.cells[k], pairs))
    has_times = by is None and "time" in links.cells and links.cells.time.nunique() > 1
    if (clock := next(clocks, None)) is not None and "i" not in links.cells:
        raise ValueError(
            f"{links.name}: no column is known to name the tag. If {links.headings[clock]!r} does, "
            "say so with columns (--columns); if it is a clock, give it as by (--by)"
        )
    if has_times or clock is not None:
        column = "time" if has_times else clock
        heading = links.headings[column]
        if _has_moved(
            ends, pairs, lengths, _as_numbers(links.cells[column].reset_index(drop=True))
        ):
            raise ValueError(
                f"{links.name}: the ranges change with {heading!r}, as if something moved. Solve "
                f"each epoch apart with by={heading!r} (--by). If nothing moved, remove that column"
            )
        warn(
            f"{links.name}: the epochs in {heading!r} are merged, as if nothing moved. "
            f"by={heading!r} (--by) solves each apart"
        )


def _has_moved(ends: IntegerMatrix, pairs: Any, lengths: Vector, times: pd.Series) -> bool:
    """Whether some node's repeats drift with time, or scatter more than noise would."""
    ticks = times if times.dtype.kind in "fiuM" else times.factorize()[0]
    log = pd.DataFrame({"pair": pairs, "tick": ticks, "length": lengths, "i": ends[:, 0]})
    log = log.assign(j=ends[:, 1])[lengths > 0].sort_values(["pair", "tick"], kind="stable")
    log = log[log.groupby("pair").tick.transform("nunique") > 1]
    repeats = log.groupby("pair").length
    log["gap"] = (log.length - repeats.transform("median")).abs()
    log["spread"], log["step"] = (log.length - repeats.transform("mean")) ** 2, repeats.diff() ** 2
    nodes = pd.concat([log.assign(node=log[end]) for end in "ij"]).groupby("node")
    # Von Neumann's ratio is about 1 for noise, and grows with the number of steps in a drift.
    ratios, limits = 2 * nodes.spread.sum() / nodes.step.sum(), 2 + 5 / np.sqrt(nodes.step.count())
    is_scattered = nodes.gap.quantile(0.75) > _SCATTER * nodes.length.median()
    return bool(((ratios > limits) | is_scattered).any())


def _spare_columns(links: Sheet) -> list[int]:
    return [k for k in links.cells if isinstance(k, int) and label(links.headings[k])]


def _is_clock(cells: pd.Series, pairs: Any) -> bool:
    """Between repeats it moves one way; or each value has several links, once each."""
    values = _as_numbers(cells.reset_index(drop=True))
    ticks = values if values.dtype.kind in "fiu" else pd.Series(values.factorize()[0])
    steps = np.sign(ticks.astype(float).groupby(pairs).diff().fillna(0))
    is_grid = 3 * ticks.nunique() <= ticks.size and ticks.groupby([pairs, ticks]).size().max() == 1
    is_steady = abs(steps.sum()) >= 0.8 * steps.abs().sum()
    return np.unique(pairs[steps != 0]).size > 2 and (is_steady or is_grid)


def _as_numbers(cells: pd.Series) -> pd.Series:
    if cells.dtype != object:
        return cells
    numbers = pd.to_numeric(cells.replace(",", ".", regex=True), errors="coerce")
    is_numeric = numbers.notna().all() and numbers.nunique() == cells.nunique()
    return numbers if is_numeric and isinstance(cells.iloc[0], str) else cells.infer_objects()
