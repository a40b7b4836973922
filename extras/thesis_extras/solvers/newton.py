"""Our default for equations: semismooth Newton steps, restarted by the quasisecant search.

Newton's method stops at any stationary point of the residual. From the best point, quasisecants
on spheres of several radii then give a new start, until one leads to a solution.
"""

import math
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.random import Generator

from thesis_extras.evaluation.evaluator import Evaluator, Point, Solver
from thesis_extras.solvers.central_path import follow_central_path
from thesis_extras.solvers.linear_steps import least_squares, size_of
from thesis_extras.solvers.newton_systems import Equations, NormalMap
from thesis_extras.solvers.probes import probe_sphere
from thesis_extras.solvers.root_test import FAR, UNDERFLOW, RootTest
from thesis_lib._core.arrays import Vector

_RADII = (1.0, 3.0, 0.3, 10.0, 2.0, 0.1, 30.0, 5.0)  # times the size of the best point
_PROBES = 3  # on a sphere; more would mostly lead back
_SHARES, _DAMPINGS = (1.0, 0.5, 0.2, 0.05), (0.0, 1e-10, 1e-6, 1e-3, 1e-1, 1e1, 1e3)  # in turn
_CANCELLATION = 1e12, 1e7  # the most by which a step's terms exceed their sum: with jac, without
_LINEAR = 0.01  # a step that leaves more of the residual suggests a multiple root
_NOISE_CHECKS = (2, 30)  # the restarts before which the residual is compared with its noise
_PATIENCE = 6  # steps in which the residual must decrease by a fifth


def newton(evaluator: Evaluator, tol: float | None, rng: Generator) -> bool:
    task, point = evaluator.task, evaluator.start
    system = NormalMap(evaluator) if task.complementary else Equations(evaluator)
    test = RootTest(system)
    _iterate(system, test, point)
    if not test.is_met and system.measure_units(point):
        _iterate(system, test, point)
    for attempt in range(1, int(np.clip(4000 // point.x.size, 4, 120)) + 1):
        if attempt == _NOISE_CHECKS[-1]:  # units measured at a distant start may mislead
            system.forget_units()
        if not test.is_met and attempt in _NOISE_CHECKS:
            test.judge_by_noise(evaluator.best)
            _iterate(system, test, evaluator.best)
        if test.is_met:
            break
        if attempt > task.complementary:  # which first tries the same start from the interior
            point = _new_start(system, _anchor(system, test, attempt), attempt, rng)
        if task.complementary and attempt % 4 == 1:
            point = follow_central_path(system, point)
        _iterate(system, test, point)
    if not test.is_met:
        test.judge_by_noise(evaluator.best)
    if not test.is_polished:  # once more, freshly scaled
        _iterate(system, test, evaluator.best)
    return True


def _anchor(system: Equations, test: RootTest, attempt: int) -> Point:
    """The best point, unless it lies on an asymptote or, every other time, is very far off."""
    best, start = system.evaluator.best, system.evaluator.start
    is_far = attempt % 2 and (np.abs(best.x) > FAR * system.widths).any()
    is_astray = test.has_refused or best.f < UNDERFLOW or is_far
    return start if is_astray and start.f < math.inf else best


def _new_start(system: Equations, centre: Point, attempt: int, rng: Generator) -> Point:
    evaluator, units = system.evaluator, system.units
    radii = _RADII[attempt // 2 % len(_RADII)] * max(1.0, size_of(centre.x / units)) * units
    direction = rng.standard_normal(centre.x.size)
    if attempt % 3 == 0:  # where quasisecants keep leading to one place, chance leads elsewhere
        return evaluator.at(centre.x + radii * direction / math.sqrt(direction.size))
    return probe_sphere(evaluator, centre, radii, direction, system.gradient, _PROBES)


def _iterate(system: Equations, test: RootTest, start: Point) -> None:
    """Take steps for as long as they pay, and past a root while they pay well."""
    z, residual = system.begin(start)
    sizes: deque[float] = deque(maxlen=_PATIENCE)
    while residual is not None and not test.is_polished:
        size = size_of(system.weights * residual)
        if len(sizes) == _PATIENCE and not size < 0.8 * sizes[0]:
            return
        steps = _steps(system, matrix := system.jacobian(), residual)
        first = next(steps)
        test.judge(z, residual, matrix, first)
        if test.is_polished or 0 < size < UNDERFLOW:
            return
        ceiling = 0.9 * size if test.is_met else max([size, *list(sizes)[-2:]]) * (1 - 1e-6)
        sizes.append(size)
        for step in islice(_defined(first, steps), 3 if test.is_met else None):
            later, found = system.move(z - step)
            if found is not None and size_of(system.weights * found) < ceiling:
                break
        else:
            return
        if size_of(system.weights * found) > _LINEAR * size:
            system.shorten_differences(later - z)
        z, residual = later, found
        system.evaluator.end_iteration()


def _defined(first: Vector | None, others: Iterator[Vector | None]) -> Iterator[Vector]:
    return (step for step in chain([first], others) if step is not None)


def _steps(system: Equations, matrix: Any, residual: Vector) -> Iterator[Vector | None]:
    """Newton's step and shorter ones, then ever more damped ones (Levenberg and Marquardt)."""
    if system.is_rescaled:
        matrix = matrix * system.weights[:, None] * system.units
    most = _CANCELLATION[bool(system.differences.missing)] * size_of(system.weights * residual)
    for damping in _DAMPINGS:
        step = least_squares(matrix, system.weights * residual, damping)
        # A matrix that is singular but for its errors gives a vast step along a ray of solutions.
        if step is not None and size_of(abs(matrix) @ np.abs(step)) > most:
            step = None
        for share in _SHARES if damping == 0 else (1.0,):
            yield None if step is None else share * system.units * step


NEWTON = Solver(newton)
