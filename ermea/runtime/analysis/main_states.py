"""The few states of a solve that are populated, carry its current, or lie just above those."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ermea.runtime.analysis.two_jumps import Chosen
from ermea.runtime.assembly.clusters import Block, cluster_edges
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.ranking import Ranking
from ermea.runtime.system import Array
from ermea.runtime.tolerances import SIZEABLE, UNDERFLOW

_FEWEST, _MOST = 6, 32
# For each state and coupling there is a column, of amplitudes and of its image in a sector.
_MOST_COLUMNS = 320
_MOST_ELEMENTS = 10_000_000
# Cotunnelling lifts a state by two pushes, and a single jump goes on from there.
_PUSHES = 3


class MainStates(NamedTuple):
    ranking: Ranking
    """With the model's own sectors."""

    chosen: list[Chosen]
    populations: Array


def main_states(generator: Generator, x: Array, couplings: int) -> MainStates:
    """As many as are cheap with this number of lead couplings."""
    space, sigma = generator.space.unfold(x)
    ranking, spectrum = space.ranking, space.spectrum
    shares = _shares(generator, x)
    costs = {sector: ranking.costs(sector) for sector in ranking.all_states}
    ends = np.cumsum([len(each) for each in costs.values()])
    starts = dict(zip(costs, [0, *ends.tolist()], strict=False))
    cost, share = np.concatenate(list(costs.values())), np.zeros(ends[-1])
    for sector, block in space.blocks.items():
        share[starts[sector] :][: block.count] = shares[block.states]
    share[share < SIZEABLE * share.max()] = 0
    near = np.flatnonzero(cost <= cost[share > 0].max() + _PUSHES * ranking.reach)
    columns = min(_MOST_COLUMNS, _MOST_ELEMENTS // max(spectrum.dimensions.values()))
    count = np.clip(columns // couplings, _FEWEST, _MOST)
    taken = np.zeros(len(cost), bool)
    taken[near[np.lexsort((cost[near], -share[near]))[:count]]] = True

    chosen, populations, sigma = [], np.empty(0), space.unpack(sigma)
    for sector, start in starts.items():
        if len(own := np.flatnonzero(taken[start:][: len(costs[sector])])):
            energies = spectrum.energies(sector)[own]
            matrix = _among(space.blocks.get(sector), sigma, own)
            filling, rotation = _natural(matrix, energies, generator.couplings.strongest)
            places = len(populations) + np.arange(len(own))
            chosen.append(Chosen(sector, own, rotation, energies @ np.abs(rotation) ** 2, places))
            populations = np.append(populations, np.maximum(filling, 0))
    return MainStates(ranking, chosen, populations / populations.sum())


def _shares(generator: Generator, x: Array) -> Array:
    """Each unfolded state's population, or its share of the leads' jumps if that is more."""
    space = generator.space
    populations = np.abs(x[space.diagonal])
    flux = (
        populations
        * np.abs(generator.flux[generator.couplings.particles != 0]).sum(axis=0)[space.diagonal]
    )
    shares = np.zeros(space.size)
    shares[space.diagonal] = np.maximum(populations, flux / max(flux.sum(), UNDERFLOW))
    whole, shares = space.unfold(shares)
    return np.asarray(shares[whole.diagonal])


def _among(block: Block | None, sigma: Array, own: Array) -> Array:
    """σ among some states of a sector, which need not be kept."""
    matrix = np.zeros((len(own), len(own)), complex)
    if block is not None:
        kept = own[own < block.count]
        row, column = np.nonzero(block.holds(kept[:, None], kept))
        matrix[row, column] = sigma[block.pairs][block.row_index[kept[row]] + kept[column]]
    return matrix


def _natural(sigma: Array, energies: Array, width: float) -> tuple[Array, Array]:
    """Diagonalise σ among states closer than a width, where a superposition can be a trap."""
    populations, rotation = sigma.diagonal().real.copy(), np.eye(len(sigma))
    for start, end in pairwise(cluster_edges(energies, width).tolist()):
        part = sigma[start:end, start:end]
        if np.abs(np.triu(part, 1)).max() > SIZEABLE * populations[start:end].max():
            rotation = rotation.astype(complex)
            populations[start:end], rotation[start:end, start:end] = np.linalg.eigh(part)
    return populations, rotation
