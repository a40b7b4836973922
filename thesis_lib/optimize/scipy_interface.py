"""The local methods as a custom `method` for `scipy.optimize.minimize` and `basinhopping`."""

import warnings
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult, OptimizeWarning

from thesis_lib._core.arrays import EPS
from thesis_lib.optimize.controls import Controls, list_option_names, select_method
from thesis_lib.optimize.local import LOCAL_METHODS, minimize

_MINIMIZE_KEYWORDS = {"jac", "bounds", "constraints", *Controls.__annotations__} - {"options"}


def scipy_method(fun: Callable[..., Any], x0: Any, args: Any = (), **kwargs: Any) -> OptimizeResult:
    """Run `minimize` as a custom method of `scipy.optimize.minimize`.

    Pass this function as SciPy's `method`, or in the `minimizer_kwargs` of `basinhopping`.

    Parameters
    ----------
    fun : callable
        Objective function, ``fun(x, *args) -> float``.
    x0 : array_like, shape (n,)
        Initial point.
    args : tuple, optional
        Extra arguments passed to `fun` and `jac`.
    **kwargs : dict, optional
        SciPy's `jac`, `bounds`, `constraints`, `callback` and `tol`, and the entries of its
        `options`. Those may be `method`, `rng`, `maxfev`, `maxtime`, `target`, `progress` and
        `trace`, as in `minimize`, and any option of the selected method, including `maxiter` and
        `disp`. ``tol=0`` requests the highest attainable accuracy.

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        The result of `minimize`.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        If an option is unknown. It is ignored.
    RuntimeWarning
        If `hess` or `hessp` is given. It is ignored.

    Examples
    --------
    >>> from scipy import optimize
    >>> from thesis_lib import scipy_method
    >>> result = optimize.minimize(
    ...     optimize.rosen, [0, 0], method=scipy_method, options={"method": "quasisecant"}
    ... )
    """
    hess = kwargs.pop("hess", None)
    hessp = kwargs.pop("hessp", None)
    if hess is not None or hessp is not None:
        warnings.warn("this method does not use the Hessian", RuntimeWarning, stacklevel=3)
    minimize_kwargs = {name: kwargs.pop(name) for name in _MINIMIZE_KEYWORDS & kwargs.keys()}
    if minimize_kwargs.get("tol") == 0:  # SciPy's convention for "as accurate as rounding allows"
        minimize_kwargs["tol"] = EPS**2
    option_names = list_option_names(select_method(LOCAL_METHODS, minimize_kwargs.get("method")))
    if unknown_names := [name for name in kwargs if name not in option_names]:
        message = f"Unknown solver options: {', '.join(unknown_names)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    options = {name: value for name, value in kwargs.items() if name in option_names}
    return minimize(fun, x0, args=args, options=options, **minimize_kwargs)
