"""The local searches of the global method, and the list of the distinct minima that they reach."""

import math
from collections.abc import Iterator
from copy import copy

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from thesis_extras.evaluation.evaluator import Evaluator, Point
from thesis_extras.solvers.global_search.lattice import walk
from thesis_extras.solvers.local.descending import MOST_ROUNDS, STRICTER, TOL, Descent
from thesis_extras.solvers.local.rescaling import rescale
from thesis_extras.solvers.local.scales import Scales
from thesis_extras.solvers.local.sqp import CONVERGED, NEARLY, SHORT_STEPS, STALLED, Tactics, sqp
from thesis_extras.solvers.local.terms import Terms
from thesis_extras.solvers.measuring import REACH
from thesis_lib._core.arrays import Matrix, Vector, compute_norm

_DISTINCT = 1e-3  # of the width of the box, in some coordinate
_MOST_MINIMA, _SAME_VALUE = 100, 1e-6
_UNRESOLVED = 1e-10  # of the usual decrease in a search: the only scale there is if all end at zero
_FEASIBLE_FIRST = 1e6  # times the size of f: the price of a violation as large as its tolerance
_IMPROVEMENT = 1e-10  # of |f|: a smaller gain is the same minimum again
_BLIND_PATIENCE = 15  # short steps; SQP's differences follow a ridge better than the bundle's
_HANDOVER_STEP = 1e-2  # of the box: the first bundle step after a stall


def mirrored(shares: Matrix) -> Matrix:
    """Fold shares of the box back at its faces."""
    return 1 - np.abs(shares % 2 - 1)


