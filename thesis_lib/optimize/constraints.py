"""Convert SciPy's constraint formats to `Constraint`."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._core.task import Constraint, FeasibleRegion, Task
from thesis_lib._core.user_function import UserFunction
from thesis_lib.optimize.validation import check_bounds_order, parse_numbers, unpack_args

# Minimum slack of x0 in a keep_feasible constraint, relative to the constraint's scale.
# It is well above a finite-difference step and linprog's tolerance.
_MIN_RELATIVE_SLACK = 1e-5


def set_constraints(task: Task, constraints: Any) -> None:
    """Validate `constraints` and store them in `task`.

    If any has `keep_feasible`, also set `task.feasible_region` and move `task.x0` inside it.
    """
    if constraints is None:
        constraints = []
    elif isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    task.constraints = [
        _parse_constraint(f"constraints[{index}]", constraint, task.x0.size)
        for index, constraint in enumerate(constraints)
    ]
    regions = [
        constraint.feasible_region for constraint in task.constraints if constraint.feasible_region
    ]
    if regions:
        task.feasible_region = FeasibleRegion(
            np.concatenate([region.matrix for region in regions]),
            np.concatenate([region.limits for region in regions]),
        )
        task.x0 = _find_interior_start(task, task.feasible_region)


def _parse_constraint(name: str, constraint: Any, n: int) -> Constraint:
    """Convert a dict, `NonlinearConstraint`, `LinearConstraint` or `Bounds` on `n` variables."""
    if isinstance(constraint, Mapping):
        return _parse_dict_constraint(name, constraint)
    if isinstance(constraint, NonlinearConstraint):
        function = UserFunction(name, constraint.fun, constraint.jac)
    elif isinstance(constraint, LinearConstraint):
        function = _create_linear_function(name, constraint.A, n)
    elif hasattr(constraint, "lb"):
        function = _create_linear_function(name, np.eye(n), n)
    else:
        raise ValueError(
            f"{name} must be a dictionary, LinearConstraint or NonlinearConstraint; "
            f"got {constraint!r}"
        )
    lower = parse_numbers(name, constraint.lb).ravel()
    upper = parse_numbers(name, constraint.ub).ravel()
    if 1 not in (lower.size, upper.size) and lower.size != upper.size:
        raise ValueError(
            f"{name} must have lb and ub of the same size; got {lower.size} and {upper.size}"
        )
    check_bounds_order(f"the limits of {name}", lower, upper)
    region = _parse_feasible_region(name, constraint, function, lower, upper)
    return Constraint(function, lower, upper, region)


def _parse_dict_constraint(name: str, constraint: Mapping[str, Any]) -> Constraint:
    constraint_type = str(constraint.get("type")).lower()
    if constraint_type not in ("eq", "ineq"):
        raise ValueError(f"{name}['type'] must be 'eq' or 'ineq'; got {constraint.get('type')!r}")
    fun = constraint.get("fun")
    args = unpack_args(fun, constraint.get("args", ()))
    function = UserFunction(name, fun, constraint.get("jac"), args)
    upper = 0.0 if constraint_type == "eq" else np.inf
    return Constraint(function, np.zeros(1), np.array([upper]))


def _create_linear_function(name: str, coefficients: Any, n: int) -> UserFunction:
    """Return the function ``coefficients @ x``, for a dense or sparse matrix."""
    if hasattr(coefficients, "nnz"):
        coefficients = coefficients.toarray()
    matrix = np.atleast_2d(parse_numbers(name, coefficients))
    if matrix.shape[1] != n:
        raise ValueError(f"{name}.A must have {n} columns, one per variable; got {matrix.shape[1]}")
    return UserFunction(name, partial(np.dot, matrix), partial(_get_constant_jacobian, matrix))


def _get_constant_jacobian(matrix: Matrix, _x: Vector) -> Matrix:
    """Return `matrix`. A user's process pool can pickle this function, unlike a lambda."""
    return matrix


def _parse_feasible_region(
    name: str, constraint: Any, function: UserFunction, lower: Vector, upper: Vector
) -> FeasibleRegion | None:
    """Return the inequalities that have `keep_feasible`, or None if there are none."""
    # As in SciPy, keep_feasible has no effect on an equality.
    keep_feasible = np.asarray(getattr(constraint, "keep_feasible", False), bool) & (lower < upper)
    if not keep_feasible.any():
        return None
    if isinstance(constraint, NonlinearConstraint):
        raise ValueError(
            f"{name} has keep_feasible=True, which only linear constraints and bounds support. "
            "Remove it, and return NaN from fun where it cannot be evaluated"
        )
    matrix = function.jac(None)
    row_upper, row_lower, _ = np.broadcast_arrays(upper, lower, matrix[:, 0])
    limits = np.where(keep_feasible, [row_upper, -row_lower], np.inf).ravel()
    has_limit = limits < np.inf
    return FeasibleRegion(np.vstack([matrix, -matrix])[has_limit], limits[has_limit])


def _find_interior_start(task: Task, region: FeasibleRegion) -> Vector:
    """Return the point nearest to `task.x0` with enough slack in `region` for finite differences.

    The distance is the 1-norm in scaled variables, which a linear program minimizes.
    """
    x = task.x0
    variable_scales = np.where(x != 0, np.abs(x), np.abs(x).max() or 1.0)
    row_scales = np.abs(region.matrix) @ variable_scales + 1e-300
    slacks = (region.limits - region.matrix @ x) / row_scales
    if slacks.min() >= _MIN_RELATIVE_SLACK:
        return x
    scaled_matrix = sparse.csr_array(region.matrix * variable_scales / row_scales[:, None])
    # The unknowns are the increase of each variable, then the decrease of each.
    max_steps = np.concatenate(
        [(task.upper - x) / variable_scales, (x - task.lower) / variable_scales]
    )
    result = linprog(
        np.ones(max_steps.size),
        A_ub=sparse.hstack([scaled_matrix, -scaled_matrix]),
        b_ub=slacks - _MIN_RELATIVE_SLACK,
        bounds=np.column_stack([np.zeros(max_steps.size), max_steps]),
    )
    if not result.success:
        raise ValueError("the constraints with keep_feasible have no interior point within bounds")
    increase, decrease = np.split(result.x, 2)
    return np.clip(x + variable_scales * (increase - decrease), task.lower, task.upper)
