"""The point of a convex hull nearest the origin, by Wolfe's algorithm: problem (2.3).

Bundle methods need offsets and bounds, so this module solves the more general problem

    minimize ½|Σ wⱼ vⱼ|² + Σ wⱼ offsetⱼ   over w ≥ 0, where the weights of the vertices sum to 1.

Rays are the vectors excluded from that sum; they represent bounds. The active vectors are stored as
a QR factorization of their differences from the shortest vertex. This avoids squaring the condition
number, and lets each solve start from the previous solution.
"""

import math

import numpy as np

from thesis_lib._core.arrays import EPS, Indices, Matrix, Vector
from thesis_lib._jit.compiler import Kernel, check_timeout, compilable, inlined
from thesis_lib._jit.structs import struct, view
from thesis_lib._numerics.vectors import (
    add_scaled,
    copy_vector,
    dot,
    norm,
    scale_vector,
    step_along,
)

# Minimum fraction of a column's norm that must lie outside the span of the other columns.
_RANK_TOLERANCE = 1e-13
# Relative violation of the optimality condition that is attributed to rounding.
_OPTIMALITY_TOLERANCE = 1e-13


@struct
class Hull:
    """The problem's vectors, its current solution, and the factorization of the active set."""

    vectors: Matrix
    offsets: Vector
    is_vertex: Vector  # 1 for a vertex, 0 for a ray
    lengths: Vector
    weights: Vector
    point: Vector  # Σ wⱼ vⱼ
    columns: Indices  # index of the vector in each column of the factorization
    q: Matrix  # orthonormal rows
    r: Matrix  # r[c] holds the coordinates of column c in the basis q
    point_step: Vector  # a displacement of the point, in the basis q
    weight_step: Vector  # the same displacement, in the weights of the columns
    size: int = 0
    rank: int = 0
    base: int = -1  # the vertex that is subtracted from the columns; -1 forces refactorization


def create_hull(capacity: int, n: int) -> Hull:
    """Return an empty hull for up to `capacity` vectors of dimension n."""
    column_count = min(capacity, n) + 1
    return Hull(
        vectors=np.zeros((capacity, n)),
        offsets=np.zeros(capacity),
        is_vertex=np.zeros(capacity),
        lengths=np.zeros(capacity),
        weights=np.zeros(capacity),
        point=np.zeros(n),
        columns=np.zeros(column_count, np.int64),
        q=np.zeros((column_count, n)),
        r=np.zeros((column_count, column_count)),
        point_step=np.zeros(column_count),
        weight_step=np.zeros(column_count),
    )


@compilable
def clear_hull(hull: Hull) -> None:
    """Remove all vectors."""
    hull.size = 0
    hull.base = -1


@inlined
def add_vector(hull: Hull, vector: Vector, offset: float, is_vertex: float, weight: float) -> None:
    """Append a vector. `weight` is a warm start after `clear_hull`, and must be 0 after a solve."""
    j = hull.size
    copy_vector(view(hull.vectors)[j], vector)
    view(hull.offsets)[j] = offset
    view(hull.is_vertex)[j] = is_vertex
    view(hull.lengths)[j] = norm(vector)
    view(hull.weights)[j] = weight
    hull.size += 1


@compilable
def solve_hull(hull: Hull) -> float:
    """Set `hull.point` and `hull.weights`, and return the norm of the point."""
    lengths = view(hull.lengths)
    must_factorize = hull.base < 0
    for _ in range(10 * hull.size + 20):  # rounding errors can cause cycling
        if must_factorize:
            _factorize_hull(hull)
            _run_minor_cycle(hull)
        j = _find_entering_vector(hull)
        if j < 0 or not (_append_column(hull, j) or _exchange_column(hull, j)):
            break
        _run_minor_cycle(hull)
        if view(hull.weights)[j] == 0:
            break
        # Subtracting a much longer base would lose the precision of a short vertex.
        must_factorize = view(hull.is_vertex)[j] != 0 and lengths[j] < 1e-3 * lengths[hull.base]
    return norm(view(hull.point))


@inlined
def get_shortest_vector(hull: Hull) -> Vector:
    """Return the solution of `solve_hull`, as a view that the next solve overwrites."""
    return view(hull.point)


@inlined
def get_weights(hull: Hull) -> Vector:
    return view(hull.weights)


@inlined
def get_offsets(hull: Hull) -> Vector:
    return view(hull.offsets)


