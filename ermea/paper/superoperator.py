"""K on every element of σ, between sectors too, where the solver never builds it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy import integrate, linalg, special

from ermea import Lead, Model
from ermea.symbolic import Variant, channel_amplitudes, nu, w1, w2

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]
OfFrequency = Callable[[Reals], Reals]

# Below this share of the largest, an amplitude is the rounding of one that a symmetry forbids.
_FORBIDDEN = 1e-12
# A node of the quadrature may fall on a pole.
_ABOVE_AXIS = 1e-9j


def whole_superoperator(
    model: Model, variant: Variant, params: Mapping[str, float]
) -> NDArray[np.complex64]:
    """For a few modes with one conserved number, whose parameters enter μ and β alone.

    Element (a, b) has the index a·n + b, with the states in order of particle number and energy.
    The basis within a degenerate level need not be the solver's.
    """
    energies, annihilators = _eigenbasis(model)
    size = len(energies)
    matrix = np.zeros((size,) * 4, np.complex64)
    a, b = np.indices((size, size))
    matrix[a, b, a, b] = -1j * (energies[a] - energies[b])
    for lead in model.leads:
        for channel in lead.channels:
            amplitudes = channel_amplitudes(channel).items()
            L = np.sum([complex(value) * annihilators[mode] for mode, value in amplitudes], axis=0)
            L[np.abs(L) < _FORBIDDEN * np.abs(L).max()] = 0
            for entering, jump in ((False, L), (True, L.conj().T)):
                _add_dissipator(matrix, variant, energies, jump, _bath(lead, params, entering))
    return matrix.reshape(size**2, size**2)


def _eigenbasis(model: Model) -> tuple[Reals, dict[object, Complexes]]:
    """The energies, and each mode's annihilator between the eigenstates."""
    modes = model.hamiltonian.modes
    parity, lowering = np.diag([1, -1]), np.array([[0, 1], [0, 0]])
    fock = {
        mode: np.kron(np.eye(2 ** (len(modes) - k - 1)), reduce(np.kron, [lowering] + [parity] * k))
        for k, mode in enumerate(modes)
    }
    one = np.eye(2 ** len(modes))
    hamiltonian = np.zeros(one.shape, complex)
    for (creators, annihilators), value in model.hamiltonian.terms.items():
        factors = [fock[mode].T for mode in creators] + [fock[mode] for mode in annihilators]
        hamiltonian += complex(value) * reduce(np.matmul, factors, one)
    particles = np.bitwise_count(np.arange(len(one)))
    sectors = [one[:, particles == count] for count in range(len(modes) + 1)]
    blocks = [np.real_if_close(sector.T @ hamiltonian @ sector) for sector in sectors]
    energies, vectors = zip(*map(np.linalg.eigh, blocks), strict=True)
    basis = np.hstack(sectors) @ linalg.block_diag(*vectors)
    return np.concatenate(energies), {mode: basis.conj().T @ fock[mode] @ basis for mode in modes}


def _bath(lead: Lead, params: Mapping[str, float], entering: bool) -> dict[str, OfFrequency]:
    """The `rate` and the `shift` of one direction of jump, as docs/conventions.md defines them."""
    mu, beta = (
        float(x.subs({symbol: params[symbol.name] for symbol in x.free_symbols}))
        for x in sympy.Tuple(lead.mu, lead.beta)
    )
    sign, origin = -1 if entering else 1, mu if lead.band.follows_mu else 0.0
    low, high = sorted(sign * (origin + edge) for edge in lead.band.support)

    def rate(w: Reals) -> Reals:
        density = lead.band.dos(sign * w - origin)
        return np.asarray(2 * np.pi * density * special.expit(beta * (w - sign * mu)))

    def shift(w: Reals) -> Reals:
        poles, place = np.unique(w, return_inverse=True)
        residues = rate(poles)

        def without_poles(x: float) -> Reals:
            return np.real((rate(np.array(x)) - residues) / (poles - x + _ABOVE_AXIS))

        smooth, _ = integrate.quad_vec(without_poles, low, high)
        singular = special.xlogy(residues, np.abs(poles - low))
        singular -= special.xlogy(residues, np.abs(poles - high))
        return np.asarray((smooth + singular)[place] / (2 * np.pi))

    return {"rate": rate, "shift": shift}


def _add_dissipator(
    matrix: NDArray[np.complex64],
    variant: Variant,
    E: Reals,
    L: Complexes,
    bath: Mapping[str, OfFrequency],
) -> None:
    """The three terms of a `NormalForm`, for every two transitions b → a and d → c."""
    jump, left, right = (
        sympy.lambdify((w1, w2, nu), coefficient, [bath, "numpy"])
        for coefficient in variant.normal_form
    )
    targets, sources = np.nonzero(L)
    first, second = np.indices((len(targets),) * 2).reshape(2, -1)
    a, b, c, d = targets[first], sources[first], targets[second], sources[second]
    weight = L[a, b] * L[c, d].conj()
    np.add.at(matrix, (a, c, b, d), weight * jump(E[b] - E[a], E[d] - E[c], E[b] - E[d]))

    same = a == c
    a, b, d, weight, z = a[same], b[same], d[same], weight[same], np.arange(len(E))[:, None]
    np.add.at(matrix, (d, z, b, z), weight * left(E[b] - E[a], E[d] - E[a], E[b] - E[z]))
    np.add.at(matrix, (z, b, z, d), weight * right(E[b] - E[a], E[d] - E[a], E[z] - E[d]))
