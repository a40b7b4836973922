"""A status line in a notebook, which nbval does not compare.

Status lines are the notebooks' only Markdown outputs. The project's `conftest.py` tells nbval to
skip those in a saved notebook, and none is shown while nbval runs one.
"""

import re
import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any

lazy from IPython.display import display

from thesis_lib._core.notebook import get_execute_request, is_interactive_session
from thesis_lib._core.progress import TextProgressBar

MIME_TYPE = "text/markdown"

_UPDATE_INTERVAL_SECONDS = 0.5


def quote_markdown(text: str) -> str:
    """Return Markdown that shows `text` literally."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {' '.join(text.splitlines())} {fence}"


class StatusLine:
    """One line of output, which each call of `show` replaces."""

    def __init__(self, is_enabled: bool = True) -> None:
        self._is_enabled = is_enabled and get_execute_request().get("store_history")  # not in nbval
        self._handle: Any = None

    def show(self, text: str) -> None:
        if self._handle:
            self._handle.update({MIME_TYPE: text}, raw=True)
        elif self._is_enabled:
            self._handle = display({MIME_TYPE: text}, raw=True, display_id=True)

    def track_progress[T](self, title: str, trials: Iterable[T], total: int) -> Iterator[T]:
        """Yield `trials`, with their count on this line, or else on the terminal."""
        if not is_interactive_session():
            style = {"unit": " trials", "leave": False, "delay": 1, "smoothing": 0}
            yield from TextProgressBar(
                trials, total=total, file=sys.__stderr__, disable=None, **style
            )
        elif total:
            self.show(
                f"{title}; computing {total:,}. The first may wait a minute for the compiler."
            )
            update_time = time.monotonic()
            for count, trial in enumerate(trials, 1):
                yield trial
                if time.monotonic() - update_time > _UPDATE_INTERVAL_SECONDS:
                    self.show(f"{title}; computed so far: {count:,} of {total:,}.")
                    update_time = time.monotonic()
