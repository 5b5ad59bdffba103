"""What rounding in the eigenstates and in K does to a steady state.

Usually next to nothing, which a bound shows. But a slow mode magnifies it: a nearly exact symmetry
leaves rates that rest on matrix elements little larger than their errors, or on a cancellation.
Then the equation is solved again with errors of that size put in, to see what they do.
"""

from __future__ import annotations

from operator import attrgetter

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.shake import CLOSE, Shake
from ermea.runtime.assembly.threads import threads_for
from ermea.runtime.errors import ConvergenceError
from ermea.runtime.estimation.rounding_bound import (
    ELEMENT_ROUNDING,
    MANY,
    lost_splitting,
    mixing,
    rounding_bound,
    turns,
)
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.linear.steady import Solution, find_steady_state
from ermea.runtime.tolerances import DEFAULT_RTOL, RESOLUTION

# The part of a tolerance that rounding may take unexamined.
_MINOR = 0.05
# A trial is a random sample of the error, and may fall short of it: two less so than one.
_SAFETY, _LONE_SAFETY = 4.0, 50.0
# The feed of a coherence sums products of either sign, so it is rougher than a rate.
_FEED_ROUNDING = 2 * RESOLUTION


def harmless(tolerance: float) -> float:
    """The largest bound that needs no second look."""
    return _MINOR * min(tolerance, DEFAULT_RTOL)


def rounding_error(solution: Solution, tolerance: float) -> float:
    """The relative error, found well enough to be judged against the tolerance."""
    with threads_for(solution.generator.space):
        return _rounding_error(solution, tolerance)


def _rounding_error(solution: Solution, tolerance: float) -> float:
    generator, x = solution.generator, solution.x
    bound = float(rounding_bound(generator, x, _slowness(solution)))
    if bound <= harmless(tolerance) and not solution.solver.cancelled:
        return bound
    if (lost := float(lost_splitting(generator, x))) > tolerance:
        return lost
    try:
        first = _trial(solution, tolerance, seed=0)
        if _LONE_SAFETY * first <= 2 * _MINOR * tolerance:
            return lost + _LONE_SAFETY * first
        return lost + _SAFETY * max(first, _trial(solution, tolerance, seed=1))
    except ConvergenceError:
        return 1.0 if solution.solver.cancelled else min(bound, 1.0)


def _slowness(solution: Solution) -> float:
    """The change of σ, if it were fed as fast as its elements decay."""
    generator, space, x = solution.generator, solution.generator.space, solution.x
    decay, populations = np.abs(generator.decay), np.abs(x[space.diagonal])
    rates = (decay[space.row] + decay[space.column]) / 2
    # A state's rounding reaches all that it is degenerate with, within their widths.
    near = np.flatnonzero((np.abs(space.splitting) <= rates) & space.allowed)
    weights = np.zeros(space.state_count)
    np.maximum.at(weights, space.row[near], populations[space.column[near]])
    source = np.zeros(len(x))
    source[near] = rates[near] * weights[space.row[near]]
    if space.has_coherences:
        # What flows through a coherence can cancel to far less, as it does in a cold blockade.
        through = np.abs(x) * (rates + np.abs(generator.drift)) * (space.row != space.column)
        through *= 1 + _FEED_ROUNDING / (ELEMENT_ROUNDING + mixing(generator, x))
        source[space.diagonal] += np.bincount(space.row, through)
    with np.errstate(all="ignore"):
        change = solution.solver.solve_traceless(source)
        size = np.abs(change[space.diagonal]).sum()
        size += np.abs(change[space.row != space.column]).max(initial=0.0)
        # Through coherences, a current that cancels magnifies errors as a slow mode does.
        if space.has_coherences and generator.couplings.drive.is_on:
            size += ErrorNorm(generator, x).measure(change)
    return float(size)


def _trial(solution: Solution, tolerance: float, seed: int) -> float:
    """How much the answer changes with errors put in."""
    generator, x = solution.generator, solution.x
    populations = np.abs(x[generator.space.diagonal])
    shake = Shake(
        generator.space, populations, seed, turn=bool(turns(generator, populations) > MANY)
    )
    space = shake.space
    shaken = Generator(generator.links.shaken(shake), space, generator.virtual_threshold)
    other = find_steady_state(shaken, 2 * _MINOR * tolerance / _LONE_SAFETY, x)
    # Which of two close states holds a population is up to rounding, so they count together.
    energies, errors = (space.by_state(attrgetter(name)) for name in ("energies", "errors"))
    apart = (np.abs(np.diff(energies)) > CLOSE * errors[1:]) | (np.diff(space.height) > 0)
    change, group = np.zeros(len(x)), np.cumsum(np.append(0, apart))
    sums = np.bincount(group, (other.x - x)[space.diagonal])
    change[space.diagonal] = (sums / np.bincount(group))[group]
    norm = ErrorNorm(generator, x)
    currents = ErrorNorm(shaken, other.x).currents - norm.currents
    if space.has_coherences:
        # Interference passes the rounding of one lead's fluxes on to the others.
        currents *= np.abs(currents) > norm.noise.max()
    # Without a bias, the currents are what is left of fluxes that should cancel.
    currents *= generator.couplings.drive.is_on
    return norm.measure(change, currents - norm.functionals @ change)
