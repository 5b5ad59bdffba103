"""A cheap and generous bound on the error that rounding leaves, at one point or for a batch."""

from __future__ import annotations

from operator import attrgetter

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import SMALL
from ermea.runtime.assembly.products import LinkProducts
from ermea.runtime.linear.accuracy import ERROR_FLOOR, by_lead, expect
from ermea.runtime.spectra.eigenstates import TYPICAL, Eigenstates
from ermea.runtime.system import Array

MANY = 1e6
"""A ratio of rates from which on the smaller one may suffer from the larger one's rounding."""

ELEMENT_ROUNDING = 16 * np.finfo(float).eps
# Several elements may have been taken for 0.
_DROPPED = 4.0
_TELLING = 1e-3
_SHARE = 1e-3
_GOOD_ENOUGH = 2e-9


def rounding_bound(generator: Generator, x: Array, slowness: Array | float) -> Array:
    """What may exceed the floor of every error.

    `slowness` is the number of jumps that relaxation takes.
    """
    space = generator.space
    populations = np.abs(x[space.diagonal])
    errors = space.by_state(lambda states: states.errors)
    blur, mixed = space.landscape.spectrum.blur, mixing(generator, x)
    blurs = np.concatenate([blur(s)[: block.count] for s, block in space.blocks.items()])
    betas = np.nan_to_num([lead.beta for lead in space.landscape.system.leads], posinf=0.0)
    with np.errstate(all="ignore"):
        # A slow rate is the square of a small element, so it has that element's relative error.
        noise = mixed + _DROPPED * blurs @ populations
        bound = noise * _most_smallness(generator, populations)
        if (bound > _GOOD_ENOUGH).any():
            bound = np.where(
                bound > _GOOD_ENOUGH, noise * _smallness(generator, populations), bound
            )
        bound = np.maximum(bound, noise * np.sqrt(1 + slowness))
        bound += errors @ populations * betas.max(axis=0)
        if space.size > space.state_count:
            bound += (ELEMENT_ROUNDING + mixed) * (1 + slowness)
            bound += ELEMENT_ROUNDING * turns(generator, populations)
            bound += ELEMENT_ROUNDING * _cancelled_flux(generator, populations)
    excess = np.maximum(np.nan_to_num(bound, nan=np.inf) - ERROR_FLOOR, 0.0)
    total: Array = excess + lost_splitting(generator, x)
    return total


def turns(generator: Generator, populations: Array) -> Array:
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


def _cancelled_flux(generator: Generator, populations: Array) -> Array | float:
    """The flux through coherences if their feeds did not cancel, over the least flux of a lead.

    Those of a blockaded state can cancel by a sum rule, and leave nothing but rounding.
    """
    space, links, drift = generator.space, generator.links, generator.kernel.drift
    if drift is None:
        return 0.0
    gross = _lead_fluxes(generator, populations)
    least = np.where(gross > 0, gross, np.inf).min(axis=0)
    blockaded = least * MANY < links.strength.max()
    if not blockaded.any():
        return 0.0
    sizes = np.zeros((space.size, *generator.batch))
    for sector, source in space.blocks.items():
        # Without the Lamb shift, whose rounding moves no flux.
        copies = space.link_copies(sector)
        for link in links.leaving(sector, source.count, coherent=False, copies=copies):
            moduli = link.filtered(type(link.filters)(*map(np.abs, link.filters)))
            by_channel = drift(moduli.filters, LinkProducts(moduli, source))
            sizes[source.pairs] += np.abs(by_channel).sum(axis=0)
    pairs = np.flatnonzero((space.row != space.column) & space.allowed)
    both = sizes[pairs] + sizes[space.transposed[pairs]]
    splitting = space.landscape.lift(np.abs(space.splitting[pairs]))
    coherences = populations[space.column[pairs]] * sizes[pairs] / (splitting + both + 1e-300)
    ratio: Array = blockaded * (coherences * both).sum(axis=0) / least
    return ratio


def _lead_fluxes(generator: Generator, populations: Array) -> Array:
    rates = np.abs(generator.flux[:, :, generator.space.diagonal]).sum(axis=0)
    return by_lead(generator, expect(rates, populations))


def mixing(generator: Generator, x: Array) -> Array:
    """How much rounding mixes the populated states with those of other levels."""
    space, lift = generator.space, generator.space.landscape.lift
    errors, gaps = (lift(space.by_state(f)) for f in (attrgetter("errors"), Eigenstates.gaps))
    # Levels closer than their width may mix freely, as long as their coherence is kept.
    gaps = np.maximum(gaps, np.abs(generator.decay) * (gaps <= space.gap))
    mixed: Array = (TYPICAL * errors / gaps * np.abs(x[space.diagonal])).sum(axis=0)
    return mixed


def _smallness(generator: Generator, populations: Array) -> Array:
    """A channel's norm over the elements that carry a lead's flux, for the worst lead."""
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
    flux = _lead_fluxes(generator, populations)
    targets = 2 * max(len(route.virtual.L) for route in generator.routes)
    ratios = by_lead(generator, links.strength) / np.maximum(flux, 1e-300)
    return float(np.sqrt(targets * ratios.max()))


def lost_splitting(generator: Generator, x: Array) -> Array:
    """How far apart the states of a filled level may really be, over the leads' rates.

    They are taken as equal, and that counts as exact unless the leads could tell the difference.
    """
    space = generator.space
    spread = space.by_state(lambda states: states.errors + np.abs(states.erased))
    equal = np.diff(space.by_state(attrgetter("energies"))) == 0
    equal &= np.diff(space.by_state(lambda states: np.arange(len(states.energies)))) > 0
    spread *= np.append(equal, False) | np.append(False, equal)
    ratio = spread @ np.abs(x[space.diagonal]) / generator.links.strength.max()
    ratio = ratio * (ratio > _TELLING)
    if not space.gap and not space.landscape.spectrum.complete:
        # Iteration resolves less than diagonalisation, and without a window any splitting counts.
        merged = space.by_state(lambda states: np.abs(states.erased) > 10 * states.errors)
        ratio = ratio + 10 * merged @ np.abs(x[space.diagonal])
    lost: Array = np.minimum(ratio, 1.0)
    return lost
