"""Structs and arrays that Python owns and compiled code accesses by address.

Numba counts the references to each array that it owns, which would take half the time of a cheap
evaluation. So Python allocates, and compiled code gets addresses, which `view` turns into arrays.
"""

import annotationlib
import ctypes
import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, ClassVar, dataclass_transform

import numpy as np
from numba import carray, types
from numba.extending import intrinsic, overload

FLOAT_BYTES = 8

# By the text of a field's annotation: its C type, or its element type and number of dimensions.
_SCALAR_TYPES = {"bool": ctypes.c_bool, "int": ctypes.c_int64, "float": ctypes.c_double}
_ARRAY_TYPES = {
    "Vector": ("float64", 1),
    "Matrix": ("float64", 2),
    "Indices": ("int64", 1),
    "IntegerMatrix": ("int64", 2),
}


@cache
def _get_reference_dtype(element_type: str, ndim: int) -> np.dtype:
    """Return the record type of an array reference, which holds an address and a shape.

    The address field is named `element_type`, so that `view` knows the type at compile time.
    """
    names = [element_type, "array_rows", "array_columns"][: 1 + ndim]
    return np.dtype([(name, np.int64) for name in names], align=True)


class _Struct(ctypes.Structure):
    """The base of the classes that `struct` creates."""

    dtype: ClassVar[np.dtype]
    defaults: ClassVar[dict[str, Any]]
    array_names: ClassVar[list[str]]

    def __init__(self, **fields: Any) -> None:
        super().__init__(**self.defaults | fields)

    @cached_property
    def reference(self) -> np.void:
        """The same memory as a NumPy record. After the first access, no array may be replaced."""
        # A view that held `self` would form a reference cycle, which NumPy never collects.
        record = get_array_at(ctypes.addressof(self), 1, self.dtype)[0]
        for name in self.array_names:
            array = getattr(self, name)
            assert array.flags.c_contiguous
            record[name] = (array.ctypes.data, *array.shape)
        return record


@dataclass_transform(kw_only_default=True)
def struct[T](declaration: type[T]) -> type[T]:
    """Make an annotated class a mutable struct that Python and compiled code can read and write.

    Compiled code must pass an array field through `view`.
    """
    # `Vector` and `Matrix` evaluate to the same type, so only their names tell them apart.
    annotations = annotationlib.get_annotations(declaration, format=annotationlib.Format.STRING)
    c_fields: list[tuple[str, Any]] = []
    record_fields: list[tuple[str, np.dtype]] = []
    array_names = []
    for name, annotation in annotations.items():
        if annotation in _ARRAY_TYPES:
            dtype = _get_reference_dtype(*_ARRAY_TYPES[annotation])
            # The array is an ordinary attribute. The C field reserves space for its reference.
            c_fields.append((f"_{name}", ctypes.c_int64 * (dtype.itemsize // 8)))
            array_names.append(name)
        else:
            dtype = np.dtype(_SCALAR_TYPES[annotation])
            c_fields.append((name, _SCALAR_TYPES[annotation]))
        record_fields.append((name, dtype))
    namespace = {
        "_fields_": c_fields,
        "__doc__": declaration.__doc__,
        "dtype": np.dtype(record_fields, align=True),
        "defaults": {
            name: value for name, value in vars(declaration).items() if name in annotations
        },
        "array_names": array_names,
    }
    return type(declaration.__name__, (_Struct,), namespace)


def convert_to_references(value: Any) -> Any:
    """Return `value` with references instead of structs and contiguous arrays, also in tuples."""
    if isinstance(value, _Struct):
        return value.reference
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(convert_to_references, value))
    is_contiguous = type(value) is np.ndarray and value.dtype.isnative and value.flags.c_contiguous
    if is_contiguous and value.ndim in (1, 2) and value.dtype.kind in "biufc":
        dtype = _get_reference_dtype(value.dtype.name, value.ndim)
        return np.array((value.ctypes.data, *value.shape), dtype)[()]
    return value


def _is_array_reference(value: Any) -> bool:
    return isinstance(value, np.void) and "array_rows" in (value.dtype.names or ())


def _contains_array_reference(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(_contains_array_reference, value))
    return _is_array_reference(value)


def create_kernel_entry(
    function: Callable[..., Any], head: tuple[Any, ...], tail: tuple[Any, ...]
) -> Any:
    """Return a function of two tuples like `head` and `tail` that calls `function` on their items.

    Array references become views. Numba cannot loop over a tuple of mixed types, so the call is
    generated as source code, such as `function(Bundle(head[0][0], view(head[0][1])), tail[0])`.
    """
    namespace: dict[str, Any] = {"__name__": __name__, "function": function, "view": view}

    def add_global(value: Any) -> str:
        name = f"global_{len(namespace)}"
        namespace[name] = value
        return name

    def format_items(items: tuple[Any, ...], expression: str) -> str:
        return "".join(
            format_value(item, f"{expression}[{index}]") + "," for index, item in enumerate(items)
        )

    def format_value(value: Any, expression: str) -> str:
        if _is_array_reference(value):
            return f"view({expression})"
        if not _contains_array_reference(value):
            return expression
        constructor = add_global(type(value)) if hasattr(value, "_fields") else ""
        tuple_source = f"{constructor}({format_items(value, expression)})"
        if cast := getattr(value, "_cast_in_compiled_code", None):  # see `compilable_methods`
            return f"{add_global(cast)}({tuple_source})"
        return tuple_source

    arguments = format_items(head, "head") + format_items(tail, "tail")
    return eval(compile(f"lambda head, tail: function({arguments})", __file__, "eval"), namespace)


def view[T](array: T) -> T:
    """Return the array behind a reference in compiled code. In Python, return `array` itself."""
    return array


def get_array_at(address: int, shape: Any, dtype: Any) -> Any:
    """Return an array that uses the memory at `address`, without owning it."""
    size = math.prod(shape) if isinstance(shape, tuple) else shape
    buffer_type = ctypes.c_char * (size * np.dtype(dtype).itemsize)
    return np.frombuffer(buffer_type.from_address(address), dtype).reshape(shape)


@intrinsic
def _cast_to_pointer(_typing_context: Any, address: Any) -> Any:
    def generate_code(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate_code


@overload(get_array_at, strict=False)
def _overload_get_array_at(address: Any, shape: Any, dtype: Any) -> Callable[..., Any]:
    return lambda address, shape, dtype: carray(_cast_to_pointer(address), shape, dtype)


@overload(view, strict=False, jit_options={"forceinline": True, "no_cfunc_wrapper": True})
def _overload_view(array: Any) -> Callable[..., Any]:
    address_field = next(iter(array.fields))
    dtype = np.dtype(address_field)
    if "array_columns" not in array.fields:
        return lambda array: carray(_cast_to_pointer(array[address_field]), array.array_rows, dtype)
    return lambda array: carray(
        _cast_to_pointer(array[address_field]), (array.array_rows, array.array_columns), dtype
    )
