"""Display an algorithm's steps beside its source code."""

import html
import inspect
import re
from collections.abc import Callable
from typing import Any

from thesis_lib._core.options import format_unknown_choice
from thesis_lib.algorithms import gahj, genetic, hooke_jeeves, hqsm, quasisecant, quasisecant_root

_IMPLEMENTATIONS: dict[str, Callable[..., Any]] = {
    "2.3.1": quasisecant.find_descent_direction,
    "2.4.1": quasisecant.run_inner_loop,
    "2.4.2": quasisecant.quasisecant,
    "3.2.1": hqsm.local_search,
    "3.2.2": hqsm.sphere_search,
    "3.2.3": hqsm.hqsm,
    "generation": genetic.advance_generation,
    "Hooke-Jeeves": hooke_jeeves.pattern_search,
    "GAHJ": gahj.gahj,
    "5.2.2": quasisecant_root.quasisecant_root,
}

_STEP_COMMENT_PATTERN = r"# (Steps? )?\(?\d.*"

# Paraphrases of the thesis. Each line begins with the numbers of the printed steps that it covers.
_STEP_DESCRIPTIONS = {
    "2.3.1": """
1. Probe at distance h in any direction, and keep its quasisecant.
2. Find the shortest vector v̄ in the hull of those kept. If it is no longer than δ, give up.
3. Turn the direction g against v̄.
4. If f(x + hg) is lower than f(x) by c₁h‖v̄‖, then g descends.
5. Otherwise keep this probe's quasisecant too, and return to 2.
""",
    "2.4.1": """
1. Look for a descent direction with Algorithm 2.3.1.
2,4. If v̄ is short or the bundle is full, this radius is done. We also leave it when f stalls.
3,5. Otherwise move along g, doubling the step while f falls fast enough, and return to 1.
""",
    "2.4.2": """
1. Start with the radius h₀.
2. Stop if 0 is a subgradient.
3. Run Algorithm 2.4.1.
4. Stop if h is below ε. Otherwise multiply it by α, and return to 2.
""",
    "3.2.1": """
0. Take the distance to the farthest face of the box as the radius λ.
1. Stop if λ is below its least value.
2-7. Descend at this radius, as in Algorithm 2.4.1.
8. Multiply λ by α, and return to 1.
""",
    "3.2.2": """
0-1. Space M + 1 radii evenly, out to the farthest face of the box.
2-3. On each sphere, probe in any direction.
4-5. Keep the probe's subgradient, and find the shortest vector in the hull of those kept.
6. If it is short or the bundle is full, the last probe is this sphere's candidate.
6. Otherwise turn against that vector, and return to 3.
""",
    "3.2.3": """
0. Take a start.
1. Search locally, to a minimum x.
2. Search the spheres around x.
3. If a candidate is lower than x, return to 1 from the lowest.
4. Drop the inner candidates, over which f only rises: they are in the basin of x.
5. Search locally from each of the rest. If one ends lower, return to 2 from there; if not, stop.
""",
    "generation": """
2.1 Pairs of members make children βx + (1 - β)y, with β in [-1, 1].
2.2 Single coordinates mutate, by an amount that shrinks to zero by the last generation.
2.3 Evaluate F at all the children.
2.4 The best of them fill half of the next population, and random ones the rest.
""",
    "Hooke-Jeeves": """
2. Search along each axis in turn.
3. Search along the line that those moves add up to.
4. Search along each axis again.
5. Stop if F fell by less than ε. Otherwise return to 3.
""",
    "GAHJ": """
1. Draw a population at random.
2.1-2.4 Make the next generation.
2.5 Polish a new best member, or a copy. The first step is α × the least gap between members.
2.6 Repeat for a fixed number of generations.
""",
    "5.2.2": """
0. Start with h₀ and δ₀.
1. Stop if the residual is zero, or if 0 is a subgradient.
2. Halve h and δ, for the next turn.
3. Descend with this turn's h and δ. This is Algorithm 5.2.1, the same loop as Algorithm 2.4.1.
4. Return to 1.
""",
}


class Listing:
    """An algorithm's steps and source code, which a notebook displays side by side."""

    def __init__(self, title: str, location: str, steps: list[str], source: str) -> None:
        self.title = title
        self.location = location
        self.steps = steps
        self.source = source

    def __repr__(self) -> str:
        return "\n".join([*self.steps, "", self.source])

    def _repr_html_(self) -> str:
        steps = "".join(_format_step(step) for step in self.steps)
        source = html.escape(self.source, quote=False)
        source = re.sub(_STEP_COMMENT_PATTERN, r"<b>\g<0></b>", source)
        return (
            f'<p class="caption"><b>{self.title}</b></p>'
            '<div style="display: flex; flex-wrap: wrap; gap: 0 1.5em">'
            f'<div style="flex: 1 1 170px">{steps}</div>'
            f'<div style="flex: 0 1 auto; min-width: 0"><code>{self.location}</code>'
            '<pre style="font-size: 13px; line-height: 1.35; margin: 0; '
            f'white-space: pre; overflow-x: auto">{source}</pre></div></div>'
        )


def _format_step(step: str) -> str:
    number, description = html.escape(step).split(" ", 1)
    return f'<p style="margin: 0 0 0.6em"><b>{number}</b> {description}</p>'


def steps_beside_source(algorithm: str, steps: str = "") -> Listing:
    """Show a description of an algorithm's steps beside the library's source code.

    Parameters
    ----------
    algorithm : str
        The algorithm's number in the thesis, such as "2.3.1", or one of "generation",
        "Hooke-Jeeves" and "GAHJ".
    steps : str, optional
        A description to replace the default. Each line begins with a step number and a space.

    Returns
    -------
    listing : object
        It displays in a notebook.
    """
    if algorithm not in _IMPLEMENTATIONS:
        raise ValueError(format_unknown_choice("algorithm", algorithm, _IMPLEMENTATIONS))
    function = _IMPLEMENTATIONS[algorithm]
    body = inspect.getsource(function).rpartition('"""\n')[2]  # the code after the docstring
    location = f"{function.__module__.replace('.', '/')}.py: {function.__name__}"
    title = f"Algorithm {algorithm}" if algorithm[0].isdigit() else f"Steps: {algorithm}"
    step_lines = (steps or _STEP_DESCRIPTIONS[algorithm]).strip().splitlines()
    return Listing(title, location, step_lines, inspect.cleandoc("\n" + body))
