"""Steps 1 and 3: measure the problem's own units, so that the user's do not matter."""

import math

import numpy as np

from thesis_extras.solvers.local.bundle import Bundle
from thesis_extras.solvers.local.descending import FIRST_STEP, FULL_SIZE, Descent
from thesis_extras.solvers.local.scales import MANY
from thesis_extras.solvers.measuring import REACH, measure_noise, measure_widths
from thesis_lib._core.arrays import EPS, TINY, Vector, compute_norm
from thesis_lib._core.user_function import FORWARD_STEP

BADLY_SCALED = 1e3  # a spread of slopes or entries that suggests variables in different units
_ENOUGH_FOR_QUARTILES = 8  # slopes
_TINY_START = 1e-6  # of the distance at which f's tangent reaches zero: too small to give a scale
_SMALLEST_LENGTH = 1e-8  # of the distance travelled; it ends the chase of a minimiser at the origin
# With many variables that chase is dear. It ends sooner, or at that share of the change nearby.
_SMALLEST_LENGTH_OF_MANY, _ZERO_OF_MANY = 1e-2, 1e-8
_QUIET = 1e-9  # a relative noise below this is only rounding
# A difference step is a power of the relative noise. Under real noise it lies between the best
# forward and central steps. Under rounding a shorter one is better, because it resolves kinks.
_NOISY_POWER, _NOISY_DIVISOR, _QUIET_POWER = 0.45, 4, 2 / 3


def first_radius(descent: Descent) -> float:
    """Step 1."""
    centre, terms = descent.centre, descent.terms
    descent.scales.choose_steps(descent.length)
    gradients = None if _spread(centre.x) > BADLY_SCALED else terms.gradients(centre)
    if gradients is None or _slopes_look_badly_scaled(centre.x, gradients):
        widths = _measured_widths(descent, start_sizes(centre.x))[0]
        descent.scales = descent.scales._replace(widths=widths)
        descent.scales.choose_steps(1.0)
        if descent.evaluator.is_differenced:  # its steps were in the wrong units
            centre.jacobian = None
        return FIRST_STEP * max(compute_norm(centre.x / widths), 1.0)
    # A start may be too near the origin to give the scale.
    own, slope = compute_norm(centre.x), descent.scales.slope(gradients[0])
    to_zero = abs(centre.f) / slope if slope > 0 and terms.is_plain else 1.0
    return FIRST_STEP * (max(own, min(1.0, _TINY_START * to_zero)) if own > 0 else to_zero or 1.0)


def start_sizes(x: Vector) -> Vector:
    return np.where(x != 0, np.abs(x), np.abs(x).max() or 1.0)


def rescale(descent: Descent, with_noise: bool) -> None:
    """Step 3. Measure the widths around the centre, in place of those from farther back."""
    evaluator, scales, x = descent.evaluator, descent.scales, descent.centre.x
    travelled = compute_norm((x - descent.start.x) / scales.widths)
    least = travelled * (_SMALLEST_LENGTH_OF_MANY if x.size > MANY else _SMALLEST_LENGTH)
    sizes = scales._replace(origin=x, least_length=least).sizes(x)
    if with_noise:  # first, because a change counts towards a width only if it is clear of this
        noise = measure_noise(evaluator, descent.centre, sizes)
        descent.scales = scales._replace(noise=noise, f_noise=noise[: evaluator.pieces].max())
    widths, changes = _measured_widths(descent, sizes)
    descent.scales = descent.scales._replace(
        widths=widths,
        origin=x,
        least_length=math.sqrt(x.size),  # one width in each variable
        change=changes[0],
        variation=math.inf if descent.is_tol_given else changes[0] / REACH,
    )
    if x.size > MANY and not descent.is_tol_given:
        descent.scales = descent.scales._replace(least_decrease=_ZERO_OF_MANY * changes[0])
    if evaluator.is_differenced:
        _refine_differences(descent, changes)
    if not descent.bundle.kind.has_bounds and x.size <= FULL_SIZE:
        descent.bundle = Bundle(descent.terms)  # the last digits are worth a full metric


def _measured_widths(descent: Descent, sizes: Vector) -> tuple[Vector, Vector]:
    centre = descent.centre
    downhill = -centre.jacobian[0] if centre.jacobian is not None else np.ones(sizes.size)
    return measure_widths(descent.evaluator, centre, sizes, descent.scales.noise, downhill)


def _refine_differences(descent: Descent, changes: Vector) -> None:
    """Central ones from here on, with steps from the noise. The earlier ones may mislead."""
    scales, differences, pieces = (
        descent.scales,
        descent.terms.differences,
        descent.evaluator.pieces,
    )
    noise = np.maximum(scales.noise, scales.rounding * np.abs(descent.centre.rows))
    noise = np.append(noise[:pieces].max(), noise[pieces:])
    relative = max(np.where(changes > 0, REACH * noise / changes, 0.0).max(), EPS)
    share = relative**_QUIET_POWER if relative < _QUIET else relative**_NOISY_POWER / _NOISY_DIVISOR
    descent.scales = scales._replace(step_share=share)
    differences.share, differences.central = min(share, FORWARD_STEP), True
    descent.scales.choose_steps(1.0)
    descent.centre.jacobian = None
    descent.bundle.cuts.clear()


def _spread(vector: Vector) -> float:
    magnitudes = np.abs(vector[vector != 0])
    return magnitudes.max() / magnitudes.min() if magnitudes.size else 1.0


def _slopes_look_badly_scaled(x: Vector, gradients: Vector) -> bool:
    """They count only if x has a zero entry or entries of one size. A few may be flat by chance."""
    slopes = np.abs(gradients)
    columns = (slopes / np.maximum(slopes.max(axis=1, keepdims=True), TINY)).max(axis=0)
    ranked = np.sort(columns[columns > 0])
    if ranked.size < 2 or (_spread(x) > 1 and x.all()):
        return False
    low, middle, high = ranked[[ranked.size // 4, (ranked.size - 1) // 2, 3 * ranked.size // 4]]
    return bool(
        ranked[-1] > BADLY_SCALED * min(middle, BADLY_SCALED * ranked[0])
        or (ranked.size >= _ENOUGH_FOR_QUARTILES and high**2 > BADLY_SCALED * low**2)
    )
