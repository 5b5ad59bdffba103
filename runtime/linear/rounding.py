"""What rounding in the eigenstates and in K does to a steady state.

Usually next to nothing, which a bound shows. But a slow mode magnifies it: a nearly exact symmetry
leaves rates that rest on matrix elements little larger than their errors, or on a cancellation.
Then the equation is solved again with errors of that size put in, to see what they do.
"""

from __future__ import annotations

from copy import copy
from operator import attrgetter

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.shake import Shake, scatter
from ermea.runtime.errors import ConvergenceError
from ermea.runtime.linear.accuracy import Yardstick, by_lead
from ermea.runtime.linear.steady import Solution, find_steady_state, slowness
from ermea.runtime.options import DEFAULT_RTOL
from ermea.runtime.spectra.eigenstates import TYPICAL, Eigenstates
from ermea.runtime.system import Array

HARMLESS = 0.02
"""A bound below this part of the tolerance needs no second look."""

_ELEMENT_ROUNDING = 16 * np.finfo(float).eps
# A trial is a random sample of the error, and may fall short of it: two less so than one.
_SAFETY, _LONE_SAFETY = 4.0, 50.0
_CLOSE = 1e9
_SHARE = 1e-3
_NOT_SMALL = 1e3


def rounding_error(solution: Solution, tolerance: float) -> float:
    """The relative error, found well enough to be judged against the tolerance."""
    generator, x = solution.generator, solution.x
    bound = float(rounding_bound(generator, x, slowness(generator, solution.solver, x, x)))
    if bound <= HARMLESS * min(tolerance, DEFAULT_RTOL):
        return bound
    try:
        first = _trial(solution, tolerance, seed=0)
        if _LONE_SAFETY * first <= 5 * HARMLESS * tolerance:
            return _LONE_SAFETY * first
        return _SAFETY * max(first, _trial(solution, tolerance, seed=1))
    except ConvergenceError:
        return min(bound, 1.0)


def _trial(solution: Solution, tolerance: float, seed: int) -> float:
    """How much the answer changes with errors put in."""
    generator, x = solution.generator, solution.x
    space, shifts = copy(generator.space), _level_shifts(generator, seed)
    space.splitting = space.splitting + shifts[space.row] - shifts[space.column]
    energies, errors = (space.by_state(attrgetter(name)) for name in ("energies", "errors"))
    energy_error = float(np.abs(x[space.diagonal]) @ errors)
    shake = Shake(space.landscape.spectrum, space.counts, energy_error, seed)
    shaken = Generator(generator.links.shaken(shake), space, generator.virtual_threshold)
    other = find_steady_state(shaken, 5 * HARMLESS * tolerance / _LONE_SAFETY, x)
    # Which of two close states holds a population is up to rounding, so they count together.
    apart = (np.abs(np.diff(energies)) > _CLOSE * errors[1:]) | (np.diff(space.particles) > 0)
    change, group = np.zeros(len(x)), np.cumsum(np.append(0, apart))
    sums = np.bincount(group, (other.x - x)[space.diagonal])
    change[space.diagonal] = (sums / np.bincount(group))[group]
    yardstick = Yardstick(generator, x)
    currents = Yardstick(shaken, other.x).currents - yardstick.currents
    if space.size > space.state_count:
        # Interference passes the rounding of one lead's fluxes on to the others.
        currents *= np.abs(currents) > yardstick.noise.max()
    return yardstick.measure(change, currents - yardstick.functionals @ change)


def rounding_bound(generator: Generator, x: Array, slowness: Array | float) -> Array:
    """At one point or for a batch. `slowness` is the number of jumps that relaxation takes."""
    space = generator.space
    populations = np.abs(x[space.diagonal])
    flux = (populations * np.abs(generator.decay)).sum(axis=0)
    errors = space.by_state(lambda states: states.errors)
    gaps, blur = space.by_state(Eigenstates.gaps), space.landscape.spectrum.blur
    lift = space.landscape.lift
    # Levels closer than their width may mix freely, as long as their coherence is kept.
    gaps = np.maximum(lift(gaps), np.abs(generator.decay) * lift(gaps <= space.gap))
    blurs = np.concatenate([blur(s)[: block.count] for s, block in space.blocks.items()])
    mixing = (lift(TYPICAL * errors) / gaps * populations).sum(axis=0)
    betas = np.nan_to_num([lead.beta for lead in space.landscape.system.leads], posinf=0.0)
    with np.errstate(all="ignore"):
        # A slow rate is the square of a small element, so it has that element's relative error.
        smallness = np.maximum(np.sqrt(1 + slowness), _smallness(generator, populations))
        bound = (mixing + blurs @ populations) * smallness + errors @ populations * betas.max(0)
        if space.size > space.state_count:
            turning = np.abs(_level_shifts(generator)) @ populations / np.maximum(flux, 1e-300)
            bound = bound + (_ELEMENT_ROUNDING + mixing + turning) * (1 + slowness)
    finite: Array = np.nan_to_num(bound, nan=np.inf)
    return finite


def _smallness(generator: Generator, populations: Array) -> Array:
    """A channel's norm over the elements that carry a lead's flux, for the worst lead."""
    links, flux = generator.links, populations * np.abs(generator.decay)
    busy = (populations > _SHARE) | (flux > _SHARE * flux.sum(axis=0))
    busy = busy.reshape(len(busy), -1).any(axis=1)
    norms = np.linalg.norm(links.amplitudes, axis=1)
    parts = [
        (link.part(slice(None), slice(top + 1)), populations[source.states][: top + 1])
        for source, _, link, _ in generator.routes
        for top in np.flatnonzero(busy[source.states])[-1:]
    ]
    least = min((np.abs(p.L[p.L != 0]).min(initial=np.inf) for p, _ in parts), default=np.inf)
    if norms.max() <= _NOT_SMALL * least:
        return np.array(norms.max() / least)
    sums = np.zeros((2, len(norms), *generator.batch))
    for part, weights in parts:
        sizes = np.abs(part.L)
        first = sizes * part.rate(part.w) * weights
        sums[0, part.channels] += (first.sum(axis=(0, 2)).T * norms[part.channels]).T
        sums[1, part.channels] += (first * sizes).sum(axis=(0, 2))
    ratios = by_lead(generator, sums[0]) / np.maximum(by_lead(generator, sums[1]), 1e-300)
    smallness: Array = ratios.max(axis=0)
    return smallness


def _level_shifts(generator: Generator, seed: int = 0) -> Array:
    """How the states of a level may lie apart after all."""
    space = generator.space
    errors = space.by_state(lambda states: states.errors)
    # Levels that agree to rounding are taken as equal, unless the leads could tell the difference.
    errors = errors * (errors > 1e-3 * generator.links.strength.max())
    shifts: Array = errors * scatter(np.arange(len(errors)), seed)
    return shifts if space.gap else shifts + space.by_state(lambda states: states.erased)
