"""Step 1 without derivatives: SQP steps, since a failed one costs one call and no gradient."""

import math

import numpy as np

from thesis_extras.solvers.local.descending import FIRST_STEP, QUICK_SIZE, Descent
from thesis_extras.solvers.local.rescaling import BADLY_SCALED, start_sizes
from thesis_extras.solvers.local.sqp import SHORT_STEPS, Tactics, sqp
from thesis_extras.solvers.measuring import sense_noise
from thesis_lib._core.arrays import TINY, Vector, compute_norm

_STAGES, _STEPS = 5, 100  # the noise often falls with f, so each stage measures it anew
_LEAST_SIZE = 0.1  # of the typical one: a variable may start small by chance
_STEP, _LONGEST_STEP = 0.6, 0.05  # of the sizes: times the root of the relative noise; and at most
_HANDOVER = 0.1  # of the length: the bundle's first step afterwards
_NEXT_RADIUS = 0.3  # of the last stage's displacement


def descend_while_smooth(descent: Descent, radius: float) -> float:
    """Returns the first radius for Step 2."""
    scales, x = descent.scales, descent.centre.x
    if x.size > QUICK_SIZE or not descent.terms.is_plain:
        return radius
    tactics = Tactics(radius, _STEPS, patience=1)
    if x.any() and (scales.widths == 1).all():  # none have been measured
        scales = scales._replace(widths=_sizes(x))
        tactics = tactics._replace(radius=FIRST_STEP * math.sqrt(x.size))
    descent.centre = sqp(descent.terms, scales, descent.centre, tactics)[0]
    return radius if descent.centre is descent.start else min(radius, _HANDOVER * descent.length)


def _sizes(x: Vector) -> Vector:
    sizes = start_sizes(x)
    is_one_unit = sizes.max() < BADLY_SCALED * sizes.min()
    return np.maximum(sizes, is_one_unit * _LEAST_SIZE * compute_norm(sizes) / math.sqrt(x.size))


def descend_through_noise(descent: Descent) -> bool:
    """See any noise in the first few calls, and choose the differences by it. False if none."""
    evaluator, sizes = descent.evaluator, _sizes(descent.start.x)
    radius, least_share = FIRST_STEP * math.sqrt(sizes.size), 0.0
    for stage in range(_STAGES):
        before = descent.centre
        if not (noise := sense_noise(evaluator, before, sizes)).any():
            return stage > 0
        # The best step is the root of noise over curvature, for which the values must stand in.
        levels = np.sqrt(np.abs(before.rows * descent.start.rows))
        share = _STEP * math.sqrt((noise / np.maximum(levels, TINY)).max())
        share, f_noise = (
            min(max(share, least_share), _LONGEST_STEP),
            noise[: evaluator.pieces].max(),
        )
        descent.scales = descent.scales._replace(
            widths=sizes, noise=noise, f_noise=f_noise, step_share=share
        )
        descent.scales.choose_steps(1.0)
        before.jacobian = None
        descent.scales.judge_feasibility(before)
        tactics = Tactics(radius, _STEPS, patience=SHORT_STEPS)
        descent.centre = sqp(descent.terms, descent.scales, before, tactics)[0]
        if descent.has_gained(before):
            radius = max(_NEXT_RADIUS * compute_norm((descent.centre.x - before.x) / sizes), share)
        elif stage == 0 and share < _LONGEST_STEP:  # f may vary far less than its size suggests
            least_share = math.sqrt(share * _LONGEST_STEP)
        else:
            break
    return True