@inlined
def _find_entering_vector(hull: Hull) -> int:
    """Return the index of the inactive vector of steepest descent, or -1 (Wolfe's major cycle)."""
    vectors = view(hull.vectors)
    offsets = view(hull.offsets)
    lengths = view(hull.lengths)
    point = view(hull.point)
    base = hull.base
    level = dot(vectors[base], point) + offsets[base]
    point_length = norm(point)
    entering_index = -1
    min_slope = 0.0
    for j in range(hull.size):
        if view(hull.weights)[j] == 0:
            is_vertex = view(hull.is_vertex)[j]
            slack = dot(vectors[j], point) + offsets[j] - is_vertex * level
            length_bound = lengths[j] + is_vertex * lengths[base]
            scale = length_bound * point_length + abs(offsets[j]) + is_vertex * abs(offsets[base])
            if slack < -_OPTIMALITY_TOLERANCE * scale and slack / length_bound < min_slope:
                entering_index = j
                min_slope = slack / length_bound
    return entering_index


@compilable
def _run_minor_cycle(hull: Hull) -> None:
    """Minimize over the active vectors, removing those whose weights reach zero."""
    q = view(hull.q)
    r = view(hull.r)
    point_step = view(hull.point_step)
    point = view(hull.point)
    offsets = view(hull.offsets)
    weights = view(hull.weights)
    has_offsets = False  # (2.3) has no offsets, which saves a triangular solve
    for j in range(hull.size):
        has_offsets |= offsets[j] != 0
    refinement_count = 0
    while hull.rank > 0 and refinement_count < 3:
        if has_offsets:
            for c in range(hull.rank):
                j = view(hull.columns)[c]
                residual = offsets[j] - view(hull.is_vertex)[j] * offsets[hull.base]
                for i in range(c):
                    residual -= r[c, i] * point_step[i]
                point_step[c] = residual / r[c, c]
        for c in range(hull.rank):
            point_step[c] = (-point_step[c] if has_offsets else 0.0) - dot(q[c], point)
        step, blocking_index = _shift_weights(hull, 0.0, 1.0)
        previous_squared_norm = dot(point, point)
        for c in range(hull.rank):
            add_scaled(point, step * point_step[c], q[c])
        if blocking_index >= 0:
            _deactivate_vector(hull, blocking_index)
        elif dot(point, point) < 1e-4 * previous_squared_norm:  # cancellation: project again
            refinement_count += 1
        else:
            break
    weighted_length = 0.0
    weighted_offset = 0.0
    for j in range(hull.size):
        weighted_length += weights[j] * view(hull.lengths)[j]
        weighted_offset += weights[j] * abs(offsets[j])
    if weighted_offset == 0 and norm(point) <= EPS * weighted_length:  # the hull contains 0
        point.fill(0.0)


@inlined
def _shift_weights(hull: Hull, entering_rate: float, max_step: float) -> tuple[float, int]:
    """Move the weights along `hull.point_step`, by `max_step` or until one reaches zero.

    `entering_rate` is the rate at which a vertex outside the factorization takes weight from the
    base. Return the step, and the index of the weight that reached zero or -1.
    """
    r = view(hull.r)
    weight_step = view(hull.weight_step)
    weights = view(hull.weights)
    columns = view(hull.columns)
    step = max_step
    blocking_index = -1
    base_step = -entering_rate
    for c in range(hull.rank - 1, -1, -1):
        residual = view(hull.point_step)[c]
        # Unsigned indices let Numba omit the check for negative indices.
        for i in range(np.uint64(c + 1), np.uint64(hull.rank)):
            residual -= r[i, np.uint64(c)] * weight_step[i]
        weight_step[c] = residual / r[c, c]
        j = columns[c]
        base_step -= view(hull.is_vertex)[j] * weight_step[c]
        if weight_step[c] < 0 and weights[j] <= -step * weight_step[c]:
            step = -weights[j] / weight_step[c]
            blocking_index = j
    if base_step < 0 and weights[hull.base] <= -step * base_step:
        step = -weights[hull.base] / base_step
        blocking_index = hull.base
    if step < math.inf:
        for c in range(hull.rank):
            weights[columns[c]] = max(weights[columns[c]] + step * weight_step[c], 1e-300)
        weights[hull.base] = max(weights[hull.base] + step * base_step, 1e-300)
    return step, blocking_index


@compilable
def _exchange_column(hull: Hull, j: int) -> bool:
    """Replace an active vector by the linearly dependent vector j, without moving the point.

    Return False if no active vector can be replaced.
    """
    for c in range(hull.rank):
        view(hull.point_step)[c] = -view(hull.r)[hull.rank, c]
    step, blocking_index = _shift_weights(hull, view(hull.is_vertex)[j], math.inf)
    if blocking_index < 0:
        return False
    view(hull.weights)[j] = step
    previous_base = hull.base
    _deactivate_vector(hull, blocking_index)
    if blocking_index != previous_base and not _append_column(hull, j):
        _factorize_hull(hull)
    return True


