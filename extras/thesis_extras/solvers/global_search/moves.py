"""The moves of the default global method. Each ends with a local search."""

import math
from collections.abc import Iterator
from itertools import count, islice

from numpy.random import Generator

from thesis_extras.solvers.global_search.descents import Descents, mirrored
from thesis_extras.solvers.global_search.lines import search_lines
from thesis_extras.solvers.global_search.strategy import Strategy
from thesis_extras.solvers.global_search.trend import follow_trend

_POLISH_STEPS = 20  # in one turn
_MOST_DOUBLINGS, _MOST_TRIPLINGS = 5, 5  # of a population, and of a fit's samples


class Moves:
    def __init__(self, descents: Descents, rng: Generator) -> None:
        self.descents, self.evaluator, self.rng = descents, descents.evaluator, rng
        self.n, self._generations, self._fits = descents.widths.size, self._evolve(), self._follow()
        self.restart_endings: list[float] = []  # f, or infinity where it is infeasible

    def _any_scale(self) -> float:
        """A share of the box from 0.002 to 0.5, uniform in its logarithm."""
        return 0.5 * 10 ** (-2.5 * self.rng.random())

    def _any_axis(self) -> int:
        return int(self.rng.random() * self.n)

    def restart(self, turn: int) -> None:
        """From the start, then from random points. Later ones run on, to map the minima."""
        x = self.descents.place(self.rng.random(self.n)) if turn else self.evaluator.start
        earlier = len(self.descents.endings)
        self.descents.search_from(x, 0.25, self.evaluator.counts.nfev > 200 * self.n)
        self.restart_endings += [f for _, f in self.descents.endings[earlier:]]

    def lines(self, turn: int) -> None:
        """Along each axis through the best point: across the box, and every other time nearby."""
        share, before = self._any_scale() if turn % 2 else 1.0, self.evaluator.best.f
        search_lines(self.descents, share, self.rng)
        self.evaluator.end_iteration()
        best = self.evaluator.best
        if abs(best.f - before) > 1e-7 * abs(best.f):
            self.descents.search_from(best, 0.01 * share)

    def jump(self, turn: int) -> None:
        """From near the best point, mostly as far from it as the next best minima are."""
        rng = self.rng
        share = (self.descents.spacing(rng) if rng.random() < 0.7 else 0.0) or self._any_scale()
        moved = rng.random(self.n) < (1.0 if turn % 2 else 1.5 / self.n)
        moved[self._any_axis()] = True
        shift = share * moved * rng.standard_normal(self.n) * self.descents.widths
        self.descents.search_from(self.evaluator.best.x + shift, share / 3)

    def redraw(self, turn: int) -> None:
        """From the best point with a few coordinates drawn anew or exchanged."""
        shares = (self.evaluator.best.x - self.evaluator.lower) / self.descents.widths
        for _ in range(1 + int(self.rng.standard_exponential())):
            i, j = self._any_axis(), self._any_axis()
            if i != j and self.rng.random() < 0.5:
                shares[i], shares[j] = shares[j], shares[i]
            else:
                shares[i] = self.rng.random()
        self.descents.search_from(self.descents.place(shares), 0.02)

    def recount(self, turn: int) -> None:
        """From the best point with one or two integers changed, mostly by one."""
        x, integers, rng = self.evaluator.best.x.copy(), self.evaluator.integers, self.rng
        for i in rng.permutation(integers)[: 1 + turn % 2]:
            step = rng.choice([-1, 1]) * rng.geometric(0.7)
            x[i] += (
                step if self.evaluator.lower[i] <= x[i] + step <= self.evaluator.upper[i] else -step
            )
        self.descents.search_from(x, 0.02)

    def polish(self, turn: int) -> None:
        """A few more bundle steps from the best point, if it still needs them."""
        steps = list(islice(self.descents.polishing or (), _POLISH_STEPS))
        if len(steps) < _POLISH_STEPS:
            self.descents.polishing = None

    def explore(self, turn: int) -> None:
        """A few generations of an evolution strategy, whose population doubles at each restart."""
        next(self._generations)

    def follow(self, turn: int) -> None:
        """One more fit of the trend. Each new attempt has three times the samples."""
        next(self._fits)

    def _evolve(self) -> Iterator[None]:
        for run in count():
            size = 4 * (2 + int(1.5 * math.log(self.n))) * 2 ** min(run, _MOST_DOUBLINGS)
            strategy = Strategy(self.descents, self.rng.random(self.n), size)
            while not strategy.is_spent():
                for _ in range(1 + 10 * self.n // size):
                    strategy.evolve(self.rng)
                    self.evaluator.end_iteration()
                yield
            self.descents.search_from(self.descents.place(mirrored(strategy.mean)), 1e-3)

    def _follow(self) -> Iterator[None]:
        for attempt in count(1):
            yield from follow_trend(self.descents, 3 ** min(attempt, _MOST_TRIPLINGS), self.rng)
            yield
