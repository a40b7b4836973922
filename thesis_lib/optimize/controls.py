"""The keyword arguments that all solvers share, and the dispatch to a method."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple, Protocol, TypedDict, cast

from scipy.optimize import OptimizeResult

from thesis_lib._core.options import (
    Method,
    NonNegative,
    Range,
    check_count,
    check_positive,
    format_unknown_choice,
    parse_options,
)
from thesis_lib._core.state import Status
from thesis_lib._core.task import NORM, PenaltyOptions, Task
from thesis_lib._evaluation.driver import run_compiled_method
from thesis_lib._evaluation.python_methods import run_python_method
from thesis_lib.optimize import extras
from thesis_lib.optimize.docstrings import fill_placeholders, get_attributes_section
from thesis_lib.optimize.optimality import check_local_optimality
from thesis_lib.optimize.plotting import Result
from thesis_lib.optimize.validation import parse_callback

_check_target = Range("a number", lambda value: not math.isnan(value))
_check_maxiter = Range("a non-negative integer", lambda value: value >= 0, integer=True)
_check_maxtime = Range("a positive number of seconds", lambda value: value > 0)

_collected_results: ContextVar[list[OptimizeResult] | None] = ContextVar(
    "collected_results", default=None
)


@contextmanager
def collect_traces() -> Iterator[list[OptimizeResult]]:
    """Collect the result of every solver call in the block, with a trace if its method is named."""
    results: list[OptimizeResult] = []
    with _collected_results.set(results):
        yield results


class Controls(TypedDict, total=False):
    """The keyword arguments that every solver accepts.

    Each solver documents `method` itself. `accept_controls` copies the entries below into the
    solver's docstring.

    Attributes
    ----------
    rng : int or numpy.random.Generator, optional
        Seed or generator, in any form that `numpy.random.default_rng` accepts. The same seed
        gives the same result, bit for bit.
    maxfev : int, optional
        Maximum number of calls of `fun`, including those for finite differences. If it is
        omitted, a method that might never terminate has a limit proportional to ``n``.
    maxtime : float, optional
        Maximum run time in seconds, measured from the first evaluation.
    tol : float, optional
        Tolerance of the method's stopping test. For equations, the largest norm of the residual
        that counts as a solution.
    target : float, optional
        Stop at the first feasible point whose value is at most `target`, or at the end of its
        batch. For equations, the value is the norm of the residual, and a point above `target`
        is not a solution.
    callback : callable, optional
        Called after each iteration with the best point. Every signature that SciPy supports is
        accepted, such as ``callback(xk)`` and ``callback(intermediate_result)``. For equations,
        a second argument receives the residual. Return True or raise `StopIteration` to stop
        the run.
    progress : bool, optional
        Whether to show a progress bar. Default is False.
    trace : bool, optional
        Whether to record every evaluation in the result's `trace`. Requires a named method.
        Default is False.
    options : dict, optional
        Every method accepts `maxiter` (maximum number of iterations), `disp` (show progress and
        print the final message) and `ctol` (largest constraint violation that counts as
        feasible). A named method also accepts its constants. Under constraints it minimizes
        ``f + mu * penalty``, with the options `mu` (default 1e4) and `penalty` ("exact" or
        "quadratic").
    """

    method: str | None
    rng: Any
    maxfev: int | None
    maxtime: float | None
    tol: float | None
    target: float | None
    callback: Callable[..., Any] | None
    progress: bool
    trace: bool
    options: Mapping[str, Any] | None


class ExtraSolver(Protocol):
    """A default solver from `thesis_extras`."""

    def run(self, task: Task, tol: float | None) -> OptimizeResult: ...


class _DefaultOptions(NamedTuple):
    """The options of `method=None`. They are minimal so that its implementation can change."""

    ctol: NonNegative = PenaltyOptions().ctol


def accept_controls[Function: Callable[..., Any]](solver: Function) -> Function:
    """Expand the `**controls` of `solver` in its signature, and reject unknown keywords.

    In its docstring, the lines ``%(controls)s`` and ``%(result_fields)s`` are replaced with the
    attributes of `Controls` and of `Result`.
    """
    signature = _expand_signature(inspect.signature(solver))

    @wraps(solver)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs:
            if name not in signature.parameters:
                raise TypeError(f"{solver.__name__}() got an unexpected keyword argument {name!r}")
        return solver(*args, **kwargs)

    vars(wrapper)["__signature__"] = signature
    if solver.__doc__:
        sections = {
            "controls": get_attributes_section(Controls),
            "result_fields": get_attributes_section(Result),
        }
        wrapper.__doc__ = fill_placeholders(solver.__doc__, sections)
    return cast(Function, wrapper)


def _expand_signature(signature: inspect.Signature) -> inspect.Signature:
    """Return `signature` with its last parameter replaced by the keys of `Controls`."""
    parameters = list(signature.parameters.values())[:-1]
    for name, annotation in Controls.__annotations__.items():
        default = False if annotation is bool else None
        parameters.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
            )
        )
    return signature.replace(parameters=parameters)


def list_option_names(method: Method | None) -> list[str]:
    """Return the keys that `options` may have for `method`, or for the default method if None."""
    option_types = (method.settings, PenaltyOptions) if method else (_DefaultOptions,)
    names = [name for option_type in option_types for name in option_type._fields]
    return ["maxiter", "disp", *names]


def select_method(methods: Mapping[str, Method], name: Any) -> Method | None:
    """Return the method with the case-insensitive `name`, or None if `name` is None."""
    if name is None:
        return None
    if not isinstance(name, str) or name.lower() not in methods:
        raise ValueError(format_unknown_choice("method", name, methods))
    return methods[name.lower()]


def run_task(
    task: Task,
    methods: Mapping[str, Method],
    default: Method | ExtraSolver | str,
    controls: Controls,
) -> OptimizeResult:
    """Validate `controls`, and solve `task` with the method that they name, or with `default`.

    If `default` is a string, it names a solver in `thesis_extras`.
    """
    method_name = controls.get("method")
    user_options = controls.get("options")
    if not isinstance(user_options, Mapping | None):
        raise ValueError(f"options must be a dictionary; got {user_options!r}")
    named_method = select_method(methods, method_name)
    options = dict(user_options or {})
    maxiter = _normalize_limit(options.pop("maxiter", None))
    disp = options.pop("disp", False)

    _set_stopping_criteria(task, controls, maxiter)
    task.progress = bool(controls.get("progress") or disp)
    task.has_user_ctol = options.get("ctol") is not None
    tol = None if controls.get("tol") is None else check_positive("tol", controls["tol"])
    if task.feasible_region and (named_method or task.is_global):
        raise ValueError("keep_feasible requires minimize or minimax, with the default method")

    method: Method | ExtraSolver
    if named_method:
        method = named_method
        settings, task.penalty = parse_options(options, method.settings, PenaltyOptions)
    else:
        task.penalty = _parse_default_options(options)
        method = extras.load_extra(default) if isinstance(default, str) else default

    collected_results = _collected_results.get()
    task.trace = bool(controls.get("trace"))
    if named_method and collected_results is not None:
        task.trace = True

    if isinstance(method, Method):
        if not named_method:
            settings = method.settings()
        if tol and method.tolerance is None:
            raise ValueError(f"tol={tol} does not apply: method {method_name!r} has no tolerance")
        if tol and method.tolerance and options.get(method.tolerance) is None:
            settings = settings._replace(**{method.tolerance: tol})
        run_method = run_python_method if method.is_interpreted else run_compiled_method
        result = run_method(task, method, settings)
        # A user-defined method is responsible for its own `success`.
        if named_method and not method.is_interpreted:
            check_local_optimality(task, result)
    elif task.trace:
        raise ValueError(
            f"trace needs a named method, such as method={next(iter(methods))!r}; got method=None. "
            "The default method does not follow the steps of the thesis"
        )
    else:
        result = method.run(task, tol)

    _report_maxiter(result, maxiter)
    if collected_results is not None:
        collected_results.append(result)
    if disp:
        print(result.message)
    return result


def _normalize_limit(limit: Any) -> Any:
    """Return None if `limit` is infinite, and `limit` otherwise."""
    return None if limit == math.inf else limit


def _parse_default_options(options: Mapping[str, Any]) -> PenaltyOptions:
    """Validate the `options` of the default method, and return them as penalty options."""
    try:
        [default_options] = parse_options(options, _DefaultOptions)
    except ValueError as error:
        raise ValueError(f"{error} Other options need a named method.") from None
    return PenaltyOptions(ctol=default_options.ctol)


def _set_stopping_criteria(task: Task, controls: Controls, maxiter: Any) -> None:
    """Validate `maxfev`, `maxtime`, `target`, `callback` and `maxiter`, and store them."""
    if _normalize_limit(controls.get("maxfev")) is not None:
        task.maxfev = int(check_count("maxfev", controls["maxfev"]))
    if controls.get("maxtime") is not None:
        task.maxtime = _check_maxtime("maxtime", controls["maxtime"])
    if controls.get("target") is not None:
        _set_target(task, _check_target("target", controls["target"]))
    task.callback = parse_callback(controls.get("callback"), task)
    if maxiter is not None:
        _set_maxiter(task, int(_check_maxiter("maxiter", maxiter)))


def _set_target(task: Task, target: float) -> None:
    if target == -math.inf:
        return
    task.target = target
    task.has_user_target = True
    if task.reduction == NORM:  # the target replaces any looser test on the residual
        tolerance = task.residual_tolerance if task.residual_tolerance > 0 else math.inf
        task.residual_tolerance = min(tolerance, max(target, 0.0))


def _set_maxiter(task: Task, maxiter: int) -> None:
    """Enforce `maxiter` by wrapping `task.callback`."""
    if maxiter == 0:
        task.maxfev = 1  # evaluate x0 only
    user_callback = task.callback

    def stop_at_maxiter(state: OptimizeResult) -> Any:
        should_stop = user_callback(state) if user_callback else None
        return True if state.nit >= maxiter else should_stop

    task.callback = stop_at_maxiter


def _report_maxiter(result: OptimizeResult, maxiter: Any) -> None:
    """Correct the status and message of a run that `_set_maxiter` stopped."""
    if maxiter == 0 and result.status == Status.MAXFEV:
        result.update(status=int(Status.CALLBACK), nit=0)
    if result.nit == maxiter and result.status == Status.CALLBACK:
        result.message = "The iterations ran out. Raise maxiter, or start again from x."
