"""What rounding in the eigenstates and in K does to a steady state.

Usually next to nothing, which a bound shows. But a slow mode magnifies it: a nearly exact symmetry
leaves rates that rest on matrix elements little larger than their errors, or on a cancellation.
Then the equation is solved again with errors of that size put in, to see what they do.
"""

from __future__ import annotations

from operator import attrgetter

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import SMALL
from ermea.runtime.assembly.shake import CLOSE, Shake
from ermea.runtime.errors import ConvergenceError
from ermea.runtime.linear.accuracy import ERROR_FLOOR, Yardstick, by_lead
from ermea.runtime.linear.steady import Solution, find_steady_state
from ermea.runtime.options import DEFAULT_RTOL
from ermea.runtime.spectra.eigenstates import TYPICAL, Eigenstates
from ermea.runtime.system import Array

HARMLESS = 0.05
"""A bound below this part of the tolerance needs no second look."""

_ELEMENT_ROUNDING = 16 * np.finfo(float).eps
# A trial is a random sample of the error, and may fall short of it: two less so than one.
_SAFETY, _LONE_SAFETY = 4.0, 50.0
_TELLING = 1e-3
_SHARE = 1e-3
_MANY = 1e6
_NOT_SMALL = 1e3


def rounding_error(solution: Solution, tolerance: float) -> float:
    """The relative error, found well enough to be judged against the tolerance."""
    generator, x = solution.generator, solution.x
    bound = float(rounding_bound(generator, x, _slowness(solution)))
    if bound <= HARMLESS * min(tolerance, DEFAULT_RTOL):
        return bound
    if lost := float(_lost_splitting(generator, x)):
        return lost
    try:
        first = _trial(solution, tolerance, seed=0)
        if _LONE_SAFETY * first <= 2 * HARMLESS * tolerance:
            return _LONE_SAFETY * first
        return _SAFETY * max(first, _trial(solution, tolerance, seed=1))
    except ConvergenceError:
        return min(bound, 1.0)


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
    with np.errstate(all="ignore"):
        change = solution.solver.solve_traceless(source)
        size = np.abs(change[space.diagonal]).sum()
        size += np.abs(change[space.row != space.column]).max(initial=0.0)
        # Through coherences, a current that cancels magnifies errors as a slow mode does.
        if space.size > space.state_count and space.landscape.is_driven:
            size += Yardstick(generator, x).measure(change)
    return float(size)


def _trial(solution: Solution, tolerance: float, seed: int) -> float:
    """How much the answer changes with errors put in."""
    generator, x = solution.generator, solution.x
    populations = np.abs(x[generator.space.diagonal])
    shake = Shake(
        generator.space, populations, seed, turn=bool(_turns(generator, populations) > _MANY)
    )
    space = shake.space
    shaken = Generator(generator.links.shaken(shake), space, generator.virtual_threshold)
    other = find_steady_state(shaken, 2 * HARMLESS * tolerance / _LONE_SAFETY, x)
    # Which of two close states holds a population is up to rounding, so they count together.
    energies, errors = (space.by_state(attrgetter(name)) for name in ("energies", "errors"))
    apart = (np.abs(np.diff(energies)) > CLOSE * errors[1:]) | (np.diff(space.particles) > 0)
    change, group = np.zeros(len(x)), np.cumsum(np.append(0, apart))
    sums = np.bincount(group, (other.x - x)[space.diagonal])
    change[space.diagonal] = (sums / np.bincount(group))[group]
    yardstick = Yardstick(generator, x)
    currents = Yardstick(shaken, other.x).currents - yardstick.currents
    if space.size > space.state_count:
        # Interference passes the rounding of one lead's fluxes on to the others.
        currents *= np.abs(currents) > yardstick.noise.max()
    # Without a bias, the currents are what is left of fluxes that should cancel.
    currents *= space.landscape.is_driven
    return yardstick.measure(change, currents - yardstick.functionals @ change)


def rounding_bound(generator: Generator, x: Array, slowness: Array | float) -> Array:
    """What may exceed the floor of every error, at one point or for a batch.

    `slowness` is the number of jumps that relaxation takes.
    """
    space = generator.space
    populations = np.abs(x[space.diagonal])
    errors = space.by_state(lambda states: states.errors)
    blur, mixing = space.landscape.spectrum.blur, _mixing(generator, x)
    blurs = np.concatenate([blur(s)[: block.count] for s, block in space.blocks.items()])
    betas = np.nan_to_num([lead.beta for lead in space.landscape.system.leads], posinf=0.0)
    with np.errstate(all="ignore"):
        # A slow rate is the square of a small element, so it has that element's relative error.
        smallness = np.maximum(np.sqrt(1 + slowness), _smallness(generator, populations))
        bound = (mixing + _SAFETY * blurs @ populations) * smallness
        bound += errors @ populations * betas.max(axis=0)
        if space.size > space.state_count:
            bound += (_ELEMENT_ROUNDING + mixing) * (1 + slowness)
            bound += _ELEMENT_ROUNDING * _turns(generator, populations)
    excess = np.maximum(np.nan_to_num(bound, nan=np.inf) - ERROR_FLOOR, 0.0)
    total: Array = excess + _lost_splitting(generator, x)
    return total


