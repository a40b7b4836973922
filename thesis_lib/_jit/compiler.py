"""Compile ordinary Python with Numba, on demand and with a cache that source edits invalidate.

Nothing is compiled with `fastmath` or calls BLAS, so results do not depend on the processor's
vector instructions. Division by zero gives infinity or NaN.
"""

import linecache
import math
import os
import re
import sys
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from time import perf_counter
from typing import Any

import numba
import numpy as np
from numba.core import errors
from numba.extending import overload, register_jitable
lazy from IPython.display import display

from thesis_lib._core.digests import compute_digest
from thesis_lib._core.files import acquire_lock
from thesis_lib._core.notebook import is_interactive_session
from thesis_lib._core.run import current_run
from thesis_lib._core.source import compute_text_digest, find_library_change, is_library_module
from thesis_lib._core.state import Status
from thesis_lib._jit.linking import get_helper_options
from thesis_lib._jit.structs import convert_to_references, create_kernel_entry

_COMPILE_NOTICE = "thesis_lib is compiling. It takes up to a minute, and is kept."
_NOTICE_DELAY_SECONDS = 0.7  # loading from the cache takes less
_STDERR_DESCRIPTOR = 2

# The time in the interpreter after which loading from the cache pays off.
_CACHE_LOAD_THRESHOLD_SECONDS = 0.1
# After this multiple of `compile_threshold_seconds` in the interpreter, a kernel is compiled even
# if that overruns the time limit of one run. Otherwise many short runs would never be compiled.
_OVERDUE_FACTOR = 4

HELPER_OPTIONS = {"error_model": "numpy", **get_helper_options()}

# In an error message of Numba: a file and line number, and the text that precedes each cause.
_LOCATION_PATTERN = re.compile(
    r'(?:File "|Raised from |During: .* at )(.+?\.py)(?:", line | \()(\d+)'
)
_CAUSE_PREFIX_PATTERN = re.compile(r"Failed in nopython mode .*|raised a specific error:")
_MAX_CAUSE_LENGTH = 200

_interpreted_seconds: dict[str, float] = defaultdict(float)  # cumulative, by module name
_compilation_enabled = ContextVar("compilation_enabled", default=not numba.config.DISABLE_JIT)


class CompileError(Exception):
    """The library's source uses a Python feature that Numba does not support."""


def is_compilation_enabled() -> bool:
    """Return False inside `uncompiled`, or if NUMBA_DISABLE_JIT is set."""
    return _compilation_enabled.get()


@contextmanager
def uncompiled() -> Iterator[None]:
    """Run the thesis's methods and problems as plain Python.

    A run of a few thousand evaluations then takes much less time than compiling. Its last digits
    may differ from those of a compiled run.

    Returns
    -------
    context : context manager
        Disables compilation in a ``with`` block, or in a function that it decorates.
    """
    with _compilation_enabled.set(False):
        yield


def compilable[Function: Callable[..., Any]](function: Function) -> Function:
    """Let compiled code call `function`. For Python callers it remains an ordinary function."""
    return register_jitable(forceinline=False, **HELPER_OPTIONS)(function)


def inlined[Function: Callable[..., Any]](function: Function) -> Function:
    """Like `compilable`, but inline `function`. Use it where the call overhead is measurable."""
    return register_jitable(forceinline=True, **HELPER_OPTIONS)(function)


def check_timeout() -> None:
    """Stop the current run if it has exceeded `maxtime`. Call it in slow interpreted loops."""
    run = current_run.get()
    if run and run.get_remaining_seconds() < 0:
        run.stop(Status.MAXTIME)


@overload(check_timeout, jit_options={"forceinline": True, **HELPER_OPTIONS}, strict=False)
def _overload_check_timeout() -> Callable[[], None]:
    """Return a no-op, since such a loop is fast when compiled."""
    return lambda: None


