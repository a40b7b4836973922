"""Steps 2, 4 and 5: move the centre downhill, or towards the feasible set."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from thesis_extras.evaluation.evaluator import Evaluator, Point
from thesis_extras.solvers.local.bundle import Bundle
from thesis_extras.solvers.local.heavy_ball import Roll, roll
from thesis_extras.solvers.local.scales import MANY, Scales
from thesis_extras.solvers.local.sqp import CONVERGED, SHORT_STEPS, Tactics, sqp
from thesis_extras.solvers.local.terms import Terms, Violations
from thesis_lib._core.arrays import Vector
from thesis_lib._core.task import SCALAR

TOL, _MINIMAX_TOL = 1e-9, 1e-12  # the predicted decrease at which to stop, as a share of f's scale
STRICTER = 0.03  # of the tolerance, in later rounds: a fresh metric predicts little in a valley
MOST_ROUNDS = 60  # beyond these, progress is a crawl
FIRST_STEP, _FRESH_STEP = 0.4, 1e-3  # of the length, in the first round and in later ones
_ABOVE_DIFFERENCES = 10  # difference steps: the least first step that their slopes can describe
_HANDOVER_STEP = 0.03  # of the length: the first bundle step after SQP has stalled
SIGNIFICANT = 10.0  # times the negligible decrease: a gain that refutes a point
_FINE_GAIN = 3e-10  # of the length: finite differences can always gain from so short a move
_PLAIN_GAIN = 0.01  # of the change measured nearby
QUICK_SIZE, FULL_SIZE = 400, 2000  # variables up to which a full metric is quick, and affordable
_FAR_OUTSIDE = 1e4  # tolerances: a violation that bundle steps would be slow to remove
_SQP_STEPS, _SQP_STEPS_A_VARIABLE = 100, 10  # the most in one descent
_MINIMAX_MEMORY = 6  # steps for which the largest piece may rise, as it does in a curved valley
_ESCAPES, _FIRST_ESCAPE = 8, 1 / 8  # new starts; and their distance, which doubles, in sizes of x
_FIRST_TURN, _LONGER_TURN = 1000, 4  # bundle steps before the heavy ball's turn; and their growth
_FIRST_TURN_A_VARIABLE = 30  # where a full metric is quick
_ROLLS = 2000, 6000, 18_000  # steps of the heavy ball; a longer roll follows a gain
_KINKED_RESOLUTION = 1e-9  # of the length, once the kinks have proved too many for the bundle
_RESTORING = Tactics(FIRST_STEP, most_steps=100, memory=3, patience=6)
_RESTORING_TOL = 1e-6  # rough, since Step 5 follows


class Descent:
    """The centre, the scales that were last measured around it, and the cuts gathered so far."""

    def __init__(self, evaluator: Evaluator, start: Point, tol: float | None) -> None:
        self.evaluator, self.start, self.centre = evaluator, start, start
        self.terms, self.is_tol_given, n = Terms(evaluator), tol is not None, start.x.size
        tol = tol or (TOL if evaluator.task.reduction == SCALAR else _MINIMAX_TOL)
        self.scales = Scales.unmeasured(self.terms, start, np.ones(n), tol)
        self.uses_sqp = not self.terms.is_plain and n <= FULL_SIZE
        is_limited = n > (FULL_SIZE if self.terms.inequalities else QUICK_SIZE)
        self.bundle = Bundle(self.terms, is_limited)
        self.has_many_kinks = False
        self.last_roll: Roll | None = None

    @property
    def length(self) -> float:
        return self.scales.length(self.centre.x)

    @property
    def fresh_step(self) -> float:
        """The first step of a later round, as a share of the length."""
        return min(max(_FRESH_STEP, _ABOVE_DIFFERENCES * self.scales.step_share), FIRST_STEP)

    def descend(self, radius: float, is_first: bool = False) -> bool:
        """Step 2, with a first step of that radius. Returns whether SQP converged somewhere new."""
        self.scales.judge_feasibility(self.centre)
        if self.uses_sqp:
            before, ending = self.centre, self._sqp_steps(radius)  # Step 2a
            if self.centre.violation > _FAR_OUTSIDE:
                if is_first or not self.terms.is_feasible(before):  # this is for Step 4
                    return False
                self.centre = before  # SQP cannot follow a constraint with kinks
            # Without a gain the point may be the answer, and Step 7 will need the bundle's cuts.
            elif ending == CONVERGED and (is_first or self.has_gained(before)):
                return self.centre is not before
            elif is_first and self.terms.is_redundant.any():  # which only Step 3's steps resolve
                return False
            radius = min(radius, _HANDOVER_STEP * self.length)
        steps = self.bundle_steps(radius, 1.0 if is_first else STRICTER)  # Step 2b
        if self.centre.x.size > MANY and self.terms.is_plain and not self.evaluator.is_differenced:
            self._race(steps)
        else:
            list(steps)
        return False

    def _race(self, steps: Iterator[None]) -> None:
        """Step 2c. Give the heavy ball a turn now and then. If it gains more, it takes over."""
        bundle, n = self.bundle, self.centre.x.size
        turn = _FIRST_TURN if n > QUICK_SIZE else _FIRST_TURN_A_VARIABLE * n
        while True:
            values = [self.centre.f, *(bundle.centre.f for _ in islice(steps, turn))]
            self.centre, lately = bundle.centre, values[len(values) // 2] - values[-1]
            goes_on = len(values) > turn
            is_due = self.has_many_kinks or (goes_on and bundle.kinks > MANY)
            if (is_due and self._roll(lately)) or not goes_on:
                return
            turn *= _LONGER_TURN

    def _roll(self, to_beat: float) -> bool:
        """Returns whether the bundle has no more to offer."""
        for count in _ROLLS:
            self.last_roll = roll(self.terms, self.scales, self.centre, count)
            if not self.centre.f - self.last_roll.lowest.f > max(to_beat, self.enough()):
                return to_beat <= self.enough()
            self.centre, self.has_many_kinks, to_beat = self.last_roll.lowest, True, 0.0
            if not self.is_tol_given:
                self.scales = self.scales._replace(resolution=_KINKED_RESOLUTION)
        return True

    def bundle_steps(self, radius: float, strictness: float) -> Iterator[None]:
        """Yields after each trial, so that the global search can take turns with it."""
        yield from self.bundle.descend(self.centre, self.scales, radius, strictness)
        self.centre = self.bundle.centre
        self.scales.judge_feasibility(self.centre)

    def _sqp_steps(self, radius: float) -> int:
        memory = 1 if self.terms.inequalities else _MINIMAX_MEMORY
        most_steps = _SQP_STEPS + _SQP_STEPS_A_VARIABLE * self.centre.x.size
        tactics = Tactics(radius, most_steps, memory, patience=SHORT_STEPS)
        self.centre, ending = sqp(self.terms, self.scales, self.centre, tactics)
        self.scales.judge_feasibility(self.centre)
        return ending

    def enough(self) -> float:
        """The gain that refutes the centre."""
        terms, scales = self.terms, self.scales
        gradients = terms.gradients(self.centre)
        slope = 0.0 if gradients is None else scales.slope(gradients[: terms.pieces].max(axis=0))
        enough = SIGNIFICANT * scales.negligible(self.centre.f, slope, self.length)
        if 0 in terms.differences.missing:  # fine steps gain a little for ever
            enough = max(enough, _FINE_GAIN * slope * self.length)
        if scales.change:  # a difference across a jump is no slope, and must not excuse a gain
            enough = min(
                enough,
                max(_PLAIN_GAIN * scales.change, SIGNIFICANT * scales.tolerance(self.centre.f)),
            )
        return enough

    def has_gained(self, before: Point, after: Point | None = None) -> bool:
        """Whether `after`, or else the centre, is lower than `before` by enough to refute it."""
        return self.terms.merit(after or self.centre) < self.terms.merit(before) - self.enough()

    def move_to_best(self) -> bool:
        """If some point evaluated is clearly better than the centre, make it the centre."""
        best = self.evaluator.best
        if self.has_gained(self.centre, best) and self.terms.gradients(best) is None:
            best = self.evaluator.at(best.x + _FRESH_STEP * (self.centre.x - best.x))
        if not (self.has_gained(self.centre, best) and self.terms.gradients(best) is not None):
            return False
        self.centre = best
        self.bundle.cuts.clear()
        return True

    def restored(self, point: Point) -> Point:
        """Minimise the largest violation, each in units of its own constraint's terms."""
        terms, sizes = self.terms, self.scales.sizes(point.x)
        if (gradients := terms.gradients(point)) is None:
            return point
        own = slice(terms.pieces, None)
        size = np.abs(gradients[own]).dot(sizes) + np.abs(terms.values(point)[own])
        size = np.where(terms.is_redundant, np.abs(gradients[own]).dot(sizes), size)
        violations = Violations(terms, np.where(size > 0, size, 1.0))
        units = Scales.unmeasured(violations, point, sizes, _RESTORING_TOL)
        return sqp(violations, units._replace(highest=math.inf, rounding=0.0), point, _RESTORING)[0]

    def restore_feasibility(self) -> bool:
        """Step 4, from a few starts."""
        terms, scales, evaluator, point = self.terms, self.scales, self.evaluator, self.centre
        for attempt in range(_ESCAPES):
            scales.judge_feasibility(point := self.restored(point))
            if evaluator.best.violation <= 1:
                self.centre = point if terms.is_feasible(point) else evaluator.best
                self.bundle.cuts.clear()
                return True
            # The violation has a local minimum here, so try from ever farther off.
            shift = _FIRST_ESCAPE * 2**attempt * scales.sizes(evaluator.best.x)
            point = evaluator.at(evaluator.best.x + shift * scatter(shift.size, attempt))
        return False


def scatter(n: int, turn: int) -> Vector:
    """Numbers in [-1, 1] without a pattern, and without making the method random."""
    return np.random.default_rng(turn).uniform(-1, 1, n)
