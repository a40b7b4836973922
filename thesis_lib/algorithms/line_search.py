"""The doubling line search of sections 2.4 and 4.3.2."""

from thesis_lib._core.arrays import Vector
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable


@compilable
def double_step(
    f: Objective, x: Vector, fx: float, g: Vector, step: float, f_step: float, slope: float
) -> tuple[Vector, float]:
    """Double an accepted `step` along g, and return the final point and its value.

    `f_step` is f(x + step × g). Doubling continues while the value decreases and stays at least
    `slope` × step below `fx`.
    """
    while True:
        f_doubled = f.value(x + 2 * step * g)
        if not (f_doubled < f_step and f_doubled - fx <= -2 * step * slope):
            return x + step * g, f_step
        step *= 2
        f_step = f_doubled
