"""Noise and differential conductance: how the steady state answers to a disturbance."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ermea.runtime.assembly.assemble import assemble
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.threads import threads_for
from ermea.runtime.errors import ConvergenceWarning, TooLargeError, warn
from ermea.runtime.linear.steady import Solution, find_steady_state
from ermea.runtime.outcome import Outcome
from ermea.runtime.separation.ranks import RANK_LIMIT, next_rank
from ermea.runtime.system import Array
from ermea.runtime.tolerances import FINEST_RTOL, NOISE
from ermea.runtime.truncation.outlook import outlook
from ermea.runtime.truncation.thresholds import choose_space, threshold_above

TIGHT = 10 * FINEST_RTOL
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


def converged(
    outcome: Outcome, respond: Callable[[Problem, Solution], Response], name: str
) -> Array:
    """A response can weigh rare states more than a current does, so raise the threshold for it.

    It warns if the value may be off by more than ten times `rtol`.
    """
    problem, solution, threshold = outcome.problem, outcome.solution, outcome.threshold
    options, goal = problem.options, _SLACK * problem.options.tolerance
    with threads_for(outcome.space):
        found = respond(problem, solution)
    adapts = options.threshold is None and options.delta is None and len(found.value) > 0
    adapts &= problem.cotunnelling is None  # Each of its solves finds its own threshold.
    while adapts and not solution.generator.space.is_whole:
        try:
            threshold = _next_threshold(problem, threshold)
            space, previous = choose_space(problem, threshold), found
            if space.counts == solution.generator.space.counts:
                text = f"the {name} may not have converged: raise virtual_threshold"
                warn([ConvergenceWarning(text)])
                break
            with threads_for(space):
                solution = find_steady_state(assemble(problem, space), TIGHT)
                found = respond(problem, solution)
        except TooLargeError as error:
            warn([ConvergenceWarning(f"the {name} may not have converged: {error}")])
            break
        allowed = goal * np.abs(found.value) + found.error + previous.error + found.negligible
        if (np.abs(found.value - previous.value) <= allowed).all():
            break
    if problem.links.separation is not None and solution.generator.space.splitting.any():
        with threads_for(solution.generator.space):
            found = _with_more_terms(problem, solution, respond, found, outcome.coefficients or 0.0)
    warn(_missed_goal(found, goal, name, problem.couplings.leads))
    return found.value


def _with_more_terms(
    problem: Problem,
    solution: Solution,
    respond: Callable[[Problem, Solution], Response],
    found: Response,
    share: float,
) -> Response:
    """It can weigh coherences more too. `share` is the error that separation left in a current."""
    space, goal = solution.generator.space, _SLACK * problem.options.tolerance
    change = _SLACK * share * np.abs(found.value)
    while (finer := next_rank(problem, space)) is not None:
        problem, previous = finer, found
        solution = find_steady_state(assemble(problem, space), TIGHT, solution.x)
        found = respond(problem, solution)
        if problem.links.separation is None:
            return found
        change = np.abs(found.value - previous.value)
        if (2 * change <= goal * np.abs(found.value) + found.negligible).all():
            break
    cause = RANK_LIMIT if (change > found.error).any() else found.cause
    return found._replace(error=found.error + change, cause=cause)


def _next_threshold(problem: Problem, threshold: float) -> float:
    """The horizon, or the next level if that adds none: a comparison needs other states."""
    higher, kept = outlook(problem).extent(threshold).limit, problem.ranking.below(threshold)
    if higher < problem.virtual_threshold and problem.ranking.below(higher) == kept:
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
    generator, couplings, x = solution.generator, problem.couplings, solution.x
    values = couplings.by_reservoir(generator.flux, couplings.particles**2) @ x
    values = values[: len(couplings.leads)]
    rounding = NOISE * np.abs(values)
    for reservoir in range(len(values)):
        counts, source = couplings.particles * (couplings.reservoir == reservoir), np.zeros(len(x))
        for count in np.unique(counts[counts != 0]):
            links = problem.links.only(counts == count)
            source += count * Generator(links, generator.space, generator.virtual_threshold).gain(x)
        values[reservoir] -= 2 * generator.counted.net[reservoir] @ solution.respond(source)
    return Response(values, np.zeros(len(values)), rounding)
