"""Noise and differential conductance: how the steady state answers to a disturbance."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.errors import ConvergenceWarning, TooLargeError, warn
from ermea.runtime.linear.accuracy import by_lead
from ermea.runtime.linear.steady import Solution, find_steady_state
from ermea.runtime.system import Array
from ermea.runtime.truncation.growth import Run, threshold_above
from ermea.runtime.truncation.horizon import horizon_extent

TIGHT = 1e-12
"""How closely a steady state is solved for its response."""

_SLACK = 10.0


class Response(NamedTuple):
    """A value for each lead, on one set of kept states."""

    value: Array
    error: Array

    negligible: Array
    """A value below this counts as 0, and needs no relative accuracy."""

    cause: str = ""
    """What to blame if the error is too large."""


def converged(run: Run, respond: Callable[[Problem, Solution], Response], name: str) -> Array:
    """A response can weigh rare states more than a current does, so raise the threshold for it.

    It warns if the value may be off by more than ten times `rtol`.
    """
    problem, solution, threshold = run.problem, run.solution, run.history[-1].threshold
    options, goal = problem.options, _SLACK * problem.options.tolerance
    with problem.threads(solution.generator.space.counts):
        found = respond(problem, solution)
    adapts = options.threshold is None and options.delta is None
    while adapts and not problem.holds_every_state(solution.generator.space.counts):
        try:
            threshold = _next_threshold(problem, threshold)
            counts, previous = problem.kept_states(threshold), found
            if counts == solution.generator.space.counts:
                text = f"the {name} may not have converged: raise virtual_threshold"
                warn([ConvergenceWarning(text)])
                break
            problem.look_beyond(threshold)
            with problem.threads(counts):
                solution = find_steady_state(problem.generator(counts), TIGHT)
                found = respond(problem, solution)
        except TooLargeError as error:
            warn([ConvergenceWarning(f"the {name} may not have converged: {error}")])
            break
        allowed = goal * np.abs(found.value) + found.error + previous.error + found.negligible
        if (np.abs(found.value - previous.value) <= allowed).all():
            break
    warn(_missed_goal(found, goal, name, [lead.name for lead in problem.system.leads]))
    return found.value


def _next_threshold(problem: Problem, threshold: float) -> float:
    """The horizon, or the next level if that adds none: a comparison needs other states."""
    higher, kept = horizon_extent(problem, threshold).limit, problem.kept_states(threshold)
    if higher < problem.virtual_threshold and problem.kept_states(higher) == kept:
        higher = threshold_above(problem, higher, sum(kept.values()) + 1)
    return min(higher, problem.virtual_threshold)


def _missed_goal(found: Response, goal: float, name: str, leads: list[str]) -> list[Warning]:
    size = np.abs(found.value)
    missed = (found.error > goal * size) & (size + found.error > found.negligible)
    if not missed.any():
        return []
    k = int(np.argmax(missed * found.error))
    text = f"the {name} is {found.value[k]:.7g} for lead {leads[k]!r}, with an estimated error of"
    return [ConvergenceWarning(f"{text} {found.error[k]:.2g}. {found.cause}")]


def noise(problem: Problem, solution: Solution) -> Response:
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
    return Response(values, np.zeros(len(values)), rounding)
