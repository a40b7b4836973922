"""Step 2c: subgradient steps with momentum and shrinking lengths, for more kinks than cuts.

The momentum averages over every kink at once, which no bundle of affordable size can.
"""

import math
from typing import NamedTuple

import numpy as np

from thesis_extras.evaluation.evaluator import Point
from thesis_extras.solvers.local.scales import Scales
from thesis_extras.solvers.local.terms import Terms
from thesis_lib._core.arrays import Vector, compute_norm

_FIRST_STEP, _SHRINKING = 0.05, 1e-9  # of the length; and the last step over the first
_MOMENTUM = 0.95
_LAST_SHARE = 0.2  # of the steps: those whose subgradients are averaged


class Roll(NamedTuple):
    lowest: Point
    mean: Vector  # of the last subgradients
    radius: float  # around `lowest`, within which they were taken


def roll(terms: Terms, scales: Scales, start: Point, steps: int) -> Roll:
    evaluator, widths, first = terms.evaluator, scales.widths, _FIRST_STEP * scales.length(start.x)
    point = lowest = anchor = start
    velocity, total, weight, reach = np.zeros(widths.size), np.zeros(widths.size), 0.0, 0.0
    for k in range(steps):
        if (g := terms.objective_gradient(point)) is None:
            point, velocity = lowest, 0 * velocity
            continue
        if not (slope := scales.slope(g)):
            return Roll(lowest, g, compute_norm(point.x - lowest.x))
        step = first * _SHRINKING ** (k / steps)
        if k < (1 - _LAST_SHARE) * steps:
            anchor = point
        else:  # weighted as in the steps, so the mean is short unless x is still travelling
            total, weight = total + g / slope, weight + 1 / slope
            reach = max(reach, compute_norm(point.x - anchor.x))
        velocity += (1 - _MOMENTUM) * (widths * g / slope - velocity)
        point = evaluator.at(point.x - step * widths * velocity)
        lowest = point if point.f < lowest.f else lowest
        evaluator.end_iteration()
    return Roll(lowest, total / (weight or math.nan), reach + compute_norm(anchor.x - lowest.x))
