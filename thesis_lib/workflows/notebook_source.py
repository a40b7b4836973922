"""What can be read from a notebook's file, before it runs."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from thesis_lib._core.options import format_unknown_choice
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.problems.user_problems import USER_PROBLEMS
from thesis_lib.study.chapters import CHAPTERS, get_notebook_path
from thesis_lib.study.injection import find_assigned_names
lazy from thesis_lib.experiments.store import read_entries

_STUDY_PATTERN = re.compile(r"(?m)^[^#\n]*\bStudy\(\s*(?:chapter\s*=\s*)?([2-7])\b")


@dataclass(frozen=True)
class NotebookSource:
    """A notebook as it was when a command began."""

    chapter: int
    path: Path
    text: str
    is_copy: bool  # a user's copy runs in its own directory, beside its modules and files

    @classmethod
    def read_chapter(cls, chapter: int) -> NotebookSource:
        path = get_notebook_path(chapter)
        return cls(chapter, path, path.read_text("utf-8"), is_copy=False)

    @classmethod
    def read_copy(cls, path: Path) -> NotebookSource:
        path = path.expanduser().resolve()
        try:
            text = path.read_text("utf-8-sig")
            match = _STUDY_PATTERN.search(_extract_code(text))
        except OSError as error:
            raise ValueError(f"cannot read the notebook {path}: {error.strerror}") from None
        except ValueError, KeyError, TypeError, AttributeError:
            raise ValueError(f"{path} is not a notebook, or is truncated") from None
        if not match:
            raise ValueError(f"{path} is no copy of a chapter: it has no `Study(CHAPTER, ...)`")
        if not _extract_code(text, "parameters"):
            raise ValueError(f'{path} has no cell with the tag "parameters"')
        return cls(int(match[1]), path, text, is_copy=True)

    @property
    def code(self) -> str:
        return _extract_code(self.text)

    def evaluate_parameters(self) -> dict[str, Any]:
        """Return the variables that the parameters cell assigns."""
        code = _extract_code(self.text, "parameters")
        variables: dict[str, Any] = {}
        try:
            exec(code, variables)
        except Exception as error:
            raise ValueError(f"the parameters in {self.path} fail with {error!r}") from None
        return {name: variables[name] for name in find_assigned_names(code) if name in variables}

    def check_selection(self, parameters: Mapping[str, Any]) -> None:
        """Refuse a problem or an experiment that neither the chapter nor the code mentions.

        A copy may construct any name, so its names are checked when it runs.
        """
        if self.is_copy:
            return
        code = re.sub(r"(?m)^\s*#.*", "", self.code)
        for kind in ("problem", "experiment"):
            for name in parameters.get(f"{kind}s", ()):
                known_names = self._list_names(kind)
                if name not in known_names and f'"{name}"' not in code.replace("'", '"'):
                    raise ValueError(format_unknown_choice(kind, name, known_names))

    def _list_names(self, kind: str) -> list[str]:
        if kind == "experiment":
            return list(read_entries(PROJECT_ROOT, self.chapter))
        # A problem that this process has added does not reach the notebook's kernel.
        names = CHAPTERS[self.chapter].list_problems()
        return [name for name in names if name.lower() not in USER_PROBLEMS]


def _extract_code(text: str, tag: str | None = None) -> str:
    """Return the code in a notebook's cells, or in those with `tag`."""
    return "\n".join(
        "".join(cell["source"])
        for cell in json.loads(text)["cells"]
        if cell["cell_type"] == "code" and (tag is None or tag in cell["metadata"].get("tags", []))
    )
