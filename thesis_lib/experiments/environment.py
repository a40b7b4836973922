"""The versions that a result depends on, beyond its key."""

import sys
from functools import cache
from importlib.metadata import version

from thesis_lib._core.source import compute_text_digest

NUMERICAL_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "pandas")


@cache
def get_numerical_versions() -> dict[str, str]:
    """Return the versions of the packages that can change the last bits of a result."""
    return {name: version(name) for name in NUMERICAL_PACKAGES}


def describe_environment() -> dict[str, str]:
    """Return the versions that a worker must share with its client."""
    python_version = f"{sys.version_info.major}.{sys.version_info.minor}"
    return {
        "Python": python_version,
        "thesis_lib": compute_text_digest(),
    } | get_numerical_versions()
