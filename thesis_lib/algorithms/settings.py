"""Build a method's `Settings` from groups of options that several methods share."""

from types import new_class
from typing import NamedTuple, get_type_hints


def as_named_tuple[T](declaration: type[T]) -> type[T]:
    """Return a named tuple class with the options that `declaration` declares or inherits.

    Numba needs a named tuple, but a `NamedTuple` cannot inherit fields. So each group of options is
    a plain annotated class, and `declaration` derives from the groups and may override a default.
    Inherited fields come first. Public methods, such as `check`, are copied. Only type checkers
    treat the result as a subclass of the groups.
    """
    namespace = {
        name: getattr(declaration, name) for name in dir(declaration) if not name.startswith("_")
    }
    namespace["__annotations__"] = get_type_hints(declaration, include_extras=True)
    namespace["__doc__"] = declaration.__doc__
    # Numba's cache pickles the class by its module and name.
    namespace["__module__"] = declaration.__module__
    return new_class(
        declaration.__name__, (NamedTuple,), exec_body=lambda body: body.update(namespace)
    )
