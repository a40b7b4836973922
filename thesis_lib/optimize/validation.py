"""Validate and normalize SciPy's formats for `x0`, `bounds`, `args`, `callback` and `rng`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.optimize import OptimizeResult, OptimizeWarning

from thesis_lib._core.arrays import Vector
from thesis_lib._core.task import NORM, Task


def parse_numbers(name: str, value: Any) -> Vector:
    """Return a copy of the argument `name` as a float array of at least one dimension."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=float, ndmin=1)
    except TypeError, ValueError:
        raise ValueError(f"{name} must be an array of real numbers; got {value!r}") from None


def parse_start(x0: Any) -> Vector:
    """Return a copy of `x0` as a finite, non-empty vector."""
    start = parse_numbers("x0", x0)
    if start.ndim != 1 or start.size == 0:
        raise ValueError(f"x0 must be one-dimensional and not empty; got shape {start.shape}")
    is_finite = np.isfinite(start)
    if not is_finite.all():
        index = is_finite.argmin()
        raise ValueError(f"x0 must be finite; got x0[{index}]={start[index]}")
    return start


def parse_bounds(bounds: Any, n: int | None) -> tuple[Vector, Vector]:
    """Return the lower and upper bounds of `n` variables. If `n` is None, infer it."""
    if bounds is None:
        if n is None:
            raise ValueError("bounds are required; got None")
        return np.full(n, -np.inf), np.full(n, np.inf)
    if hasattr(bounds, "lb"):
        lower = parse_numbers("bounds", bounds.lb)
        upper = parse_numbers("bounds", bounds.ub)
    else:
        try:
            pairs = [
                (_parse_bound(low, -np.inf), _parse_bound(high, np.inf)) for low, high in bounds
            ]
        except TypeError, ValueError:
            raise ValueError(
                f"bounds must be a Bounds or one (min, max) pair per variable; got {bounds!r}"
            ) from None
        lower, upper = parse_numbers("bounds", pairs).reshape(-1, 2).T
    if n is None:
        n = lower.size
    if n == 0 or not {lower.shape, upper.shape} <= {(1,), (n,)}:
        raise ValueError(f"bounds has {lower.size} pairs for the {n} variables of x0")
    lower = np.broadcast_to(lower, n).copy()
    upper = np.broadcast_to(upper, n).copy()
    check_bounds_order("bounds", lower, upper)
    return lower, upper


def _parse_bound(bound: Any, default: float) -> Any:
    """Return a scalar or an array of size 1 as a scalar, and None as `default`."""
    return default if bound is None else np.asarray(bound).item()


def warn_if_outside(start: Vector, lower: Vector, upper: Vector, stacklevel: int) -> None:
    """Warn if `start` violates the bounds. `stacklevel` is relative to the caller."""
    indices = np.flatnonzero((start < lower) | (start > upper))
    if indices.size:
        message = f"x0 is outside the bounds at index {indices[0]}, and is clipped to them"
        warnings.warn(message, OptimizeWarning, stacklevel=stacklevel + 1)


def check_bounds_order(name: str, lower: Vector, upper: Vector) -> None:
    """Raise ValueError unless every interval ``[lower, upper]`` contains a finite number."""
    indices = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
    if indices.size:
        index = indices[0]
        lower, upper = np.broadcast_arrays(lower, upper)
        raise ValueError(
            f"{name} must satisfy lb <= ub; got lb[{index}]={lower[index]}, "
            f"ub[{index}]={upper[index]}, which leave no room for a finite value"
        )


def pack_args(fun: Any, args: Any) -> tuple[Any, ...]:
    """Return `args` as a tuple, as `scipy.optimize.minimize` does.

    A list or array is a single argument, unless the signature of `fun` requires more.
    """
    if isinstance(args, tuple):
        return args
    if _is_list_or_array(args) and not _accepts_args(fun, (args,)):
        return tuple(args)
    return (args,)


def unpack_args(fun: Any, args: Any) -> tuple[Any, ...]:
    """Return `args` as a tuple, as SciPy's global solvers and constraints do.

    A list or array is unpacked, unless the signature of `fun` does not allow it.
    """
    if isinstance(args, tuple):
        return args
    if _is_list_or_array(args) and _accepts_args(fun, args):
        return tuple(args)
    return (args,)


def _is_list_or_array(args: Any) -> bool:
    return isinstance(args, list) or (isinstance(args, np.ndarray) and args.ndim > 0)


def _accepts_args(fun: Any, args: Any) -> bool:
    """Return whether the signature of `fun` allows the call ``fun(x, *args)``."""
    try:
        inspect.signature(fun).bind(None, *args)
    except TypeError:
        return False
    except ValueError:  # some built-in functions have no signature
        return True
    return True


class _ConvergenceWithState(float):
    """The second argument of a global search's callback, which has two meanings in SciPy.

    As the `convergence` of `differential_evolution` it is 0, since no stopping test depends on a
    population's spread. Attribute and item access go to the `state` of `trust-constr`.
    """

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("state"), name)

    def __getitem__(self, key: str) -> Any:
        return self.state[key]

    @classmethod
    def from_state(cls, state: OptimizeResult) -> _ConvergenceWithState:
        convergence = cls(0.0)
        vars(convergence)["state"] = state
        return convergence


def parse_callback(callback: Any, task: Task) -> Callable[[OptimizeResult], Any] | None:
    """Return `callback` as a function of the intermediate result.

    As in SciPy, the signature of `callback` determines which arguments it receives.
    """
    if callback is None:
        return None
    if not callable(callback):
        raise ValueError(f"callback must be callable; got {callback!r}")
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # some built-in functions have no signature
        return lambda state: callback(state.x)
    if set(parameters) == {"intermediate_result"}:
        return lambda state: callback(intermediate_result=state)
    if "convergence" in parameters:  # differential_evolution
        return lambda state: bool(callback(state.x, convergence=0.0))
    required_count = sum(map(_is_required_positional, parameters.values()))
    if required_count == 2 and task.is_global:  # differential_evolution, with other names
        return lambda state: bool(callback(state.x, _ConvergenceWithState.from_state(state)))
    if required_count == 2 and task.reduction == NORM:  # root
        return lambda state: callback(state.x, state.fun)
    if required_count == 2:  # trust-constr
        return lambda state: callback(state.x, state)
    if required_count == 3:  # dual_annealing and basinhopping
        return lambda state: callback(state.x, state.fun, 0)
    return lambda state: callback(state.x)


def _is_required_positional(parameter: inspect.Parameter) -> bool:
    is_positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    return is_positional and parameter.default is parameter.empty


def parse_rng(rng: Any) -> Generator:
    """Return a generator for any seed that `numpy.random.default_rng` accepts."""
    try:
        return np.random.default_rng(rng)
    except TypeError, ValueError:
        raise ValueError(f"rng must be None, a seed or a generator; got {rng!r}") from None
