"""What a packed state says of currents and occupation, at one point or for a batch."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.space import KeptSpace, pack
from ermea.runtime.charges import ChargeStep, SectorPair
from ermea.runtime.couplings import Couplings
from ermea.runtime.modes import Masks
from ermea.runtime.operators import bind_operator
from ermea.runtime.system import Array, System
from ermea.runtime.terms import is_hermitian, jump_operator


def channel_currents(generator: Generator, x: Array) -> Array:
    """Particles per unit time into the system, for each channel of each reservoir."""
    space = generator.space
    return space.folding.unfolded(space.batch.dot(generator.channel_flux, x))


class CurrentRows(NamedTuple):
    """What flows into the system: as functionals of the state, or as their values."""

    particles: Array
    """By channel."""

    energy: Array
    """By reservoir."""


def current_rows(generator: Generator) -> CurrentRows:
    return CurrentRows(generator.channel_flux, generator.energy_flux)


def reservoir_currents(generator: Generator, x: Array) -> dict[str, Array]:
    energy = generator.space.batch.dot(generator.energy_flux, x)
    return named_currents(generator.couplings, CurrentRows(channel_currents(generator, x), energy))


def named_currents(couplings: Couplings, values: CurrentRows) -> dict[str, Array]:
    """Per unit time into the system: particles by lead, and energy and heat by reservoir."""
    current, energy = couplings.channels_by_reservoir(values.particles), values.energy
    # Transposed, μ also meets the currents of many times.
    work = (current.T * couplings.drive.potentials.T).T
    current = current[: len(couplings.leads)]
    return {"current": current, "energy_current": energy, "heat_current": energy - work}


def state_measures(space: KeptSpace, x: Array) -> dict[str, Array]:
    """The mean particle number, Tr σ², and the l1 norm of the coherences. `space` is unfolded."""
    coherences = space.unpack(x)[space.row != space.column]
    return {
        "particles": _particles(space, x),
        "purity": np.square(x).sum(axis=0),
        "coherence": np.abs(coherences).sum(axis=0),
    }


def _particles(space: KeptSpace, x: Array) -> Array:
    modes = space.spectrum.modes
    if any(modes.charges.particles) or not any(modes.is_fermion):
        return np.asarray(space.particles @ x[space.diagonal])
    number = diagonal_functional(space, lambda masks: np.bitwise_count(masks & modes.fermion_bits))
    return np.asarray(number @ x)


def diagonal_functional(space: KeptSpace, values: Callable[[Masks], Array]) -> Array:
    """The functional of x for the mean of a function of the occupations."""
    functional, spectrum = np.zeros(space.size), space.spectrum
    for sector, block in space.blocks.items():
        weights = values(spectrum.basis(sector))
        if len(rows := np.flatnonzero(weights)):
            vectors = spectrum.vectors(sector, block.count)[rows]
            matrix = vectors.conj().T @ (weights[rows, None] * vectors)
            functional[block.pairs] = pack(matrix[block.row, block.column])
    return functional


class OperatorBlocks:
    """A user's operator among the kept states, by the sectors of its rows and of its columns."""

    def __init__(self, system: System, space: KeptSpace, operator: object) -> None:
        self.polynomial = bind_operator(operator, system)
        self._space, self._charges = space, system.charges
        self._steps = {self._charges.step_of(*term) for term in self.polynomial.terms}
        self._blocks: dict[SectorPair, Array] = {}

    def __getitem__(self, sectors: SectorPair) -> Array:
        counts, spectrum = self._space.counts, self._space.spectrum
        if self._charges.step(*sectors) not in self._steps:
            return np.broadcast_to(0.0, [counts[sector] for sector in sectors])
        if sectors not in self._blocks:
            left, right = (spectrum.vectors(sector, counts[sector]) for sector in sectors)
            self._blocks[sectors] = left.conj().T @ spectrum.act(self.polynomial, *sectors, right)
        return self._blocks[sectors]

    def connects(self, step: ChargeStep) -> bool:
        """Whether it has blocks between sectors that differ by these charges, either way."""
        return step in self._steps or self._charges.reverse(step) in self._steps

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
        terms = zip(self.polynomial.terms, self.polynomial.coefficients.tolist(), strict=True)
        return mean.real if is_hermitian(jump_operator(terms, self._space.spectrum.modes)) else mean
