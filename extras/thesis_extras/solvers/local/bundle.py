"""Step 2b, bundle steps: the patient steps, which pass kinks.

The subproblem is that of `sqp.py` with the cuts of earlier points added. A trial that fails is not
shortened. Its cut joins the model, and the metric learns from it too.
"""

import math
from collections.abc import Iterator

import numpy as np

from thesis_extras.evaluation.evaluator import Point
from thesis_extras.solvers.local.cuts import OBJECTIVE, Cuts
from thesis_extras.solvers.local.metric import CLOSELY, ROUGHLY, LimitedMetric, Metric, is_parabolic
from thesis_extras.solvers.local.scales import MANY, Scales
from thesis_extras.solvers.local.sqp import LONGEST_CORRECTION, PROGRESS
from thesis_extras.solvers.local.subproblem import Step
from thesis_extras.solvers.local.terms import Terms
from thesis_lib._core.arrays import Matrix, Vector, compute_norm

_MOST_CUTS, _LIMITED_CUTS = MANY, 15  # a solve costs their square; with a full and a limited metric
_SERIOUS = 0.01  # the share of the predicted decrease that moves the centre
_LEAST_LOCALITY = 0.005  # a cut's least error, over its squared distance in the metric
_EXCESS_SHARE = 0.8  # of a cut's excess over f that the locality measure must make up for
_ROUNDING, _NOISES = 1e-13, 3  # of f, and deviations of its noise: an excess that proves nothing
_CURVATURES = 0.5, 10.0  # the least and most that one update allows, as multiples of the old
_SMOOTH_CURVATURES = 0.1, 1e4  # the same, on a parabola
# Factors for the metric: after a good, a poor and a useless trial; after one that was too far to
# learn from, and for a step that is too long to try.
_LENGTHEN, _SHORTEN, _RETREAT, _TURN_BACK, _HOLD_BACK = 1.35, 0.9, 0.5, 0.6, 0.8
_STIFFENING = 9.0  # the curvature that a trial too far is taken to show, over the old
_IDLE_STEPS, _IDLE_STEPS_A_VARIABLE, _MOST_IDLE_STEPS = 100, 10, 1100  # without a gain
_SPARE_CUTS = 10  # beyond two for each variable
_CUTS_OFF = 0.5  # of the predicted decrease: what a null step's cut must take back at the trial
# Gains, as shares of the predicted decrease. Less is asked at a kink, where a cut halves it.
_GOOD, _GOOD_SMOOTH, _USELESS, _TOO_FAR = 0.45, 0.8, -1e3, -1e6
_LARGE_PENALTY = 0.2  # of the decrease: a penalty that is worth a correction or a cut
_HELD_BACK = 0.3  # of the decrease: the metric's part when it, and not a cut, limits the step
_STALE = 5.0  # decreases: the error of a cut that says little about the centre
_CONSTRAINT_CUTS = 3  # the most from one trial, so that they do not crowd out the objective's
_GROWTH = 6.0  # a step may be this many times the longest so far
_NEAR = 1e-4  # of the length: where the cuts that end a descent must lie
_JITTER = 70.0  # difference steps by which a trial leaves the kink that it would lie on
_LONGEST_JITTER = 1e-2  # of the step
_GOLDEN = 0.6180339887498949  # spreads the jitter evenly without using up random numbers
_WEIGHT_MEMORY = 0.8  # the share of a penalty weight's surplus that outlives a serious step


