"""The eigenstates of a number-conserving Hamiltonian, by the method that suits its size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from os import PathLike

import numpy as np

from ermea.runtime.dense import DenseSpectrum
from ermea.runtime.eigenbasis import Spectrum
from ermea.runtime.fock import FockSpace, Sector
from ermea.runtime.resources import require_memory
from ermea.runtime.system import Polynomial

__all__ = ["Sector", "Spectrum", "find_spectrum"]

_SECTOR_OVERHEAD = 2000


def find_spectrum(
    hamiltonian: Polynomial,
    groups: Sequence[Sequence[int]],
    *,
    method: str = "auto",
    cache: str | PathLike[str] | None = None,
    progress: bool = False,
) -> Spectrum:
    """The spectrum of a Hamiltonian that conserves the particle number of each group of modes."""
    if method not in ("auto", "dense", "krylov"):
        raise ValueError(f"method must be 'auto', 'dense' or 'krylov', not {method!r}")
    space = FockSpace(groups)
    largest = math.prod(math.comb(size, size // 2) for size in space.sizes)
    itemsize = 16 if np.imag(hamiltonian.coefficients).any() else 8
    numbers = math.prod(math.comb(2 * size, size) for size in space.sizes) + 4 * largest**2
    size = itemsize * numbers + _SECTOR_OVERHEAD * math.prod(size + 1 for size in space.sizes)
    require_memory(min(size, 10**300), f"Diagonalising {len(space.modes)} modes", "Use fewer.")
    return DenseSpectrum(hamiltonian, space)
