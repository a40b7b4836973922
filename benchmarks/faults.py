"""Mutation testing of `thesis verify`: inject one fault at a time into a copy of the project."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from benchmarks.timing import Tables
from thesis_lib._core.paths import PROJECT_ROOT


class Fault(NamedTuple):
    """A text substitution in the library that changes the results of a chapter."""

    chapter: int
    file: str  # relative to the package directory
    original: str  # the original text
    replacement: str  # its replacement

    def inject(self, project_root: Path) -> None:
        """Replace the first occurrence of `right` by `wrong` in the project at `project_root`."""
        path = project_root / "thesis_lib" / self.file
        text = path.read_text(encoding="utf-8")
        if self.original not in text:
            raise ValueError(f"{path} does not contain {self.original!r}")
        path.write_text(text.replace(self.original, self.replacement, 1), encoding="utf-8")


FAULTS = {
    "2.1 for 2 in problem 2.1": Fault(2, "problems/appendix_a.py", "2 * exp", "2.1 * exp"),
    "the radius shrinks by α²": Fault(
        2, "algorithms/quasisecant.py", "h *= settings.alpha", "h *= settings.alpha**2"
    ),
    "4 for 5 in Ackley's function": Fault(3, "problems/appendix_b.py", "radius / 5", "radius / 4"),
    "HQSM skips Step 4": Fault(
        3, "algorithms/hqsm.py", "= _exclude_current_basin(values, fx)", "= values"
    ),
    "a sign in problem 4.1": Fault(4, "problems/appendix_c.py", "-8 * x[i]", "8 * x[i]"),
    "GAHJ has half its generations": Fault(4, "algorithms/gahj.py", "range(T)", "range(T // 2)"),
    "Hooke-Jeeves skips the pattern move": Fault(
        4, "algorithms/hooke_jeeves.py", "x, fx = _search_line(f, x, fx, 1 /", "#"
    ),
    "a sign in system (5.13)": Fault(5, "problems/systems.py", "3 * x4 - 6", "3 * x4 + 6"),
    "30 evaluations a variable in chapter 5": Fault(
        5, "algorithms/quasisecant_root.py", "100_000", "30"
    ),
    "4.01 for 4 in the pair energy": Fault(6, "problems/lennard_jones.py", "4 * six", "4.01 * six"),
}


def _is_detected(fault: Fault) -> bool:
    """Return whether `thesis verify` reports a mismatch in a copy of the project with `fault`."""
    code = "import sys; from thesis_lib.cli import main; sys.exit(main())"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as project_root:
        for name in ("thesis_lib", "notebooks", "data", "figures"):
            shutil.copytree(PROJECT_ROOT / name, Path(project_root, name))
        fault.inject(Path(project_root))
        process = subprocess.run(
            [sys.executable, "-c", code, "verify", str(fault.chapter)],
            cwd=project_root,
            env=os.environ | {"PYTHONPATH": project_root},
            capture_output=True,
        )
    # A crashed notebook also fails the check, but reports no expected values.
    mismatch = re.search(rb"run \d+: \w+ expected", process.stdout)
    return process.returncode == 1 and mismatch is not None


def benchmark_faults() -> Tables:
    """Which of ten planted faults `thesis verify` catches."""
    with ThreadPoolExecutor(os.cpu_count()) as executor:
        is_detected = list(executor.map(_is_detected, FAULTS.values()))
    yield "Planted faults", pd.DataFrame({"fault": list(FAULTS), "caught": is_detected})
