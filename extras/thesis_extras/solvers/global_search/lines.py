"""Search whole lines through the best point, one coordinate at a time."""

import math
from bisect import insort
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from thesis_extras.solvers.global_search.descents import Descents

Samples = list[tuple[float, float]]  # the place on the line and the merit, in order of place

_SAMPLES, _ROUNDS = 8, 5  # spread along the line; then rounds of two more
_MOST_LINES = 20
_FINEST_DIP, _FINEST_GAP = 2e-3, 0.03  # shares of the line; finer work is the local search's


def search_lines(descents: Descents, share: float, rng: Generator) -> None:
    """Each line reaches that share of the box to either side."""
    evaluator = descents.evaluator
    x, n = evaluator.best.x.copy(), evaluator.best.x.size
    fx, first = float(descents.merits(x[None])[0]), int(rng.random() * n)
    for line in range(min(n, _MOST_LINES)):
        i = (first + line) % n
        reach = share * descents.widths[i]
        low = float(max(evaluator.lower[i], x[i] - reach))
        high = float(min(evaluator.upper[i], x[i] + reach))
        samples, points = [(float(x[i]), fx)], np.repeat(x[None], _SAMPLES, axis=0)
        places = (
            low + (np.arange(_SAMPLES) + rng.random(_SAMPLES)) / _SAMPLES * (high - low)
        ).tolist()
        for _ in range(1 + _ROUNDS):
            points[: len(places), i] = places
            merits = descents.merits(evaluator.clip(points[: len(places)]))
            for sample in zip(places, merits.tolist(), strict=True):
                insort(samples, sample)
            places = [min(max(one, low), high) for one in _next_places(samples, high - low)]
        x[i], fx = min(samples, key=lambda sample: sample[1])


def _next_places(samples: Samples, width: float) -> list[float]:
    """Two places: the deepest dips not yet explored, or else the easiest gaps."""
    places = [place for _, place in sorted(_dips(samples, width))[:2]]
    if len(places) < 2:
        gaps = sorted(_gaps(samples, width))
        places += [(a + b) / 2 for _, a, b in gaps if not (places and a <= places[0] <= b)]
    return [*places, *[(samples[0][0] + samples[-1][0]) / 2] * 2][:2]


def _dips(samples: Samples, width: float) -> Samples:
    """The hoped-for depth and the vertex of a parabola through each dip in the samples."""
    found = []
    for (a, fa), (b, fb), (c, fc) in zip(samples, samples[1:], samples[2:], strict=False):
        if fa >= fb <= fc and a < b < c:
            left = (fb - fa) / (b - a)
            curvature = ((fc - fb) / (c - b) - left) / (c - a)
            offset = -(left + curvature * (b - a)) / (2 * curvature) if curvature > 0 else 0.0
            if abs(offset) > _FINEST_DIP * width:
                found.append((fb - 3 * curvature * offset * offset, b + offset))
    return found


def _gaps(samples: Samples, width: float) -> list[tuple[float, float, float]]:
    """For each gap, how steep a parabola must be to go below the best sample, and its ends."""
    level = min(merit for _, merit in samples)
    return [
        ((math.sqrt(fa - level) + math.sqrt(fb - level)) / (b - a), a, b)
        for (a, fa), (b, fb) in pairwise(samples)
        if b - a > _FINEST_GAP * width and max(fa, fb) < math.inf
    ]
