"""The eigenstates of a Hamiltonian, by the method that suits its size."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from os import PathLike

import numpy as np

from ermea.runtime.modes import Modes
from ermea.runtime.resources import require_memory
from ermea.runtime.spectra.dense import DenseSpectrum
from ermea.runtime.spectra.fock_spectrum import FockSpectrum
from ermea.runtime.spectra.spaces import SECTOR_OVERHEAD, space_of
from ermea.runtime.system import JumpOperator, Polynomial

_log = logging.getLogger(__name__)

_LARGEST_DENSE = 1500
"""With a larger sector than this, "auto" finds only the low states."""

_LEAST_VECTORS = 120
_BYTES_PER_LEVEL = 1000
_ALWAYS_FITS = 10**6
_FEWER = "Use fewer modes or levels: leave out those that are far too high to be filled."


def require_room(modes: Modes) -> None:
    """Refuse a space that no method could hold, before anything is built from its modes."""
    size = 8 * modes.state_count + _BYTES_PER_LEVEL * sum(mode.levels for mode in modes.all)
    if size > _ALWAYS_FITS:
        require_memory(min(size, 10**300), f"The spectrum of {len(modes)} modes", _FEWER)


def find_spectrum(
    hamiltonian: Polynomial,
    modes: Modes,
    *,
    jumps: Sequence[JumpOperator] = (),
    gate: float = 0.0,
    method: str = "auto",
    cache: str | PathLike[str] | None = None,
    progress: bool = False,
) -> FockSpectrum:
    """The spectrum of a Hamiltonian that conserves the charges of the modes.

    The states respect every symmetry that it shares with the `jumps`. `gate` is the size of an
    energy that was taken from its levels, and left rounding.
    """
    if method not in ("auto", "dense", "krylov"):
        raise ValueError(f"method must be 'auto', 'dense' or 'krylov', not {method!r}")
    require_room(modes)
    space = space_of(modes)
    sizes = space.dimensions.values()
    largest = max(sizes)
    dense = method == "dense" or (method == "auto" and largest <= _LARGEST_DENSE)
    if dense:
        numbers = sum(size**2 for size in sizes) + 5 * largest**2
        advice = "Use fewer modes, or spectrum='krylov', which finds only the low states."
    else:
        numbers, advice = modes.state_count + _LEAST_VECTORS * largest, _FEWER
    size = numbers * (16 if np.imag(hamiltonian.coefficients).any() else 8)
    size += SECTOR_OVERHEAD * len(sizes) + space.basis_bytes
    require_memory(size, f"The spectrum of {len(modes)} modes", advice)
    kind = "all" if dense else "the low"
    _log.info("spectrum: %s states, in sectors of up to %d", kind, largest)
    if dense:
        return DenseSpectrum(hamiltonian, space, jumps, gate)
    from ermea.runtime.spectra.krylov import KrylovSpectrum  # Small models do without its imports.

    forced = method == "krylov"
    return KrylovSpectrum(
        hamiltonian, space, jumps, gate, forced=forced, cache=cache, progress=progress
    )
