"""Step 2a, sequential quadratic programming: the quick steps, while all is smooth.

Each step solves the subproblem with every term linearised at the centre, and is then shortened
until the merit decreases. The metric follows the Lagrangian.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from thesis_extras.evaluation.evaluator import Point
from thesis_extras.solvers.local.metric import ROUGHLY, Metric, is_parabolic
from thesis_extras.solvers.local.scales import Scales
from thesis_extras.solvers.local.subproblem import Step
from thesis_extras.solvers.local.terms import Terms
from thesis_lib._core.arrays import Matrix, Vector, compute_norm

CONVERGED, NEARLY, ABANDONED, STALLED = range(4)

_SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease
_LEAST_CURVATURE = 0.2  # Powell's damping: the share of the old that an update keeps
_GROWTH = 3.0  # a step may be this many times the longest so far
_SHORTEST, _SHORTEST_FRESH = 1e-3, 1e-9  # shares of a step; only a fresh metric is given long
_SHORT = 0.3  # a step cut to less than this share suggests a kink
_WEIGHT_MEMORY = 0.5  # Powell's rule for lowering a penalty weight
LONGEST_CORRECTION = 0.5  # of the step: a longer correction is not of second order
PROGRESS = 0.9  # of a violation: the most that a step for feasibility alone may leave
_NEARLY = 1e4  # tolerances: a stall with no more decrease in sight is put down to rounding
_HOPELESS = 0.01  # the predicted decrease, over the distance to the cutoff, at which to give up
_TRIAL_STEPS = 2  # before which the metric is too poor to give up by, or to difference along
_FRESH_RADIUS = 0.1  # of the first radius: for a metric that replaces a failed one
SHORT_STEPS = 4  # by which the short steps may outnumber the full ones before a kink is assumed
_FULL_STEP, _SMOOTH_SHORT_STEP = -0.5, 0.1  # what these add to that count, where a kink adds 1
_LEAST_SHORTENING, _MOST_SHORTENING = 0.5, 0.1  # of a step, by one turn of backtracking
_PROBE, _PROBE_SHARES = 1e-3, (1e-13, 0.02)  # a difference, as a share of the step; and of a width
_LEAST_SCALING = 0.1  # of the curvature, when a metric is scaled as a unit


class Tactics(NamedTuple):
    radius: float  # of the first step
    most_steps: int
    memory: int = 1  # a step may rise up to the highest of this many recent merits
    cutoff: float = math.inf  # a value that is only worth beating
    patience: float = math.inf  # by how many the short steps may outnumber the full ones


def sqp(terms: Terms, scales: Scales, centre: Point, tactics: Tactics) -> tuple[Point, int]:
    """Returns the last centre, and how the search ended."""
    gradients = terms.gradients(centre)
    if gradients is None:
        return centre, STALLED
    metric, is_fresh = _fresh_metric(terms, scales, centre, gradients, tactics.radius), True
    reach, short_steps, guess = tactics.radius, 0.0, np.zeros(terms.rows.size)
    recent: deque[Point] = deque(maxlen=tactics.memory)
    terms.weights = np.zeros(terms.inequalities)
    for count in range(tactics.most_steps):
        # Solve the model. Its multipliers say how high the penalty must be for the step to descend.
        slopes = metric.transform(gradients)
        step = _propose(terms, metric, centre.x, slopes, terms.values(centre), guess)
        if terms.inequalities:
            terms.update_weights(step.weights[terms.pieces :], _WEIGHT_MEMORY)
        merit, guess = terms.merit(centre), step.weights
        decrease = step.decrease + step.share * terms.penalty(centre)
        # Stop if it predicts nothing, or too little to beat a value that is already known.
        is_small = decrease <= scales.tolerance(merit)
        if is_small and terms.is_feasible(centre):
            return centre, CONVERGED
        if (
            count > _TRIAL_STEPS
            and not is_fresh
            and 0 <= decrease < _HOPELESS * (merit - tactics.cutoff)
        ):
            return centre, ABANDONED
        # Try the step, but no farther than earlier steps have shown the model to be worth.
        recent.append(centre)
        ceiling = max(map(terms.merit, recent)) + scales.f_noise
        t = min(1.0, _GROWTH * reach / (compute_norm(step.d / scales.widths) or math.inf)) or 1.0
        trial, longest = terms.evaluator.at(centre.x + t * step.d), t
        if is_small:  # the merit cannot see the last digits of feasibility
            t *= trial.violation < PROGRESS * centre.violation
        elif not terms.merit(trial) < ceiling - _SUFFICIENT * t * decrease:
            # A good step can fail only because the terms curve, so correct it before shortening.
            corrected = t == 1 and _second_order_correction(
                terms, metric, centre, slopes, step, trial
            )
            if corrected and terms.merit(corrected[0]) < ceiling - _SUFFICIENT * decrease:
                trial, step = corrected[0], step._replace(scaled=corrected[1].scaled)
            else:
                shortest = t * (_SHORTEST_FRESH if is_fresh else _SHORTEST)
                trial, t = _backtrack(terms, centre, step.d, decrease, ceiling, trial, t, shortest)
        # Damping can ruin the metric, so a failed step is tried again with a fresh one.
        if t == 0 and not is_fresh and (short_steps := short_steps + 1) <= tactics.patience:
            metric = _fresh_metric(terms, scales, centre, gradients, _FRESH_RADIUS * tactics.radius)
            is_fresh = True
            continue
        if t and count >= _TRIAL_STEPS and terms.is_plain and terms.evaluator.is_differenced:
            probes = _conjugate_probes(scales, metric, trial, gradients[0], t * step.scaled)
            terms.differences.take_along(trial, probes)
        later = terms.gradients(trial) if t else None
        if later is None:
            break
        # Steps that stay short mark a kink, which is work for the bundle.
        if t >= _SHORT * longest:
            short_steps = max(short_steps + _FULL_STEP, 0)
        elif tactics.patience < math.inf and not is_fresh:
            has_kink = _has_kink(terms, centre, trial, gradients, later, guess)
            short_steps += 1 if has_kink else _SMOOTH_SHORT_STEP
        # Learn the curvature of the Lagrangian, and move.
        change = metric.transform(guess.dot(later - gradients))
        _learn(metric, t * step.scaled, change, is_fresh)
        reach = max(reach, compute_norm((trial.x - centre.x) / scales.widths))
        centre, gradients, is_fresh = trial, later, False
        terms.evaluator.end_iteration()
        if short_steps > tactics.patience and centre.f < tactics.cutoff:
            break
    is_near = decrease <= _NEARLY * scales.tolerance(merit) and terms.is_feasible(centre)
    return centre, NEARLY if is_near else STALLED


def _conjugate_probes(
    scales: Scales, metric: Metric, point: Point, gradient: Vector, step: Vector
) -> Matrix:
    """Differences along the metric's axes, which are short across a valley and long along it.

    Along the variables' own axes, the walls' curvature would swamp the slope of the floor.
    """
    noise = scales.f_noise + scales.rounding * (
        abs(point.f) + np.abs(gradient).dot(np.abs(point.x))
    )
    probes = max(2 * math.sqrt(noise), _PROBE * compute_norm(step)) * metric.size * metric.matrix
    shares = np.abs(probes / scales.widths).max(axis=1, keepdims=True)
    return probes * shares.clip(*_PROBE_SHARES) / shares


def _has_kink(
    terms: Terms, a: Point, b: Point, at_a: Matrix, at_b: Matrix, weights: Vector
) -> bool:
    """Whether the active terms change between two points other than as a parabola does."""
    rise, d = weights.dot(terms.values(b) - terms.values(a)), b.x - a.x
    return not is_parabolic(rise, weights.dot(at_a).dot(d), weights.dot(at_b).dot(d), ROUGHLY)


def _fresh_metric(
    terms: Terms, scales: Scales, centre: Point, gradients: Matrix, radius: float
) -> Metric:
    """Its steepest descent is `radius` long."""
    slope = scales.slope(gradients[terms.values(centre)[: terms.pieces].argmax()])
    return Metric(scales.widths, math.sqrt(radius / (slope or abs(centre.f) / radius or 1.0)))


def _propose(
    terms: Terms, metric: Metric, x: Vector, slopes: Matrix, values: Vector, guess: Vector
) -> Step:
    offsets = values[values[: terms.pieces].argmax()] * terms.is_vertex - values
    return terms.subproblem.solve(metric, x, slopes, offsets, terms.is_vertex, guess)


def _second_order_correction(
    terms: Terms, metric: Metric, centre: Point, slopes: Matrix, step: Step, trial: Point
) -> tuple[Point, Step] | None:
    """Solve again, allowing for the curvature that the trial met."""
    if terms.is_plain or trial.f == math.inf:
        return None
    shifted = terms.values(trial) - slopes.dot(step.scaled)
    corrected = _propose(terms, metric, centre.x, slopes, shifted, step.weights)
    hoped = shifted[: terms.pieces].max() - corrected.decrease
    change = compute_norm(corrected.scaled - step.scaled)
    if hoped < terms.merit(centre) and 0 < change < LONGEST_CORRECTION * compute_norm(step.scaled):
        return terms.evaluator.at(centre.x + corrected.d), corrected
    return None


def _backtrack(
    terms: Terms,
    centre: Point,
    d: Vector,
    decrease: float,
    ceiling: float,
    trial: Point,
    t: float,
    shortest: float,
) -> tuple[Point, float]:
    """Shorten the step to the vertex of a parabola, in turn. The share is 0 on failure."""
    merit = terms.merit(centre)
    while not (found := terms.merit(trial)) < ceiling - _SUFFICIENT * t * decrease:
        if t <= shortest:
            return trial, 0.0
        vertex = 0.5 * t * decrease / (found - merit + t * decrease)
        t *= max(_MOST_SHORTENING, min(_LEAST_SHORTENING, vertex))
        trial = terms.evaluator.at(centre.x + t * d)
    return trial, t


def _learn(metric: Metric, step: Vector, change: Vector, is_fresh: bool) -> None:
    """BFGS, after scaling a fresh or too steep metric as a unit (Oren and Luenberger)."""
    curvature = step.dot(change) / step.dot(step)
    if curvature > 0 and (is_fresh or curvature < 1):
        factor = 1 / math.sqrt(max(curvature, _LEAST_SCALING))
        metric.size *= factor
        step, change = step / factor, change * factor
    metric.update(step, change, _LEAST_CURVATURE, math.inf)
