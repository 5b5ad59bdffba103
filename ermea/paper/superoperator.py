"""K on every element of σ, between sectors too, where the solver never builds it."""

from __future__ import annotations

from itertools import combinations_with_replacement, pairwise

import numpy as np

from ermea.runtime.baths.bath import Bath
from ermea.runtime.explicit import apply_kernel
from ermea.runtime.state import SteadyState
from ermea.runtime.system import Array


def whole_superoperator(state: SteadyState) -> Array:
    """For a model with one conserved number. Element (a, b) has the index a·n + b."""
    problem, levels = state._problem, state.levels
    size = len(levels.energy)
    order = np.argsort(levels.energy)
    energies, back = levels.energy[order], np.argsort(order)
    w = (energies - energies[:, None])[:, None]
    edges = np.searchsorted(levels.sector[:, 0], np.arange(levels.sector.max() + 2))
    sectors = [slice(*span) for span in pairwise(edges)]
    jumps = []
    for lead in problem.system.leads:
        for amplitudes in lead.channels:
            lowering = np.zeros((size, size), complex)
            for count, (rows, columns) in enumerate(pairwise(sectors), 1):
                width = columns.stop - columns.start
                part = problem.landscape.spectrum.transitions(amplitudes, False, (count,), width)
                lowering[rows, columns] = part[1]
            for entering, operator in ((False, lowering), (True, lowering.conj().T)):
                bath = Bath(lead.band, lead.mu, lead.beta, entering)
                jumps.append((operator[np.ix_(order, order)], bath.rate(w), bath.shift(w)))

    def image(a: int, b: int, phase: complex) -> Array:
        sigma = np.zeros((size, size), complex)
        sigma[back[a], back[b]] = phase
        sigma += sigma.conj().T
        change: Array = 1j * w[:, 0] * sigma
        for L, rate, shift in jumps:
            bath = (lambda _, rate=rate: rate), (lambda _, shift=shift: shift)
            change += apply_kernel(problem.kernel, energies, L, *bath, sigma, {})
        return change[np.ix_(back, back)].ravel()

    matrix = np.empty((size * size, size * size), np.complex64)
    for a, b in combinations_with_replacement(range(size), 2):
        real, imaginary = image(a, b, 1), image(a, b, 1j)
        matrix[:, a * size + b] = (real - 1j * imaginary) / 2
        matrix[:, b * size + a] = (real + 1j * imaginary) / 2
    return matrix
