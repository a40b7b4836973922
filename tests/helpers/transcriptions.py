"""Reference implementations of the numbered algorithms of chapters 2, 3 and 5, in plain NumPy.

They were transcribed from the thesis's text, share no code with the library, and are not
optimised. Whatever the text leaves unspecified is an argument:

- `first_direction(previous)` returns the unit direction that initialises a bundle.
  `previous` is the last descent direction in the same inner loop, or None.
- `line_search(f, x, d, h, slope)` returns the step size along a descent direction.

`log` collects the names of the branches taken, so that a test can assert its coverage.
"""

import itertools

import numpy as np
from numpy.linalg import norm
from scipy.optimize import nnls


def find_min_norm_point(vectors):
    """Return the minimum-norm point of the convex hull of `vectors`: problem (2.3)."""
    v = np.array(vectors).T
    scale = np.abs(v).max() or 1.0
    system = np.vstack([v / scale, np.ones(len(vectors))])
    weights = nnls(system, np.eye(len(system))[-1], maxiter=10_000)[0]
    return v @ weights / weights.sum()


def find_step_by_doubling(f, x, d, h, slope):
    """Double h while f decreases (the thesis's prose) and the c2 test holds (its formula)."""
    while f(x + 2 * h * d) < f(x + h * d) and f(x + 2 * h * d) - f(x) <= -slope * 2 * h:
        h *= 2
    return h


def algorithm_2_3_1(f, grad, x, h, delta, c1, b, g, log):
    """Return a descent direction and the norm of the minimum-norm point, or None."""
    bundle = [grad(x + h * g)]  # Step 1
    while True:
        v = find_min_norm_point(bundle)  # Step 2
        if norm(v) <= delta:
            log.append("stationary")
            return None
        g = -v / norm(v)  # Step 3
        if f(x + h * g) - f(x) <= -c1 * h * norm(v):  # Step 4
            log.append("descent")
            return g, norm(v)
        if len(bundle) >= b:  # the limit described after the algorithm
            log.append("full")
            return None
        bundle.append(grad(x + h * g))  # Step 5
        log.append("null")


def algorithm_2_4_1(
    f,
    grad,
    x,
    h,
    delta,
    c1,
    c2,
    b,
    first_direction,
    line_search,
    log,
    max_steps=None,
    is_stalled=None,
):
    """Run the inner loop at radius h. The thesis has neither `max_steps` nor a stall test."""
    g = None
    values = []
    for _ in itertools.islice(itertools.count(), max_steps):
        if is_stalled:
            values.append(f(x))
            if is_stalled(values):
                log.append("stalled")
                return x
        descent = algorithm_2_3_1(f, grad, x, h, delta, c1, b, first_direction(g), log)  # Step 1
        if descent is None:  # Steps 2 and 4
            return x
        g, v_norm = descent  # Step 3
        x = x + line_search(f, x, g, h, c2 * v_norm) * g  # Step 5
    log.append("step limit")
    return x


def algorithm_2_4_2(
    f, grad, x, *, b, first_direction, line_search, is_stationary, log,
    max_steps=None, is_stalled=None, h=1.0, delta=1e-7, eps=1e-7, alpha=0.5, c1=0.2, c2=0.05,
):  # fmt: skip
    """Run the quasisecant method. The defaults are those of section 2.5."""
    while not is_stationary(x):  # Step 2
        # Step 3
        x = algorithm_2_4_1(
            f,
            grad,
            x,
            h,
            delta,
            c1,
            c2,
            b,
            first_direction,
            line_search,
            log,
            max_steps,
            is_stalled,
        )
        if h < eps:  # Step 4
            break
        h *= alpha
    return x


def compute_max_radius(x, lower, upper):
    """Return the maximum radius of chapter 3: the distance to the farthest face of the box."""
    return max(np.abs(x - lower).max(), np.abs(x - upper).max())


