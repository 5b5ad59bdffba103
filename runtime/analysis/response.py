"""Noise and differential conductance: how the steady state answers to a disturbance."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.errors import ConvergenceWarning, TooLargeError, warn
from ermea.runtime.linear.accuracy import by_lead
from ermea.runtime.linear.steady import Solution, find_steady_state
from ermea.runtime.system import Array
from ermea.runtime.truncation.growth import Run
from ermea.runtime.truncation.horizon import horizon_extent

_TIGHT = 1e-12

Response = Callable[[Problem, Solution], tuple[Array, Array]]
"""Gives a value for each lead, and the size below which a change in it does not count."""


def converged(run: Run, response: Response, name: str) -> Array:
    """A response can weigh rare states more than a current does, so raise the threshold for it."""
    problem, solution, threshold = run.problem, run.solution, run.history[-1].threshold
    options = problem.options
    with problem.threads(solution.generator.space.counts):
        value, _ = response(problem, solution)
    if options.threshold is not None or options.delta is not None:
        return value
    while not problem.holds_every_state(solution.generator.space.counts):
        try:
            threshold = min(horizon_extent(problem, threshold).limit, problem.virtual_threshold)
            counts, previous = problem.kept_states(threshold), value
            with problem.threads(counts):
                solution = find_steady_state(problem.generator(counts), _TIGHT)
                value, noise = response(problem, solution)
        except TooLargeError as error:
            warn([ConvergenceWarning(f"the {name} may not have converged: {error}")])
            break
        if (np.abs(value - previous) <= 10 * options.tolerance * np.abs(value) + noise).all():
            break
    return value


def noise(problem: Problem, solution: Solution) -> tuple[Array, Array]:
    """For each lead, the rate at which the variance of the transferred charge grows."""
    generator, x = solution.generator, solution.x
    entering, leaving = (by_lead(generator, flux) for flux in generator.flux)
    values = (entering + leaving) @ x
    rounding = 1e-10 * np.abs(values)
    for lead in range(len(values)):
        gains = [
            Generator(problem.links.only(lead, sign), generator.space, generator.virtual_threshold)
            for sign in (1, -1)
        ]
        source = gains[0].gain(x) - gains[1].gain(x)
        values[lead] -= 2 * (entering[lead] - leaving[lead]) @ solution.respond(source)
    return values, rounding
