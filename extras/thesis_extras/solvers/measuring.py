"""Measure a problem around a point from its values alone: its noise, and each variable's width."""

import math

import numpy as np

from thesis_extras.evaluation.differences import change_along_axes
from thesis_extras.evaluation.evaluator import Evaluator, Point
from thesis_lib._core.arrays import EPS, TINY, Matrix, Vector
from thesis_lib._core.task import NORM
from thesis_lib._core.user_function import FORWARD_STEP

REACH = 1e-2  # of a variable's size: how far it is first moved
_BALANCED = 1e3  # the factor within which two changes count as alike
_GROWTH, _PASSES = 30.0, 10  # a move grows cautiously, as the function may not be defined far off
_CLEAR = 30.0  # times its noise, a change is plain to see
_CLEAR_OF_ROUNDING = 1e6  # times the rounding; there is room to spare
_LEAST_GROWTH, _MOST_SHRINKING = 3.0, 1e-6  # of a move whose effect is faint, and of any move
_NOT_FINITE = 1e6  # the effect ascribed to a move that left the function's domain

_SPACINGS = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2)  # of the sizes, for seeing noise
_SAMPLES = 9
_EVEN_STEPS = 0.05  # of the rise between samples: the least noise assumed of rounded values
_SPOILT = 0.01  # of a forward difference: the noise that counts as spoiling it
_MEDIAN_THIRD_DIFFERENCE = 0.6745 * math.sqrt(20)  # of noise with deviation 1
_ALIKE = 4.0  # two estimates of one noise agree within this factor
_GOLDEN_ANGLE = 2.4  # varies the line's direction from one variable to the next
_MULTIPLE = 1e-6  # how near to an integer the ratio of two rounded jumps must be
_ROUNDINGS = 4  # of a value: a smaller noise is only its rounding
_UNIFORM = math.sqrt(12)  # a rounding step over the deviation of the error that it makes


def measure_noise(evaluator: Evaluator, centre: Point, sizes: Vector) -> Vector:
    """The deviation of each row's noise, from differences along a line (after Moré and Wild).

    Noise is what stays the same as the spacing changes: curvature and kinks do not. Where the
    values are rounded so coarsely that a short line is flat, a longer one shows the steps.
    """
    x, noise = centre.x, np.zeros(centre.rows.size)
    direction, places = _line(evaluator, x, sizes), np.arange(1, _SAMPLES + 1)[:, None]
    earlier = noise
    for spacing in _SPACINGS:
        rows = evaluator.many(evaluator.clip(x + spacing * places * direction))[0]
        level = np.median(np.abs(np.diff(rows, 3, axis=0)), axis=0) / _MEDIAN_THIRD_DIFFERENCE
        stays = (level < _ALIKE * earlier) & (earlier < _ALIKE * level)
        seconds = np.diff(rows, 2, axis=0)  # at kinks these mostly have one sign, under noise both
        stays &= ((seconds > level / 2).sum(axis=0) > 1) & ((seconds < -level / 2).sum(axis=0) > 1)
        noise = np.fmax(noise, np.where(stays, np.sqrt(level * earlier), 0.0))
        # Rounded values rise by multiples of one small jump, and by one more now and then.
        jumps = np.abs(np.diff(rows, axis=0))
        least = np.where(jumps > 0, jumps, np.inf).min(axis=0)
        counts = np.rint(jumps / least)
        is_rounded = np.abs(jumps / least - counts).max(axis=0) < _MULTIPLE
        is_rounded &= (counts.sum(axis=0) > 1) & (np.ptp(counts, axis=0) == 1)
        noise, earlier = np.fmax(noise, np.where(is_rounded, least / _UNIFORM, 0.0)), level
    return _noted(
        evaluator, centre, np.where(noise > _ROUNDINGS * EPS * np.abs(centre.rows), noise, 0.0)
    )


def sense_noise(evaluator: Evaluator, centre: Point, sizes: Vector) -> Vector:
    """Roughly, the noise that would spoil forward differences. Two calls if there is none."""
    line, rounding = _line(evaluator, centre.x, sizes), _CLEAR * EPS * np.abs(centre.rows)

    def rows_at(spacing: float, *places: int) -> Matrix:
        return evaluator.many(evaluator.clip(centre.x + spacing * np.outer(places, line)))[0]

    def level(rows: Matrix, order: int) -> Vector:
        squares = np.diff([centre.rows, *rows], order, axis=0) ** 2
        return np.sqrt(squares.mean(axis=0) / math.comb(2 * order, order))

    rows = rows_at(FORWARD_STEP, 1, 2)
    least = _SPOILT * np.abs(rows[0] - centre.rows) + rounding
    if (level(rows, 2) > least).any():  # a third difference tells noise from curvature
        noise = level(np.vstack([rows, rows_at(FORWARD_STEP, 3, 4)]), 3)
    elif (rows == centre.rows)[:, : evaluator.pieces].all():  # rounded values need a longer line
        rows = rows_at(REACH, 1, 2, 3, 4)  # which may rise by the same few steps each time
        noise = np.fmax(level(rows, 3), _EVEN_STEPS * level(rows, 1))
        noise[evaluator.pieces :] = 0.0
    else:
        noise = 0 * least
    return _noted(evaluator, centre, np.where(noise > least, noise, 0.0))


