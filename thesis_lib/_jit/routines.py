"""Compiled functions that compiled methods call by address, all with one C signature.

    int64 entry(double *x, int64 n, double *out, int64 size, double *data)

A nonzero result means that the function raised an exception. A method does not depend on the
function's Numba type, so it is compiled once, and every later process finds it in the cache.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload
from numpy.typing import ArrayLike

from thesis_lib._core.arrays import Vector
from thesis_lib._jit.compiler import (
    compilable,
    compile_with_cache,
    is_compilation_enabled,
    lock_compilation,
)
from thesis_lib._jit.structs import FLOAT_BYTES, get_array_at

ENTRY_SIGNATURE = types.int64(*[types.int64] * 5)

type FillFunction = Callable[[Vector, Vector, Vector], Any]  # fill(x, out, data)
type Adapter = Callable[[Any], FillFunction]

_entries_by_address: dict[int, Callable[..., int]] = {}  # for calls from Python


def call_address(address: int, arguments: tuple[int, ...]) -> int:
    """Call the C function at `address`, whose `arguments` are 64-bit integers or addresses."""
    entry = _entries_by_address.get(address) or get_c_function_type(len(arguments))(int(address))
    return entry(*map(int, arguments))


@contextmanager
def call_directly(address: int, function: Callable[..., int]) -> Iterator[None]:
    """Let interpreted code call `function` instead of the C function at `address`."""
    _entries_by_address[address] = function
    try:
        yield
    finally:
        del _entries_by_address[address]


def get_c_function_type(argument_count: int) -> Any:
    """Return the ctypes prototype of a function whose arguments and result are 64-bit integers."""
    return ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * argument_count)


@intrinsic
def _call_pointer(_typing_context: Any, address: Any, arguments: Any) -> Any:
    argument_count = len(arguments)

    def generate_code(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        address_value, tuple_value = values
        int64 = ir.IntType(64)
        function_type = ir.FunctionType(int64, [int64] * argument_count)
        operands = [builder.extract_value(tuple_value, i) for i in range(argument_count)]
        return builder.call(builder.inttoptr(address_value, function_type.as_pointer()), operands)

    return types.int64(types.int64, types.UniTuple(types.int64, argument_count)), generate_code


@overload(call_address, strict=False)
def _overload_call_address(address: Any, arguments: Any) -> Callable[..., int]:
    return lambda address, arguments: _call_pointer(address, arguments)


@dataclass(eq=False)
class Routine:
    """A function of the library that both Python and compiled methods can call.

    `adapter(formula)` computes its values. The `data` argument of that function holds the address
    and the data address of each routine in `inner`, followed by `constants`.
    """

    adapter: Adapter = field(repr=False)
    formula: Callable[..., Any]
    n: int
    shape: tuple[int, ...]
    constants: ArrayLike = field(default=(), repr=False)
    inner: tuple[Routine, ...] = field(default=(), repr=False)

    @property
    def address(self) -> int:
        """The address of the entry. Reading it compiles the routine, except under `uncompiled`."""
        return _compile_entry(self.adapter, self.formula, is_compilation_enabled())[0]

    @cached_property
    def data(self) -> Vector:
        """The length of the payload, then the payload, with zeros for the addresses of `inner`."""
        payload = np.concatenate([np.zeros(2 * len(self.inner)), np.ravel(self.constants)])
        return np.append(payload.size, payload).astype(float)

    @cached_property
    def _linked_data(self) -> dict[bool, tuple[int, Vector]]:
        """The address and array of the linked `data`, by whether `inner` is compiled."""
        return {}

    @property
    def data_address(self) -> int:
        """The address of `data`, with the addresses of `inner` filled in."""
        is_compiled = is_compilation_enabled()
        if is_compiled not in self._linked_data:
            addresses: list[int] = []
            for routine in self.inner:
                addresses += [routine.address, routine.data_address]
            data = self.data.copy() if addresses else self.data
            data[1 : 1 + len(addresses)] = addresses
            self._linked_data.setdefault(is_compiled, (data.ctypes.data, data))
        return self._linked_data[is_compiled][0]

    def __call__(self, x: ArrayLike) -> Any:
        point = np.array(x, dtype=float)
        out = np.empty(self.shape)
        if point.shape != (self.n,):
            raise ValueError(f"x must have shape ({self.n},); got {point.shape}")
        arguments = (_get_address(point), self.n, _get_address(out), out.size, self.data_address)
        address = self.address  # the first access compiles and registers the entry
        _entries_by_address[address](*arguments)
        return out if self.shape else float(out)

    def __getstate__(self) -> dict[str, Any]:
        # The cached addresses are invalid in another process.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def _get_address(array: Any) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(array))  # faster than `array.ctypes`


@cache
def _compile_entry(adapter: Adapter, formula: Callable[..., Any], jit: bool) -> tuple[int, Any]:
    """Return the address of the entry for `adapter(formula)`, and the object that owns it."""
    fill = adapter(formula)
    if jit and fill is not formula:
        # Cached code is linked by name, so each name must be unique.
        fill.__qualname__ = f"{adapter.__name__}_{formula.__module__}_{formula.__name__}"
        compilable(fill)

    def entry(x: int, n: int, out: int, size: int, data: int) -> int:
        payload_size = int(get_array_at(data, 1, np.float64)[0])
        payload = get_array_at(data + FLOAT_BYTES, payload_size, np.float64)
        fill(get_array_at(x, n, np.float64), get_array_at(out, size, np.float64), payload)
        return 0

    if not jit:
        _entries_by_address[id(entry)] = np.errstate(all="ignore")(entry)
        return id(entry), entry
    with lock_compilation(formula):
        compiler = partial(numba.cfunc, ENTRY_SIGNATURE)
        c_function = compile_with_cache(compiler, entry, adapter, formula)
    _entries_by_address[c_function.address] = c_function.ctypes
    return c_function.address, c_function


def adapt_scalar_function(formula: Callable[[Vector], Any]) -> FillFunction:
    """Return a fill function that stores `formula(x)` in `out[0]`."""

    def fill_scalar(x: Vector, out: Vector, data: Vector) -> None:
        out[0] = formula(x)

    return fill_scalar


def adapt_vector_function(formula: Callable[[Vector, Vector], Any]) -> FillFunction:
    """Return a fill function that calls `formula(x, out)`."""

    def fill_vector(x: Vector, out: Vector, data: Vector) -> None:
        formula(x, out)

    return fill_vector


def adapt_data_function(formula: FillFunction) -> FillFunction:
    """Return `formula(x, out, data)` unchanged, since it is already a fill function."""
    return formula
