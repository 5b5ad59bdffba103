"""The eigenstates of a number-conserving Hamiltonian, by the method that suits its size."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from os import PathLike

import numpy as np

from ermea.runtime.resources import require_memory
from ermea.runtime.spectra.dense import DenseSpectrum
from ermea.runtime.spectra.fock import FockSpace
from ermea.runtime.spectra.fock_spectrum import FockSpectrum
from ermea.runtime.system import Array, Polynomial

_log = logging.getLogger(__name__)

_LARGEST_DENSE = 1500
"""With a larger sector than this, "auto" finds only the low states."""

_LEAST_VECTORS = 120
_SECTOR_OVERHEAD = 4000


def find_spectrum(
    hamiltonian: Polynomial,
    groups: Sequence[Sequence[int]],
    *,
    channels: Array | None = None,
    gate: float = 0.0,
    method: str = "auto",
    cache: str | PathLike[str] | None = None,
    progress: bool = False,
) -> FockSpectrum:
    """The spectrum of a Hamiltonian that conserves the particle number of each group of modes.

    The states respect every symmetry that it shares with the `channels`, which are rows of
    amplitudes. `gate` is the size of an energy that was taken from its levels, and left rounding.
    """
    if method not in ("auto", "dense", "krylov"):
        raise ValueError(f"method must be 'auto', 'dense' or 'krylov', not {method!r}")
    space = FockSpace(groups)
    largest = math.prod(math.comb(size, size // 2) for size in space.sizes)
    dense = method == "dense" or (method == "auto" and largest <= _LARGEST_DENSE)
    if dense:
        numbers = math.prod(math.comb(2 * size, size) for size in space.sizes) + 5 * largest**2
        advice = "Use fewer modes, or spectrum='krylov', which finds only the low states."
    else:
        numbers = 2 ** len(space.modes) + _LEAST_VECTORS * largest
        advice = (
            "Use fewer modes: leave out the orbitals that are far from the chemical potentials."
        )
    size = numbers * (16 if np.imag(hamiltonian.coefficients).any() else 8)
    size += _SECTOR_OVERHEAD * math.prod(count + 1 for count in space.sizes)
    require_memory(min(size, 10**300), f"The spectrum of {len(space.modes)} modes", advice)
    channels = np.zeros((0, len(space.modes))) if channels is None else channels
    kind = "all" if dense else "the low"
    _log.info("spectrum: %s states, in sectors of up to %d", kind, largest)
    if dense:
        return DenseSpectrum(hamiltonian, space, channels, gate)
    from ermea.runtime.spectra.krylov import KrylovSpectrum  # Small models do without its imports.

    forced = method == "krylov"
    return KrylovSpectrum(
        hamiltonian, space, channels, gate, forced=forced, cache=cache, progress=progress
    )
