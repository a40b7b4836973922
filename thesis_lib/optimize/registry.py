"""User-defined methods and problems, each with a snapshot taken when it was registered."""

from collections.abc import Callable
from typing import Any, NamedTuple

from thesis_lib.optimize.pickling import PICKLING_ERRORS, Serializer


class RegistryEntry(NamedTuple):
    name: str
    category: str  # the name of a solver, or "problems"
    install: Callable[..., None]  # `install(**definition)` enters it in the library's lookup table
    definition: dict[str, Any]
    snapshot: bytes | None  # the serialized definition, which no later cell can change
    pickling_error: str  # why there is no snapshot


entries: dict[tuple[str, str], RegistryEntry] = {}  # by category and lower-case name


def register_entry(
    name: str, category: str, install: Callable[..., None], definition: dict[str, Any]
) -> None:
    """Install `definition`, and keep a snapshot of it for experiments."""
    install(**definition)
    snapshot = None
    pickling_error = ""
    try:
        snapshot = Serializer().serialize(definition)
    except PICKLING_ERRORS as error:  # only an experiment that names this entry needs a snapshot
        pickling_error = str(error)
    entry = RegistryEntry(name, category, install, definition, snapshot, pickling_error)
    entries[category, name.lower()] = entry
