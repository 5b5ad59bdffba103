"""The logarithm that the series in the coupling meets next, where leads flip a degenerate level.

Two jumps through a virtual state scatter a lead's electron with an amplitude N, which is an
operator on the level. Doing so twice, in both orders, adds a commutator of N with itself, times
ln(Δ/T). For a spin, that is ρJ ln(Δ/T) times N. An orbital or a charge does the same.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ermea.runtime.analysis.two_jumps import (
    Arrivals,
    Chosen,
    arrivals,
    backwards,
    both_orders,
    damped_inverse,
    exchanged,
    in_order,
    lead_couplings,
    through_known,
)
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.couplings import Coupling, Couplings
from ermea.runtime.system import Array
from ermea.runtime.tolerances import UNDERFLOW

LARGE_LOGARITHM = 0.4
"""From here on it is no correction. It is 1 at about the Kondo temperature."""

# ρJ is at most level_width / πΔ, so the logarithm is at most level_width / (πe T).
_WIDTHS = 1 / (math.pi * math.e * LARGE_LOGARITHM)
_MOST_STATES = 24
_MOST_ELEMENTS = 500_000


def kondo_logarithm(generator: Generator, x: Array) -> Array:
    """ρJ ln(Δ / max(T, bias, splitting)) where that is large, and else 0."""
    couplings, shape = generator.couplings, generator.space.batch.shape
    reach = _WIDTHS * couplings.level_width
    worst = np.zeros(generator.space.batch.size)
    if not couplings.leads or reach * couplings.drive.betas[: len(couplings.leads)].max() <= 1:
        return worst.reshape(shape)
    leads, blur = lead_couplings(couplings), _blur(couplings).ravel()
    space, x = generator.space.unfold(x)
    populations = np.maximum(x[space.diagonal], 0).reshape(space.state_count, -1)
    splitting = _splittings(space, populations)
    near = (splitting < reach) & (blur < reach)
    for states, points in _groups(near, len(leads)):
        here = np.ix_(states, points)
        level = _Level(states, points, populations[here].T, splitting[here].T, blur[points])
        worst[points] = _logarithm(space, leads, level)
    return np.where(worst > LARGE_LOGARITHM, worst, 0.0).reshape(shape)


class _Level(NamedTuple):
    """Nearly degenerate states. The last three have a row for each of the points."""

    states: Array
    points: Array
    populations: Array
    splitting: Array
    blur: Array


def _blur(couplings: Couplings) -> Array:
    """The temperature or the bias. A lead counts by its coupling, so a weak probe does not."""
    drive, count = couplings.drive, len(couplings.leads)
    shares = couplings.by_reservoir(couplings.strength)[:count]
    shares /= max(shares.sum(), UNDERFLOW)
    mu = drive.potentials[:count]
    bias = 2 * shares @ np.abs(mu - shares @ mu)
    return np.asarray(np.maximum(shares @ (1 / np.maximum(drive.betas[:count], UNDERFLOW)), bias))


def _splittings(space: KeptSpace, populations: Array) -> Array:
    """From the fullest state, by state and point. It is infinite for those that are left out."""
    fullest = populations.argmax(axis=0)
    cost = space.cost.reshape(populations.shape)
    odd = space.by_sector(space.spectrum.charges.is_odd)
    splitting = np.abs(cost - cost[fullest, np.arange(len(fullest))])
    splitting[odd[:, None] != odd[fullest]] = np.inf
    np.put_along_axis(splitting, np.argsort(splitting, axis=0)[_MOST_STATES:], np.inf, axis=0)
    return np.asarray(splitting)


def _groups(near: Array, couplings: int) -> Iterator[tuple[Array, Array]]:
    """Sets of several states, each with points at which it is the level."""
    points = np.flatnonzero(near.sum(axis=0) > 1)
    sets, label = np.unique(near[:, points], axis=1, return_inverse=True)
    for k, members in enumerate(sets.T):
        states, own = np.flatnonzero(members), points[label.ravel() == k]
        step = max(_MOST_ELEMENTS // (couplings * len(states)) ** 2, 1)
        for start in range(0, len(own), step):
            yield states, own[start : start + step]


def _chosen(space: KeptSpace, states: Array) -> Iterator[Chosen]:
    for sector, block in space.blocks.items():
        places = np.flatnonzero((states >= block.states.start) & (states < block.states.stop))
        if len(own := states[places] - block.states.start):
            yield Chosen(
                sector, own, np.eye(len(own)), space.spectrum.energies(sector)[own], places
            )


def _logarithm(space: KeptSpace, leads: list[Coupling], level: _Level) -> Array:
    """How much the commutator changes the amplitudes from the populated states."""
    points, blur = level.points, level.blur[:, None, None]

    def by_coupling(values: list[Array]) -> Array:
        return np.reshape(values, (len(leads), -1)).T[points]

    fermi = [np.asarray(-each.particles * each.rates.mu) for each in leads]
    edges = by_coupling(fermi)
    widths = by_coupling([each.rates.width(w) for each, w in zip(leads, fermi, strict=True)])
    chosen = list(_chosen(space, level.states))
    paths = list(arrivals(space.ranking, leads, chosen, points if space.batch.is_present else ()))

    def distance(path: Arrivals) -> Array:
        return np.asarray(path.w - edges[:, None, path.coupling])

    shape = len(points), len(leads), len(level.states)
    first = in_order(paths, shape, lambda x: through_known(x, damped_inverse(distance(x), blur)))
    root = np.sqrt(widths / (2 * np.pi))
    first *= root[:, :, None, None, None] * root[:, None, None, :, None]
    exchange = _without_potential(both_orders(first, first), level.populations)

    # ln Δ is a mean over the virtual states, by their shares in the amplitudes.
    total, weight = np.zeros((2, len(points)))
    for path in paths:
        size = np.hypot(distance(path), blur)
        source = level.populations[:, path.state] * widths[:, path.coupling]
        shares = np.square(np.abs(path.elements)) * source[:, None] / size
        total += (shares * np.log(size)).sum(axis=(1, 2))
        weight += shares.sum(axis=(1, 2))
    band = max(each.rates.band_width or np.inf for each in leads)
    top = np.minimum(total / np.maximum(weight, UNDERFLOW), np.log(band / 2))
    logarithms = np.maximum(top[:, None] - np.log(np.maximum(level.splitting, blur[:, 0])), 0)

    # A process is cut off by the higher of its intermediate and its final state.
    cut = np.minimum(logarithms[:, None, :, None, None], logarithms[:, None, None, None, :])
    square = len(points), len(leads) * len(level.states), -1
    twice = ((exchange * cut).reshape(square) @ exchange.reshape(square)).reshape(exchange.shape)
    change, size = (
        (np.square(np.abs(x)).sum(axis=(1, 2, 3)) * level.populations).sum(axis=1)
        for x in (twice - exchanged(twice), exchange)
    )
    return np.asarray(np.sqrt(change / np.maximum(size, UNDERFLOW)))


def _without_potential(amplitudes: Array, populations: Array) -> Array:
    """The Hermitian part, less the mean scattering, which commutes with everything."""
    amplitudes = (amplitudes + backwards(amplitudes)) / 2
    same = np.eye(populations.shape[1])
    # The mean is over both ends of a flip, so that a field which fills only one leaves it alone.
    flips = np.square(np.abs(amplitudes)).sum(axis=(1, 3)) * (1 - same) * populations[:, None]
    weights = flips.sum(axis=1) + flips.sum(axis=2)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), UNDERFLOW)
    mean = np.einsum("pjiki,pi->pjk", amplitudes, weights)
    return np.asarray(amplitudes - mean[:, :, None, :, None] * same[:, None])
