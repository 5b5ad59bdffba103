"""A cheap and generous bound on the error that rounding leaves, at one point or for a batch."""

from __future__ import annotations

from operator import attrgetter

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.products import LinkProducts
from ermea.runtime.linear.norm import ErrorNorm
from ermea.runtime.spectra.eigenstates import TYPICAL, Eigenstates
from ermea.runtime.system import Array
from ermea.runtime.tolerances import (
    EPSILON,
    ERROR_FLOOR,
    MOST_NOISE,
    NEGLIGIBLE,
    SIZEABLE,
    UNDERFLOW,
)
from ermea.runtime.truncation.outlook import SMALL

MANY = 1e6
"""A ratio of rates from which on the smaller one may suffer from the larger one's rounding."""

ELEMENT_ROUNDING = 16 * EPSILON
# Several elements may have been taken for 0.
_DROPPED = 4.0
_GOOD_ENOUGH = 2 * MOST_NOISE


def rounding_bound(generator: Generator, x: Array, slowness: Array | float) -> Array:
    """What may exceed the floor of every error.

    `slowness` is the number of jumps that relaxation takes.
    """
    space = generator.space
    populations = np.abs(x[space.diagonal])
    errors = space.by_state(lambda states: states.errors)
    blurs, mixed = space.by_state(space.spectrum.blur), mixing(generator, x)
    betas = np.nan_to_num(generator.couplings.drive.betas, posinf=0.0)
    with np.errstate(all="ignore"):
        # A slow rate is the square of a small element, so it has that element's relative error.
        noise = mixed + _DROPPED * _mean(blurs, populations)
        bound = noise * _most_smallness(generator, populations)
        if (bound > _GOOD_ENOUGH).any():
            bound = np.where(
                bound > _GOOD_ENOUGH, noise * _smallness(generator, populations), bound
            )
        bound = np.maximum(bound, noise * np.sqrt(1 + slowness))
        bound += _mean(errors, populations) * betas.max(axis=0)
        if np.any(
            (cancelled := space.spectrum.residual * _cancelled_energy(generator, x)) > ERROR_FLOOR
        ):
            bound += cancelled * _smallness(generator, populations)
        if space.has_coherences:
            bound += (ELEMENT_ROUNDING + mixed) * (1 + slowness)
            bound += ELEMENT_ROUNDING * turns(generator, populations)
            bound += ELEMENT_ROUNDING * _cancelled_flux(generator, populations)
    excess = np.maximum(np.nan_to_num(bound, nan=np.inf) - ERROR_FLOOR, 0.0)
    total: Array = excess + lost_splitting(generator, x)
    return total


def _cancelled_energy(generator: Generator, x: Array) -> Array | float:
    """The energy that flows both ways over an energy current, for the worst one.

    It cancels between different transitions, whose elements have errors of their own.
    """
    couplings = generator.couplings
    if (leads := len(couplings.leads)) == len(couplings.names):
        return 0.0
    norm = ErrorNorm(generator, x)
    return np.asarray((norm.gross / norm.scale)[leads:].max(axis=0) * couplings.drive.is_on)


def _mean(by_state: Array, populations: Array) -> Array:
    mean: Array = (by_state * populations).sum(axis=0)
    return mean


def turns(generator: Generator, populations: Array) -> Array:
    """How often the Lamb shift turns a populated state into a close one before either decays.

    In a cold blockade, that can drown the rates between them.
    """
    space = generator.space
    pairs = np.flatnonzero((space.row < space.column) & space.allowed)
    a, b, shift = space.row[pairs], space.column[pairs], np.abs(generator.drift[pairs])
    splitting = np.abs(space.splitting[pairs])
    pace = (populations[a] + populations[b]) * shift**2 / np.maximum(shift + splitting, UNDERFLOW)
    decay = np.abs(generator.decay[a]) + np.abs(generator.decay[b])
    turns: Array = (pace / np.maximum(decay, NEGLIGIBLE * generator.couplings.strongest)).sum(
        axis=0
    )
    return turns


