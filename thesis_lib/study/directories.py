"""The output directory of a run. No two runs share one."""

import json
import re
import secrets
import warnings
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from thesis_lib._core.digests import compute_digest
from thesis_lib._core.source import compute_text_digest
from thesis_lib.experiments.environment import get_numerical_versions
from thesis_lib.study.parameters import find_difference, read_defaults

# A chapter's files in a directory of results, as patterns for `str.format`.
TRIAL_PATTERNS = ("data/trials/chapter_{}/*.*", "data/uncompared/chapter_{}/*.*")
TABLE_PATTERNS = ("data/results/table_{}_*.csv", "data/results/verdicts_{}.csv")
FIGURE_PATTERNS = ("figures/figure_{}_*",)

_MAX_LABEL_LENGTH = 60


class RunLabel(NamedTuple):
    """The content of `run_<chapter>.json`, which says what a directory holds."""

    chapter: int
    parameters: dict[str, Any]  # all that affect the results, including the user's own
    code: str  # a digest of the library and the numerical packages
    copy: str  # the name of a user's copy of the notebook, if JupyterLab gives it

    @classmethod
    def create(cls, chapter: int, parameters: dict[str, Any], copy: str = "") -> RunLabel:
        code = compute_digest(compute_text_digest(), get_numerical_versions())
        return cls(chapter, parameters, code, copy)

    @classmethod
    def read(cls, directory: Path, chapter: int) -> RunLabel | None:
        with suppress(OSError, ValueError, TypeError):
            return cls(**json.loads((directory / f"run_{chapter}.json").read_bytes()))
        return None

    def write(self, directory: Path) -> None:
        """Label `directory`, unless it has a label. Of two simultaneous runs, one succeeds."""
        directory.mkdir(parents=True, exist_ok=True)
        path = directory / f"run_{self.chapter}.json"
        with suppress(FileExistsError), path.open("xb") as file:
            file.write(self._format().encode())

    def describe_conflict(self, directory: Path) -> str | None:
        """Describe the other run of this chapter that `directory` holds, if it holds one."""
        if other := self.read(directory, self.chapter):
            if other._format() == self._format():
                return None
            unshared_names = sorted(other.parameters.keys() ^ self.parameters.keys())
            if name := find_difference(other.parameters, self.parameters):
                return f"chapter {self.chapter} with another value of {name}"
            if unshared_names:
                return f"chapter {self.chapter} with another value of {unshared_names[0]}"
            return f"chapter {self.chapter} from another notebook, other code or other packages"
        patterns = (*TRIAL_PATTERNS, *TABLE_PATTERNS, *FIGURE_PATTERNS, "run_{}.json")
        if find_chapter_files(directory, self.chapter, patterns):
            return f"earlier results of chapter {self.chapter}, which `open_trials` reads"
        return None

    def create_directory_name(self) -> str:
        """Return a new name, such as `chapter_5_h0=4.0_20270108-153000_1a2b3c`."""
        defaults = read_defaults(self.chapter)
        changes = {
            key: value for key, value in self.parameters.items() if defaults.get(key) != value
        }
        suffix = f"{datetime.now():%Y%m%d-%H%M%S}_{secrets.token_hex(3)}"
        return f"chapter_{self.chapter}_{format_parameters(changes)}_{suffix}"

    def choose_directory(self, requested_directory: Path) -> Path:
        """Return `requested_directory`, or a new one inside it if it holds another run."""
        if not self.describe_conflict(requested_directory):
            self.write(requested_directory)
        if not (conflict := self.describe_conflict(requested_directory)):
            return requested_directory
        directory = requested_directory / self.create_directory_name()
        message = f"{requested_directory} holds {conflict}, so this run writes to {directory}"
        warnings.warn(message, stacklevel=4)
        return directory

    def _format(self) -> str:
        return json.dumps(self._asdict(), indent=1, sort_keys=True) + "\n"


def format_value(value: Any) -> str:
    """Return a parameter's value as a label. The items of a list are separated by spaces."""
    return " ".join(map(str, value)) if isinstance(value, list) else str(value)


def format_parameters(parameters: Mapping[str, Any]) -> str:
    """Return the start of a directory's name."""
    text = ",".join(f"{name}={format_value(parameters[name])}" for name in sorted(parameters))
    return re.sub(r"[^\w=,.+-]", "_", text or "defaults")[:_MAX_LABEL_LENGTH]


def find_chapter_files(directory: Path, chapter: int, patterns: tuple[str, ...]) -> list[Path]:
    """Return the relative paths of a chapter's files in `directory`."""
    paths = (path for pattern in patterns for path in directory.glob(pattern.format(chapter)))
    return sorted(path.relative_to(directory) for path in paths if path.is_file())
