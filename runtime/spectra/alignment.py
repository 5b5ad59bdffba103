"""A basis for degenerate levels that shows which states the leads cannot connect.

A symmetry of H and of every channel, such as the mirror of a ring with both leads on its axis,
splits the states into sets that never mix. In an arbitrary basis of a degenerate level this is a
cancellation, which rounding spoils. The operators a† p(H) a and a p(H) a† share every such
symmetry, so in the eigenbasis of a generic sum of them, it is a pattern of zeros.
"""

from __future__ import annotations

import numpy as np

from ermea.runtime.spectra.eigenstates import Eigenstates, read_only
from ermea.runtime.spectra.fock import FockSpace, Operator, Sector
from ermea.runtime.spectra.sector_hamiltonian import sector_hamiltonian
from ermea.runtime.system import Array


def aligned(
    states: Eigenstates, sector: Sector, space: FockSpace, hamiltonian: Operator, channels: Array
) -> Eigenstates:
    """Rotate each degenerate level, within each parity. The energies must be levelled."""
    if not len(channels) or not (np.diff(states.energies) == 0).any():
        return states
    _, level, sizes = np.unique(
        states.energies + 1j * states.parities, return_inverse=True, return_counts=True
    )
    degenerate = np.flatnonzero(sizes[level] > 1)
    if not len(degenerate):
        return states
    vectors, level = states.vectors.copy(), level[degenerate]
    probe = _probe(vectors[:, degenerate], sector, space, hamiltonian, channels)
    for members in (np.flatnonzero(level == k) for k in np.unique(level)):
        block = probe[np.ix_(members, members)]
        rotation = np.linalg.eigh(block if np.iscomplexobj(vectors) else block.real)[1]
        vectors[:, degenerate[members]] = vectors[:, degenerate[members]] @ rotation
    return states._replace(vectors=read_only(vectors))


def _probe(
    vectors: Array, sector: Sector, space: FockSpace, hamiltonian: Operator, channels: Array
) -> Array:
    """Σ of the first moments of H after a jump, with fixed random weights."""
    probe = np.zeros((vectors.shape[1],) * 2, complex)
    rng = np.random.default_rng(0)
    for amplitudes in channels:
        for entering in (True, False):
            target = space.target(amplitudes, entering, sector)
            if not all(0 <= count <= size for count, size in zip(target, space.sizes, strict=True)):
                continue
            bases = space.basis(target), space.basis(sector)
            powers = [space.ladder(amplitudes, entering).apply(*bases, vectors)]
            norm = np.linalg.norm(powers[0])
            matrix = sector_hamiltonian(hamiltonian, space, target, 0)
            for _ in range(2 if norm else 0):
                image = matrix @ powers[-1]
                size = np.linalg.norm(image)
                image = image - np.vdot(powers[-1], image).real / norm**2 * powers[-1]
                if np.linalg.norm(image) <= 1e-6 * size:
                    break
                powers.append(image * (norm / np.linalg.norm(image)))
            mixed = sum(rng.uniform(0.5, 1.5) * power for power in powers)
            probe += np.conj(mixed).T @ mixed
    return probe
