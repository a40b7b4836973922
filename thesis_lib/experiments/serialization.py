"""Text encodings of trial results: JSON that preserves types, and cells that stay text."""

import json
import re
from typing import Any

import numpy as np

_FORMULA_PATTERN = re.compile(r"'*[=+\-@\t\r]")  # also after the apostrophes that escape one
_NUMBERS_PATTERN = re.compile(r"(?:[+-]?(?:\d+(?:\.\d*)?(?:e[+-]?\d+)?|inf|nan)(?: |\Z))+")


def is_formula(text: str) -> bool:
    """Return whether a spreadsheet would evaluate `text`. Numbers and vectors are harmless."""
    return bool(_FORMULA_PATTERN.match(text)) and not _NUMBERS_PATTERN.fullmatch(text)


def encode_json(value: Any) -> str:
    """Serialize `value`. Raise TypeError if `decode_json` would not restore it."""
    try:
        return json.dumps(_add_type_tags(value), separators=(",", ":"))
    except RecursionError:
        raise TypeError("cannot serialize a container that contains itself") from None


def decode_json(text: str) -> Any:
    """Invert `encode_json`."""
    return json.loads(text, object_hook=_remove_type_tag)


def convert_numpy_scalar(value: Any) -> Any:
    """Convert a NumPy scalar to its Python type, and return any other value unchanged."""
    return value.item() if isinstance(value, np.generic) else value


def _add_type_tags(value: Any) -> Any:
    value = convert_numpy_scalar(value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return [_add_type_tags(item) for item in value]
    if type(value) is tuple:
        return {"tuple": [_add_type_tags(item) for item in value]}
    if type(value) is dict:
        return {"dict": [_add_type_tags(list(item)) for item in value.items()]}
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return {"array": value.ravel().tolist(), "dtype": value.dtype.name, "shape": value.shape}
    raise TypeError(f"cannot serialize a value of type {type(value).__name__}")


def _remove_type_tag(tagged: dict[str, Any]) -> Any:
    if "array" in tagged:
        return np.array(tagged["array"], tagged["dtype"]).reshape(tagged["shape"])
    if "tuple" in tagged:
        return tuple(tagged["tuple"])
    return dict(tagged["dict"])
