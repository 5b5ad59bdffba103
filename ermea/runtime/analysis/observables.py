"""What a packed state says of currents and occupation, at one point or for a batch."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ermea.runtime.assembly.coherences import SectorPair, difference
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import Space
from ermea.runtime.linear.accuracy import by_lead, expect
from ermea.runtime.operators import bind_operator, charge_steps, is_hermitian
from ermea.runtime.spectra.spectrum import Sector
from ermea.runtime.system import Array


def channel_currents(generator: Generator, x: Array) -> Array:
    """Electrons per unit time into the system, for each channel of each lead."""
    entering, leaving = generator.flux
    currents = expect(entering - leaving, x)
    if generator.space.folded:
        currents = (currents + currents[generator.space.landscape.mirrored_channels]) / 2
    return currents


def lead_currents(generator: Generator, x: Array) -> dict[str, Array]:
    """Particles, energy and heat per unit time into the system, for each lead."""
    current = by_lead(generator, channel_currents(generator, x))
    energy = by_lead(generator, expect(generator.energy_flux, x))
    mu = np.array([lead.mu for lead in generator.space.landscape.system.leads])
    mu = mu.reshape(mu.shape + (1,) * (current.ndim - mu.ndim))
    return {"current": current, "energy_current": energy, "heat_current": energy - mu * current}


def state_measures(space: Space, x: Array) -> dict[str, Array]:
    """The mean particle number, Tr σ², and the l1 norm of the coherences. `space` is unfolded."""
    coherences = space.unpack(x)[space.row != space.column]
    return {
        "particles": space.particles @ x[space.diagonal],
        "purity": np.square(x).sum(axis=0),
        "coherence": np.abs(coherences).sum(axis=0),
    }


class OperatorBlocks:
    """A user's operator among the kept states, by the sectors of its rows and of its columns."""

    def __init__(self, problem: Problem, space: Space, operator: object) -> None:
        self.polynomial = bind_operator(operator, problem.system, problem.params)
        self._space, self._steps = space, charge_steps(self.polynomial, problem.system)
        self._blocks: dict[SectorPair, Array] = {}

    def __getitem__(self, sectors: SectorPair) -> Array:
        counts, spectrum = self._space.counts, self._space.landscape.spectrum
        if difference(*sectors) not in self._steps:
            return np.broadcast_to(0.0, [counts[sector] for sector in sectors])
        if sectors not in self._blocks:
            left, right = (spectrum.vectors(sector, counts[sector]) for sector in sectors)
            self._blocks[sectors] = left.conj().T @ spectrum.act(self.polynomial, *sectors, right)
        return self._blocks[sectors]

    def connects(self, step: Sector) -> bool:
        """Whether it has blocks between sectors that differ by these charges, either way."""
        return step in self._steps or tuple(-charge for charge in step) in self._steps

    def packed_mean(self, x: Array) -> Array:
        """Tr(operator σ) for a packed σ of an unfolded space."""
        blocks = self._space.blocks
        elements = [self[s, s][block.column, block.row] for s, block in blocks.items()]
        mean: Array = np.concatenate(elements) @ self._space.unpack(x)
        return mean

    def mean(self, sigma: Mapping[SectorPair, Array]) -> complex:
        """Tr(operator σ), where a block between two sectors also stands for its adjoint."""
        total = 0j
        for (first, second), block in sigma.items():
            total += np.sum(self[second, first].T * block)
            if first != second:
                total += np.vdot(block, self[first, second])
        return total

    def typed(self, mean: Array) -> Array:
        """A mean, as a real number if the operator is Hermitian."""
        return mean.real if is_hermitian(self.polynomial) else mean
