"""`thesis locate` and `thesis cluster`."""

import argparse
import io
import re
import sys
from pathlib import Path
from typing import Any

from thesis_extras.clusters.interface import minimize_cluster
from thesis_extras.sensors.interface import locate_sensors
from thesis_lib._core.files import write_atomically
from thesis_lib._core.options import parse_assignments


def add_arguments(command: str, parser: argparse.ArgumentParser) -> None:
    {"locate": _add_to_locate, "cluster": _add_to_cluster}[command](parser)


def _add_to_locate(locate: argparse.ArgumentParser) -> None:
    locate.add_argument(
        "distances", type=Path, metavar="DISTANCES", help="a list of links, or a matrix"
    )
    locate.add_argument("--anchors", type=Path, metavar="FILE", help="columns id, x, y[, z]")
    locate.add_argument(
        "--dim", type=int, choices=[2, 3], help="default: that of the anchors, or 2"
    )
    locate.add_argument("--robust", action="store_true", help="discount gross outliers")
    for flag, metavar, words in [
        ("--bounds", "AXIS=LOW,HIGH", "limits on the sensors, such as z=0,2.4; z=1 for a height"),
        ("--columns", "ROLE=HEADING,...", "unusual headings, such as i=MAC,distance=ToF"),
    ]:
        locate.add_argument(flag, action="append", default=[], metavar=metavar, help=words)
    locate.add_argument("--by", metavar="COLUMN", help="solve each epoch apart, as in --by time")
    locate.add_argument("--estimates", action="store_true", help="write guesses in place of blanks")
    locate.add_argument("--encoding", help="of files that are not Unicode, such as cp1252")
    locate.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help=". or , where in doubt"
    )
    _add_result_arguments(locate, "FILE", ".csv, .tsv or .xlsx; default: print the positions")
    locate.set_defaults(run=_locate)


def _add_to_cluster(cluster: argparse.ArgumentParser) -> None:
    cluster.add_argument("atoms", type=int, metavar="ATOMS")
    cluster.add_argument("--seed", type=int, help="default: a new search each time")
    cluster.add_argument("--maxtime", type=float, metavar="SECONDS", help="search for this long")
    _add_result_arguments(cluster, "FILE.xyz", "where the coordinates go")
    cluster.set_defaults(run=_cluster)


def _add_result_arguments(command: argparse.ArgumentParser, metavar: str, help: str) -> None:
    command.add_argument("-o", "--output", type=Path, metavar=metavar, help=help)
    command.add_argument("--plot", type=Path, metavar="FILE", help="a picture: .png, .svg or .pdf")


def _locate(options: argparse.Namespace) -> int:
    from thesis_extras.sensors.reading.files import as_text

    _check_outputs(options, (".csv", ".tsv", ".xlsx"), options.distances, options.anchors)
    chosen = {
        name: getattr(options, name) for name in ("dim", "robust", "by", "encoding", "decimal")
    }
    words = [word for text in options.columns for word in text.split(",")]
    chosen["columns"] = (
        words if words and "=" not in words[0] else parse_assignments("--columns", words)
    )
    limits = parse_assignments("--bounds", options.bounds).items()
    chosen["bounds"] = {axis: _interval(text) for axis, text in limits}
    result = locate_sensors(options.distances, options.anchors, **chosen)
    if not options.output:
        sys.stdout.buffer.write(as_text(result.table(options.estimates)).encode())  # in any locale
    _write_results(result, options, options.estimates)
    print(result.message, file=sys.stderr)
    return int(not result.success)


def _interval(text: str) -> tuple[float | None, ...]:
    ends = re.split("[,:]", text.strip("()[]"))
    try:
        low, high = (
            float(end) if end.strip() else None for end in (ends * 2 if len(ends) < 2 else ends)
        )
    except ValueError:
        raise ValueError(f"--bounds takes AXIS=LOW,HIGH, such as z=0,2.4, not {text!r}") from None
    return low, high


def _cluster(options: argparse.Namespace) -> int:
    _check_outputs(options, (".xyz", ".extxyz"))
    status = 0
    try:
        result = minimize_cluster(
            options.atoms, rng=options.seed, maxtime=options.maxtime, progress=sys.stderr.isatty()
        )
    except KeyboardInterrupt as interrupt:
        result, status = getattr(interrupt, "result", None), 130
        if result is None or result.nfev == 0:
            raise
    _write_results(result, options)
    print(f"{options.atoms} atoms: energy {result.fun:.6f} after {result.nfev} energy calls")
    return status


def _check_outputs(
    options: argparse.Namespace, endings: tuple[str, ...], *inputs: Path | None
) -> None:
    """Refuse now what could not be written after the work."""
    for path, allowed in ((options.output, endings), (options.plot, (".png", ".svg", ".pdf"))):
        if path and (path.is_dir() or path.suffix.lower() not in allowed):
            raise ValueError(f"cannot write {path}: give a file ending in {', '.join(allowed)}")
        if (
            path
            and path.exists()
            and any(one and one.exists() and path.samefile(one) for one in inputs)
        ):
            raise ValueError(f"cannot write {path}: it is an input")


def _write_results(result: Any, options: argparse.Namespace, *how: Any) -> None:
    if options.output:
        result.save(options.output, *how)
    if options.plot:
        import matplotlib

        matplotlib.use("agg")
        picture = io.BytesIO()
        result.plot().figure.savefig(
            picture, format=options.plot.suffix[1:].lower(), dpi=150, bbox_inches="tight"
        )
        write_atomically(options.plot, picture.getvalue())
