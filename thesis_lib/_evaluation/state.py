"""The state of a run as compiled code accesses it, with one struct for each concern."""

import math
from typing import NamedTuple

from thesis_lib._core.arrays import Indices, IntegerMatrix, Matrix, Vector
from thesis_lib._core.state import Counts, Incumbent, Limits, PenalizedIncumbent
from thesis_lib._jit.structs import struct

# The columns of `FunctionTable.table`. A function whose address is zero is called through Python.
VALUE_ADDRESS = 0
VALUE_DATA = 1
JAC_ADDRESS = 2
JAC_DATA = 3
FIRST_ROW = 4
END_ROW = 5
DERIVATIVE = 6
COLUMN_COUNT = 7

# Requests to Python. Request 2k is for the values of function k, and 2k + 1 for its Jacobian.
HEARTBEAT_REQUEST = -1
ITERATION_REQUEST = -2
BATCH_REQUEST = -3


@struct
class Box:
    """The bounds of the free variables.

    A method sees only the free variables. Points in the other structs include the fixed ones.
    """

    free: Indices
    lower: Vector
    upper: Vector
    scales: Vector  # the magnitude below which a variable's finite-difference step stops shrinking


@struct
class MeritDefinition:
    """The definition of the merit function.

    The objective fills the first `pieces` rows of the values, and the constraints fill the rest.
    """

    pieces: int
    reduction: int
    lower: Vector
    upper: Vector
    complementary: bool  # if True, the limits of the objective's row i are the bounds on x[i]
    mu: float
    squared: bool  # (4.5) rather than (4.6)


@struct
class LastEvaluation:
    """The last evaluation, and the state of the method when it requested that evaluation."""

    point: Vector
    values: Vector
    jacobian: Matrix
    excess: Vector  # the requested point minus its projection onto the box
    distance_to_box: float = 0.0
    is_finite: bool = False
    f: float = 0.0
    penalty: float = 0.0
    violation: float = 0.0
    phase: int = 0
    step: int = 0
    radius: float = math.nan
    shortest_norm: float = math.nan  # of the vectors in the convex hull of the bundle
    bundle_size: int = 0


@struct
class FunctionTable:
    """The user's functions, and the interface for requests to Python."""

    table: IntegerMatrix  # one row for each function
    roundoff: float  # of the functions' values, as a multiple of that of double precision
    has_callback: bool  # if True, each iteration is reported to Python
    supports_batches: bool  # if True, Python can evaluate many points in one request
    is_tracing: bool  # if True, a heartbeat follows every evaluation
    request_handler_address: int = 0
    evaluations_until_heartbeat: int = 0
    batch_size: int = 0
    batch_points_address: int = 0
    batch_values_address: int = 0


class EvaluatorState(NamedTuple):
    """All structs of one run."""

    limits: Limits
    counts: Counts
    box: Box
    best: Incumbent
    constraints: MeritDefinition
    penalized: PenalizedIncumbent
    last: LastEvaluation
    functions: FunctionTable
