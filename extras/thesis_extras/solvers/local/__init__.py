"""Our default local method, for `minimize`, `minimax` and the polish of the global search.

It minimises the largest of one or more functions, the *pieces*, under inequalities (`terms.py`).
The *centre* is the current iterate, and a *cut* is a linearisation at an earlier point. A
variable's *width* is the unit that it is moved in, and the *length* is about the norm of x in those
units (`scales.py`). The comments in this folder refer to these steps.

1. Choose the first step. If the start looks badly scaled, first measure the widths
   (`rescaling.py`). Without derivatives, begin with SQP steps (`blind_start.py`). If two calls
   show noise, those take the place of Step 2.
2. Descend (`descending.py`). Steps a and b solve one quadratic programme (`subproblem.py`).
   a. With several pieces or any constraint, and at most 2,000 variables, take SQP steps until they
      converge or stall (`sqp.py`).
   b. Take bundle steps until they predict no decrease (`bundle.py`). Skip them if SQP converged in
      the first descent or with a gain, or if no feasible point is at hand.
   c. Where kinks outnumber the cuts, let the heavy ball compete with the bundle (`heavy_ball.py`).
3. If SQP converged with the user's derivatives, succeed on the second-order sufficient conditions
   (`curvature.py`). Otherwise measure the widths, and at times the noise (`rescaling.py`).
4. If the centre is infeasible, minimise its largest violation. Stop if it stays infeasible.
5. Descend again in the new units, from a fresh metric. Return to 3 if that gains, if Step 4 ran,
   or if the centre is infeasible.
6. Look for a clearly lower point (`verifying.py`). If there is one, descend and return to 3.
   a. Follow the curvature along the active constraints (`tangents.py`, `curvature.py`).
   b. With one piece and no constraints, probe three spheres.
   c. Take a few bundle steps from a point beyond the centre.
   d. Move along the axes, if they are many or have no slope (`jumps.py`).
7. Succeed if a mean of the subgradients nearby is short, and no cliff blocks the way down
   (`jumps.py`). Otherwise return to 3. Fail the third time that this happens, or after 60 rounds.
8. Without derivatives, fail after all in a valley that differences cannot resolve (`valleys.py`).

Where values are random, the result is taken from fresh evaluations (`Evaluator.resample`).

The parts come from these papers. How they are joined, and Steps 1, 3 and 5 to 8, are ours.

- Step 2a, its penalty weights and its damped BFGS update: Powell (1978), "A fast algorithm for
  nonlinearly constrained optimization calculations".
- Its second-order correction: Fletcher (1982), "Second order corrections for non-differentiable
  optimization".
- Its steps that may rise: Grippo, Lampariello and Lucidi (1986), "A nonmonotone line search
  technique for Newton's method".
- The scaling of its metric: Oren and Luenberger (1974), "Self-scaling variable metric (SSVM)
  algorithms".
- Step 2b's serious and null steps: Kiwiel (1990), "Proximity control in bundle methods for convex
  nondifferentiable minimization".
- Its quasi-Newton metric and locality measures: Vlček and Lukšan (2001), "Globally convergent
  variable metric method for nonconvex nondifferentiable unconstrained minimization".
- Step 2c: Polyak (1964), "Some methods of speeding up the convergence of iteration methods", with
  the steps of Goffin (1977), "On convergence rates of subgradient optimization methods".
- The quadratic programme: Wolfe (1976), "Finding the nearest point in a polytope".
- Step 3's noise: Moré and Wild (2011), "Estimating computational noise".
- Step 6b's probes: the thesis's Algorithm 2.3.1.
"""
