"""Fit a rigid body, known in its own frame, to the links that join it to placed nodes."""

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Matrix, Vector

_STARTS, _STEPS, _MOST_BARS = 12, 40, 300
_FEWEST = 6  # points that align two maps; fewer may fit a mirror image too


def _best_turns(points: Matrix, targets: Matrix, weights: Matrix) -> tuple[Matrix, Matrix]:
    """Procrustes, mirror images allowed, for a stack of targets: points @ turn + shift."""
    shares = (weights / weights.sum(axis=1, keepdims=True))[:, :, None]
    centres = (shares * points).sum(1, keepdims=True)
    goals = (shares * targets).sum(1, keepdims=True)
    products = (shares * (points - centres)).transpose(0, 2, 1) @ (targets - goals)
    left, _, right = np.linalg.svd(products)
    return left @ right, goals - centres @ left @ right


def attach(body: Matrix, inner: Matrix, outer: Matrix, distances: Vector, rng: Generator) -> Matrix:
    """`body`, moved so that each `inner` point of it is its distance from an `outer` point."""
    chosen = rng.permutation(len(inner))[:_MOST_BARS]
    inner, outer, distances = inner[chosen], outer[chosen], distances[chosen]
    # Each start pulls the ends of the bars in random directions; the first does not pull.
    directions = rng.standard_normal((_STARTS, *inner.shape))
    directions += rng.standard_normal((_STARTS, 1, inner.shape[1]))
    directions[0], weights = 0, np.ones((_STARTS, len(inner)))
    softness = (0.2 * distances.mean()) ** 2 + 1e-300
    turns = np.linalg.qr(rng.standard_normal((_STARTS, body.shape[1], body.shape[1])))[0]
    turns[1::2, 0] *= -1
    for step in range(_STEPS):
        lengths = np.maximum(np.linalg.norm(directions, axis=2, keepdims=True), 1e-150)
        targets = outer + distances[:, None] * directions / lengths
        fitted, shifts = _best_turns(inner, targets, weights)
        if step == 0:  # half of the starts take a random turn, which may be a mirror image
            fitted[_STARTS // 2 :] = turns[_STARTS // 2 :]
            shifts = (targets - inner @ fitted).mean(axis=1, keepdims=True)
        directions = inner @ fitted + shifts - outer
        squares = (np.linalg.norm(directions, axis=2) - distances) ** 2
        weights = softness / (softness + squares)
    best = np.argmin((weights * squares).sum(axis=1))
    return body @ fitted[best] + shifts[best]


def mirrored(points: Matrix, pins: Matrix) -> Matrix:
    """In the line (the plane, in space) that fits the pins best."""
    centre = pins.mean(axis=0)
    normal = np.linalg.eigh((pins - centre).T @ (pins - centre))[1][:, 0]
    return points - 2 * np.outer((points - centre) @ normal, normal)


def aligned(points: Matrix, targets: Matrix) -> Matrix:
    """Moved rigidly onto the half of the targets that they fit best."""
    weights, kept = np.ones((1, len(points))), max(len(points) // 2, min(len(points), _FEWEST))
    for _ in range(4):
        turn, shift = _best_turns(points, targets[None], weights)
        gaps = np.linalg.norm(points @ turn + shift - targets, axis=2)
        weights = 1.0 * (gaps <= np.sort(gaps[0])[kept - 1])
    return (points @ turn + shift)[0]
