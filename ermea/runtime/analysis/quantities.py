"""The numbers that a solve starts from, and by how much each must change to matter."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ermea.runtime.baths.bosons import BosonRates
from ermea.runtime.linear.steady import Solution
from ermea.runtime.spectra.gates import split_gates
from ermea.runtime.spectral_densities import SpectralDensity, scaled
from ermea.runtime.system import Array, BoundBosons, BoundCollapse, JumpOperator, System
from ermea.runtime.terms import term_size
from ermea.runtime.tolerances import SIZEABLE

# A Fermi step or a band's edge is felt from this many of its widths away.
_TAIL = 30.0


class Quantity(NamedTuple):
    """Numbers that a parameter may move, and the changes in them that matter."""

    read: Callable[[System, float], Array]
    """From the moved system and the shift of the parameter."""

    usual: Array | float
    """A change that alters the currents by about their own size."""

    least: Array | float
    """The narrowest feature to expect."""


def model_quantities(system: System, solution: Solution) -> list[Quantity]:
    """The first is the change in H that reshapes its eigenstates, and the second is H."""
    generator = solution.generator
    level_width = generator.couplings.level_width
    electrons, quanta = _transition_energies(solution)
    span = max(np.abs(quanta).max(initial=0.0), level_width)

    def reshaping(moved: System, _: float) -> Array:
        change = moved.hamiltonian.coefficients - system.hamiltonian.coefficients
        hamiltonian = replace(system.hamiltonian, coefficients=change)
        return split_gates(replace(system, hamiltonian=hamiltonian)).static

    mu, *of_leads = _lead_quantities(system, electrons, level_width)
    usual = float(np.min(mu.usual))
    least = min([float(np.min(mu.least)), *_bath_features(system)])
    resonance = min(least, level_width) if generator.space.has_coherences else least
    acts = [term != ((), ()) for term in system.hamiltonian.terms]
    return [
        Quantity(reshaping, usual, resonance),
        Quantity(lambda moved, _: moved.hamiltonian.coefficients[acts], usual, least),
        mu,
        *of_leads,
        *_bath_quantities(system, span),
        _amplitudes(system, span),
    ]


def _transition_energies(solution: Solution) -> tuple[Array, Array]:
    """In jumps from a populated state: those of the leads' electrons, and of the baths' quanta."""
    generator = solution.generator
    populations = np.abs(solution.x[generator.space.diagonal])
    populated = populations > SIZEABLE * populations.max()
    electrons, quanta = [np.zeros(0)], [np.zeros(0)]
    for source, _, link, _ in generator.cut_links:
        w = link.w[:, :, populated[source.states]].ravel()
        for count in set(generator.couplings.particles[link.ends.couplings]):
            (electrons if count else quanta).append(-count * w if count else w)
    return np.concatenate(electrons), np.concatenate(quanta)


def _lead_quantities(system: System, transitions: Array, level_width: float) -> list[Quantity]:
    """μ, the temperatures, and the places of the bands."""

    def clearance(energies: Array) -> Array:
        distances = np.abs(energies[..., None] - transitions)
        nearest: Array = distances.min(axis=-1, initial=np.inf)
        return nearest / _TAIL

    def mu(system: System) -> Array:
        return np.array([lead.mu for lead in system.leads])

    def edges(system: System) -> Array:
        return np.array([lead.band.bulk for lead in system.leads])

    betas = np.array([lead.beta for lead in system.leads])
    # A wide band is as good as one that holds all that happens.
    busy = max(np.ptp(np.r_[transitions, mu(system)]), level_width)
    wide = np.maximum(busy, 2 / np.where(betas > 0, betas, np.inf))
    bandwidth = np.ptp(edges(system), axis=1)
    bandwidth = np.where(bandwidth > 0, bandwidth, wide)
    hot = betas * bandwidth < 1

    def warmth(system: System) -> Array:
        """The temperature, or for a hot lead a multiple of β, which stays finite."""
        beta = np.array([lead.beta for lead in system.leads])
        with np.errstate(all="ignore"):
            return np.asarray(np.where(hot, beta * bandwidth**2, 1 / beta))

    temperature = np.where(hot, bandwidth, warmth(system))
    usual = np.minimum(np.maximum(temperature, clearance(mu(system))), bandwidth)
    usual = np.where(usual > 0, usual, level_width)
    least = np.where(temperature > 0, temperature, usual)
    follows_mu = np.array([lead.band.follows_mu for lead in system.leads])
    to_edges = clearance(edges(system) + (follows_mu * mu(system))[:, None])
    to_edges[[math.isinf(lead.band.support[0]) for lead in system.leads]] = np.inf
    to_edges = np.minimum(np.where(to_edges > 0, to_edges, level_width), bandwidth[:, None])
    return [
        Quantity(lambda moved, _: mu(moved), usual, least),
        Quantity(lambda moved, _: warmth(moved), usual, least),
        Quantity(lambda moved, _: edges(moved), to_edges, to_edges),
    ]


def _bosons(system: System) -> list[BoundBosons]:
    return [bath for bath in system.baths if isinstance(bath, BoundBosons)]


def _bath_features(system: System) -> Iterator[float]:
    """The ranges of energy over which the rates of bosons change."""
    for bath in _bosons(system):
        _, unit, shape = scaled(bath.spectrum)
        yield unit * shape.narrowness
        if bath.beta < math.inf:
            yield 1 / float(bath.beta)


def _bath_quantities(system: System, span: float) -> list[Quantity]:
    """The temperatures of bosons, and the places and forms of their spectra."""

    def temperatures(system: System) -> Array:
        return np.array([1 / bath.beta for bath in _bosons(system)])

    def forms(system: System) -> Array:
        spectra = (bath.spectrum for bath in _bosons(system))
        found = (x.scaled for x in spectra if isinstance(x, SpectralDensity))
        return np.array([(unit, x.power, x.onset, x.narrowness) for _, unit, x in found]).ravel()

    temperature, form = temperatures(system), forms(system)
    usual = np.maximum(temperature, span / _TAIL)
    least = form.copy()
    least[::4] *= form[3::4]
    return [
        Quantity(lambda moved, _: temperatures(moved), usual, _positive(temperature, usual)),
        Quantity(lambda moved, _: forms(moved), form, least),
    ]


def _jump_operators(system: System, span: float) -> Iterator[tuple[JumpOperator, float]]:
    """Each with about its largest rate."""
    for lead in system.leads:
        yield from ((channel, 2 * np.pi * lead.band.peak) for channel in lead.channels)
    for bath in system.baths:
        if isinstance(bath, BoundCollapse):
            yield bath.operator, bath.rate
        else:
            rates = BosonRates(
                bath.spectrum, bath.beta, emits=True, absorbs=True, span=span, name=bath.name
            )
            yield from ((coupling, rates.peak) for coupling in bath.couplings)


def _amplitudes(system: System, span: float) -> Quantity:
    """The terms of every jump operator, times the root of its rate."""
    present = [[term for term, _ in operator] for operator, _ in _jump_operators(system, span)]

    def read(moved: System, _: float) -> Array:
        amplitudes: list[complex] = []
        for terms, (operator, rate) in zip(present, _jump_operators(moved, span), strict=True):
            sizes = {x: value * term_size(x, system.modes) * rate**0.5 for x, value in operator}
            amplitudes += [sizes.pop(term, 0.0) for term in terms]
            # An operator lacks the terms whose coefficients vanish, until they move.
            amplitudes.append(math.hypot(*map(abs, sizes.values())))
        return np.array(amplitudes)

    sizes = np.abs(read(system, 0.0))
    return Quantity(read, sizes.max(), _positive(sizes, sizes.max()))


def _positive(values: Array, otherwise: Array | float) -> Array:
    return np.where(values > 0, values, otherwise)
