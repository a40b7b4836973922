"""C entries for the user's functions that compiled code can call without the interpreter."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted, overload

from thesis_lib._core.arrays import Vector
from thesis_lib._core.user_function import UserFunction
from thesis_lib._jit.compiler import is_compilation_enabled, show_compile_notice
from thesis_lib._jit.routines import ENTRY_SIGNATURE, Routine
from thesis_lib._jit.structs import get_array_at


def get_entry_addresses(function: UserFunction, keep_alive: list[Any]) -> list[int]:
    """Return the entry address and data address of `function.fun`, then those of `function.jac`.

    Both are zero for a function that only Python can call. The objects that own the machine code
    are appended to `keep_alive`.
    """
    needs_python = function.jac is True or function.vectorized or function.args
    if not is_compilation_enabled() or needs_python:
        return [0, 0, 0, 0]
    return [
        *_get_address_pair(function.fun, keep_alive, is_jacobian=False),
        *_get_address_pair(function.jac, keep_alive, is_jacobian=True),
    ]


def _get_address_pair(function: Any, keep_alive: list[Any], is_jacobian: bool) -> tuple[int, int]:
    """Return the entry address and data address of one callable."""
    if isinstance(function, Routine):
        return function.address, function.data_address
    if is_jitted(function):
        with suppress(numba.NumbaError):  # Python calls a function that Numba cannot wrap
            entry_points = tuple(result.entry_point for result in function.overloads.values())
            entry = _compile_user_entry(function, entry_points, is_jacobian)
            keep_alive.append(entry)
            return entry.address, 0
    return 0, 0


@lru_cache(maxsize=256)
def _compile_user_entry(
    function: Callable[..., Any], entry_points: tuple[Any, ...], is_jacobian: bool
) -> Any:
    """Return a C entry for a user's Numba function. On any failure, Python repeats the call.

    `entry_points` is part of the cache key, so that `function.recompile()` invalidates the entry.
    """

    def entry(x: int, n: int, out: int, size: int, data: int) -> int:
        try:
            result = function(get_array_at(x, n, np.float64).copy())
            column_count = n if is_jacobian and 1 < n < size else 0
            is_valid = _store_result(result, get_array_at(out, size, np.float64), column_count)
            return 0 if is_valid else 1
        except Exception:
            return 1

    with show_compile_notice():
        return numba.cfunc(ENTRY_SIGNATURE)(entry)


def _store_result(result: Any, out: Vector, column_count: int) -> bool:
    """Copy `result` to `out`, and return whether it has that size and `column_count` columns.

    A `column_count` of 0 accepts any number of columns.
    """
    raise NotImplementedError("_store_result can be called from compiled code only")


@overload(_store_result, strict=False)
def _overload_store_result(
    result: Any, out: Any, column_count: Any
) -> Callable[[Any, Vector, int], bool]:
    def store_number(result: Any, out: Vector, column_count: int) -> bool:
        out[0] = result
        return out.size == 1

    def store_array(result: Any, out: Vector, column_count: int) -> bool:
        array = np.atleast_2d(np.asarray(result))
        elements = array.ravel()
        for i in range(min(out.size, elements.size)):
            out[i] = elements[i]
        return elements.size == out.size and (column_count == 0 or column_count == array.shape[-1])

    return store_number if isinstance(result, numba.types.Number) else store_array
