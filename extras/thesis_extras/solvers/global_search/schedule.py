"""Share the evaluations among the moves, in favour of those that lately found better points."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from numpy.random import Generator

from thesis_extras.evaluation.evaluator import Evaluator, Point, Solver
from thesis_extras.solvers.global_search import trend
from thesis_extras.solvers.global_search.descents import Descents
from thesis_extras.solvers.global_search.lattice import is_isolated
from thesis_extras.solvers.global_search.moves import Moves
from thesis_extras.solvers.local.sqp import CONVERGED, STALLED
from thesis_lib._core.state import RUNNING, Status

_TOL = 1e-12  # of the local searches, as a share of |f|
_PATIENCE = 1000  # evaluations for each variable, and one more, without an improvement
_DOUBT, _EAGERNESS = 3, 10  # times that: if most searches end elsewhere; if a target is unmet
_REWARDED, _SIGNIFICANT = 1e-11, 1e-6  # of |f|: gains that earn favour, and that renew the patience
_REWARD, _MOST_FAVOUR, _FORGETTING = 3.0, 10.0, 0.7
_LEAST_FAVOUR, _LEAST_AT_A_KINK = 0.5, 0.1  # where a search has stalled, smooth ones are wasted
_HEAD_START = (
    60  # on the clock, a variable: for polishing a best point whose search did not converge
)
_HITS = 3  # of searches from random starts
_ISOLATED = (
    "The equalities leave the integers too few feasible neighbours to tell whether x is best. "
    "If the problem is linear, use SciPy's milp."
)


@dataclass
class _Arm:
    """A move. The one with the earliest clock goes next, and a cost advances the clock."""

    move: Callable[[int], None]
    share: float
    clock: float
    needs_smoothness: bool = True
    favour: float = 1.0
    turns: int = 0

    def settle_up(self, cost: int, gained: bool, is_kinked: bool) -> None:
        least = _LEAST_AT_A_KINK if is_kinked else _LEAST_FAVOUR
        favour = self.favour * (_REWARD if gained else _FORGETTING)
        self.favour = min(max(favour, least if self.needs_smoothness else 1.0), _MOST_FAVOUR)
        self.clock += max(cost, 1) / (self.share * self.favour)
        self.turns += 1


def _arms(moves: Moves) -> list[_Arm]:
    """The slower moves wait, so that an easy problem does not pay for them."""
    n, evaluator = moves.n, moves.evaluator
    # Without gradients a local search is dear. Under constraints a population is little use.
    is_blind = evaluator.is_differenced and not evaluator.tolerances.size
    arms = [
        _Arm(
            moves.restart,
            share=3.0 if evaluator.tolerances.size else 1.0 if is_blind else 0.6,
            clock=0,
        ),
        _Arm(moves.lines, share=1.0, clock=0),
        _Arm(moves.jump, share=1.5, clock=10 * n),
        _Arm(moves.redraw, share=1.0, clock=10 * n),
        _Arm(moves.explore, share=10.0 if is_blind else 3.0, clock=15 * n, needs_smoothness=False),
    ]
    if n <= trend.MOST_VARIABLES:
        arms.append(_Arm(moves.follow, share=3.0, clock=20 * n))
    if evaluator.tolerances.size:  # moves that ignore the constraints wait for a few restarts
        for arm in arms[1:]:
            arm.clock += 30 * n
    if evaluator.integers.size:
        arms.append(_Arm(moves.recount, share=4.0, clock=0))
    return arms


def global_search(evaluator: Evaluator, tol: float | None, rng: Generator) -> bool:
    descents, counts, n = Descents(evaluator, tol or _TOL), evaluator.counts, evaluator.lower.size
    moves, limits = Moves(descents, rng), evaluator.run.limits
    arms, polish = _arms(moves), _Arm(moves.polish, share=2.0, clock=30 * n)
    enough, cost, last_improvement, credited = _PATIENCE * (n + 1), 0, 0, copy(evaluator.best)
    try:
        while limits.is_limited or _goes_on(
            descents, cost - last_improvement, enough, last_improvement
        ):
            arm, before, paid = min(arms, key=attrgetter("clock")), evaluator.best, cost
            head_start = _HEAD_START * n * (descents.best_ending != CONVERGED)
            if descents.polishing and polish.clock - head_start <= arm.clock:
                polish.clock, arm = max(polish.clock, arm.clock), polish
            arm.move(arm.turns)
            cost, gained = counts.nfev + counts.njev, _gained(descents, before, _REWARDED)
            if _gained(descents, credited, _SIGNIFICANT):
                last_improvement, credited = (
                    cost,
                    copy(evaluator.best),
                )  # new tolerances leave it alone
            if paid:  # the first search is free
                is_kinked = descents.best_ending == STALLED and not descents.terms.inequalities
                arm.settle_up(cost - paid, gained, is_kinked)
            else:
                arm.settle_up(0, False, False)
    finally:
        _report(descents)
        # A run that was given a budget spends it all, and succeeds if it had settled by then.
        is_settled = counts.nfev + counts.njev - last_improvement > enough
        is_spent = counts.status in (Status.MAXFEV, Status.MAXTIME)
        if is_settled and (is_spent or counts.status == RUNNING):
            counts.status = Status.SOLVED if _is_borne_out(moves) else Status.STALLED
    return True


def _is_borne_out(moves: Moves) -> bool:
    """Among isolated points a long wait means little, unless fresh starts agree on the best."""
    evaluator = moves.evaluator
    best, endings = evaluator.best, np.array(moves.restart_endings)
    hits = np.sum(endings <= best.f + _SIGNIFICANT * abs(best.f))
    if best.violation > 1 or hits >= _HITS or not is_isolated(evaluator, best):
        return True
    evaluator.run.run_state.message_suffix = _ISOLATED
    return False


def _goes_on(descents: Descents, waited: int, enough: int, last_improvement: int) -> bool:
    if descents.evaluator.run.limits.target > -math.inf:
        return waited <= _EAGERNESS * (enough + last_improvement)
    if waited > _DOUBT * enough + last_improvement:
        return False
    return waited <= enough + last_improvement or 2 * descents.hits() <= len(descents.endings)


def _gained(descents: Descents, before: Point, share: float) -> bool:
    now = descents.evaluator.best
    if before.violation > 1:
        return now.violation < 0.99 * before.violation or now.violation <= 1
    return descents.gains(before.f - 1e-14, share)


def _report(descents: Descents) -> None:
    evaluator, findings = descents.evaluator, descents.evaluator.run.run_state
    if descents.best_value < math.inf:
        descents.note_minimum(evaluator.best)
    findings.fields.update(
        xl=evaluator.with_fixed(descents.places),
        funl=descents.values,
        nsearches=len(descents.endings),
        nhits=descents.hits(),
    )
    if descents.is_noisy:
        findings.message_suffix = f"The noise in fun is about {descents.scales.f_noise:.0e}."


GLOBAL_SEARCH = Solver(global_search)
