"""The solver library as it was imported. The keys of trials and compiled code derive from it.

The solver library is every file that can change the result of a chapter's trial. One digest covers
all of it. If a file or a module's variable changes after the import, that digest no longer
describes the running code, so nothing may be loaded or stored under it.
"""

import sys
from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from thesis_lib._core.digests import compute_digest, compute_source_digest
from thesis_lib._core.paths import PACKAGE_DIRECTORY, PROJECT_ROOT

_LIBRARY_PATTERNS = (
    "_core/**/*.py",
    "_jit/**/*.py",
    "_numerics/**/*.py",
    "_evaluation/**/*.py",
    "algorithms/**/*.py",
    "baselines/**/*.py",
    "optimize/**/*.py",
    "problems/**/*.py",
    "steps.py",
    "experiments/seeding.py",
    "comparison/trial.py",
)
_DATA_PATTERNS = ("data/published/*.csv", "data/reference/*.csv")


def find_files(root: Path, patterns: Iterable[str]) -> list[Path]:
    """Return the matching files in a portable order, without JupyterLab's checkpoints or copies."""
    paths = [
        path
        for pattern in patterns
        for path in root.glob(pattern)
        if all(map(str.isidentifier, path.relative_to(root).with_suffix("").parts))
    ]
    return sorted(paths, key=Path.as_posix)


def find_extras_files() -> list[Path]:
    """Return the source files of `thesis_extras`, without importing it."""
    spec = find_spec("thesis_extras")
    return find_files(Path(spec.origin).parent, ["**/*.py"]) if spec and spec.origin else []


def _read_file(path: Path) -> str:
    return path.read_text("utf-8-sig") if path.is_file() else ""


_LIBRARY_PATHS = find_files(PACKAGE_DIRECTORY, _LIBRARY_PATTERNS)
_LIBRARY_PATHS += find_files(PROJECT_ROOT, _DATA_PATTERNS)
TEXT_AT_IMPORT = {path: _read_file(path) for path in _LIBRARY_PATHS + find_extras_files()}

_variables_at_import: dict[str, dict[str, Any]] = {}  # by module name


def is_library_module(name: str) -> bool:
    """Return whether the loaded module `name` belongs to the solver library or to the extras."""
    if not name.startswith("thesis_"):
        return False
    return Path(getattr(sys.modules.get(name), "__file__", None) or "") in TEXT_AT_IMPORT


def record_module_variables() -> None:
    """Record the variables of the library modules that were imported since the last call."""
    for name in filter(is_library_module, sys.modules.keys() - _variables_at_import.keys()):
        _variables_at_import[name] = {
            variable: value
            for variable, value in vars(sys.modules[name]).items()
            if not variable.startswith("__") and type(value).__name__ != "lazy_import"
        }


def find_library_change() -> str | None:
    """Describe the first difference between the library and its state at import, if any."""
    for path, text in TEXT_AT_IMPORT.items():
        if _read_file(path) != text:
            return f"{path} has changed since thesis_lib was imported"
    for name, variables in _variables_at_import.copy().items():
        for variable, value in variables.items():
            if getattr(sys.modules.get(name), variable, None) is not value:
                return f"{name}.{variable} has been replaced; edit its file instead"
    return None


def check_library_unchanged() -> None:
    """Raise ValueError if the library has changed since it was imported."""
    if change := find_library_change():
        raise ValueError(f"{change}. Restart the kernel or Python, and run this again")


@cache
def compute_library_digest() -> str:
    """Return the digest of the solver library. Comments, docstrings and whitespace do not count."""
    texts = [(path.suffix, TEXT_AT_IMPORT[path]) for path in _LIBRARY_PATHS]
    return compute_digest(
        [compute_source_digest(text) if suffix == ".py" else text for suffix, text in texts]
    )


@cache
def compute_text_digest(include_extras: bool = True) -> str:
    """Return a digest of every character of the solver library, which needs no tokenizing."""
    paths = TEXT_AT_IMPORT if include_extras else _LIBRARY_PATHS
    return compute_digest([TEXT_AT_IMPORT[path] for path in paths])