class Kernel:
    """A compilable function that Python calls, always with the same argument types.

    The function is interpreted until its module has spent `compile_threshold_seconds` in the
    interpreter, which should be about the compile time. It is then compiled, if the run has enough
    time left. A function with a positive threshold must give the same bits compiled and
    interpreted: it may use arithmetic and `sqrt`, but not `**`.
    """

    def __init__(
        self, function: Callable[..., Any], compile_threshold_seconds: float = 0.0
    ) -> None:
        self.function = function
        self.compile_threshold_seconds = compile_threshold_seconds
        self.dispatcher: Any = None
        self.is_compiled = False

    def __call__(self, *arguments: Any) -> Any:
        if is_compilation_enabled() and (self.is_compiled or self._compile_if_due(arguments)):
            return self.dispatcher(*_pack_arguments(arguments))
        start_time = perf_counter()
        try:
            with np.errstate(all="ignore"):
                return self.function(*arguments)
        finally:
            _interpreted_seconds[self.function.__module__] += perf_counter() - start_time

    def _compile_if_due(self, arguments: tuple[Any, ...]) -> bool:
        """Compile the function if that now pays off, and return whether it is compiled."""
        interpreted_seconds = _interpreted_seconds[self.function.__module__]
        if interpreted_seconds < min(self.compile_threshold_seconds, _CACHE_LOAD_THRESHOLD_SECONDS):
            return False
        if self.dispatcher is None:
            self._create_dispatcher(arguments)
        run = current_run.get()
        remaining_seconds = run.get_remaining_seconds() if run else math.inf
        threshold = self.compile_threshold_seconds
        is_due = min(interpreted_seconds, remaining_seconds) >= threshold
        is_overdue = interpreted_seconds >= _OVERDUE_FACTOR * threshold and remaining_seconds > 0
        if not threshold or is_due or is_overdue:
            with lock_compilation(self.function):
                self.dispatcher.compile(tuple(map(numba.typeof, _pack_arguments(arguments))))
            self.is_compiled = True
        return self.is_compiled

    def _create_dispatcher(self, arguments: tuple[Any, ...]) -> None:
        """Set `dispatcher`, and drop the threshold if the machine code is already cached."""
        entry = create_kernel_entry(self.function, *_pack_arguments(arguments))
        self.dispatcher = compile_with_cache(
            numba.njit, entry, self.function, nogil=True, no_cfunc_wrapper=True
        )
        cache_directory = self.dispatcher.stats.cache_path
        if cache_directory and any(Path(cache_directory).glob(f"*{entry.__qualname__}*")):
            self.compile_threshold_seconds = 0.0


def _pack_arguments(arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    """Return `arguments` as references in two tuples, the second with the last argument only.

    Numba infers the type of a tuple quickly unless it holds a random generator, which comes last.
    """
    references = convert_to_references(arguments)
    return references[:-1], references[-1:]


def compile_with_cache(
    compiler: Callable[..., Any], entry: Any, *callees: Any, **options: Any
) -> Any:
    """Return `compiler(entry)`, cached under a name that changes with the library's source.

    Numba checks the timestamp of one file only, so it would keep code whose callee has changed.
    Code that may have been modified since it was imported is not cached.
    """
    module_names = [callee.__module__ for callee in callees]
    is_cacheable = all(map(is_library_module, module_names)) and not find_library_change()
    include_extras = not all(name.startswith("thesis_lib.") for name in module_names)
    digest = compute_digest(
        compute_text_digest(include_extras), module_names, numba.__version__, sys.version
    )
    entry.__qualname__ = "_".join([*(callee.__name__ for callee in callees), digest])
    try:
        return compiler(cache=is_cacheable, error_model="numpy", **options)(entry)
    except RuntimeError:  # no cache directory is writable
        return compiler(error_model="numpy", **options)(entry)


@contextmanager
def lock_compilation(function: Callable[..., Any]) -> Iterator[None]:
    """Let one process compile `function`; the others wait, and then load it from the cache.

    An error that Numba raises in the block becomes a `CompileError`.
    """
    lock_path = Path(__file__).parent / "__pycache__" / f"{function.__name__}.lock"
    try:
        with show_compile_notice(), acquire_lock(lock_path, timeout=120):
            yield
    except (errors.NumbaError, errors.UnsupportedBytecodeError) as error:
        raise CompileError(_format_compile_error(str(error))) from None


def _format_compile_error(message: str) -> str:
    """Return the unsupported line and the cause from Numba's `message`, with a workaround.

    Numba lists the calls that lead to the line, then the cause, and then the line itself.
    """
    subject = "this code."
    if location := _LOCATION_PATTERN.search(message):
        path, line_number = location.groups()
        line = linecache.getline(path, int(line_number)).strip()
        subject = f"{path}, line {line_number}:\n    {line}"
        message = message[: location.start()]
    innermost_error = _CAUSE_PREFIX_PATTERN.split(message)[-1].strip()
    cause = innermost_error.partition("\n")[0][:_MAX_CAUSE_LENGTH]
    return (
        f"Numba cannot compile {subject}\n{cause}\n"
        "To run it as plain Python, set the environment variable NUMBA_DISABLE_JIT=1 before Python "
        "starts, or call it under `with thesis_lib.study.uncompiled():`."
    )


@contextmanager
def show_compile_notice() -> Iterator[None]:
    """Show a notice in a notebook or terminal if the block is slow, and erase it afterwards."""
    is_interactive = is_interactive_session()
    finished = threading.Event()

    def show_until_finished() -> None:
        if finished.wait(_NOTICE_DELAY_SECONDS):
            return
        if is_interactive:
            handle = display({"text/plain": _COMPILE_NOTICE}, raw=True, display_id=True)
            finished.wait()
            handle.update({}, raw=True)
        elif os.isatty(_STDERR_DESCRIPTOR):
            os.write(_STDERR_DESCRIPTOR, f"\r{_COMPILE_NOTICE}\r".encode())
            finished.wait()
            os.write(_STDERR_DESCRIPTOR, f"{' ' * len(_COMPILE_NOTICE)}\r".encode())

    thread = threading.Thread(target=show_until_finished)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