def _turns(generator: Generator, populations: Array) -> Array:
    """How often the Lamb shift turns a populated state into a close one before either decays.

    In a cold blockade, that can drown the rates between them.
    """
    space = generator.space
    pairs = np.flatnonzero((space.row < space.column) & space.allowed)
    a, b, shift = space.row[pairs], space.column[pairs], np.abs(generator.drift[pairs])
    splitting = space.landscape.lift(np.abs(space.splitting[pairs]))
    pace = (populations[a] + populations[b]) * shift**2 / np.maximum(shift + splitting, 1e-300)
    decay = np.abs(generator.decay[a]) + np.abs(generator.decay[b])
    turns: Array = (pace / np.maximum(decay, 1e-250 * generator.links.strength.max())).sum(axis=0)
    return turns


def _mixing(generator: Generator, x: Array) -> Array:
    """How much rounding mixes the populated states with those of other levels."""
    space, lift = generator.space, generator.space.landscape.lift
    errors, gaps = (lift(space.by_state(f)) for f in (attrgetter("errors"), Eigenstates.gaps))
    # Levels closer than their width may mix freely, as long as their coherence is kept.
    gaps = np.maximum(gaps, np.abs(generator.decay) * (gaps <= space.gap))
    mixing: Array = (TYPICAL * errors / gaps * np.abs(x[space.diagonal])).sum(axis=0)
    return mixing


def _smallness(generator: Generator, populations: Array) -> Array:
    """A channel's norm over the elements that carry a lead's flux, for the worst lead."""
    if (quick := _most_smallness(generator, populations)) < _NOT_SMALL:
        return np.array(quick)
    links, flux = generator.links, populations * np.abs(generator.decay)
    weights = populations * ((populations > _SHARE) | (flux > _SHARE * flux.sum(axis=0)))
    busy = weights.reshape(len(weights), -1).any(axis=1)
    norms = np.linalg.norm(links.amplitudes, axis=1)
    sums = np.zeros((2, len(norms), *generator.batch))
    for source, _, link, _ in generator.routes:
        for top in np.flatnonzero(busy[source.states])[-1:]:
            part = link.part(slice(None), slice(top + 1))
            sizes = np.abs(part.L)
            first = sizes * (part.rate(part.w) * weights[source.states][: top + 1])
            sums[0, part.channels] += (first.sum(axis=(0, 2)).T * norms[part.channels]).T
            sums[1, part.channels] += (first * sizes).sum(axis=(0, 2))
    ratios = by_lead(generator, sums[0]) / np.maximum(by_lead(generator, sums[1]), 1e-300)
    smallness: Array = ratios.max(axis=0)
    return smallness


def _most_smallness(generator: Generator, populations: Array) -> float:
    """A bound on that which needs no rates: by the least element, or by Cauchy and Schwarz."""
    links, space = generator.links, generator.space
    if space.size <= SMALL:
        elements = np.concatenate([route.virtual.L.ravel() for route in generator.routes])
        least = np.abs(elements[elements != 0]).min(initial=np.inf)
        return float(np.linalg.norm(links.amplitudes, axis=1).max() / least)
    flux = np.abs(generator.flux[:, :, space.diagonal]).sum(axis=0) @ populations
    targets = 2 * max(len(route.virtual.L) for route in generator.routes)
    ratios = by_lead(generator, links.strength) / np.maximum(by_lead(generator, flux), 1e-300)
    return float(np.sqrt(targets * ratios.max()))


def _lost_splitting(generator: Generator, x: Array) -> Array:
    """How far apart the states of a filled level may really be, over the leads' rates.

    They are taken as equal, and that counts as exact unless the leads could tell the difference.
    """
    space = generator.space
    spread = space.by_state(lambda states: states.errors + np.abs(states.erased))
    equal = np.diff(space.by_state(attrgetter("energies"))) == 0
    equal &= np.diff(space.by_state(lambda states: np.arange(len(states.energies)))) > 0
    spread *= np.append(equal, False) | np.append(False, equal)
    ratio = spread @ np.abs(x[space.diagonal]) / generator.links.strength.max()
    return np.where(ratio > _TELLING, np.minimum(ratio, 1.0), 0.0)
