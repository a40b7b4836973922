"""Print the tables of the two benchmark pages, and draw the performance profiles."""

import argparse
import sys

from benchmarks import comparison, faults, named_methods, notebooks
from thesis_lib._core.paths import PROJECT_ROOT

BENCHMARKS = {
    "named": named_methods.benchmark_named_methods,
    "notebooks": notebooks.benchmark_notebooks,
    "comparison": comparison.benchmark_comparison,
    "faults": faults.benchmark_faults,
}
if (PROJECT_ROOT / "extras").is_dir():
    from benchmarks import of_the_extras

    BENCHMARKS |= of_the_extras.BENCHMARKS


def main() -> None:
    """Run the benchmarks named on the command line. Their docstrings are the help text."""
    epilog = "\n".join(f"  {name:19}{benchmark.__doc__}" for name, benchmark in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", epilog=epilog, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, all of them")
    names = parser.parse_args().names or list(BENCHMARKS)
    unknown_names = [name for name in names if name not in BENCHMARKS]
    if unknown_names:
        parser.error(f"NAME must be one of {', '.join(BENCHMARKS)}; got {', '.join(unknown_names)}")
    for name in names:
        try:
            for title, table in BENCHMARKS[name]():
                print(f"\n{title}\n{table.to_string(index=False)}", flush=True)
        except ModuleNotFoundError as error:  # an optional package is missing; continue
            notes = getattr(error, "__notes__", [])
            print(f"\nSkipped {name}: {error}.", *notes, file=sys.stderr)


if __name__ == "__main__":
    main()
