"""The currents that a solve answers for, as functionals of the state."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ermea.runtime.system import Array

if TYPE_CHECKING:
    from ermea.runtime.assembly.generator import Generator


class Counted(NamedTuple):
    """A row for the particles of each lead. With baths, one follows for each reservoir's energy."""

    net: Array

    size: Array
    """What is given and what is taken, added by their moduli."""

    gross: Array
    """Their sum, on the populations alone."""


def count_currents(generator: Generator) -> Counted:
    couplings, diagonal = generator.couplings, generator.space.diagonal
    given, taken = (
        couplings.by_reservoir(generator.flux, np.maximum(sign * couplings.particles, 0))
        for sign in (1, -1)
    )
    gross = given[:, diagonal] + taken[:, diagonal]
    particles = Counted(given - taken, np.abs(given) + np.abs(taken), gross)
    if (leads := len(couplings.leads)) == len(given):
        return particles
    size = np.abs(generator.energy_flux)
    size[:, diagonal] = turnover = _energy_turnover(generator)
    both = zip(particles, Counted(generator.energy_flux, size, turnover), strict=True)
    return Counted(*(np.concatenate((first[:leads], second)) for first, second in both))


def _energy_turnover(generator: Generator) -> Array:
    """For each reservoir and state, the energy that its jumps give and take in unit time."""
    table = generator.space.batch.zeros(len(generator.couplings), generator.space.state_count)
    with np.errstate(all="ignore"):
        for source, _, link, _ in generator.cut_links:
            power = np.nan_to_num(np.abs(link.w) * link.rate(link.w), posinf=0.0)
            table[link.ends.couplings, source.states] = (np.abs(link.L) ** 2 * power).sum(axis=0)
    return generator.couplings.by_reservoir(table)
