"""Move weakly bound atoms to the best hollows of a cluster's surface (dynamic lattice search).

The atoms and the hollows form a lattice, on which a move costs a sum and no relaxation.
"""

import math

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._evaluation.counting import charge_budget
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import add_scaled, copy_vector
from thesis_lib.problems.lennard_jones import pair_energy

BOND = 2 ** (1 / 6)
_SPANS_HOLLOW, _TOO_CLOSE, _SAME_SITE = 1.7, 0.95, 0.3
_CLASH = 20.0  # the energy of two sites that cannot both be filled


@compilable
def squared_gap(a: Vector, b: Vector) -> float:
    return (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2


@compilable
def is_clear(site: Vector, others: Matrix, room: float) -> bool:
    for k in range(len(others)):
        if squared_gap(site, others[k]) < room * room:
            return False
    return True


@compilable
def _cap(a: Vector, b: Vector, c: Vector, side: float, out: Vector) -> bool:
    """The point one bond from each of three atoms, on that side of them."""
    ux, uy, uz, vx, vy, vz = (
        b[0] - a[0],
        b[1] - a[1],
        b[2] - a[2],
        c[0] - a[0],
        c[1] - a[1],
        c[2] - a[2],
    )
    uu, vv, uv = squared_gap(a, b), squared_gap(a, c), ux * vx + uy * vy + uz * vz
    area = uu * vv - uv * uv
    s, t = vv * (uu - uv) / (2 * area), uu * (vv - uv) / (2 * area)
    height = (BOND**2 - (s * uu + t * vv) / 2) / area
    if not height > 0:
        return False
    height = side * math.sqrt(height)
    out[0] = a[0] + s * ux + t * vx + height * (uy * vz - uz * vy)
    out[1] = a[1] + s * uy + t * vy + height * (uz * vx - ux * vz)
    out[2] = a[2] + s * uz + t * vz + height * (ux * vy - uy * vx)
    return True


@compilable
def _lattice(atoms: Matrix) -> Matrix:
    """The atoms, followed by the hollows between them."""
    n = count = len(atoms)
    sites, near = np.empty((6 * n + 20, 3)), np.empty(n, np.int64)
    for i in range(n):
        copy_vector(sites[i], atoms[i])
    for i in range(n):
        found = bonds = 0
        for j in range(n):
            gap = squared_gap(atoms[i], atoms[j])
            bonds += gap < 1.3**2
            if j > i and gap < _SPANS_HOLLOW**2:
                near[found], found = j, found + 1
        for a in range(found if bonds <= 12 else 0):  # a buried atom has twelve, and itself
            for b in range(a):
                if squared_gap(atoms[near[a]], atoms[near[b]]) < _SPANS_HOLLOW**2:
                    for side in (-1.0, 1.0):
                        count += (
                            count < len(sites)
                            and _cap(atoms[i], atoms[near[a]], atoms[near[b]], side, sites[count])
                            and is_clear(sites[count], atoms, _TOO_CLOSE)
                            and is_clear(sites[count], sites[n:count], _SAME_SITE)
                        )
    return sites[:count]


@compilable
def _toggle(pairs: Matrix, filled: Vector, binding: Vector, site: int) -> float:
    """Fill or empty a site, and return the change of energy."""
    sign = 1 - 2 * filled[site]
    filled[site] += sign
    add_scaled(binding, sign, pairs[site])
    return sign * binding[site]


@compilable
def _pick(filled: Vector, binding: Vector, wanted: float, heat: float, rng: Generator) -> int:
    """The weakest atom (`wanted` is 1) or the deepest hollow (0), give or take `heat`."""
    chosen, best = -1, math.inf
    for site in range(filled.size):
        score = (1 - 2 * wanted) * binding[site]
        if filled[site] == wanted and score < best:
            score += heat * rng.random()
            if score < best:
                chosen, best = site, score
    return chosen


@compilable
def resurface(
    objective: Objective, atoms: Matrix, wanted: int, rng: Generator
) -> tuple[Matrix, bool]:
    """The best arrangement found of up to `wanted` atoms on the lattice, and whether it is new."""
    sites = _lattice(atoms)
    count = len(sites)
    pairs, filled, binding = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    for i in range(count):
        for j in range(i):
            # Relaxing would ease a short contact, so it counts as a bond.
            gap = squared_gap(sites[i], sites[j])
            energy = _CLASH if gap < _TOO_CLOSE**2 else pair_energy(max(gap, BOND**2))
            pairs[i, j] = pairs[j, i] = energy
    charge_budget(objective.state, math.ceil(count * (count - 1) / (wanted * (wanted - 1))), 0)
    energy, size = 0.0, len(atoms)
    for site in range(size):
        energy += _toggle(pairs, filled, binding, site)
    while size != wanted:
        site = _pick(filled, binding, 1.0 * (size > wanted), 0.0, rng)
        if site < 0 or (size < wanted and binding[site] > 0):
            break
        energy, size = (
            energy + _toggle(pairs, filled, binding, site),
            size + (1 if size < wanted else -1),
        )
    best, least, changed = filled.copy(), energy, size != len(atoms)
    for _ in range(2 * wanted if size == wanted else 0):
        moved, heat = 1 + int(2 * rng.standard_exponential()) % wanted, 2.5 * rng.random()
        for step in range(2 * moved):
            lifting = step < moved
            site = _pick(filled, binding, 1.0 * lifting, heat if lifting else heat / 2, rng)
            energy += _toggle(pairs, filled, binding, site)
        if energy < least - 1e-6:
            copy_vector(best, filled)
            least, changed = energy, True
        elif energy > least + 3:
            for site in range(count):
                if filled[site] != best[site]:
                    energy += _toggle(pairs, filled, binding, site)
    chosen, size = np.empty((size, 3)), 0
    for site in range(count):
        if best[site]:
            copy_vector(chosen[size], sites[site])
            size += 1
    return chosen, changed
