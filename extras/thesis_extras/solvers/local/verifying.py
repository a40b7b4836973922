"""Steps 3, 6 and 7: try to refute the centre, and ask for evidence that it is a minimum."""

from itertools import islice

import numpy as np

from thesis_extras.evaluation.differences import change_along_axes
from thesis_extras.evaluation.evaluator import Point
from thesis_extras.solvers.local.bundle import Bundle
from thesis_extras.solvers.local.curvature import confirm_minimum, lower_points
from thesis_extras.solvers.local.descending import FULL_SIZE, Descent, scatter
from thesis_extras.solvers.local.jumps import fence_off_cliff, is_blocked, scan_steps
from thesis_extras.solvers.local.scales import MANY
from thesis_extras.solvers.local.sqp import SHORT_STEPS, Tactics, sqp
from thesis_extras.solvers.measuring import REACH
from thesis_extras.solvers.probes import probe_sphere
from thesis_lib._core.arrays import Vector, compute_norm
from thesis_lib.algorithms.hull import create_hull, solve_filled_hull

_SPHERES, _PROBES = (1.0, 0.2, 0.02), 9  # radii as shares of the length; probes on each
_BEYOND, _STEPS_BEYOND = 0.2, 8  # a share of the distance travelled; steps back from there
_STEPS_BACK = 30  # to the constraints, from a point that the curvature suggests
_STATIONARY = 0.3  # the most that the mean subgradient may explain of the change measured nearby
_STATIONARY_AT_A_CLIFF = 0.01  # where the descent may have ended only because it was blocked
_CLIFF = "Beside x, fun jumps or is not finite. If that marks a limit, give it as a constraint."
_TOUCHING = 1e-6  # of a width: a bound or constraint this near counts as active
_NEAR = 1e-4  # of a width: a cut this near is evidence even if the last step did not use it


def look_afar(descent: Descent) -> None:
    """Step 6. The evaluator keeps any lower point that this meets."""
    terms, centre = descent.terms, descent.centre
    saved = terms.weights, terms.multipliers
    # The curvature comes first: in a valley the others would gain a little, round after round.
    for look in (_follow_curvature, _probe_spheres, _return_from_beyond, _poll_axes, scan_steps):
        if terms.gradients(centre) is not None and not descent.has_gained(
            centre, descent.evaluator.best
        ):
            look(descent)
        terms.weights, terms.multipliers = saved


def _displacement(descent: Descent) -> Vector:
    displacement, widths = descent.centre.x - descent.start.x, descent.scales.widths
    return displacement if displacement.any() else REACH * widths * scatter(widths.size, 0)


def _probe_spheres(descent: Descent) -> None:
    evaluator, terms, centre = descent.evaluator, descent.terms, descent.centre
    widths, travelled = descent.scales.widths, centre.x - descent.start.x
    length = max(compute_norm(centre.x / widths), compute_norm(travelled / widths)) or 1.0

    def gradient(point: Point) -> Vector | None:
        gradients = terms.gradients(point)
        return None if gradients is None else gradients[terms.values(point).argmax()]

    # The probes know nothing of constraints, and smooth pieces hide no kinks.
    for share in () if terms.inequalities or descent.uses_sqp else _SPHERES:
        radii = share * length * widths
        probe_sphere(evaluator, centre, radii, _displacement(descent) / widths, gradient, _PROBES)
        if descent.has_gained(centre, evaluator.best):
            return


def _return_from_beyond(descent: Descent) -> None:
    """The far side shows a descent that ended at an inflection or a saddle."""
    x = descent.centre.x
    beyond = descent.evaluator.at(x + _BEYOND * _displacement(descent))
    if radius := compute_norm((beyond.x - x) / descent.scales.widths):
        other = Bundle(descent.terms, is_limited=not descent.bundle.kind.has_bounds)
        list(islice(other.descend(beyond, descent.scales, radius), _STEPS_BEYOND))


def _poll_axes(descent: Descent) -> None:
    """The cuts cannot speak for so many variables, so move each of them both ways."""
    evaluator, centre = descent.evaluator, descent.centre
    if centre.x.size > MANY and not descent.terms.inequalities:
        for move in np.outer([_NEAR, -_NEAR], descent.scales.widths):
            change_along_axes(evaluator, centre, evaluator.clip(centre.x + move), [0])
        descent.has_many_kinks |= descent.has_gained(centre, evaluator.best)