class Bundle:
    centre: Point
    scales: Scales
    gradients: Matrix  # of the terms at the centre
    gradient: Vector  # of the objective there

    def __init__(self, terms: Terms, is_limited: bool = False) -> None:
        self.terms, self.evaluator, n = terms, terms.evaluator, terms.evaluator.lower.size
        self.kind = LimitedMetric if is_limited else Metric
        self.cuts = Cuts(_LIMITED_CUTS if is_limited else min(2 * n + _SPARE_CUTS, _MOST_CUTS), n)
        self.guess = np.zeros(terms.inequalities)

    def descend(
        self, centre: Point, scales: Scales, radius: float, strictness: float = 1.0
    ) -> Iterator[None]:
        """Step until the model promises no more. Yields after each trial."""
        self.centre, self.scales, self.strictness, terms = centre, scales, strictness, self.terms
        gradients = terms.gradients(centre)
        if gradients is None:
            return
        self.gradients, self.gradient = gradients, self._objective_gradient(centre, gradients)
        self.reach, self.locality, self.idle, self.kinks = radius, 0.0, 0, 0
        self._restart(math.sqrt(radius / (scales.slope(self.gradient) or abs(centre.f) or 1.0)))
        self._keep_centre()
        patience = min(_IDLE_STEPS + _IDLE_STEPS_A_VARIABLE * centre.x.size, _MOST_IDLE_STEPS)
        while self.idle < patience:
            self.idle += 1
            step = self._propose()
            decrease = step.decrease + step.share * terms.penalty(self.centre)
            if not decrease > self.enough and terms.is_feasible(self.centre):
                # Unless f is convex, a far cut can block a descent, so only near ones may end it.
                if not self._drop_far_cut():
                    return
            elif (
                compute_norm(step.d / scales.widths) > _GROWTH * self.reach
                and decrease > self.enough
            ):
                self._shorten_model_steps()  # f may not even be defined so far off
            elif self._try(step, decrease):
                yield
            else:
                return

    def _restart(self, size: float) -> None:
        self.cuts.restart(self.kind(self.scales.widths, size), self.scales.widths, self.centre.x)

    def _keep_centre(self) -> None:
        self._measure_centre()
        self.cuts.add(self.centre.x, self.terms.top(self.centre), self.gradient, 0.0, OBJECTIVE)

    def _measure_centre(self) -> None:
        scales, centre = self.scales, self.centre
        self.length = scales.length(centre.x)
        slope = scales.slope(self.gradient)
        self.enough = scales.negligible(centre.f, slope, self.length, self.strictness)
        if self.evaluator.is_differenced:
            scales.choose_steps(self.length)

    def _objective_gradient(self, point: Point, gradients: Matrix) -> Vector:
        """A limited metric has no rays for the bounds, so each cut takes its own normal instead."""
        if not self.kind.has_bounds and (g := self.terms.objective_gradient(point)) is not None:
            return g
        pieces = self.terms.pieces
        return gradients[self.terms.values(point)[:pieces].argmax() if pieces > 1 else 0]

    def _propose(self, curvature: Vector | float = 0.0) -> Step:
        """A cut's error counts as at least `locality` times its squared distance in the metric.

        A cut that lies above its function proves that it is not convex, and raises `locality`.
        """
        terms, cuts, centre = self.terms, self.cuts, self.centre
        levels = top = terms.top(centre)
        if terms.inequalities:
            values, owners = terms.values(centre)[terms.pieces :], cuts.owners.astype(int)
            levels, prices = np.append(values, top)[owners], np.append(terms.weights, 1.0)[owners]
        errors = levels - cuts.values_at(centre.x)
        distances = np.vecdot(cuts.scaled_displacements, cuts.scaled_displacements)
        self.locality = max(self.locality, _LEAST_LOCALITY)
        rounding = -_ROUNDING * abs(top) - _NOISES * self.scales.f_noise
        if errors[errors.argmin()] < rounding:
            above = (errors < rounding) & (cuts.is_vertex > 0)
            worst = (-_EXCESS_SHARE * errors[above] / distances[above]).max(initial=0.0)
            self.locality = max(self.locality, min(1.0, worst))
        slopes, is_vertex, guess = cuts.scaled_slopes, cuts.is_vertex, cuts.weights
        if not terms.inequalities:
            offsets = np.maximum(np.abs(errors), self.locality * distances)
        else:  # the constraints' tangents at the centre join the cuts, as rays
            localities = np.where(prices > 0, self.locality * distances / prices, 0.0)
            offsets = np.maximum(np.abs(errors), localities) - levels * (1 - is_vertex)
            offsets = np.append(offsets, -values - curvature)
            slopes = np.vstack([slopes, cuts.metric.transform(self.gradients[terms.pieces :])])
            is_vertex, guess = np.append(is_vertex, 0 * values), np.append(guess, self.guess)
        step = terms.subproblem.solve(cuts.metric, centre.x, slopes, offsets, is_vertex, guess)
        cuts.weights[:] = step.weights[: cuts.size]
        if terms.inequalities:
            self.guess = step.weights[cuts.size :]
            from_cuts = np.bincount(owners + 1, cuts.weights, terms.inequalities + 1)[1:]
            terms.update_weights(self.guess + from_cuts, 1.0)
        return step

    def _shorten_model_steps(self) -> None:
        """A step that only restores feasibility does not shorten with the metric."""
        if self.terms.is_feasible(self.centre):
            self.cuts.stretch(_HOLD_BACK)
        else:
            self.reach *= 2

    def _drop_far_cut(self) -> bool:
        """Drop the farthest cut in use unless it is near."""
        cuts = self.cuts
        displacements = (cuts.points - self.centre.x) / self.scales.widths
        distances = np.vecdot(displacements, displacements) * (cuts.weights > 0)
        near = max(_NEAR, _JITTER * self.scales.step_share) * self.length
        if not distances.max() > near**2:
            return False
        cuts.drop(int(distances.argmax()))
        if not cuts.is_vertex.any():
            self._keep_centre()
        return True

    def _jittered(self, y: Vector, d: Vector) -> Vector:
        """A model's minimum tends to lie on a kink, where differences would mix two slopes."""
        scales, n = self.scales, y.size
        short = _LONGEST_JITTER * compute_norm(d / scales.widths) / math.sqrt(n)
        size = min(short, _JITTER * scales.step_share * self.length)
        turns = (self.evaluator.counts.nit * n + np.arange(n, dtype=float)) ** 2 * _GOLDEN % 1
        return y + size * scales.widths * (2 * turns - 1)

    def _evaluate(self, step: Step, decrease: float) -> tuple[Point, Vector]:
        """The trial point and its displacement, corrected if curved constraints spoil it."""
        terms, centre, at = self.terms, self.centre, self.evaluator.at
        y, merit = centre.x + step.d, terms.merit(centre)
        is_jittered = self.evaluator.is_differenced and not terms.inequalities
        trial, displacement = at(self._jittered(y, step.d) if is_jittered else y), step.scaled
        if (
            terms.penalty(trial) > _LARGE_PENALTY * decrease
            and terms.merit(trial) > merit - _GOOD * decrease
        ):
            linear = terms.values(centre) + self.gradients.dot(trial.x - centre.x)
            saved = self.cuts.weights.copy(), self.guess, terms.weights, terms.multipliers
            corrected = self._propose((terms.values(trial) - linear)[terms.pieces :])
            self.cuts.weights[:], self.guess, terms.weights, terms.multipliers = saved
            if (
                0
                < compute_norm(corrected.scaled - displacement)
                < LONGEST_CORRECTION * compute_norm(displacement)
            ):
                other = at(centre.x + corrected.d)
                if terms.merit(other) < min(terms.merit(trial), merit - _SERIOUS * decrease):
                    trial, displacement = other, corrected.scaled
        if isinstance(self.cuts.metric, LimitedMetric):  # the bounds may have clipped it
            displacement = self.cuts.metric.transform_step(trial.x - centre.x)
        return trial, displacement

    def _try(self, step: Step, decrease: float) -> bool:
        """Evaluate a step and learn from it. False if feasibility can get no better."""
        terms, cuts, centre = self.terms, self.cuts, self.centre
        trial, displacement = self._evaluate(step, decrease)
        gain, squared_length = (
            terms.merit(centre) - terms.merit(trial),
            displacement.dot(displacement),
        )
        ratio = gain / decrease
        if not decrease > self.enough:  # the merit cannot see the last digits of feasibility
            if not trial.violation < PROGRESS * centre.violation:
                return False
            ratio = 2 * _SERIOUS
        # The slopes are taken just off the trial, which may lie on a constraint's kink.
        sample = trial
        if terms.inequalities and self.evaluator.is_differenced and ratio > _TOO_FAR:
            sample = self.evaluator.at(self._jittered(trial.x, step.d))
            sample = sample if sample.f < math.inf else trial
        gradients = terms.gradients(sample) if ratio > _TOO_FAR else None
        if gradients is None:  # too far to learn from: shorten, most of all in that direction
            cuts.learn(displacement, _STIFFENING * displacement, *_CURVATURES)
            factor = _TURN_BACK
        else:
            # Learn the curvature, trusting it more where the values lie on a parabola.
            g = self._objective_gradient(sample, gradients)
            d, rise = sample.x - centre.x, terms.top(sample) - terms.top(centre)
            is_smooth = is_parabolic(rise, self.gradient.dot(d), g.dot(d), CLOSELY)
            self.kinks += not is_smooth
            if self.kind is Metric or ratio > _SERIOUS:  # a few updates cannot hold every kink
                change = g - self.gradient
                if terms.inequalities:
                    change += terms.multipliers.dot((gradients - self.gradients)[terms.pieces :])
                limits = _SMOOTH_CURVATURES if is_smooth else _CURVATURES
                displacement = cuts.learn(displacement, cuts.metric.transform(change), *limits)
            # Keep the cuts whatever the outcome: a failed trial shows where a kink is.
            if terms.inequalities:
                self._cut_constraints(sample, gradients, displacement, decrease)
            cuts.add(sample.x, terms.top(sample), g, displacement, OBJECTIVE)
            if ratio > _SERIOUS:  # move, and lengthen the steps if only the metric held this back
                is_short = (
                    ratio > (_GOOD_SMOOTH if is_smooth else _GOOD)
                    and squared_length > _HELD_BACK * decrease
                )
                factor = _LENGTHEN if is_short else 1.0
                self._move(trial, gradients, g, displacement, gain)
            else:
                factor = self._after_null_step(sample, g, squared_length, decrease, ratio)
        if factor != 1:
            cuts.stretch(factor)
        if cuts.metric.is_full:
            self._restart(cuts.metric.size)
        self.evaluator.end_iteration()
        return True

    def _cut_constraints(
        self, trial: Point, gradients: Matrix, displacement: Vector, decrease: float
    ) -> None:
        """Keep the linearisation of each constraint whose violation spoiled the trial.

        On a curved equality such a cut would only block the tangent.
        """
        terms = self.terms
        values = terms.values(trial)[terms.pieces :]
        d, rises = trial.x - self.centre.x, terms.values(trial) - terms.values(self.centre)
        is_smooth = is_parabolic(rises, self.gradients.dot(d), gradients.dot(d), ROUGHLY)
        costs = terms.weights * values * ~(is_smooth[terms.pieces :] & terms.is_equality)
        for j in np.argsort(-costs)[:_CONSTRAINT_CUTS].tolist():
            if costs[j] > _LARGE_PENALTY * decrease:
                self.cuts.add(trial.x, values[j], gradients[terms.pieces + j], displacement, j)

    def _move(
        self, trial: Point, gradients: Matrix, g: Vector, displacement: Vector, gain: float
    ) -> None:
        """A serious step."""
        self.idle = 0 if gain > self.enough else self.idle
        self.reach = max(self.reach, compute_norm((trial.x - self.centre.x) / self.scales.widths))
        self.centre, self.gradients, self.gradient = trial, gradients, g
        self.locality /= 2
        self.cuts.scaled_displacements -= displacement
        if self.terms.inequalities:
            self.terms.update_weights(self.terms.multipliers, _WEIGHT_MEMORY)
        self._measure_centre()

    def _after_null_step(
        self, trial: Point, g: Vector, squared_length: float, decrease: float, ratio: float
    ) -> float:
        """The factor for the metric: it must shrink unless the new cut removes the trial."""
        rise = self.terms.top(trial) - self.terms.top(self.centre)
        signed = g.dot(trial.x - self.centre.x) - rise
        error = max(abs(signed), self.locality * squared_length)
        if (
            ratio < _USELESS
            or not rise + self.terms.penalty(trial) + signed - error > -_CUTS_OFF * decrease
        ):
            return _RETREAT
        return _SHORTEN if error > _STALE * decrease else 1.0
