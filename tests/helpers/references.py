"""Reference data and computations that several tests share."""

import numpy as np
import pandas as pd

ROOM_ANCHORS = pd.DataFrame({"id": list("ABCD"), "x": [0.0, 10, 10, 0], "y": [0.0, 0, 8, 8]})


def compute_anchor_ranges(point):
    return zip(
        ROOM_ANCHORS.id, np.hypot(ROOM_ANCHORS.x - point[0], ROOM_ANCHORS.y - point[1]), strict=True
    )


def compute_central_differences(fun, x):
    steps = 1e-6 * np.maximum(1, np.abs(x))
    columns = [(fun(x + h) - fun(x - h)) / (2 * h.sum()) for h in np.diag(steps)]
    return np.array(columns).T


def create_transport_constraints(plants, towns):
    """Return the rows that sum a transport table by plant, and by town."""
    return np.kron(np.eye(plants), np.ones(towns)), np.tile(np.eye(towns), plants)


def solve_or_none(solver, *arguments, **keywords):
    """Return the result if it reports success, and None after a failure or a ValueError."""
    try:
        result = solver(*arguments, **keywords)
    except ValueError:
        return None
    return result if result.success else None