class Descents:
    def __init__(self, evaluator: Evaluator, tol: float) -> None:
        self.evaluator, self.terms, self.tol = evaluator, Terms(evaluator), tol
        self.widths = evaluator.upper - evaluator.lower
        scales = Scales.unmeasured(self.terms, evaluator.start, self.widths, tol)
        self.scales = scales._replace(highest=math.inf, step_share=0.03 * scales.step_share)
        self.scales.choose_steps(1.0)
        self.diagonal, self.is_judged = math.sqrt(self.widths.size), False
        self.places, self.values = np.zeros((0, self.widths.size)), np.zeros(0)  # best first
        self.endings: list[tuple[Vector, float]] = []  # of each search; f is inf if infeasible
        self.decreases: list[float] = []  # of f, in each search
        self.is_noisy = False
        self.best_ending = CONVERGED  # of the last search that improved on the best value
        self.polishing: Iterator[None] | None = None  # the work that is left on that point

    @property
    def best_value(self) -> float:
        best = self.evaluator.best
        return best.f if best.violation <= 1 else math.inf

    def place(self, shares: Matrix) -> Matrix:
        return self.evaluator.clip(self.evaluator.lower + shares * self.widths)

    def merits(self, points: Matrix) -> Vector:
        """For the explorers, which rank feasible points first."""
        rows, f, _ = self.evaluator.many(points)
        if not self.terms.inequalities:
            return f
        size = 1 + abs(self.evaluator.best.f) if self.evaluator.best.f < math.inf else 1.0
        excesses = self.evaluator.violations(rows, self.evaluator.margins)
        violations = (excesses / self.evaluator.tolerances).sum(axis=1)
        return np.where(f < math.inf, f + _FEASIBLE_FIRST * size * violations, math.inf)

    def gains(self, before: float, share: float) -> bool:
        """Whether the best value is below that value by more than a share of it, and the noise."""
        return before - self.best_value > share * abs(self.best_value) + 2 * self.scales.f_noise

    def search_from(self, x: Vector | Point, share: float, is_thorough: bool = False) -> None:
        """A quick search that assumes smoothness, with a first step of that share of the box.

        Unless thorough, it gives up when it is clearly not going to improve on the best value.
        """
        point = x if isinstance(x, Point) else self.evaluator.at(x)
        if point.f == math.inf:
            return
        if not self.is_judged:
            self._judge_feasibility(point)
        height, best_value = point.f, self.best_value
        if self.evaluator.integers.size == point.x.size:
            point, ending = walk(self.evaluator, point), CONVERGED
        else:
            point, ending = self._descend(point, share, is_thorough or point is x)
        if point.violation <= 1 and (
            best_value == math.inf or self.gains(best_value, _IMPROVEMENT)
        ):
            self._judge_feasibility(point)
        self.endings.append((point.x, point.f if point.violation <= 1 else math.inf))
        self.decreases.append(abs(height - point.f))
        if ending in (CONVERGED, NEARLY):
            self.note_minimum(point)

    def _descend(self, point: Point, share: float, is_thorough: bool) -> tuple[Point, int]:
        best_value, most_steps = self.best_value, 60 + 10 * point.x.size
        self.scales = self.scales._replace(least_decrease=0.1 * self.tol * min(abs(point.f), 1.0))
        cutoff = math.inf if is_thorough else best_value
        is_blind = self.terms.is_plain and self.evaluator.is_differenced
        patience = _BLIND_PATIENCE if is_blind else SHORT_STEPS
        tactics = Tactics(share * self.diagonal, most_steps, cutoff=cutoff, patience=patience)
        point, ending = sqp(self.terms, self.scales, point, tactics)
        is_flat = point.jacobian is not None and not point.jacobian[0].any()
        if is_flat and 0 in self.terms.differences.missing and not self.terms.inequalities:
            ending = STALLED  # perhaps on one step of a rounded function
        if best_value == math.inf or self.gains(best_value, _IMPROVEMENT):
            self.best_ending, self.polishing = ending, self._polish()
        return point, ending

    def _judge_feasibility(self, point: Point) -> None:
        self.terms.judge_feasibility(point, 0.1 * self.widths, self.scales.noise)
        self.is_judged = True

    def _polish(self) -> Iterator[None]:
        """The patient part of the local method, which passes kinks and measures the noise."""
        descent = Descent(self.evaluator, self.evaluator.best, self.tol)
        # It starts too low to tell the scale of f.
        descent.scales = descent.scales._replace(widths=self.widths, highest=math.inf)
        descent.terms.sets_tolerances = False  # two judges would disagree on the best point
        if self.best_ending == STALLED:
            descent.scales.choose_steps(descent.length)
            descent.scales.judge_feasibility(descent.centre)
            yield from descent.bundle_steps(_HANDOVER_STEP * self.diagonal, 1.0)
        rescale(descent, with_noise=True)
        self._adopt_noise(descent)
        for _ in range(MOST_ROUNDS):  # Steps 5 and 3 of the local method, without its verdict
            before = descent.centre
            descent.move_to_best()
            yield from descent.bundle_steps(descent.fresh_step * descent.length, STRICTER)
            if not descent.has_gained(before):
                return
            rescale(descent, with_noise=False)

    def _adopt_noise(self, descent: Descent) -> None:
        measured = descent.scales
        self.scales = self.scales._replace(noise=measured.noise, f_noise=measured.f_noise)
        self.is_noisy = measured.f_noise > TOL * min(abs(descent.centre.f), measured.change / REACH)
        if measured.is_noisy:
            self.terms.differences = copy(descent.terms.differences)
        if measured.noise[1:].any():
            self._judge_feasibility(descent.centre)

    def _are_near(self, places: Matrix, x: Vector) -> NDArray[np.bool_]:
        near = np.maximum(_DISTINCT * self.widths, 10 * self.terms.differences.least_steps)
        near[self.evaluator.integers] = 0.5
        return (np.abs(places - x) <= near).all(axis=1)

    def note_minimum(self, point: Point) -> None:
        """Keep one entry for each place."""
        is_same = self._are_near(self.places, point.x)
        if point.violation <= 1 and not (self.values[is_same] <= point.f).any():
            places = np.concatenate([point.x[None], self.places[~is_same]])
            values = np.concatenate([[point.f], self.values[~is_same]])
            order = values.argsort(kind="stable")[:_MOST_MINIMA]
            self.places, self.values = places[order], values[order]

    def hits(self) -> int:
        """How many searches ended at the best point, or at its value to six digits of it or of the
        usual excess. The place counts because only the best point is polished to the last digit.
        """
        if self.best_value == math.inf or not self.endings:
            return 0
        places, values = map(np.array, zip(*self.endings, strict=True))
        excess = values - self.best_value
        usual = np.mean(excess[np.isfinite(excess)]) if np.isfinite(excess).any() else 0.0
        blur = max(_UNRESOLVED * np.median(self.decreases), 8 * self.scales.f_noise)
        is_as_low = excess <= max(_SAME_VALUE * max(abs(self.best_value), usual), blur)
        return max(int(np.sum(is_as_low | self._are_near(places, self.evaluator.best.x))), 1)

    def spacing(self, rng: Generator) -> float:
        """How far the best point is from one of the next best minima, as a share of the box."""
        if self.values.size < 2:
            return 0.0
        other = self.places[1 + int(rng.random() * min(self.values.size - 1, 3))]
        return compute_norm((other - self.evaluator.best.x) / self.widths) / self.diagonal
