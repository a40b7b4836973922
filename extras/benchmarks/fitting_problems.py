"""Fits of models to data, as residuals with a start. Each seed gives other data and units."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg, special

from thesis_lib._core.arrays import Vector

Model = tuple[Callable[[Vector], Vector], Vector]  # its predictions, and the true parameters
T = np.linspace(0.05, 1, 24)


class Fit(NamedTuple):
    name: str
    residuals: Callable[[Vector], Vector]
    x0: Vector
    truth: Vector


def _decays(rng: Generator) -> Model:
    k = rng.integers(1, 4)
    truth = np.append(rng.uniform(1, 5, k), 3.0 ** np.arange(k))
    return lambda p: np.exp(-np.outer(T, p[k:])) @ p[:k], truth


def _growth(rng: Generator) -> Model:
    truth = np.array([rng.uniform(5, 200), 0.3, rng.uniform(10, 25)])
    return lambda p: p[0] * special.expit(p[1] * (40 * T - p[2])), truth


def _peaks(rng: Generator) -> Model:
    def curve(p: Vector) -> Vector:
        return p[6] + np.exp(-(((T[:, None] - p[:2]) / p[2:4]) ** 2)) @ p[4:6]

    return curve, np.array([0.3, 0.7, 0.15, 0.2, *rng.uniform(1, 4, 2), 0.5])


def _linear(rng: Generator) -> Model:
    n = rng.integers(4, 13)
    matrix = rng.normal(size=(24, n)) * np.logspace(0, -2, n) @ linalg.orth(rng.normal(size=(n, n)))
    return lambda p: matrix @ p, 3 * rng.normal(size=n)


def _quadrics(rng: Generator) -> Model:
    n = rng.integers(2, 9)
    flat, bent = rng.normal(size=(2, n + 2, n))
    return lambda p: flat @ p + (bent @ p) ** 2, rng.normal(size=n)


def _ranges(rng: Generator) -> Model:
    beacons = rng.uniform(-20, 20, (7, 3))
    return lambda p: np.linalg.norm(beacons - p[:3], axis=1) + p[3], rng.uniform(-10, 10, 4)


def _network(rng: Generator) -> Model:
    return lambda p: np.tanh(np.outer(4 * T - 2, p[:3]) + p[3:6]) @ p[6:], rng.normal(size=9)


def _power_law(rng: Generator) -> Model:
    inputs = rng.uniform(1, 8, (20, 2))
    truth = np.array([rng.uniform(1, 30), 0.7, 1.3])
    return lambda p: p[0] * np.prod(inputs ** p[1:], axis=1), truth


def _ringing(rng: Generator) -> Model:
    truth = np.array([rng.uniform(1, 9), 2, rng.uniform(4, 8), 0.8, 1])
    return lambda p: p[0] * np.exp(-p[1] * T) * np.cos(p[2] * T + p[3]) + p[4], truth


def _dose(rng: Generator) -> Model:
    truth = np.array([rng.uniform(20, 100), rng.uniform(2, 5), 1.5, 4])
    return lambda p: p[3] + p[0] / (1 + np.abs(p[1] / (10 * T)) ** p[2]), truth


def _low_rank(rng: Generator) -> Model:
    m = rng.integers(3, 7)
    return lambda p: np.outer(p[:m], p[m:]).ravel(), rng.normal(size=2 * m)


def _circle(rng: Generator) -> Model:
    points = 5 * np.column_stack([np.cos(3 * T), np.sin(3 * T)]) + (centre := rng.normal(size=2))
    return lambda p: 1 + np.linalg.norm(points - p[:2], axis=1) - p[2], np.append(centre, 5)


def _compartments(rng: Generator) -> Model:
    def amounts(p: Vector) -> Vector:
        flows = np.array([[-p[0] - p[1], p[2]], [p[1], -p[2]]])
        return p[3] * linalg.expm(flows * 5 * T[::3, None, None])[:, :, 0].ravel()

    return amounts, np.append(rng.uniform(0.2, 1.5, 3), rng.uniform(5, 50))


def _springs(rng: Generator) -> Model:
    def forces(p: Vector) -> Vector:
        stretch = np.diff(p, prepend=0)
        return np.diff(stretch + stretch**3, append=0)

    return forces, np.cumsum(rng.uniform(0.2, 1, rng.integers(4, 12)))


def _shares(rng: Generator) -> Model:
    traits = rng.normal(size=(8, 4, rng.integers(3, 9)))
    return lambda p: special.softmax(traits @ p, axis=1).ravel(), rng.normal(size=traits.shape[2:])


def _resonance(rng: Generator) -> Model:
    truth = np.array([rng.uniform(0.4, 0.7), 0.2, rng.uniform(0.01, 1)])
    return lambda p: p[2] / np.hypot(p[0] ** 2 - T**2, p[1] * T), truth


TUNING = _decays, _growth, _peaks, _linear, _quadrics, _ranges, _network, _power_law
REPORTED = _ringing, _dose, _low_rank, _circle, _compartments, _springs, _shares, _resonance


def fits(models: tuple[Callable[[Generator], Model], ...], seeds: range) -> Iterator[Fit]:
    """The data err by 1%. The starts are wrong by about half, or threefold, or are all ones."""
    for seed in seeds:
        for k, model in enumerate(models):
            rng = np.random.default_rng([seed, k])
            predict, truth = model(rng)
            measured = predict(truth) * rng.normal(1, 0.01, predict(truth).size)
            spread = (0.5, 1.0, 0.0)[seed % 3]
            x0 = truth * rng.lognormal(0, spread, truth.size) if spread else np.ones(truth.size)

            def residuals(p: Vector, predict: Any = predict, measured: Any = measured) -> Vector:
                return predict(p) - measured

            yield Fit(f"{model.__name__[1:]} {seed}", residuals, x0, truth)
