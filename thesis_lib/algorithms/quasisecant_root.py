"""The quasisecant method for nonsmooth equations: Algorithms 5.2.1 and 5.2.2."""

import math
from typing import Annotated

from numpy.random import Generator

from thesis_lib._core.arrays import Vector
from thesis_lib._core.options import Method, OneOf, Positive
from thesis_lib._core.task import HALF_SQUARED_NORM, NORM
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib.algorithms.quasisecant import (
    Bundle,
    InnerLoopOptions,
    LoopStatus,
    create_bundle,
    run_inner_loop,
)
from thesis_lib.algorithms.settings import as_named_tuple

_REDUCTIONS = (HALF_SQUARED_NORM, NORM)  # indexed by the option `model`


@as_named_tuple
class Settings(InnerLoopOptions):
    """Options for equations. Chapter 5 gives no values; all but `epsilon` are chapter 2's."""

    model: Annotated[int, OneOf("squared", "norm")] = 0  # (5.3) or (5.2)
    h0: Positive = 1.0
    delta0: Positive = 1e-7
    epsilon: Positive = 1e-13  # radius at which 0 ∈ ∂f(x) is assumed; smaller than in chapter 2


@compilable
def quasisecant_root(
    f: Objective, x: Vector, settings: Settings, bundle: Bundle, rng: Generator
) -> bool:
    """Run Algorithm 5.2.2 from x."""
    f.state.constraints.reduction = _REDUCTIONS[settings.model]  # f is (5.3) or (5.2)
    fx = f.value(x)  # Step 0
    h = settings.h0
    delta = settings.delta0
    while fx < math.inf and not f.stopped:  # Step 1: f stops the run at a root
        x, fx, status = run_inner_loop(f, x, fx, h, delta, settings, bundle, rng)  # Step 3
        f.end_iteration()  # Step 4
        if h >= settings.epsilon:
            h /= 2  # Step 2, for the next iteration
            delta /= 2
        elif status != LoopStatus.MAX_STEPS:
            break
    return True


QUASISECANT_ROOT = Method(
    quasisecant_root, Settings, None, budget=100_000, create_workspace=create_bundle
)