def _cancelled_flux(generator: Generator, populations: Array) -> Array | float:
    """The flux through coherences if their feeds did not cancel, over the least flux of a lead.

    Those of a blockaded state can cancel by a sum rule, and leave nothing but rounding.
    """
    space, links = generator.space, generator.links
    gross = _reservoir_fluxes(generator, populations)
    least = np.where(gross > 0, gross, np.inf).min(axis=0)
    blockaded = least * MANY < generator.couplings.strongest
    if not blockaded.any():
        return 0.0
    sizes = space.batch.zeros(space.size)
    for sector, source in space.blocks.items():
        # Without the Lamb shift, whose rounding moves no flux.
        for link in links.leaving(space, sector, source.count, coherent=False):
            if (drift := link.kernel.drift) is not None:
                moduli = link.moduli()
                by_coupling = drift(moduli.filters, LinkProducts(moduli, source))
                sizes[source.pairs] += np.abs(by_coupling).sum(axis=0)
    pairs = np.flatnonzero((space.row != space.column) & space.allowed)
    both = sizes[pairs] + sizes[space.transposed[pairs]]
    splitting = np.abs(space.splitting[pairs])
    coherences = populations[space.column[pairs]] * sizes[pairs] / (splitting + both + UNDERFLOW)
    ratio: Array = blockaded * (coherences * both).sum(axis=0) / least
    return ratio


def _reservoir_fluxes(generator: Generator, populations: Array) -> Array:
    rates = np.abs(generator.flux[:, generator.space.diagonal])
    return generator.couplings.by_reservoir(generator.space.batch.dot(rates, populations))


def mixing(generator: Generator, x: Array) -> Array:
    """How much rounding mixes the populated states with those of other levels."""
    space = generator.space
    errors, gaps = space.by_state(attrgetter("errors")), space.by_state(Eigenstates.gaps)
    # Levels closer than their width may mix freely, as long as their coherence is kept.
    gaps = np.maximum(gaps, np.abs(generator.decay) * (gaps <= space.gap))
    mixed: Array = (TYPICAL * errors / gaps * np.abs(x[space.diagonal])).sum(axis=0)
    return mixed


def _smallness(generator: Generator, populations: Array) -> Array:
    """A coupling's norm over the elements that carry a reservoir's flux, for the worst one."""
    couplings, batch = generator.couplings, generator.space.batch
    flux = populations * np.abs(generator.decay)
    weights = populations * ((populations > SIZEABLE) | (flux > SIZEABLE * flux.sum(axis=0)))
    busy = batch.any(weights != 0)
    linear, square = batch.zeros(2, len(couplings))
    for source, _, link, _ in generator.cut_links:
        for top in np.flatnonzero(busy[source.states])[-1:]:
            part = link.part(slice(None), slice(top + 1))
            sizes = np.abs(part.L)
            rates = np.where(sizes != 0, part.rate(part.w), 0.0)
            first = sizes * (rates * weights[source.states][: top + 1])
            linear[link.ends.couplings] += first.sum(axis=(0, 2))
            square[link.ends.couplings] += (first * sizes).sum(axis=(0, 2))
    ratios = couplings.by_reservoir(linear, couplings.norms)
    ratios /= np.maximum(couplings.by_reservoir(square), UNDERFLOW)
    smallness: Array = ratios.max(axis=0)
    return smallness


def _most_smallness(generator: Generator, populations: Array) -> float:
    """A bound on that which needs no rates: by the least element, or by Cauchy and Schwarz."""
    couplings = generator.couplings
    if generator.space.size <= SMALL:
        elements = np.concatenate([cut.virtual.L.ravel() for cut in generator.cut_links])
        return float(couplings.norms.max() / np.abs(elements[elements != 0]).min(initial=np.inf))
    flux = np.maximum(_reservoir_fluxes(generator, populations), UNDERFLOW)
    targets = 2 * max(len(cut.virtual.L) for cut in generator.cut_links)
    ratios = couplings.channels_by_reservoir(couplings.channel_strength) / flux
    return float(np.sqrt(targets * ratios.max()))


def lost_splitting(generator: Generator, x: Array) -> Array:
    """How far apart the states of a filled level may really be, over the leads' rates.

    They are taken as equal, and that counts as exact unless the leads could tell the difference.
    """
    space, populations = generator.space, np.abs(x[generator.space.diagonal])
    ratio = _mean(space.by_state(_spread), populations) / generator.couplings.strongest
    ratio = ratio * (ratio > SIZEABLE)
    if not space.gap:
        # Without a window any splitting counts.
        ratio = ratio + 10 * _mean(space.by_state(space.spectrum.merged), populations)
    lost: Array = np.minimum(ratio, 1.0)
    return lost


def _spread(states: Eigenstates) -> Array:
    """For each state of a degenerate level, how far from the level it may lie."""
    equal = np.zeros(len(states.energies) + 1, bool)
    equal[1:-1] = states.energies[1:] == states.energies[:-1]
    spread: Array = (states.errors + np.abs(states.erased)) * (equal[1:] | equal[:-1])
    return spread
