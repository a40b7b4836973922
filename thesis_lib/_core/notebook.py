"""Whether this code runs in a notebook, and whether a user is attending it."""

import sys
from typing import Any


def get_shell() -> Any:
    """Return the running IPython shell, or None. It never imports IPython."""
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None


def get_execute_request() -> dict[str, Any]:
    """Return Jupyter's request for the running cell; empty outside a notebook."""
    kernel = getattr(get_shell(), "kernel", None)
    return kernel.get_parent().get("content", {}) if kernel else {}


def is_interactive_session() -> bool:
    """Return whether a user ran this cell. papermill and nbval disallow input prompts."""
    return bool(get_execute_request().get("allow_stdin"))
