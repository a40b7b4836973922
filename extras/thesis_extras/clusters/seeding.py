"""Random starts with a random symmetry. Low minima are far commoner among symmetric shapes."""

import math

import numpy as np
from numpy.random import Generator

from thesis_extras.clusters.surface import is_clear
from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import sample_direction, sample_index, scale_vector

_ROOM, _RADIUS = 0.9, 0.65  # between the atoms of a start; its radius, over the cube root of n
_SURPLUS = 6  # atoms of the last orbit that may be left out
_MISSES = 300  # in a row, before the symmetry is dropped for the last atoms
_AXIAL, _CUBIC = 6, 12  # the highest order of a main axis; the order of a tetrahedron's turns
NO_FLIP, REFLECTED, TWISTED, TURNED_OVER = range(4)  # what may happen to the z axis


@compilable
def _image(point: Vector, k: int, order: int, mirror: bool, flip: int, out: Vector) -> None:
    """The k-th image under turns about z, a mirror through z, and a flip of z."""
    mirrored, flipped = mirror and k // order % 2 == 1, k >= order * (1 + mirror)
    angle = math.tau * (k % order) / order + (
        math.pi / order if flipped and flip == TWISTED else 0.0
    )
    y = -point[1] if mirrored != (flipped and flip == TURNED_OVER) else point[1]
    out[0] = math.cos(angle) * point[0] - math.sin(angle) * y
    out[1] = math.sin(angle) * point[0] + math.cos(angle) * y
    out[2] = -point[2] if flipped else point[2]


@compilable
def _snap(point: Vector, order: int, mirror: bool, flip: int) -> None:
    """A point too near an axis or a plane to leave room for its image moves onto it."""
    if order > 1 and math.hypot(point[0], point[1]) * math.sin(math.pi / order) < _ROOM / 2:
        point[0] = point[1] = 0.0
    if flip != NO_FLIP and abs(point[2]) < _ROOM / 2:
        point[2] = 0.0
    if mirror:
        distance, angle = math.hypot(point[0], point[1]), math.atan2(point[1], point[0])
        plane = round(angle * order / math.pi) * math.pi / order
        if distance * abs(math.sin(angle - plane)) < _ROOM / 2:
            point[0], point[1] = distance * math.cos(plane), distance * math.sin(plane)


@compilable
def _cubic_image(point: Vector, k: int, mirror: bool, out: Vector) -> None:
    """The k-th image under cycles of the axes, half turns about them, a mirror, and inversion."""
    sense = -1 if mirror and k // _CUBIC % 2 else 1
    sign = -1.0 if k >= _CUBIC * (1 + mirror) else 1.0
    for i in range(3):
        out[i] = point[(k + sense * i) % 3] * (sign if k // 3 % 4 in (i, 3) else -sign)


@compilable
def _cubic_snap(point: Vector) -> None:
    """As `_snap`, for the planes of a cube."""
    for i in range(3):
        if abs(point[i]) < _ROOM / 2:
            point[i] = 0.0
        for j in range(i):
            if point[i] * point[j] and abs(abs(point[i]) - abs(point[j])) < _ROOM / math.sqrt(2):
                point[i] = math.copysign(point[j], point[i])


@compilable
def symmetric_start(n: int, rng: Generator) -> Matrix:
    """Random orbits of a random point group, and then single atoms until there are n."""
    order = 1 + sample_index(rng, _AXIAL + 1)
    mirror, flip = rng.random() < 0.5, sample_index(rng, 4)
    if order > _AXIAL:
        order, flip = _CUBIC, flip // 2
    atoms, point = np.empty((n + _SURPLUS + 1, 3)), np.empty(3)
    radius, count, misses = _RADIUS * n ** (1 / 3), 0, 0
    while count < n:
        direction = sample_direction(rng, 3)
        scale_vector(point, radius * rng.random() ** (1 / 3), direction)
        if order == _CUBIC:
            _cubic_snap(point)
        else:
            _snap(point, order, mirror, flip)
        end = count
        for k in range(order * (1 + mirror) * (1 + (flip != NO_FLIP))):
            if order == _CUBIC:
                _cubic_image(point, k, mirror, atoms[end])
            else:
                _image(point, k, order, mirror, flip, atoms[end])
            if is_clear(atoms[end], atoms[count:end], 1e-6):  # not an image met before
                if end == n + _SURPLUS or not is_clear(atoms[end], atoms[:end], _ROOM):
                    end = count
                    break
                end += 1
        count, misses = end, (misses + 1 if end == count else 0)
        if misses > _MISSES:
            order, mirror, flip, radius, misses = 1, False, NO_FLIP, radius + 0.3, 0
    return atoms[:n]
