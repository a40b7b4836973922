"""Share numpydoc sections between docstrings, like SciPy's `doccer`.

The shared text is read from docstrings, not from string constants. The library digest ignores
docstrings, so an edit to the documentation invalidates no stored trial.
"""

import re
import textwrap
from collections.abc import Mapping

_PLACEHOLDER = re.compile(r"^(?P<indent> *)%\((?P<name>\w+)\)s$", re.MULTILINE)


def get_attributes_section(cls: type) -> str:
    """Return the body of the Attributes section, which must end the docstring of `cls`."""
    return (cls.__doc__ or "").partition("Attributes\n----------\n")[2].strip()


def fill_placeholders(docstring: str, sections: Mapping[str, str]) -> str:
    """Replace each line ``%(name)s`` with ``sections[name]``, at the same indentation."""
    return _PLACEHOLDER.sub(
        lambda match: textwrap.indent(sections[match["name"]], match["indent"]), docstring
    )
