"""Where the record was made, and whether this machine computes the same bits.

The probe uses none of the library, so an edit to the library is not mistaken for another machine.
"""

import hashlib
import json
import math
import platform
from contextlib import suppress
from functools import cache
from typing import Any

import numba
import numpy as np

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._core.files import write_atomically
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.workflows.provenance import get_versions

_PLATFORMS_PATH = PROJECT_ROOT / "data/platform.json"


def _exercise_arithmetic(x: Vector, values: Matrix) -> None:
    """Expose a fused multiply-add, a reordered sum, or subnormal numbers flushed to zero."""
    total = 0.0
    for index in range(x.size):
        total += x[index]
        values[0, index] = x[index] * x[index] - 0.25
        values[1, index] = math.sqrt(x[index]) / 3
        values[2, index] = total
        values[3, index] = x[index] * 1e-310


@cache
def compute_probe() -> dict[str, str]:
    """Return a digest of each kind of operation that the record depends on."""
    values = np.empty((4, 999))
    numba.njit(_exercise_arithmetic)(1 / np.arange(1.0, 1000), values)
    matrix = 1 / np.arange(1.0, 90_001).reshape(300, 300)
    arrays = {
        "compiled arithmetic": values,
        "NumPy's sums": np.array([matrix.sum(axis=0), matrix.sum(axis=1), matrix.std(axis=1)]),
        "NumPy's random numbers": np.random.default_rng([0, 1, 2]).spawn(1)[0].random(1000),
    }
    return {key: hashlib.sha256(array.tobytes()).hexdigest()[:16] for key, array in arrays.items()}


def read_platforms() -> dict[str, Any]:
    """Return the platform of each recorded chapter, by its number as text."""
    with suppress(OSError, ValueError, AttributeError):
        platforms = json.loads(_PLATFORMS_PATH.read_bytes())
        if all(entry.keys() >= {"platform", "versions", "probe"} for entry in platforms.values()):
            return platforms
    return {}


def record_platform(chapter: int) -> None:
    """State in the record that `chapter` was made on this machine."""
    name = " ".join([platform.system(), platform.machine(), *platform.libc_ver()]).strip()
    entry = {"platform": name, "versions": get_versions(), "probe": compute_probe()}
    platforms = dict(sorted((read_platforms() | {str(chapter): entry}).items()))
    write_atomically(_PLATFORMS_PATH, (json.dumps(platforms, indent=1) + "\n").encode())


def describe_platform_difference(chapter: int) -> str:
    """Describe how this machine computes other bits than the chapter's record, if it does."""
    recorded = read_platforms().get(str(chapter), {})
    probe = recorded.get("probe", {})
    operations = [name for name, digest in probe.items() if compute_probe().get(name) != digest]
    if not operations:
        return ""
    versions = get_versions()
    packages = [
        f"{name} {version} (here {versions.get(name)})"
        for name, version in recorded["versions"].items()
        if versions.get(name) != version
    ]
    return (
        f"this machine gives other bits for {' and '.join(operations)} than the record's, which "
        f"was {recorded['platform']} with {', '.join(packages) or 'these versions'}"
    )
