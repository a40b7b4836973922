"""The trace of a run: the counts, the point and the state of the method at each evaluation."""

import math
from array import array
from enum import IntEnum

import numpy as np
lazy import pandas as pd

from thesis_lib._core.arrays import Vector

_EVALUATION_COLUMNS = ("nfev", "njev", "nit", "fun", "maxcv", "best")
_STATE_COLUMNS = ("phase", "step", "radius", "shortest", "bundle")
_INTEGER_COLUMNS = ("nfev", "njev", "nit", "phase", "step", "bundle")
_EMPTY_STATE = (0, 0, math.nan, math.nan, 0)
# With more variables the points are omitted, since they would dominate the memory use.
_MAX_COORDINATES = 100


class Phase(IntEnum):
    """The active component of a hybrid method. The member names become trace labels."""

    LOCAL_SEARCH = 1
    SPHERE_SEARCH = 2
    SEARCH_FROM_A_CANDIDATE = 3
    GENETIC_ALGORITHM = 4
    PATTERN_SEARCH = 5


class Step(IntEnum):
    """The purpose of an evaluation. The member names become trace labels."""

    PROBE = 1
    LINE_SEARCH = 2
    EXPLORATORY_MOVE = 3
    PATTERN_MOVE = 4
    FIRST_POPULATION = 5
    GENERATION = 6
    TRIAL_POINT = 7
    FINITE_DIFFERENCE = 8


class Trace:
    """Accumulates one row per evaluation."""

    def __init__(self, variable_count: int, is_constrained: bool) -> None:
        self._is_constrained = is_constrained
        self._coordinate_count = variable_count if variable_count <= _MAX_COORDINATES else 0
        self._buffer = array("d")

    def append_row(
        self, values: list[float], x: Vector, state: tuple[float, ...] = _EMPTY_STATE
    ) -> None:
        """Append a row.

        `values` are nfev, njev, nit, f and the violation at `x`, and f at the best point. `state`
        is the phase, the step, the radius, the shortest vector's length and the bundle's size.
        """
        self._buffer.fromlist([*values, *state, *x[: self._coordinate_count].tolist()])

    def build_table(self) -> pd.DataFrame:
        """Return the rows as a table, with text labels for the phases and steps."""
        coordinate_columns = [f"x{index + 1}" for index in range(self._coordinate_count)]
        columns = [*_EVALUATION_COLUMNS, *_STATE_COLUMNS, *coordinate_columns]
        table = pd.DataFrame(np.reshape(self._buffer, (-1, len(columns))), columns=columns)
        table = table.astype(dict.fromkeys(_INTEGER_COLUMNS, int))
        for column, enum_type in (("phase", Phase), ("step", Step)):
            labels = ["", *(member.name.lower().replace("_", " ") for member in enum_type)]
            table[column] = np.array(labels, dtype=object)[table[column]]
        table["best"] = table.best.replace(math.inf, math.nan)
        return table if self._is_constrained else table.drop(columns="maxcv")
