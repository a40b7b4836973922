"""What produced a result: the code, its git revision and the versions of its packages."""

import json
import platform
import subprocess
from importlib.metadata import distribution, version

from thesis_lib._core.digests import compute_digest
from thesis_lib._core.paths import IS_INSTALLED, PACKAGE_DIRECTORY, PROJECT_ROOT
from thesis_lib._core.source import TEXT_AT_IMPORT, find_files
from thesis_lib.experiments.environment import NUMERICAL_PACKAGES, get_numerical_versions


def get_versions() -> dict[str, str]:
    names = ("thesis-lib", *NUMERICAL_PACKAGES, "matplotlib", "papermill")
    return {"python": platform.python_version()} | {name: version(name) for name in names}


def compute_code_digest(notebook_code: str) -> str:
    """Return a digest of a notebook's code, and of the packages as a new kernel would load them."""
    paths = sorted({*find_files(PACKAGE_DIRECTORY, ["**/*.py"]), *TEXT_AT_IMPORT})
    texts = [path.read_text("utf-8") for path in paths if path.is_file()]
    return compute_digest(notebook_code, sorted(texts), get_numerical_versions())


def get_revision() -> str | None:
    """Return the git commit, with "-dirty" if files have changed since; None if there is none."""
    if IS_INSTALLED:
        origin = json.loads(distribution("thesis-lib").read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id")
    if not (PROJECT_ROOT / ".git").exists():  # git would answer for an enclosing repository
        return None
    command = ["git", "describe", "--always", "--abbrev=40", "--dirty", "--exclude=*"]
    try:
        process = subprocess.run(command, cwd=PROJECT_ROOT, capture_output=True, text=True)
    except OSError:
        return None
    return process.stdout.strip() or None
