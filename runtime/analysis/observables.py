"""What a packed state says of currents and occupation, at one point or for a batch."""

from __future__ import annotations

from typing import Any

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import Space
from ermea.runtime.linear.accuracy import by_lead, expect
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


def expectation(problem: Problem, space: Space, x: Array, operator: Any) -> Array:
    """Tr(operator σ), which is real if the operator is Hermitian. `space` is unfolded."""
    polynomial = problem.bind_operator(operator)
    elements = np.concatenate(
        [
            problem.landscape.spectrum.matrix(polynomial, sector, block.count)[
                block.column, block.row
            ]
            for sector, block in space.blocks.items()
        ]
    )
    value: Array = elements @ space.unpack(x)
    asymmetry = np.abs(elements - elements[space.transposed].conj()).max()
    return value.real if asymmetry <= 1e-12 * np.abs(polynomial.coefficients).sum() else value
