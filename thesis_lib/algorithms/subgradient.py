"""The subgradient method, Algorithm 1.2.1, with the three step rules of section 1.2.1."""

import math
from typing import Annotated, NamedTuple

from numpy.random import Generator

from thesis_lib._core.arrays import Vector
from thesis_lib._core.options import Finite, Method, NonNegative, OneOf, Positive, Range
from thesis_lib._core.trace import Step
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import norm

# Values of the option `rule`: indices into its choices.
CONSTANT = 0
DIMINISHING = 1
POLYAK = 2

Relaxation = Annotated[float, Range("above 0 and at most 2", lambda value: 0 < value <= 2)]


class Settings(NamedTuple):
    """Options of the subgradient method."""

    rule: Annotated[int, OneOf("constant", "diminishing", "polyak")] = DIMINISHING
    alpha: Positive = 1e-3  # the constant step
    a: Positive = 1.0  # the diminishing step is a / (b + k)
    b: NonNegative = 0.0
    f_star: Finite = math.nan  # Polyak's step is relaxation × (f - f_star) / |g|
    relaxation: Relaxation = 1.0
    epsilon: Positive = 1e-9

    def check(self) -> None:
        """Raise ValueError if the options are inconsistent."""
        if self.rule == POLYAK and math.isnan(self.f_star):
            raise ValueError("rule='polyak' requires the option f_star, the minimum value of f")


@compilable
def subgradient_method(f: Objective, x: Vector, settings: Settings, rng: Generator) -> bool:
    """Run Algorithm 1.2.1 from x, and return whether its stopping test was met."""
    fx = f.value(x)  # Step 0
    k = 1
    while fx < math.inf:
        g = f.subgradient()
        length = norm(g)
        if math.isnan(length):
            break
        if length <= settings.epsilon or fx - settings.f_star <= settings.epsilon:  # Step 1
            return True
        if settings.rule == CONSTANT:
            step = settings.alpha
        elif settings.rule == DIMINISHING:
            step = settings.a / (settings.b + k)
        else:
            step = min(settings.relaxation * (fx - settings.f_star) / length, 1e300)
        f.set_trace_bundle(length, 1)
        y = x
        fy = math.inf
        while fy == math.inf and step > 0 and not f.stopped:  # backtrack to a finite value
            f.set_trace_step(Step.TRIAL_POINT, step)
            y = f.clip(x - step / length * g)  # Step 2, (1.2)
            fy = f.value(y)
            step /= 2
        f.end_iteration()
        x = y
        fx = fy
        k += 1
    return False


SUBGRADIENT = Method(subgradient_method, Settings, "epsilon", budget=10_000)
