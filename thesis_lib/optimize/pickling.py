"""Serialize user code by value, with the variables and the user modules that it refers to.

Unpickling gives an independent copy of the current state, in this process or in a worker. By
default, cloudpickle would import a user's module from its file and miss every later change to it.
"""

import annotationlib
import hashlib
import io
import linecache
import marshal
import os
import pickle
import pkgutil
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import _lru_cache_wrapper, lru_cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from thesis_lib._jit.dispatchers import is_lazy_dispatcher, load_dispatcher

PICKLING_ERRORS = (pickle.PicklingError, TypeError, ValueError, ImportError, NameError)

_INSTALLATION_PREFIXES = tuple(
    f"{directory}{os.sep}" for directory in (Path(os.__file__).parent, Path(np.__file__).parents[1])
)
_LIBRARY_PACKAGES = ("thesis_lib", "thesis_extras")
_cloudpickle_registry_lock = threading.RLock()


def find_user_modules() -> dict[str, ModuleType]:
    """Return the loaded modules that are neither Python's, an installed package's, nor ours."""
    modules = {
        name: module
        for name, module in sys.modules.copy().items()
        if type(module) is ModuleType and module.__name__ == name
    }
    names = {name for name, module in modules.items() if _is_user_module(module)}
    # A parent package may be a directory without a file.
    names |= {name.rsplit(".", depth)[0] for name in names for depth in range(name.count(".") + 1)}
    return {name: modules[name] for name in sorted(names & modules.keys())}


def _is_user_module(module: ModuleType) -> bool:
    file = vars(module).get("__file__") or ""
    return (
        file.endswith(".py")
        and "-packages" not in file
        and not file.startswith(_INSTALLATION_PREFIXES)
        and not module.__name__.startswith("__")
        and module.__name__.partition(".")[0] not in _LIBRARY_PACKAGES
    )


class Serializer:
    """Serializes values, given the user modules that are loaded when it is created."""

    def __init__(self) -> None:
        self.user_modules = find_user_modules()
        self.token = uuid.uuid4().hex  # copies with one token share their compiled code
        self.import_paths: dict[int, str] = {}  # of module variables that cannot be pickled, by id

    def serialize(self, value: Any) -> bytes:
        """Return the payload for `deserialize`. Raise one of `PICKLING_ERRORS` on failure."""
        return self._dump(value, _CopyPickler)

    def compute_digest(self, value: Any) -> str:
        """Return a digest of the code and data in `value`, which holds for this Python version."""
        try:
            return hashlib.sha256(self._dump(value, _DigestPickler)).hexdigest()
        except PICKLING_ERRORS:
            return uuid.uuid4().hex  # equal to no other digest

    def _dump(self, value: Any, pickler_class: type[_CopyPickler]) -> bytes:
        with self._pickle_user_modules_by_value():
            with suppress(*PICKLING_ERRORS):
                return self._dump_with_imports(value, pickler_class)
            self._find_import_paths()
            return self._dump_with_imports(value, pickler_class)

    def _dump_with_imports(self, value: Any, pickler_class: type[_CopyPickler]) -> bytes:
        """Include the user modules that the functions in `value` import when they are called."""
        modules: dict[str, ModuleType] = {}
        while True:
            buffer = io.BytesIO()
            pickler = pickler_class(buffer, self)
            pickler.dump((value, modules))
            imported_modules = {
                name: module
                for name, module in self.user_modules.items()
                if name.partition(".")[0] in pickler.mentioned_packages
            }
            if imported_modules.keys() == modules.keys():
                return buffer.getvalue()
            modules = imported_modules

    def _find_import_paths(self) -> None:
        """Find the module variables that a copy must import, such as a lock or a C library."""
        for module_name, module in self.user_modules.items():
            for name, value in vars(module).copy().items():
                if name.startswith("__") or isinstance(value, FunctionType | ModuleType | type):
                    continue
                try:
                    _CopyPickler(io.BytesIO(), self).dump(value)
                except PICKLING_ERRORS:
                    self.import_paths[id(value)] = f"{module_name}:{name}"

    @contextmanager
    def _pickle_user_modules_by_value(self) -> Iterator[None]:
        with _cloudpickle_registry_lock:
            names = self.user_modules.keys() & sys.modules.keys()
            names -= cloudpickle.list_registry_pickle_by_value()
            for name in names:
                cloudpickle.register_pickle_by_value(self.user_modules[name])
            try:
                yield
            finally:
                for name in names:
                    cloudpickle.unregister_pickle_by_value(self.user_modules[name])


def deserialize(payload: bytes) -> tuple[Any, dict[str, ModuleType]]:
    """Return a new copy of the value, and copies of the user modules that it may import."""
    return pickle.loads(payload)


