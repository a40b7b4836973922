"""The commands `reproduce`, `verify` and `sweep`. Each returns its exit status."""

import sys
import tempfile
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Generator
from contextlib import closing
from pathlib import Path
from typing import Any

# These take seconds to load, for which a refusal should not wait.
lazy import joblib

from thesis_lib._core.files import write_atomically
from thesis_lib._core.options import parse_assignments
from thesis_lib.study.chapters import CHAPTERS, get_chapter
from thesis_lib.study.parameters import parse_parameters, read_defaults
from thesis_lib.workflows.report import Check, Outcome, format_junit
from thesis_lib.workflows.sweeps.api import sweep
lazy from thesis_lib.workflows.execution import Failure, map_concurrently
lazy from thesis_lib.workflows.platforms import describe_platform_difference
lazy from thesis_lib.workflows.reproduce import Reproduction
lazy from thesis_lib.workflows.sweeps.runner import verify_points
lazy from thesis_lib.workflows.sweeps.summary import format_summary
lazy from thesis_lib.workflows.verify import verify_chapter


def _sort_longest_first(chapters: list[int]) -> list[int]:
    return sorted(set(chapters), key=lambda chapter: -get_chapter(chapter).cost_rank)


def run_reproduce(arguments: Namespace) -> int:
    chapters = _sort_longest_first(arguments.chapters or list(CHAPTERS))
    values = parse_assignments("--set", arguments.set)
    if arguments.scheduler:
        values["scheduler"] = arguments.scheduler
    if "out" in values:
        raise ValueError("give the output directory with --out")
    # A name goes to the chapters that have it, and is refused if none has.
    known_names = {name for chapter in chapters for name in read_defaults(chapter)}
    parameters = {}
    for chapter in chapters:
        names = values.keys() - (known_names - read_defaults(chapter).keys())
        parameters[chapter] = parse_parameters(chapter, {name: values[name] for name in names})
    runs = [
        Reproduction(chapter, parameters[chapter], arguments.out, arguments.new_defaults)
        for chapter in chapters
    ]
    # While one chapter draws or waits for the compiler, another can use the cores.
    return _execute_runs(runs, thread_count=1 if values.get("workers") == "1" else 2)


def _execute_runs(runs: list[Reproduction], thread_count: int) -> int:
    exit_status = 0
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as staging_root:

        def execute(run: Reproduction) -> tuple[Failure | None, float]:
            print(f"chapter {run.chapter} ...\n", end="", flush=True)  # one write, among threads
            start_time = time.perf_counter()
            failure = run.execute(Path(staging_root, str(run.chapter)))
            return failure, time.perf_counter() - start_time

        with closing(map_concurrently(execute, runs, thread_count)) as outcomes:
            for run, (failure, seconds) in outcomes:
                staging_directory = Path(staging_root, str(run.chapter))
                try:
                    if failure:
                        directory = run.keep_failure(staging_directory, failure)
                        raise ValueError(f"{failure}\nIts notebook is in {directory}")
                    directory = run.publish(staging_directory)
                    print(f"chapter {run.chapter} took {seconds:.0f} s; results are in {directory}")
                except (ValueError, OSError) as error:  # the other chapters continue
                    print(f"thesis: chapter {run.chapter}: {error}", file=sys.stderr)
                    exit_status = 1
    return exit_status


def run_verify(arguments: Namespace) -> int:
    targets = arguments.targets or list(map(str, CHAPTERS))
    chapters = _sort_longest_first([int(target) for target in targets if target.isdigit()])
    directories = [Path(target).expanduser() for target in targets if not target.isdigit()]
    junit_path = arguments.junit.expanduser() if arguments.junit else None
    if junit_path and (junit_path.is_dir() or junit_path.suffix.lower() != ".xml"):
        raise ValueError(f"--junit must be a file that ends in .xml; got {junit_path}")
    # There are more threads than cores, so that no core is idle at the end.
    thread_count = 3 * joblib.cpu_count()
    groups: dict[str, Generator[tuple[Any, list[Check]]]] = {
        "chapter ": map_concurrently(verify_chapter, chapters, thread_count)
    }
    for directory in directories:
        groups[f"{directory}: "] = verify_points(directory)
    for cause in dict.fromkeys(filter(None, map(describe_platform_difference, chapters))):
        print(f"Expect changes: {cause}. See docs/reproducibility.md.", flush=True)
    suites: dict[str, list[Check]] = {}
    for prefix, outcomes in groups.items():
        with closing(outcomes):
            for name, checks in outcomes:
                suites[f"{prefix}{name}"] = checks
                print(f"{prefix}{name}", *checks, sep="\n", flush=True)
    if junit_path:
        write_atomically(junit_path, format_junit(suites))
    counts = Counter(check.outcome for checks in suites.values() for check in checks)
    failed = f", {counts[Outcome.FAILED]} failed" if counts[Outcome.FAILED] else ""
    print(f"{counts[Outcome.IDENTICAL]} identical, {counts[Outcome.CHANGED]} changed{failed}")
    return int(counts.total() > counts[Outcome.IDENTICAL])


def run_sweep(arguments: Namespace) -> int:
    result = sweep(
        arguments.chapter,
        parse_assignments("--grid", arguments.grid),
        arguments.out,
        set=parse_assignments("--set", arguments.set),
        scheduler=arguments.scheduler,
    )
    if result.ran + result.kept:
        print(format_summary(result.summary, result.changed_verdicts))
    print(
        f"{result.ran} points ran, {result.kept} were already there and "
        f"{len(result.failures)} failed; results are in {arguments.out}"
    )
    return int(bool(result.failures))
