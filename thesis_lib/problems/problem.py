"""A test problem, in the forms that this library's solvers and SciPy's accept."""

import math
from dataclasses import dataclass, field
from typing import Any

from thesis_lib._jit.routines import Routine


@dataclass(frozen=True)
class Problem:
    """A minimisation problem or a system of equations.

    The functions of a built-in problem are compiled, and can be called from Python.

    Attributes
    ----------
    name : str
        Identifier, such as ``"2.5"`` or ``"rastrigin-10"``.
    title : str
        Descriptive name, such as ``"Rosen-Suzuki"``.
    fun : callable
        Objective function ``fun(x)``. If `is_system`, it returns the residuals of the equations.
    jac : callable or None
        Gradient, subgradient or Jacobian of `fun`.
    f_opt : float
        Minimum value, or NaN if it is unknown. It is used only to assess results.
    x_opt : tuple of float or None
        A minimiser. It is used only to assess results.
    x0 : tuple of float or None
        Starting point.
    bounds : tuple of (float, float) or None
        Lower and upper bound of each variable.
    constraints : tuple
        Constraints, in the forms that `minimize` accepts.
    pieces : callable or None
        For a minimax problem, the vector function to pass to `minimax`.
    pieces_jac : callable or None
        Jacobian of `pieces`.
    absolute : bool
        Whether `fun` is the maximum of the absolute values of `pieces`.
    is_system : bool
        Whether the problem is to solve ``fun(x) = 0``.
    """

    name: str
    title: str = ""
    fun: Any = field(default=None, repr=False)
    jac: Any = field(default=None, repr=False)
    f_opt: float = math.nan
    x_opt: tuple[float, ...] | None = field(default=None, repr=False)
    x0: tuple[float, ...] | None = field(default=None, repr=False)
    bounds: tuple[tuple[float, float], ...] | None = field(default=None, repr=False)
    constraints: tuple[Any, ...] = field(default=(), repr=False)
    pieces: Routine | None = field(default=None, repr=False)
    pieces_jac: Routine | None = field(default=None, repr=False)
    absolute: bool = field(default=False, repr=False)
    is_system: bool = field(default=False, repr=False)

    @property
    def n(self) -> int:
        """Number of variables."""
        return len(self.x0 or self.bounds or ()) or self.fun.n

    def error(self, f: float) -> float:
        """Return the relative error that defines every success rate in the thesis.

        Parameters
        ----------
        f : float
            Objective value.

        Returns
        -------
        error : float
            ``(f - f_opt) / (1 + abs(f_opt))``.
        """
        return (f - self.f_opt) / (1 + abs(self.f_opt))
