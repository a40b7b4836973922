"""A wrapper for a user's function and its derivative, which copies inputs and validates outputs."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from thesis_lib._core.arrays import EPS, Matrix, Vector

# Sources of a derivative. The order matters: from FORWARD on, they are finite differences.
ANALYTIC = 0
COMPLEX_STEP = 1
FORWARD = 2
CENTRAL = 3

# The square and cube roots of EPS balance rounding and truncation error. The cube root is a
# literal because the result of `**` depends on the platform.
FORWARD_STEP = math.sqrt(EPS)
CENTRAL_STEP = 6.055454452393343e-06
IMAGINARY_STEP = 1e-100

_DIFFERENCE_SCHEMES = {"2-point": FORWARD, "3-point": CENTRAL, "cs": COMPLEX_STEP}
_UNKNOWN_ROW_COUNT = -1


class UserFunction:
    """`fun` and `jac` in any of SciPy's forms. Error messages refer to `fun` by `name`."""

    def __init__(self, name: str, fun: Any, jac: Any = None, args: tuple[Any, ...] = ()) -> None:
        self.name = name
        self.fun = fun
        self.jac = jac
        self.jac_name = "jac" if name == "fun" else f"the jac of {name}"
        self.args = args
        self.vectorized = False
        self.row_count = _UNKNOWN_ROW_COUNT  # the number of values that `fun` returns
        self.roundoff = 1.0  # the machine epsilon of the first output's dtype, in units of EPS
        self._is_first_call = True
        self._cached_jacobian: Any = None  # from the last call of `fun`, if jac=True
        if not callable(fun):
            raise ValueError(f"{name} must be callable; got {fun!r}")
        if callable(jac) or jac is True:
            self.derivative_source = ANALYTIC
        elif jac is None or jac is False:
            self.derivative_source = FORWARD
        elif isinstance(jac, str) and jac in _DIFFERENCE_SCHEMES:
            self.derivative_source = _DIFFERENCE_SCHEMES[jac]
        else:
            raise ValueError(
                f"{self.jac_name} must be callable, True, None, '2-point', '3-point' or 'cs'; "
                f"got {jac!r}"
            )

    def evaluate(self, x: Vector) -> Any:
        """Return the values at `x`, as a vector or one float. The first call sets `row_count`."""
        if self.vectorized:
            return self.evaluate_batch(x[None])[0]
        output = self.fun(x.copy(), *self.args)
        if self.jac is True:
            output = self._extract_value(output)
        if self.row_count == 1 and isinstance(output, float):
            return output
        values = _convert_to_float_array(self.name, output).ravel()
        if values.size != self.row_count or self._is_first_call:
            self._record_output_format(values.size, output)
        return values

    def evaluate_batch(self, points: Matrix) -> Matrix:
        """Return a row of values per point. As in SciPy, `fun` receives a column per point."""
        output = self.fun(points.T.copy(), *self.args)
        values = _convert_to_float_array(self.name, output)
        if len(points) > 1 and (values.ndim not in (1, 2) or values.shape[-1] != len(points)):
            raise ValueError(
                f"with vectorized=True, {self.name} must return one value for each of the "
                f"{len(points)} columns of x; got shape {values.shape}"
            )
        values = values.reshape(-1, len(points))
        self._record_output_format(len(values), output)
        return values.T

    def evaluate_jacobian(self, x: Vector, keep_sparse: bool = False) -> Any:
        """Return the Jacobian at `x`, which must be the last point passed to `evaluate`."""
        if self.derivative_source == COMPLEX_STEP:
            points = x + 1j * IMAGINARY_STEP * np.eye(x.size)
            columns = [self.fun(point, *self.args) for point in points]
            return np.imag(columns).reshape(x.size, self.row_count).T / IMAGINARY_STEP
        output = self._cached_jacobian if self.jac is True else self.jac(x.copy(), *self.args)
        shape = (self.row_count, x.size)
        if issparse(output):
            if keep_sparse and output.shape == shape:
                return csr_array(output, dtype=float, copy=True)
            output = output.toarray()
        matrix = _convert_to_float_array(self.jac_name, output)
        # A single row or column is accepted in any shape of the right size.
        if matrix.shape != shape and not (1 in shape and matrix.size == math.prod(shape)):
            expected_shape = shape[1:] if self.row_count == 1 else shape
            raise ValueError(
                f"{self.jac_name} must return shape {expected_shape}; got {matrix.shape}"
            )
        return matrix.reshape(shape)

    def _extract_value(self, output: Any) -> Any:
        """Return the value of a (value, derivative) pair, and cache the derivative."""
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise ValueError(
                f"with jac=True, {self.name} must return (value, derivative); got {output!r}"
            )
        value, self._cached_jacobian = output
        return value

    def _record_output_format(self, row_count: int, output: Any) -> None:
        """Record the size and precision of `output`. Raise ValueError if the size is invalid."""
        if row_count == 0 and self.name == "fun":  # an empty set of constraints is valid
            raise ValueError("fun returned no values")
        if self._is_first_call and np.asarray(output).dtype == np.float32:
            self.roundoff = float(np.finfo(np.float32).eps) / EPS
        if self.row_count not in (_UNKNOWN_ROW_COUNT, row_count):
            expected = "one number" if self.row_count == 1 else f"{self.row_count} values"
            raise ValueError(f"{self.name} must return {expected}; got {row_count}")
        self.row_count = row_count
        self._is_first_call = False


def _convert_to_float_array(name: str, output: Any) -> Vector:
    """Return a float64 copy of `output`, the return value of the function `name`."""
    try:  # contextlib.suppress would double the cost of a call
        array = np.asarray(output)
        if array.dtype.kind in "fiub" or (array.dtype == object and None not in array):
            return array.astype(float)
    except TypeError, ValueError:
        pass
    raise ValueError(f"{name} must return real numbers; got {output!r}")
