"""Newton's linear algebra, for dense and sparse matrices of any shape."""

import math
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from thesis_lib._core.arrays import Vector


def size_of(vector: Vector) -> float:
    """The Euclidean norm, without overflow."""
    return linalg.norm(vector, check_finite=False)


def plus_diagonal(matrix: Any, diagonal: Any) -> Any:
    return matrix + (sparse.diags_array if sparse.issparse(matrix) else np.diag)(diagonal)


def least_squares(matrix: Any, residual: Vector, damping: float) -> Vector | None:
    """Minimise |matrix d - residual|² + damping |largest entry × d|². `None` if singular."""
    (m, n), unit = matrix.shape, abs(matrix).max()
    if not 0 < unit < math.inf:
        return None
    matrix = matrix / unit
    try:
        if not sparse.issparse(matrix):
            if damping == 0 and m == n:
                step = np.linalg.solve(matrix, residual)
            else:
                padded = np.vstack([matrix, math.sqrt(damping) * np.eye(n)])
                step = np.linalg.lstsq(padded, np.append(residual, np.zeros(n)))[0]
        elif damping == 0 and m == n:
            step = splu(sparse.csc_array(matrix)).solve(residual)
        else:
            gram = matrix.T @ matrix if m >= n else matrix @ matrix.T
            factors = splu(sparse.csc_array(gram + damping * sparse.eye_array(min(m, n))))
            step = (
                factors.solve(matrix.T @ residual) if m >= n else matrix.T @ factors.solve(residual)
            )
    except np.linalg.LinAlgError, RuntimeError:
        return None
    return step / unit if size_of(step) < 1e50 * unit else None
