"""Copy a user's Numba function, so that it is compiled with the copies of its globals."""

from collections.abc import Hashable
from functools import lru_cache
from types import FunctionType
from typing import Any

import numba
from numba.extending import is_jitted


def is_lazy_dispatcher(value: Any) -> bool:
    """Return whether `value` is a Numba function that compiles when it is called."""
    return is_jitted(value) and value._can_compile


def load_dispatcher(key: Hashable, function: FunctionType, options: dict[str, Any]) -> Any:
    """Return `function` under Numba. It has no mutable state, so copies with one `key` are one."""
    slot = _get_dispatcher_slot(key)
    if not slot:
        slot.append(numba.jit(**options)(function))
    return slot[0]


@lru_cache(maxsize=256)
def _get_dispatcher_slot(key: Hashable) -> list[Any]:
    return []
