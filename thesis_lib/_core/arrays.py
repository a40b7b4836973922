"""Array type aliases, floating-point constants and the Euclidean norm."""

import math

import numpy as np
from numpy.typing import NDArray

type Vector = NDArray[np.float64]
type Matrix = NDArray[np.float64]
type Indices = NDArray[np.int64]
type IntegerMatrix = NDArray[np.int64]

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # replaces a zero denominator


def compute_norm(vector: Vector) -> float:
    """Return the Euclidean norm. For short vectors, `np.linalg.norm` is dominated by its checks."""
    return math.sqrt(vector.dot(vector))
