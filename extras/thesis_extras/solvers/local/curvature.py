"""Steps 3 and 6a: the curvature of the Lagrangian along the active constraints.

Where it is positive and Newton's step gains nothing, the centre meets the second-order sufficient
conditions. Otherwise it shows the way off a saddle or a maximum, or along a narrow valley.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thesis_extras.evaluation.evaluator import Point
from thesis_extras.solvers.local.descending import SIGNIFICANT, Descent
from thesis_extras.solvers.local.metric import ROUGHLY, is_parabolic
from thesis_extras.solvers.local.tangents import Tangents
from thesis_extras.solvers.measuring import REACH
from thesis_lib._core.arrays import TINY, Matrix, Vector, compute_norm

_PROBE, _BLIND_PROBE = 3e-5, 1e-3  # of a width: for differences of gradients, and of values
_FAINT = 1e-3  # of the change measured nearby: less may be the error of differences
_MOST_DIRECTIONS = 100  # without gradients, where the cost is half their square
_DEFINITE = 1e-6  # of the largest curvature: a smaller one is not known to be positive
_FLAT, _GROWTH, _PASSES = 1e-3, 100.0, 4  # a direction so flat is probed again, so much longer
_LONGEST_NEWTON = 1e3  # probes
_TOWARDS_A_BOUND = 0.9  # of the way at most, since f may not be finite on it
_FAR = 0.1  # of a width: where an inflection shows
_SHARES, _EXPANSION = (1.0, 0.2, 0.04), 3.0  # of a step, tried in turn; and its growth


class Quadratic(NamedTuple):
    """A model of the Lagrangian along its principal axes, the flattest first."""

    axes: Matrix  # a column for each
    slopes: Vector
    curvatures: Vector
    error: float  # of a curvature; infinite unless the probes showed a smooth function

    @staticmethod
    def of(basis: Matrix, slopes: Vector, hessian: Matrix, error: float) -> Quadratic:
        curvatures, turn = np.linalg.eigh((hessian + hessian.T) / 2)
        return Quadratic(basis.dot(turn), slopes.dot(turn), curvatures, error)


def confirm_minimum(descent: Descent) -> Tangents | None:
    """Step 3. Returns the evidence, if the centre is a strict local minimum."""
    terms, scales, centre = descent.terms, descent.scales, descent.centre
    sizes, enough = scales.sizes(centre.x), descent.enough()
    tangents = Tangents(terms, centre, _PROBE * sizes, enough)
    if not tangents.slack <= enough + terms.leeway(tangents.weights):
        return None
    if tangents.basis.size:
        model = _from_gradients(tangents)
        if not (model and model.curvatures[0] > max(model.error, _DEFINITE * model.curvatures[-1])):
            return None
        # The gain must also be small beside the function's variation, whatever its offset.
        newton = -model.slopes / model.curvatures
        step = model.axes.dot(newton) + tangents.base.x - centre.x
        gain = -tangents.residual.dot(step) / 2
        variation = model.curvatures[0] / _PROBE**2
        if not abs(gain) <= min(enough, SIGNIFICANT * scales.tol * variation):
            return None
        # An inflection looks like a minimum from its convex side.
        flattest = model.axes[:, 0] * math.copysign(_FAR / _PROBE, newton[0])
        beyond = descent.evaluator.at(tangents.base.x + flattest)
        if tangents.lagrangian(beyond.rows) < tangents.lagrangian(centre.rows) - enough:
            return None
    return None if descent.has_gained(centre, descent.evaluator.best) else tangents


def lower_points(descent: Descent) -> Iterator[Point]:
    """Step 6a. Points at which the Lagrangian is clearly lower, though they may be infeasible."""
    evaluator, scales, centre = descent.evaluator, descent.scales, descent.centre
    share = REACH if scales.is_noisy else _BLIND_PROBE if evaluator.is_differenced else _PROBE
    faint = max(_FAINT * scales.change * share / REACH, scales.tolerance(centre.f))
    tangents = Tangents(descent.terms, centre, share * scales.widths, faint)
    yield from _lower_along(tangents, descent, share)
    if tangents.base is not centre:  # leaving the bounds may cost more than the rest can gain
        tangents = Tangents(descent.terms, centre, share * scales.widths, faint, False)
        yield from _lower_along(tangents, descent, share)


def _lower_along(tangents: Tangents, descent: Descent, share: float) -> Iterator[Point]:
    evaluator, scales, centre = descent.evaluator, descent.scales, descent.centre
    if not tangents.basis.size:
        return
    base, goal = tangents.base, float(tangents.lagrangian(centre.rows)) - descent.enough()
    steps = [(base.x - centre.x) * _FAR / share]
    is_blind = evaluator.is_differenced
    if model := _from_values(tangents, descent) if is_blind else _from_gradients(tangents):
        newton = -model.slopes / np.maximum(np.abs(model.curvatures), TINY)
        newton = newton.clip(-_LONGEST_NEWTON, _LONGEST_NEWTON)
        if -model.slopes.dot(newton) > descent.enough():
            below, above = _TOWARDS_A_BOUND * tangents.rooms()
            steps.append(model.axes.dot(newton).clip(-below, above))
        flattest = model.axes[:, 0] * _FAR / compute_norm(model.axes[:, 0] / scales.widths)
        steps += [flattest, -flattest]
    for step in (one for one in steps if one.any()):
        if lower := _search_ray(tangents, step, goal):
            yield lower


def _search_ray(tangents: Tangents, step: Vector, goal: float) -> Point | None:
    """Shorten the step until it is below the goal. A whole step grows while that pays."""
    terms, base = tangents.terms, tangents.base
    trials = ((t, terms.evaluator.at(base.x + t * step)) for t in _SHARES)
    t, point = next((one for one in trials if tangents.lagrangian(one[1].rows) < goal), (0, None))
    # Far from its constraints a Lagrangian means nothing.
    while point and t >= 1 and not terms.inequalities:
        farther = terms.evaluator.at(base.x + (t := t * _EXPANSION) * step)
        if not farther.f < point.f:
            break
        point = farther
    return point


def _from_gradients(tangents: Tangents) -> Quadratic | None:
    """One probe for each direction. Without constraints, a kink ends the probing."""
    terms, base, basis = tangents.terms, tangents.base, tangents.basis
    if (gradients := terms.gradients(base)) is None:
        return None
    slopes, level = tangents.weights.dot(gradients).dot(basis), tangents.lagrangian(base.rows)
    hessian, all_smooth = np.zeros((slopes.size, slopes.size)), True
    for k, probe in enumerate(basis.T):
        point = terms.evaluator.at(base.x + probe)
        if (gradients := terms.gradients(point)) is None:
            return None
        hessian[k] = tangents.weights.dot(gradients).dot(basis) - slopes
        rise = tangents.lagrangian(point.rows) - level
        is_smooth = is_parabolic(rise, slopes[k], slopes[k] + hessian[k, k], ROUGHLY)
        if not is_smooth and hessian[k, k] > _PROBE * abs(slopes[k]) and terms.is_plain:
            seen = slice(k + 1)
            return Quadratic.of(basis[:, seen], slopes[seen], hessian[seen, seen], math.inf)
        all_smooth &= bool(is_smooth)
    error = np.abs(hessian - hessian.T).max() if all_smooth else math.inf
    return Quadratic.of(basis, slopes, hessian, error)


def _from_values(tangents: Tangents, descent: Descent) -> Quadratic | None:
    """A valley's floor is lost in the error of its walls, unless the probes are long along it."""
    basis, widths, model = tangents.basis, descent.scales.widths, None
    if basis.shape[1] > _MOST_DIRECTIONS:
        mixing = np.random.default_rng(0).normal(size=(basis.shape[1], _MOST_DIRECTIONS))
        basis = basis.dot(np.linalg.qr(mixing)[0])
    for _ in range(_PASSES):
        if not (later := _differenced(tangents, basis)):
            break
        model, sizes = later, np.maximum(np.abs(later.curvatures), TINY)
        # Stay within the bounds, and within one width.
        reach = np.maximum(2 / tangents.rooms().min(axis=0).clip(TINY), 1 / widths)
        most = np.minimum(1 / (np.abs(model.axes) * reach[:, None]).max(axis=0), _GROWTH)
        factors = np.minimum(np.sqrt(sizes.max() / sizes), most)
        if factors.max() ** -2 > _FLAT:
            break
        basis = model.axes * factors
    return model


def _differenced(tangents: Tangents, basis: Matrix) -> Quadratic | None:
    evaluator, base, k = tangents.terms.evaluator, tangents.base, basis.shape[1]

    def rises(probes: Matrix) -> Vector:
        return tangents.lagrangian(evaluator.many(evaluator.clip(base.x + probes))[0] - base.rows)

    ahead, behind = rises(basis.T), rises(-basis.T)
    hessian = np.diag(ahead + behind)
    for i in range(1, k):
        hessian[i, :i] = hessian[:i, i] = rises(basis.T[i] + basis.T[:i]) - ahead[i] - ahead[:i]
    if not np.isfinite(hessian).all():
        return None
    return Quadratic.of(basis, (ahead - behind) / 2, hessian, math.inf)
