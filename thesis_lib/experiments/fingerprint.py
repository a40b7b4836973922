"""Identify what a trial depends on: its code, and the data that the code reads."""

import ast
import dis
import inspect
import sys
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from thesis_lib._core.digests import compute_digest, compute_source_digest
from thesis_lib._core.source import is_library_module
from thesis_lib.experiments.serialization import encode_json
from thesis_lib.optimize.pickling import Serializer


class Fingerprint(NamedTuple):
    code_digest: str  # of the functions, and of the names that they read
    data_digest: str  # of the values of those names
    strings: frozenset[str]  # those values that are text, in lower case
    # Whether it consists of functions with known source, installed packages and plain data. Only
    # then are the digests the same on every interpreter, and the values free of hidden state.
    is_transparent: bool
    has_functions: bool  # other than the library's


def compute_fingerprint(variables: Mapping[str, Any], serializer: Serializer) -> Fingerprint:
    """Return the fingerprint of `variables`, following the global names that functions read."""
    code: list[tuple[str, ...]] = []
    data = []
    strings = set()
    is_transparent = True
    visited_functions = set()
    stack = sorted(variables.items())
    while stack:
        name, value = stack.pop()
        if import_path := _get_import_path(value, serializer):
            code.append((name, import_path))
        elif type(value) is FunctionType and (source := _find_definition(value)):
            code.append((name, compute_source_digest(source)))
            if value not in visited_functions:
                visited_functions.add(value)
                stack += _get_references(value)
        else:
            code.append((name,))
            if isinstance(value, str):
                strings.add(value.lower())
            try:
                data.append(encode_json(value))
            except TypeError:
                data.append(serializer.compute_digest(value))
                is_transparent = False
    digests = compute_digest(code), compute_digest(data)
    return Fingerprint(*digests, frozenset(strings), is_transparent, bool(visited_functions))


def _get_import_path(value: Any, serializer: Serializer) -> str | None:
    """Return the name of an installed module, or of a function of the solver library."""
    if isinstance(value, ModuleType):
        return None if value.__name__ in serializer.user_modules else value.__name__
    if type(value) is not FunctionType or not is_library_module(value.__module__ or ""):
        return None
    # `functools.wraps` gives a wrapper the module and the name of a library function.
    is_original = getattr(sys.modules[value.__module__], value.__name__, None) is value
    return f"{value.__module__}.{value.__name__}" if is_original else None


def _find_definition(function: FunctionType) -> str | None:
    """Return the source of a top-level function, if that compiles to the code that it runs."""
    code = function.__code__
    try:
        lines = inspect.findsource(code)[0]
        module = ast.parse("".join(lines))
        for node in module.body:
            if isinstance(node, ast.FunctionDef) and node.lineno == code.co_firstlineno:
                units = (ast.Module([node], []), module)  # as IPython and as Python compile it
                if any(code in compile(unit, "", "exec").co_consts for unit in units):
                    return "".join(lines[node.lineno - 1 : node.end_lineno])
    except OSError, SyntaxError:
        pass
    return None


def _get_references(function: FunctionType) -> list[tuple[str, Any]]:
    """Return the globals, defaults and attributes of `function`, each with a name."""
    names = sorted(function.__globals__.keys() & set(find_global_names(function.__code__)))
    state = [function.__defaults__, function.__kwdefaults__, vars(function)]
    return [(name, function.__globals__[name]) for name in names] + [("<defaults>", state)]


def find_global_names(code: CodeType) -> Iterator[str]:
    """Yield the global names that `code` reads, including those in nested functions."""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from find_global_names(constant)
