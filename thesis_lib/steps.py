"""Building blocks of the thesis's algorithms, for a variant that you register with `add_method`.

A step takes your method's `objective`, and its `rng` if the step is random. The argument `settings`
is either a dictionary of the step's options, or your method's `settings`, from which the step reads
the options that it defines. Omitted options have the defaults of the thesis's method. Steps return
new arrays and do not modify their arguments.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from thesis_lib._core.arrays import Indices, Matrix, Vector
from thesis_lib._core.options import check_count, check_positive, check_rate, parse_options
from thesis_lib._core.trace import Phase
from thesis_lib._evaluation.python_methods import PythonObjective
from thesis_lib.algorithms import gahj, genetic, hqsm
from thesis_lib.algorithms.hooke_jeeves import pattern_search
from thesis_lib.algorithms.quasisecant import create_bundle

__all__ = [
    "crossover",
    "generation",
    "hooke_jeeves",
    "local_search",
    "mutation",
    "selection",
    "sphere_search",
]


def local_search(
    objective: PythonObjective, x: ArrayLike, fx: float, settings: Any, rng: Generator
) -> tuple[Vector, float]:
    """Search for a local minimum (Algorithm 3.2.1).

    Parameters
    ----------
    objective : PythonObjective
        The objective that your method received. Its bounds must be finite.
    x : array_like, shape (n,)
        Starting point.
    fx : float
        Objective value at `x`.
    settings : dict, named tuple or None
        Options of HQSM, or your method's settings.
    rng : numpy.random.Generator
        Random number generator.

    Returns
    -------
    x : ndarray, shape (n,)
        A local minimizer.
    fx : float
        Its objective value.
    """
    return _run_hqsm_step(hqsm.local_search, objective, x, fx, settings, rng)


def sphere_search(
    objective: PythonObjective, x: ArrayLike, fx: float, settings: Any, rng: Generator
) -> tuple[Matrix, Vector]:
    """Find a candidate on each of ``M + 1`` concentric spheres (Algorithm 3.2.2).

    Parameters
    ----------
    objective : PythonObjective
        The objective that your method received. Its bounds must be finite.
    x : array_like, shape (n,)
        Center of the spheres.
    fx : float
        Objective value at `x`.
    settings : dict, named tuple or None
        Options of HQSM, or your method's settings.
    rng : numpy.random.Generator
        Random number generator.

    Returns
    -------
    points : ndarray, shape (M + 1, n)
        The candidates, in order of increasing radius, clipped to the bounds.
    values : ndarray, shape (M + 1,)
        Their objective values.
    """
    return _run_hqsm_step(hqsm.sphere_search, objective, x, fx, settings, rng)


def crossover(
    objective: PythonObjective, members: ArrayLike, settings: Any, rng: Generator
) -> Matrix:
    """Apply arithmetic crossover to randomly selected pairs of members (GAHJ, Step 2.1).

    Parameters
    ----------
    objective : PythonObjective
        The objective that your method received.
    members : array_like, shape (m, n)
        The population, with at least two rows.
    settings : dict, named tuple or None
        Options of the genetic algorithm, or your method's settings.
    rng : numpy.random.Generator
        Random number generator.

    Returns
    -------
    children : ndarray, shape (k, n)
        The children, not yet evaluated; ``k <= m``.
    """
    step_settings = _parse_settings(settings, genetic.Settings)
    return _generate_children(genetic.apply_crossover, objective, members, step_settings, rng)


def mutation(
    objective: PythonObjective, members: ArrayLike, progress: float, settings: Any, rng: Generator
) -> Matrix:
    """Apply nonuniform mutation to randomly selected genes (GAHJ, Step 2.2).

    Parameters
    ----------
    objective : PythonObjective
        The objective that your method received.
    members : array_like, shape (m, n)
        The population, with at least two rows.
    progress : float
        Fraction of the generations that have elapsed. Mutations shrink as it approaches 1.
    settings : dict, named tuple or None
        Options of the genetic algorithm, or your method's settings.
    rng : numpy.random.Generator
        Random number generator.

    Returns
    -------
    children : ndarray, shape (k, n)
        The mutated members, not yet evaluated; ``k <= m``.
    """
    progress = check_rate("progress", progress)
    step_settings = _parse_settings(settings, genetic.Settings)
    return _generate_children(
        genetic.apply_mutation, objective, members, progress, step_settings, rng
    )


def selection(values: ArrayLike, size: int, rng: Generator) -> Indices:
    """Select the next population (GAHJ, Step 2.4).

    Parameters
    ----------
    values : array_like, shape (m,)
        Objective values of the candidates.
    size : int
        Population size; ``size // 2`` must not exceed ``m``.
    rng : numpy.random.Generator
        Random number generator.

    Returns
    -------
    indices : ndarray of int, shape (size,)
        Indices of the ``size // 2`` smallest values, then indices sampled uniformly.
    """
    order = np.argsort(np.ravel(values), kind="stable")
    size = int(check_count("size", size))
    elite_count = size // 2
    min_value_count = max(elite_count, 1)
    if order.size < min_value_count:
        raise ValueError(
            f"values must have at least {min_value_count} elements for size={size}; "
            f"got {order.size}, so add the parents to the candidates"
        )
    random_indices = (rng.random(size - elite_count) * order.size).astype(int)
    return np.append(order[:elite_count], random_indices)


def generation(
    objective: PythonObjective,
    members: ArrayLike,
    values: ArrayLike,
    progress: float,
    settings: Any,
    rng: Generator,
) -> tuple[Matrix, Vector]:
    """Apply crossover, mutation, evaluation and selection (GAHJ, Steps 2.1-2.4).

    Parameters
    ----------
    objective : PythonObjective
        The objective that your method received.
    members : array_like, shape (m, n)
        The population, with at least two rows.
    values : array_like, shape (m,)
        Objective values of `members`.
    progress : float
        Fraction of the generations that have elapsed. Mutations shrink as it approaches 1.
    settings : dict, named tuple or None
        Options of the genetic algorithm, or your method's settings.
    rng : numpy.random.Generator
        Random number generator.

    Returns
    -------
    members : ndarray, shape (m, n)
        The next population.
    values : ndarray, shape (m,)
        Its objective values.
    """
    parents = _convert_members(objective, members)
    if np.size(values) != len(parents):
        raise ValueError(
            f"values must have {len(parents)} elements, one per member; got {np.size(values)}"
        )
    step_settings = _parse_settings(settings, genetic.Settings)._replace(popu_size=len(parents))
    progress = check_rate("progress", progress)
    population = genetic.create_population(objective, step_settings)
    population.members[:] = parents
    population.values[:] = values
    objective.set_trace_phase(Phase.GENETIC_ALGORITHM)
    objective.call_compiled(genetic.advance_generation, population, progress, step_settings, rng)
    return population.members, population.values


def hooke_jeeves(
    objective: PythonObjective, x: ArrayLike, fx: float, t0: float, settings: Any
) -> tuple[Vector, float]:
    """Run the pattern search of section 4.3.2.

    Parameters
    ----------
    objective : PythonObjective
        The objective that your method received.
    x : array_like, shape (n,)
        Starting point.
    fx : float
        Objective value at `x`.
    t0 : float
        Initial step of every line search. The error in the final point can be about this large.
    settings : dict, named tuple or None
        Options of GAHJ, or your method's settings. Only ``epsilon`` is used.

    Returns
    -------
    x : ndarray, shape (n,)
        The final point.
    fx : float
        Its objective value.
    """
    epsilon = _parse_settings(settings, gahj.Settings, {"epsilon"}).epsilon
    point = objective.convert_point(x)
    t0 = check_positive("t0", t0)
    objective.set_trace_phase(Phase.PATTERN_SEARCH)
    return objective.call_compiled(pattern_search, point, float(fx), t0, epsilon, False)


def _convert_members(objective: PythonObjective, members: ArrayLike) -> Matrix:
    """Return a copy of `members` as a C-contiguous matrix of floats, or raise ValueError."""
    matrix = np.array(members, float, order="C")
    n = objective.lower.size
    if matrix.shape[1:] != (n,) or len(matrix) < 2:
        raise ValueError(f"members must have shape (m, {n}) with m >= 2; got {matrix.shape}")
    return matrix


def _generate_children(
    operator: Callable[..., int], objective: PythonObjective, members: ArrayLike, *arguments: Any
) -> Matrix:
    """Return the children that a genetic `operator` creates from `members`."""
    parents = _convert_members(objective, members)
    children = np.empty_like(parents)
    objective.set_trace_phase(Phase.GENETIC_ALGORITHM)
    child_count = objective.call_compiled(operator, parents, children, *arguments)
    return children[:child_count]


def _run_hqsm_step(
    step: Callable[..., Any],
    objective: PythonObjective,
    x: ArrayLike,
    fx: float,
    settings: Any,
    rng: Generator,
) -> Any:
    """Validate the arguments, and return the result of HQSM's local search or sphere search."""
    if not np.isfinite(objective.upper - objective.lower).all():
        raise ValueError(
            f"{step.__name__} needs finite bounds, which determine its radii; "
            f"got lower={objective.lower}, upper={objective.upper}"
        )
    # HQSM and GAHJ give different meanings to the option names that they have in common.
    ambiguous_names = _get_option_names(hqsm.Settings) & _get_option_names(gahj.Settings)
    step_settings = _parse_settings(settings, hqsm.Settings, ambiguous_names)
    # As in HQSM, the bundle carries the last direction from one call to the next.
    if step_settings not in objective.workspaces:
        objective.workspaces[step_settings] = create_bundle(objective, step_settings)
    bundle = objective.workspaces[step_settings]
    point = objective.convert_point(x)
    objective.set_trace_phase(Phase.LOCAL_SEARCH)
    return objective.call_compiled(step, point, float(fx), step_settings, bundle, rng)


def _get_option_names(settings: Any) -> set[str]:
    """Return the fields of a named tuple or its class, or the attributes of another object."""
    return set(settings._fields if hasattr(settings, "_fields") else vars(settings))


def _parse_settings(
    settings: Any, settings_class: Any, ambiguous_names: Collection[str] = ()
) -> Any:
    """Return an instance of `settings_class` from a dictionary, None or another method's settings.

    Raise ValueError if another method's settings have both one of `ambiguous_names` and an option
    that `settings_class` lacks, since the ambiguous option may then be meant for another step.
    """
    if settings is None or isinstance(settings, Mapping):
        return parse_options(settings, settings_class)[0]
    names = _get_option_names(settings)
    conflicting_names = names.intersection(ambiguous_names)
    unknown_names = names - _get_option_names(settings_class)
    if conflicting_names and unknown_names:
        raise ValueError(
            f"option {min(conflicting_names)!r} is ambiguous, because settings also has "
            f"{min(unknown_names)!r}, which this step does not define. Pass a dictionary of the "
            "step's options as settings; {} selects the defaults"
        )
    options = {name: getattr(settings, name, None) for name in settings_class._fields}
    return parse_options(options, settings_class)[0]