@compilable
def _append_column(hull: Hull, j: int) -> bool:
    """Append vector j to the factorization by Gram-Schmidt orthogonalization.

    Return False if it is linearly dependent; its coordinates are then in `hull.r[hull.rank]`.
    """
    check_timeout()
    rank = hull.rank
    q = view(hull.q)
    vectors = view(hull.vectors)
    column = q[rank]
    coordinates = view(hull.r)[rank]
    step_along(column, vectors[j], -view(hull.is_vertex)[j], vectors[hull.base])
    coordinates.fill(0.0)
    original_norm = norm(column)
    residual_norm = original_norm
    for _ in range(2):  # reorthogonalize once after cancellation
        previous_norm = residual_norm
        for c in range(rank):
            projection = dot(q[c], column)
            coordinates[c] += projection
            add_scaled(column, -projection, q[c])
        residual_norm = norm(column)
        if residual_norm > 0.1 * previous_norm:
            break
    if rank == column.size or not residual_norm > _RANK_TOLERANCE * original_norm:
        return False
    scale_vector(column, 1 / residual_norm, column)
    coordinates[rank] = residual_norm
    view(hull.columns)[rank] = j
    hull.rank += 1
    return True


@compilable
def _deactivate_vector(hull: Hull, j: int) -> None:
    """Remove vector j from the active set, and make r triangular again by Givens rotations."""
    view(hull.weights)[j] = 0.0
    if j == hull.base:
        _factorize_hull(hull)
        return
    q = view(hull.q)
    r = view(hull.r)
    columns = view(hull.columns)
    removed_column = 0
    while columns[removed_column] != j:
        removed_column += 1
    hull.rank -= 1
    for c in range(removed_column, hull.rank):
        columns[c] = columns[c + 1]
        copy_vector(r[c], r[c + 1])
    for c in range(removed_column, hull.rank):
        length = math.sqrt(r[c, c] * r[c, c] + r[c, c + 1] * r[c, c + 1])
        cos = r[c, c] / length
        sin = r[c, c + 1] / length
        for i in range(c, hull.rank):
            left = r[i, c]
            right = r[i, c + 1]
            r[i, c] = cos * left + sin * right
            r[i, c + 1] = cos * right - sin * left
        upper_row = q[c]
        lower_row = q[c + 1]
        for i in range(upper_row.size):
            upper = upper_row[i]
            lower = lower_row[i]
            upper_row[i] = cos * upper + sin * lower
            lower_row[i] = cos * lower - sin * upper


@compilable
def _factorize_hull(hull: Hull) -> None:
    """Factorize the vectors of positive weight. If none is a vertex, activate the best vertex."""
    weights = view(hull.weights)
    lengths = view(hull.lengths)
    is_vertex = view(hull.is_vertex)
    base = -1
    best_vertex = -1
    min_objective = math.inf
    for j in range(hull.size):
        if is_vertex[j]:
            if weights[j] > 0 and (base < 0 or lengths[j] < lengths[base]):
                base = j
            vertex_objective = 0.5 * (lengths[j] * lengths[j]) + view(hull.offsets)[j]
            if best_vertex < 0 or vertex_objective < min_objective:
                best_vertex = j
                min_objective = vertex_objective
    if base < 0:
        base = best_vertex
        weights[base] = 1.0
    hull.base = base
    hull.rank = 0
    total_weight = 0.0
    for j in range(hull.size):
        if weights[j] > 0 and j != base and not _append_column(hull, j):
            weights[j] = 0.0
        total_weight += is_vertex[j] * weights[j]
    view(hull.point).fill(0.0)
    for j in range(hull.size):
        if weights[j] > 0:
            weights[j] /= total_weight
            add_scaled(view(hull.point), weights[j], view(hull.vectors)[j])


@compilable
def _solve_filled_hull(hull: Hull) -> float:
    """Compute `hull.lengths`, which `add_vector` would have set, and call `solve_hull`."""
    for j in range(hull.size):
        view(hull.lengths)[j] = norm(view(hull.vectors)[j])
    return solve_hull(hull)


# The entry point for Python callers, which fill the hull's arrays directly.
# Small problems finish before the compile threshold is reached.
solve_filled_hull = Kernel(_solve_filled_hull, compile_threshold_seconds=2.5)


def nearest_point(vectors: Matrix) -> tuple[Vector, Vector]:
    """Return the shortest vector in the convex hull of the rows of `vectors`, and its weights."""
    hull = create_hull(*vectors.shape)
    hull.vectors[:] = vectors
    hull.is_vertex[:] = 1.0
    hull.size = len(vectors)
    solve_filled_hull(hull)
    return hull.point, hull.weights