def _noted(evaluator: Evaluator, centre: Point, noise: Vector) -> Vector:
    if noise.any():
        evaluator.allow_for_noise(noise, centre)
    return noise


def _line(evaluator: Evaluator, x: Vector, sizes: Vector) -> Vector:
    """A direction that moves every variable, away from its nearer bound."""
    direction = sizes * (0.5 + 0.5 * np.cos(np.arange(x.size) * _GOLDEN_ANGLE + 1) ** 2)
    direction *= np.where(evaluator.upper - x < x - evaluator.lower, -1, 1) / math.sqrt(x.size)
    direction[evaluator.integers] = 0.0  # their steps would pass for noise
    return direction


def measure_widths(
    evaluator: Evaluator, centre: Point, sizes: Vector, noise: Vector, downhill: Vector
) -> tuple[Vector, Vector]:
    """A move for each variable, such that all change the functions about alike.

    Returns the moves over `REACH`, and the typical change of the objective and each constraint.
    """
    x, rounding = centre.x, EPS * np.abs(centre.rows)
    floors = _by_function(evaluator, np.maximum(_CLEAR * noise, _CLEAR_OF_ROUNDING * rounding))
    values = centre.rows[evaluator.pieces :]
    slack = np.minimum(np.abs(values - evaluator.row_lower), np.abs(values - evaluator.row_upper))
    slack = np.abs(centre.rows) if evaluator.task.reduction >= NORM else np.append(0.0, slack)
    floors = np.maximum(floors, REACH * slack)  # the distance to a row's limit is a scale for it
    span = evaluator.upper - evaluator.lower
    moves, changes = np.minimum(REACH * sizes, span / 2), np.zeros((x.size, floors.size))
    unsettled, first_moves = np.ones(x.size, bool), moves
    for remaining in range(_PASSES, 0, -1):
        # Move each unsettled variable alone, downhill so that a useful point may turn up.
        ahead = x + np.copysign(moves, downhill)
        ends = np.where(evaluator.clip(ahead) == ahead, ahead, evaluator.clip(2 * x - ahead))
        found = change_along_axes(evaluator, centre, np.where(unsettled, ends, x), [0])
        if (failed := ~np.isfinite(found).all(axis=1)).any():  # try the other side
            back = np.where(failed, evaluator.clip(2 * x - ends), x)
            found[failed] = change_along_axes(evaluator, centre, back, [0])[failed]
        changes[unsettled] = _by_function(evaluator, np.abs(found[unsettled]))
        # Compare each variable's effect with the typical one, and resize the moves that stand out.
        levels = np.maximum(_typical(changes), floors)
        impacts = np.nan_to_num(changes / np.maximum(levels, TINY), nan=_NOT_FINITE).max(axis=1)
        is_faint = (impacts < 1 / _BALANCED) | (changes <= floors).all(axis=1) * floors.any()
        unsettled = (is_faint & (moves < span / 2)) | (impacts > _BALANCED)
        factors = np.clip(impacts**-0.5, _MOST_SHRINKING, _GROWTH)
        if not unsettled.any() or remaining == 1:
            break
        factors = np.where(is_faint, np.maximum(factors, _LEAST_GROWTH), factors)
        moves = np.where(unsettled, np.minimum(moves * factors, span / 2), moves)
    moves = np.where(impacts > 0, np.minimum(moves * factors, span / 2), first_moves)
    return moves / REACH, levels


def _by_function(evaluator: Evaluator, rows: Matrix) -> Matrix:
    """The pieces of the objective share their units, so they count as one. Equations do not."""
    if evaluator.task.reduction >= NORM:
        return rows
    own = rows[..., : evaluator.pieces].max(axis=-1, keepdims=True)
    return np.concatenate([own, rows[..., evaluator.pieces :]], axis=-1)


def _typical(changes: Matrix) -> Vector:
    """The geometric median of each column's positive entries, or 0."""
    is_seen = (changes > 0) & (changes < np.inf)
    ranked, counts = np.sort(np.where(is_seen, changes, np.inf), axis=0), is_seen.sum(axis=0)
    columns = np.arange(changes.shape[1])
    middle = np.sqrt(ranked[(counts - 1) // 2, columns]) * np.sqrt(ranked[counts // 2, columns])
    return np.where(counts > 0, middle, 0.0)
