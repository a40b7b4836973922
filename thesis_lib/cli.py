"""The `thesis` command: argument parsing and error reporting."""

import argparse
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

from thesis_lib import __version__
from thesis_lib.optimize import extras
lazy from thesis_lib.workflows import commands as workflow_commands

_EXTRA_COMMANDS = {
    "locate": "find sensors from the distances between them",
    "cluster": "find the lowest Lennard-Jones cluster",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in `arguments`, by default `sys.argv[1:]`, and return its exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
    command = arguments[0] if arguments else ""
    try:
        options = _build_parser(command).parse_args(arguments)
        with warnings.catch_warnings(), _handle_sigterm():
            warnings.showwarning = _print_message
            return options.run(options)
    except (ValueError, OSError, ImportError) as error:
        _print_message(error)
        return 2
    except KeyboardInterrupt:
        _print_message("interrupted")
        return 130  # 128 + SIGINT, as in a shell


def _print_message(message: object, *_args: Any, **_kwargs: Any) -> None:
    """Print `message` to stderr. The other arguments let this replace `warnings.showwarning`."""
    print(f"thesis: {message}", file=sys.stderr)


def _exit_on_signal(signal_number: int, _frame: FrameType | None) -> NoReturn:
    sys.exit(128 + signal_number)


@contextmanager
def _handle_sigterm() -> Iterator[None]:
    """Unwind on SIGTERM as on Ctrl-C, which stops kernels and workers and removes staged files."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            previous_handler = signal.signal(signal.SIGTERM, _exit_on_signal)
            stack.callback(signal.signal, signal.SIGTERM, previous_handler)
        yield


def _build_parser(command: str) -> argparse.ArgumentParser:
    """Return the argument parser. The extras are imported only if they provide `command`."""
    parser = argparse.ArgumentParser(
        prog="thesis", description="Rerun the thesis, or use its tools."
    )
    parser.add_argument("--version", action="version", version=f"thesis_lib {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    _configure_reproduce(subparsers.add_parser("reproduce", help="run chapters' notebooks"))
    _configure_verify(
        subparsers.add_parser("verify", help="check stored results by a fresh sample")
    )
    _configure_sweep(subparsers.add_parser("sweep", help="run a chapter at every point of a grid"))
    for name, help_text in _EXTRA_COMMANDS.items():
        subparser = subparsers.add_parser(name, help=help_text)
        if name == command:
            extras.load_extra("add_arguments")(name, subparser)
    return parser


# The lambdas below defer the import of `workflow_commands` until a command runs.


def _configure_reproduce(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("chapters", nargs="*", type=int, metavar="CHAPTER", help="2-7; default all")
    _add_study_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="output directory")
    parser.add_argument(
        "--new-defaults",
        action="store_true",
        help="record the values in the notebooks' parameter cells as the defaults",
    )
    parser.set_defaults(run=lambda options: workflow_commands.run_reproduce(options))


def _configure_verify(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "targets", nargs="*", metavar="TARGET", help="2-7, or a sweep's directory; default 2-7"
    )
    parser.add_argument("--junit", type=Path, metavar="FILE", help="also write JUnit XML to FILE")
    parser.set_defaults(run=lambda options: workflow_commands.run_verify(options))


def _configure_sweep(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "chapter", metavar="CHAPTER", help="2-7, or the path of a copy of a chapter's notebook"
    )
    parser.add_argument(
        "--grid", action="append", required=True, metavar="NAME=V1,V2", help="a parameter to vary"
    )
    _add_study_arguments(parser)
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="output directory; pass it again to resume the sweep",
    )
    parser.set_defaults(run=lambda options: workflow_commands.run_sweep(options))


def _add_study_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