class _Call:
    """Unpickles as `function(*arguments)`."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._reduction = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduction


class _CopyPickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, serializer: Serializer) -> None:
        super().__init__(file)
        self.mentioned_packages: set[str] = set()
        self._serializer = serializer
        self._empty_modules: dict[str, _Call] = {}

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self._serializer.import_paths:
            return pkgutil.resolve_name, (self._serializer.import_paths[id(value)],)
        if type(value).__name__ == "lazy_import":
            return _return_argument, (value.resolve(),)
        if isinstance(value, annotationlib.ForwardRef):  # it holds its module's whole namespace
            return str, (value.__forward_arg__,)
        if isinstance(value, CodeType):
            self._record_mentioned_packages(value)
            return self._reduce_code(value)
        if isinstance(value, FunctionType):
            return self._reduce_function(value)
        if isinstance(value, ModuleType) and value.__name__ in self._serializer.user_modules:
            return self._reduce_module(value)
        if isinstance(value, type):
            return self._reduce_class(value)
        # These two would unpickle as the original, with its cached results or frozen globals.
        if isinstance(value, _lru_cache_wrapper) and self._is_user_defined(value.__wrapped__):
            return lru_cache(**value.cache_parameters()), (value.__wrapped__,)
        if is_lazy_dispatcher(value) and self._is_user_defined(value.py_func):
            return self._reduce_dispatcher(value)
        return super().reducer_override(value)

    def _is_user_defined(self, function: Any) -> bool:
        return getattr(function, "__module__", None) in ("__main__", *self._serializer.user_modules)

    def _record_mentioned_packages(self, code: CodeType) -> None:
        """An import statement has its module among the names, and `import_module` as a constant."""
        for item in (*code.co_names, *code.co_consts):
            if isinstance(item, CodeType):
                self._record_mentioned_packages(item)
            elif isinstance(item, str):
                self.mentioned_packages.add(item.partition(".")[0])

    def _reduce_code(self, code: CodeType) -> tuple[Any, ...]:
        """A notebook's cell is no file, so its lines go along for a worker's traceback."""
        is_file = os.path.exists(code.co_filename)
        lines = [] if is_file else linecache.getlines(code.co_filename)
        return _load_code, (marshal.dumps(code), lines)

    def _reduce_function(self, function: FunctionType) -> Any:
        with _use_string_annotations(function):
            reduction = super().reducer_override(function)
        module_name = function.__globals__.get("__name__")
        if reduction is NotImplemented or module_name not in self._serializer.user_modules:
            return reduction
        # The copy of the module is the function's global namespace, as the original is.
        factory, (code, _, *arguments), *remainder = reduction
        namespace = _Call(vars, self._get_empty_module(module_name))
        return factory, (code, namespace, *arguments), *remainder

    def _reduce_module(self, module: ModuleType) -> tuple[Any, ...]:
        """The variables are set after the module is created, since modules may form a cycle."""
        variables = {name: value for name, value in vars(module).items() if name[:2] != "__"}
        return _return_argument, (self._get_empty_module(module.__name__),), variables

    def _get_empty_module(self, name: str) -> _Call:
        if name not in self._empty_modules:
            variables = vars(self._serializer.user_modules[name])
            attributes = {key: variables.get(key) for key in ("__file__", "__package__")}
            if "__path__" in variables:
                attributes["__path__"] = list(variables["__path__"])
            self._empty_modules[name] = _Call(_create_module, name, attributes)
        return self._empty_modules[name]

    def _reduce_class(self, cls: type) -> Any:
        """Drop cloudpickle's tracking id, by which it would find and modify the original class.

        An exception class keeps its id, so that the caller's `except` clause still matches.
        """
        reduction = super().reducer_override(cls)
        if reduction is NotImplemented or len(reduction) == 2 or issubclass(cls, BaseException):
            return reduction
        factory, (*definition, _, extra), *remainder = reduction
        return factory, (*definition, None, extra), *remainder

    def _reduce_dispatcher(self, dispatcher: Any) -> tuple[Any, ...]:
        key = self._serializer.token, id(dispatcher)
        return load_dispatcher, (key, dispatcher.py_func, dispatcher.targetoptions)


class _DigestPickler(_CopyPickler):
    """Omits what differs between two kernels that have run the same code. Cannot be unpickled."""

    def reducer_override(self, value: Any) -> Any:
        if hasattr(type(value), "_get_digest_state"):
            return tuple, (value._get_digest_state(),)
        return super().reducer_override(value)

    def _reduce_code(self, code: CodeType) -> tuple[Any, ...]:
        return tuple, (code.co_code, code.co_consts, code.co_names)

    def _reduce_dispatcher(self, dispatcher: Any) -> tuple[Any, ...]:
        return tuple, (dispatcher.py_func,)

    def _reduce_class(self, cls: type) -> Any:
        return (
            (str, (cls.__name__,)) if issubclass(cls, BaseException) else super()._reduce_class(cls)
        )


@contextmanager
def _use_string_annotations(function: FunctionType) -> Iterator[None]:
    """cloudpickle evaluates annotations, whose names may be imported for type checkers only."""
    annotate = function.__annotate__
    try:
        annotationlib.get_annotations(function)
    except NameError:
        string_format = annotationlib.Format.STRING
        function.__annotations__ = annotationlib.get_annotations(function, format=string_format)
    try:
        yield
    finally:
        if function.__annotate__ is not annotate:
            function.__annotate__ = annotate


def _return_argument(value: Any) -> Any:
    return value


def _create_module(name: str, attributes: dict[str, Any]) -> ModuleType:
    module = ModuleType(name)
    vars(module).update(attributes)
    return module


def _load_code(content: bytes, lines: list[str]) -> CodeType:
    code = marshal.loads(content)
    if lines:
        linecache.cache[code.co_filename] = len(lines), None, lines, code.co_filename
    return code
