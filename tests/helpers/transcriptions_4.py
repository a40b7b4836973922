"""Reference implementations of the algorithms of chapter 4, in plain NumPy.

They were transcribed from the thesis's text and share no code with the library. `draw_uniform()`
returns a uniform random number in [0, 1). Two misprints are corrected, and marked where they occur.
Whatever the text leaves unspecified or ambiguous is an argument.
"""

import itertools

import numpy as np
from numpy.linalg import norm


def sample_population(size, lower, upper, draw_uniform):
    return [
        np.array([a + draw_uniform() * (b - a) for a, b in zip(lower, upper, strict=True)])
        for _ in range(size)
    ]


def apply_crossover(population, rate, draw_uniform):
    """Return two children for each pair of parents, each selected with probability `rate`."""
    parents = (x for x in population if draw_uniform() <= rate)  # Step 2
    children = []
    for x1, x2 in zip(parents, parents, strict=False):  # Step 3
        beta = 2 * draw_uniform() - 1  # the widened range
        # (4.7), arranged so that equal parents have exact copies as children
        children += [x2 + beta * (x1 - x2), x1 + beta * (x2 - x1)]
    return children


def apply_mutation(population, rate, lower, upper, t, T, draw_uniform, *, child_per_gene):
    """Return the mutated children.

    The text can mean one child per mutated gene (`child_per_gene`), or one per mutated parent.
    """
    children = []
    for x in population:  # Step 3
        child = None
        for k in range(len(x)):  # Step 2
            if draw_uniform() <= rate:
                if child is None or child_per_gene:
                    child = x.copy()
                    children.append(child)
                if draw_uniform() <= 0.5:  # (4.8)
                    child[k] += (upper[k] - x[k]) * draw_uniform() * (1 - t / T)
                else:  # misprinted with a plus sign
                    child[k] -= (x[k] - lower[k]) * draw_uniform() * (1 - t / T)
    return children


def select_population(pool, f, size, draw_uniform, order_best=list):
    """Return the best `size // 2` of `pool`, ordered by `order_best`, then random members."""
    best = order_best(sorted(pool, key=f)[: size // 2])
    return best + [pool[int(draw_uniform() * len(pool))] for _ in range(size - size // 2)]


def search_by_doubling(f, x, d, t):
    """Accept and double the step while f decreases, and return the last accepted point."""
    best = x
    while f(x + t * d) < f(best):
        best = x + t * d
        t = 2 * t
    return best


def search_axes(f, x, t, project):
    """Search along each axis: forwards, then backwards if f did not decrease."""
    for axis in np.eye(len(x)):
        forward = search_by_doubling(f, x, axis, t)
        x = project(search_by_doubling(f, x, -axis, t) if forward is x else forward)
    return x


def run_hooke_jeeves(f, x0, t0, eps, *, unit_pattern, project):
    """Run the Hooke-Jeeves method, and return its final point.

    With `unit_pattern`, t0 in Step 3 is a length, not a multiple of d. `project` is applied to the
    result of each line search; the thesis has no bounds here.
    """
    y = search_axes(f, x0, t0, project)  # Step 2
    d = y - x0
    while True:
        if unit_pattern and d.any():
            d = d / norm(d)
        x1 = project(search_by_doubling(f, y, d, t0))  # Step 3
        xn = search_axes(f, x1, t0, project)  # Step 4
        d = xn - y
        previous_y = y
        y = xn
        if abs(f(previous_y) - f(xn)) < eps:  # Step 5, misprinted with the new y
            return y


def compute_initial_step(population, alpha):
    """Return `alpha` times the minimum distance between distinct members.

    Duplicates are skipped. As published, one pair of duplicates would make the step zero.
    """
    distances = [norm(a - b) for a, b in itertools.combinations(population, 2)]
    return alpha * min((distance for distance in distances if distance > 0), default=0.0)


def run_genetic_algorithm(
    f,
    population,
    T,
    cross,
    mutate,
    select,
    log,
    *,
    accelerate=None,
    best_value=np.inf,
    polish_copy=False,
):
    """Run the general genetic algorithm, which with `accelerate` is GAHJ. `population` is P(0).

    `best_value` is the best value before the first generation; the algorithm never evaluates P(0).
    Two omissions in the text are resolved here: the parents join a pool that is too small for
    the better half, and the accelerated point replaces its starting point unless `polish_copy`.
    """
    for t in range(T):  # Step 2
        pool = cross(population)  # Step 2.1
        pool += mutate(population, t)  # Step 2.2
        for child in pool:  # Step 2.3
            f(child)
        if len(pool) < len(population) // 2:
            log.append("parents")
            pool += population
        population = select(pool)  # Step 2.4
        k = np.argmin([f(x) for x in population])
        if accelerate and f(population[k]) < best_value:  # Step 2.5
            log.append("accelerated")
            polished = accelerate(population[k].copy(), population)
            if not polish_copy:
                population[k] = polished
            best_value = f(population[k])
        else:
            log.append("not accelerated")