def _follow_curvature(descent: Descent) -> None:
    evaluator, centre = descent.evaluator, descent.centre
    is_needed = evaluator.is_differenced or evaluator.is_bounded or descent.uses_sqp
    if not is_needed or centre.x.size > FULL_SIZE:
        return
    for point in lower_points(descent):
        if descent.uses_sqp:  # which returns to the constraints
            radius = compute_norm((point.x - centre.x) / descent.scales.widths)
            tactics = Tactics(radius, _STEPS_BACK, patience=SHORT_STEPS)
            end = sqp(descent.terms, descent.scales, point, tactics)[0]
            if not descent.terms.is_feasible(end):
                descent.restored(end)
        if descent.has_gained(centre, evaluator.best):
            return


def is_strict_minimum(descent: Descent) -> bool:
    """Step 3. The evidence also goes into the result."""
    evaluator = descent.evaluator
    if evaluator.is_differenced or not (tangents := confirm_minimum(descent)):
        return False
    descent.terms.multipliers = tangents.weights[descent.terms.pieces :]
    _record(descent, tangents.residual, 0.0)
    return True


def _record(descent: Descent, mean: Vector, radius: float) -> None:
    evaluator = descent.evaluator
    fields, distance = (
        evaluator.run.run_state.fields,
        compute_norm(evaluator.best.x - descent.centre.x),
    )
    fields.update(stationarity=compute_norm(mean), radius=radius + distance)
    if evaluator.task.constraints:
        fields["multipliers"] = descent.terms.row_multipliers()


def is_stationary(descent: Descent) -> bool:
    """Step 7. The evidence also goes into the result."""
    evaluator, scales, x = descent.evaluator, descent.scales, descent.centre.x
    findings, best = evaluator.run.run_state, evaluator.best
    if not descent.bundle.cuts.size or descent.has_gained(descent.centre, best):
        return False
    mean, radius = _shortest_mean(descent.bundle, x, scales.widths)
    if (roll := descent.last_roll) and scales.slope(roll.mean) < scales.slope(mean):
        mean, radius = roll.mean, roll.radius + compute_norm(roll.lowest.x - x)
    _record(descent, mean, radius)
    findings.message_suffix = ""
    if scales.f_noise > scales.tol * min(abs(best.f), scales.variation):
        findings.message_suffix = (
            f"It stopped at the noise in fun, which is about {scales.f_noise:.0e}."
        )
    slope, downhill = REACH * np.abs(mean * scales.widths).max(), -mean * scales.widths**2
    # A cliff spoils the slopes and the widths, so they must be taken again without it.
    if fence_off_cliff(descent, downhill) or (
        slope > _STATIONARY_AT_A_CLIFF * scales.change and is_blocked(descent, downhill)
    ):
        findings.message_suffix = _CLIFF
        return False
    return slope <= _STATIONARY * scales.change


def _shortest_mean(bundle: Bundle, x: Vector, widths: Vector) -> tuple[Vector, float]:
    """Of the subgradients near x, plus normals of the active constraints and bounds.

    Also returns the radius within which they were taken. Shortest is meant in the widths.
    """
    cuts, terms = bundle.cuts, bundle.terms
    # The cuts that are as near to x as those that the last step used.
    displacements = cuts.points - x
    distances = np.linalg.norm(displacements / widths, axis=1)
    reach = distances[(cuts.weights > 0) | (distances == distances.min())].max()
    near = (distances <= max(reach, _NEAR)) | (cuts.weights > 0)
    radius = float((np.linalg.norm(displacements, axis=1) + cuts.spreads)[near].max())
    # The constraints and bounds that are active there.
    slopes, slacks = bundle.gradients[terms.pieces :], -terms.values(bundle.centre)[terms.pieces :]
    normals = [slopes[(bundle.guess > 0) | (slacks <= _TOUCHING * np.abs(slopes).dot(widths))]]
    if cuts.metric.has_bounds:
        room = np.concatenate([x - terms.evaluator.lower, terms.evaluator.upper - x])
        touching = np.flatnonzero(room <= max(reach, _TOUCHING) * np.tile(widths, 2))
        bounds = np.union1d(touching, terms.subproblem.bounds)
        normals.append(np.zeros((bounds.size, x.size)))
        normals[-1][np.arange(bounds.size), bounds % x.size] = np.where(bounds < x.size, -1, 1)
    vectors = np.vstack([cuts.slopes[near], *normals])
    hull = create_hull(*vectors.shape)
    hull.vectors[:], hull.size = vectors * widths, len(vectors)
    hull.is_vertex[: near.sum()] = cuts.is_vertex[near]
    solve_filled_hull(hull)
    return hull.point / widths, radius
