"""How long is long and how little is nothing, in one problem's own units."""

import math
from typing import NamedTuple

import numpy as np

from thesis_extras.evaluation.evaluator import Point
from thesis_extras.solvers.local.terms import Terms
from thesis_lib._core.arrays import EPS, Vector, compute_norm

_RESOLUTION = 1e-13  # of the length: a shorter move is lost in the rounding of x
MANY = 110  # variables: beyond these each digit is dear, and kinks can outnumber the cuts
_RESOLUTION_OF_MANY = 1e-11
_FINER = 1.5  # than their own step: the shortest move that differences can resolve
_ZERO_SIZE = 0.2  # of its width: what a variable near zero adds to the size of a constraint
_COARSE = 1e-5  # a share for difference steps that only noise calls for
_ROUNDINGS = 4  # a decrease must be this many times the noise to be believed


class Scales(NamedTuple):
    """Lengths are measured in `widths`, and decreases against `negligible`.

    It never changes: a new measurement makes a new one.
    """

    terms: Terms
    widths: Vector  # a move for each variable, such that all change the functions about alike
    tol: float
    origin: Vector  # where the widths were measured
    highest: float  # the value at the start, which bounds the scale of f
    noise: Vector  # of each row, beyond rounding
    rounding: float  # of f, as a share of it
    step_share: float  # of a width, for differences
    resolution: float  # of the length: the shortest move that counts
    f_noise: float = 0.0
    least_length: float = 0.0
    least_decrease: float = 0.0
    change: float = 0.0  # of f over `REACH` of a width, once it has been measured
    variation: float = math.inf  # the same over a width, unless the user's `tol` is to decide alone

    @staticmethod
    def unmeasured(terms: Terms, start: Point, widths: Vector, tol: float) -> Scales:
        rounding, share = EPS * terms.evaluator.task.objective.roundoff, terms.differences.share
        noise = np.zeros(start.rows.size)
        resolution = min(_RESOLUTION_OF_MANY, tol) if widths.size > MANY else _RESOLUTION
        return Scales(
            terms,
            widths,
            tol,
            start.x,
            start.f,
            noise,
            rounding,
            share,
            max(resolution, _RESOLUTION),
        )

    @property
    def is_noisy(self) -> bool:
        return self.step_share > _COARSE

    def length(self, x: Vector) -> float:
        """Of x, or of its distance from the origin if that is more."""
        own, travelled = (
            compute_norm(x / self.widths),
            compute_norm((x - self.origin) / self.widths),
        )
        return max(own, travelled, self.least_length) or 1.0

    def slope(self, gradient: Vector) -> float:
        return compute_norm(self.widths * gradient)

    def sizes(self, x: Vector) -> Vector:
        """The magnitude that each variable has, or that those like it have."""
        return np.maximum(np.abs(x), self.widths * (self.length(x) / math.sqrt(x.size)))

    def tolerance(self, f: float, strictness: float = 1.0) -> float:
        """The decrease that is too small to matter, or to tell from noise."""
        wanted = self.tol * strictness * min(abs(f), abs(self.highest - f), self.variation)
        return max(wanted, _ROUNDINGS * self.rounding * abs(f), self.f_noise, self.least_decrease)

    def negligible(self, f: float, slope: float, length: float, strictness: float = 1.0) -> float:
        """`tolerance`, or the decrease over the shortest resolvable move if that is more."""
        differences = self.terms.differences
        resolution = differences.share / _FINER if 0 in differences.missing else self.resolution
        return max(self.tolerance(f, strictness), resolution * slope * length)

    def choose_steps(self, length: float) -> None:
        self.terms.differences.least_steps = self.step_share * min(length, 1.0) * self.widths

    def judge_feasibility(self, centre: Point) -> None:
        if self.terms.inequalities:
            self.terms.judge_feasibility(centre, _ZERO_SIZE * self.sizes(centre.x), self.noise)
