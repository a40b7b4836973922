"""Let compiled code use the methods and properties of a named tuple."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from numba import types
from numba.extending import (
    intrinsic,
    make_attribute_wrapper,
    models,
    overload_attribute,
    overload_method,
    register_model,
)

from thesis_lib._jit.compiler import HELPER_OPTIONS


class _TupleWithMethods(types.Type):
    """A Numba type with the memory layout of `tuple_type`.

    Numba would give a method that is registered on `tuple_type` itself to every named tuple.
    """

    def __init__(self, tuple_type: Any) -> None:
        self.tuple_type = tuple_type
        super().__init__(f"WithMethods({tuple_type})")


@register_model(_TupleWithMethods)
class _TupleWithMethodsModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        tuple_type = numba_type.tuple_type
        members = list(zip(tuple_type.fields, tuple_type.types, strict=True))
        super().__init__(manager, numba_type, members)


@intrinsic
def _attach_methods(_typing_context: Any, tuple_type: Any) -> Any:
    """Cast a named tuple to `_TupleWithMethods`."""

    def generate_code(_context: Any, _builder: Any, _signature: Any, arguments: Any) -> Any:
        return arguments[0]  # its arrays are views, so there are no references to count

    return _TupleWithMethods(tuple_type)(tuple_type), generate_code


def compilable_methods[T: type](cls: T) -> T:
    """Let compiled code use the public methods and properties of the named tuple `cls`.

    This supports one class, `Objective`. `structs.create_kernel_entry` casts its instances.
    """
    options = {"strict": False, "jit_options": {"forceinline": False, **HELPER_OPTIONS}}
    for name, member in vars(cls).copy().items():
        function = member.fget if isinstance(member, property) else member
        if name in getattr(cls, "_fields", ()):
            make_attribute_wrapper(_TupleWithMethods, name, name)
        elif not name.startswith("_") and callable(function):
            register = overload_attribute if isinstance(member, property) else overload_method
            register(_TupleWithMethods, name, **options)(_create_overload(function))
    cls._cast_in_compiled_code = _attach_methods  # type: ignore[attr-defined]
    return cls


def _create_overload(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a Numba overload that selects `function` for all argument types."""
    return wraps(function)(lambda *_: function)
