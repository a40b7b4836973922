"""The factored metrics against the textbook's BFGS formula."""

import numpy as np
import pytest

from thesis_extras.solvers.local.metric import LimitedMetric, Metric


@pytest.mark.parametrize("kind", [Metric, LimitedMetric])
@pytest.mark.parametrize("n", [1, 5, 131, 700])  # the larger ones are updated in blocks of rows
def test_updates_give_the_bfgs_inverse(kind, n):
    rng, identity = np.random.default_rng(n), np.eye(n)
    widths, curvatures = rng.uniform(0.5, 2, (2, n))
    metric, inverse = kind(widths, 1.0), np.diag(widths**2)
    for scaled in rng.standard_normal((3, n)):
        s = metric.untransform(scaled)
        y = curvatures * s
        metric.update(scaled, metric.transform(y), 1e-6, 1e6)
        projection = identity - np.outer(s, y) / (s @ y)
        inverse = projection @ inverse @ projection.T + np.outer(s, s) / (s @ y)
    factor = metric.transform(identity)
    np.testing.assert_allclose(factor @ factor.T, inverse, atol=1e-12)
