"""A sweep's directory: its manifest, and a subdirectory for each point that has run."""

import hashlib
import json
import math
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from thesis_lib._core.files import write_atomically
from thesis_lib.study.chapters import CHAPTERS
from thesis_lib.workflows.provenance import compute_code_digest, get_revision, get_versions
from thesis_lib.workflows.sweeps.plan import Plan

FORMAT_VERSION = 2  # which adds each point's checksums to format 1

_CHECKSUMS_NAME = "checksums.json"


def prepare_directory(directory: Path, plan: Plan) -> dict[str, Any]:
    """Write and return the manifest. Raise ValueError if `directory` holds anything else."""
    manifest = {
        "format": FORMAT_VERSION,
        "chapter": plan.source.chapter,
        "notebook": _format_copy_path(directory, plan),
        "grid": plan.grid,
        "parameters": plan.fixed_parameters,
        "seeds": sorted(plan.grid.get("seed", [plan.fixed_parameters.get("seed", 0)])),
        "points": plan.points,
        "code": compute_code_digest(plan.source.code),
        "revision": get_revision(),
        "versions": get_versions(),
    }
    if (directory / "manifest.json").exists():
        stored = read_manifest(directory)
        if conflict := _describe_conflict(stored, manifest):
            raise ValueError(f"{directory} holds a sweep {conflict}; choose another directory")
        manifest["revision"] = stored.get("revision")
    elif any(not path.name.startswith(".") for path in directory.glob("*")):
        raise ValueError(f"{directory} is not empty and holds no sweep; choose another directory")
    write_atomically(directory / "manifest.json", (json.dumps(manifest, indent=2) + "\n").encode())
    return manifest


def _format_copy_path(directory: Path, plan: Plan) -> str | None:
    """The path is relative, so that both can be committed to one repository."""
    if not plan.source.is_copy:
        return None
    try:
        return Path(os.path.relpath(plan.source.path, directory.resolve())).as_posix()
    except ValueError:  # on another drive
        return plan.source.path.as_posix()


def read_manifest(directory: Path) -> dict[str, Any]:
    path = directory / "manifest.json"
    if not path.is_file():
        raise ValueError(f"{path} is missing")
    version = None
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        manifest = json.loads(path.read_bytes())
        version = manifest["format"]
        if version in (1, FORMAT_VERSION) and _is_consistent(manifest):
            return manifest
    if type(version) is int and version > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}; this release reads 1 and 2")
    raise ValueError(f"{path} is corrupt, or is not the manifest of a sweep")


def _is_consistent(manifest: Mapping[str, Any]) -> bool:
    grid = manifest["grid"]
    return (
        len(manifest["points"]) == math.prod(map(len, grid.values()))
        and all(values.keys() == grid.keys() for values in manifest["points"].values())
        and type(manifest["parameters"]) is dict
        and type(manifest["code"]) is str
        and manifest["chapter"] in CHAPTERS
    )


def _describe_conflict(stored: Mapping[str, Any], requested: Mapping[str, Any]) -> str | None:
    """A sweep may resume, or add values to its grid. Anything else would mix results."""
    if stored["chapter"] != requested["chapter"]:
        return f"of chapter {stored['chapter']}"
    if stored["code"] != requested["code"]:
        return "made with other code or other package versions"
    if stored["grid"].keys() != requested["grid"].keys():
        return f"over {', '.join(stored['grid'])}"
    for name in stored["parameters"] | requested["parameters"]:
        if name not in stored["parameters"]:
            return f"without {name}"
        if repr(value := stored["parameters"][name]) != repr(requested["parameters"].get(name)):
            return f"with {name}={value}"
    if missing_names := stored["points"].keys() - requested["points"].keys():
        return f"with a point that this grid lacks, {min(missing_names)}"
    return None


def get_point_directory(directory: Path, name: str) -> Path:
    """Return the directory of a point, which exists only once the point has finished."""
    return directory / "points" / name


def store_point(directory: Path, name: str, staging_directory: Path, error: str | None) -> None:
    """Move a point's files to `points/`, or to `failed/` if there is an `error`."""
    failed_directory = directory / "failed" / name
    if error:
        (staging_directory / "error.txt").write_text(error, "utf-8")
        destination = failed_directory
    else:
        paths = sorted(path for path in staging_directory.glob("data/**/*") if path.is_file())
        checksums = {
            path.relative_to(staging_directory).as_posix(): _compute_checksum(path)
            for path in paths
        }
        (staging_directory / _CHECKSUMS_NAME).write_text(json.dumps({"files": checksums}, indent=1))
        destination = get_point_directory(directory, name)
    for outdated_directory in (failed_directory, destination):
        shutil.rmtree(outdated_directory, ignore_errors=True)
    destination.parent.mkdir(exist_ok=True)
    staging_directory.rename(destination)


def find_corrupt_file(point_directory: Path) -> Path | None:
    """Return the first of a point's tables and trials that is not as it was saved."""
    checksums_path = point_directory / _CHECKSUMS_NAME
    try:
        checksums = dict(json.loads(checksums_path.read_bytes())["files"])
    except OSError, ValueError, KeyError, TypeError:
        return checksums_path
    for name, checksum in checksums.items():
        path = point_directory / name
        if not path.is_file() or _compute_checksum(path) != checksum:
            return path
    return None


def _compute_checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16]
