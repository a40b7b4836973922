"""The main loop. `__init__.py` lists its steps."""

import math

from numpy.random import Generator

from thesis_extras.evaluation.evaluator import Evaluator, Solver
from thesis_extras.solvers.local.blind_start import descend_through_noise, descend_while_smooth
from thesis_extras.solvers.local.descending import FIRST_STEP, MOST_ROUNDS, Descent
from thesis_extras.solvers.local.rescaling import first_radius, rescale
from thesis_extras.solvers.local.valleys import is_in_narrow_valley
from thesis_extras.solvers.local.verifying import is_stationary, is_strict_minimum, look_afar

_STEP_AFTER_A_JUMP = FIRST_STEP / 4  # of the length, after moving to a probe or a restored point
_SLOW_ROUND = 2  # a search that is still gaining in this round may be chasing noise
_MOST_DOUBTS = 2  # further rounds for a point that is neither refuted nor borne out
_VALLEY = (
    "x lies in a valley that is too narrow for finite differences. Give jac, or make the variables "
    "less alike, as by subtracting the mean from the data."
)


def local_search(evaluator: Evaluator, tol: float | None, rng: Generator) -> bool:
    if evaluator.start.f == math.inf:
        return False
    descent = Descent(evaluator, evaluator.start, tol)
    terms, doubts, has_converged = descent.terms, 0, False
    if evaluator.task.constraints:  # in case the run is stopped
        evaluator.run.run_state.fields["multipliers"] = math.nan * evaluator.tolerances
    if not (evaluator.is_differenced and descend_through_noise(descent)):
        radius = first_radius(descent)  # Step 1
        if terms.gradients(descent.centre) is None:
            return False
        if evaluator.is_differenced:
            radius = descend_while_smooth(descent, radius)
        has_converged = descent.descend(radius, is_first=True)  # Step 2
    for turn in range(MOST_ROUNDS):
        if has_converged and is_strict_minimum(descent):  # Step 3
            return True
        evaluator.may_be_random = True  # only the test of Step 3 rules it out
        # Noise takes dozens of calls to measure, so that waits for a reason to suspect it.
        is_suspect = turn == _SLOW_ROUND or doubts > 0 or (turn == 0 and evaluator.is_differenced)
        rescale(descent, with_noise=is_suspect or descent.scales.is_noisy)
        # Step 4. Values at infeasible points say nothing of the minimum.
        before, is_outside = descent.centre, not terms.is_feasible(descent.centre)
        if is_outside and not descent.restore_feasibility():
            return False
        # Step 5. The last descent may have stopped only because its units or its metric were poor.
        has_jumped = descent.move_to_best() or is_outside
        share = _STEP_AFTER_A_JUMP if has_jumped else descent.fresh_step
        has_converged = descent.descend(share * descent.length)
        if is_outside or descent.has_gained(before) or not terms.is_feasible(descent.centre):
            continue
        # Step 6. A kink can be stationary without being a minimum, so look farther off.
        look_afar(descent)
        if descent.move_to_best():
            has_converged = descent.descend(_STEP_AFTER_A_JUMP * descent.length)
        elif is_stationary(descent):  # Step 7. Finding nothing lower is not yet evidence.
            if 0 in terms.differences.missing and is_in_narrow_valley(descent):  # Step 8
                evaluator.run.run_state.message_suffix = _VALLEY
                return False
            return True
        elif (doubts := doubts + 1) > _MOST_DOUBTS:
            break
        else:  # the cuts may be what misleads, so gather new ones
            descent.bundle.cuts.clear()
    return False


LOCAL_SEARCH = Solver(local_search, budget=10_000, evidence=("stationarity", "radius"))