def algorithm_3_2_1(
    f,
    grad,
    x,
    lower,
    upper,
    *,
    eps,
    min_radius,
    alpha,
    c1,
    c2,
    nb,
    first_direction,
    line_search,
    log,
):
    """Run the local search of HQSM."""
    max_radius = compute_max_radius(x, lower, upper)  # Step 0
    for k in itertools.count():
        radius = alpha**k * max_radius  # Step 1
        if radius < min_radius:
            return x
        d = first_direction(None)  # Step 2
        m = 0
        bundle = []
        while True:
            bundle.append(grad(x + radius * d))  # Step 3
            v = find_min_norm_point(bundle)  # Step 4
            if norm(v) <= eps:  # Step 5
                log.append("stationary")
                break
            d = -v / norm(v)  # Step 6
            if f(x + radius * d) - f(x) <= -c1 * radius * norm(v):
                log.append("descent")
                x = x + line_search(f, x, d, radius, c2 * norm(v)) * d  # Step 7
                d = first_direction(d)  # Step 2
                m = 0
                bundle = []
                continue
            m += 1
            if m > nb:
                log.append("full")
                break
            log.append("null")


def algorithm_3_2_2(
    f, grad, x, lower, upper, *, eps, min_radius, M, nb, first_direction, use_next_point, log
):
    """Run the global search of HQSM, and return a candidate and its value for each radius.

    With a full bundle, Step 6 increments m and then stores y^m, which Step 3 has not computed.
    `use_next_point` computes it. Otherwise the previous point is stored, as the prose suggests.
    """
    beta = (compute_max_radius(x, lower, upper) - min_radius) / M  # Step 0
    points = []
    values = []
    for k in range(M + 1):  # Step 1, whose test holds for k > M
        radius = min_radius + k * beta
        d = first_direction(None)  # Step 2
        m = 0
        bundle = []
        while True:
            y = x + radius * d  # Step 3
            value = f(y)
            bundle.append(grad(y))  # Step 4
            v = find_min_norm_point(bundle)  # Step 5
            if norm(v) <= eps:  # Step 6
                log.append("sphere stationary")
                break
            d = -v / norm(v)
            m += 1
            if m > nb:
                log.append("sphere full")
                if use_next_point:
                    y = x + radius * d
                    value = f(y)
                break
        points.append(y)
        values.append(value)
    return points, values


def algorithm_3_2_3(f, z, run_local_search, run_global_search, *, sort_starts, compute_margin, log):
    """Run HQSM. `run_local_search` is Algorithm 3.2.1 and `run_global_search` is Algorithm 3.2.2.

    `sort_starts` sorts the starting points of Step 5. A value is an improvement if it is below the
    best value by more than `compute_margin(best_value)`, which is zero in the thesis.
    """
    best = z  # Step 0
    while True:
        x = run_local_search(z)  # Step 1
        if f(x) < f(best):
            best = x
        while True:
            points, values = run_global_search(x)  # Step 2
            threshold = f(best) - compute_margin(f(best))
            if min(values) < threshold:  # Step 3
                log.append("lower candidate")
                z = points[np.argmin(values)]
                break
            radial_values = [f(x), *values]  # Step 4
            m = 0
            while m < len(points) and radial_values[m + 1] >= radial_values[m]:
                m += 1
            if m:
                log.append("basin removed")
            local_minima = [run_local_search(y) for y in sort_starts(points[m:])]  # Step 5
            if not local_minima or min(map(f, local_minima)) >= threshold:
                log.append("finished")
                return best
            log.append("lower minimum")
            x = best = min(local_minima, key=f)


def algorithm_5_2_1(f, grad, x, h, delta, c1, c2, m, first_direction, line_search, log):
    """Run the inner iteration for equations."""
    g = None
    while True:
        bundle = [grad(x + h * first_direction(g))]  # Step 1
        j = 1
        while True:
            xi = find_min_norm_point(bundle)  # Step 2
            if norm(xi) <= delta:  # Step 3
                log.append("stationary")
                return x
            g = -xi / norm(xi)
            if f(x + h * g) - f(x) <= -c1 * h * norm(xi):  # Step 4
                log.append("descent")
                break
            if j > m:  # Step 5
                log.append("full")
                return x
            bundle.append(grad(x + h * g))
            log.append("null")
            j += 1
        x = x + line_search(f, x, g, h, c2 * norm(xi)) * g  # Step 6


def algorithm_5_2_2(
    f, grad, x, *, h, delta, c1, c2, m, first_direction, line_search, should_stop, log
):
    """Run the outer iteration, for f = |H|^2 / 2. `should_stop` replaces two exact tests."""
    while not should_stop(x, h):  # Step 1
        next_h = h / 2  # Step 2
        next_delta = delta / 2
        # Step 3
        x = algorithm_5_2_1(f, grad, x, h, delta, c1, c2, m, first_direction, line_search, log)
        h = next_h  # Step 4
        delta = next_delta
    return x
