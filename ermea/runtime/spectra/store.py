"""The owner of the spectra that outlive a solve, so that a new bias or gate reuses them."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ermea.runtime.couplings import Couplings
from ermea.runtime.options import Options
from ermea.runtime.resources import GIB, memory_limit
from ermea.runtime.spectra.fock_spectrum import FockSpectrum
from ermea.runtime.spectra.gates import GatedHamiltonian
from ermea.runtime.spectra.methods import find_spectrum
from ermea.runtime.system import Polynomial, System

_log = logging.getLogger(__name__)

# A look-up compares with every entry.
_MOST_ENTRIES = 4


class _Entry(NamedTuple):
    key: tuple[object, ...]
    hamiltonian: GatedHamiltonian
    spectrum: FockSpectrum


class SpectrumStore:
    """It keeps the spectrum that was used last, and earlier ones up to `spare_bytes` in all."""

    def __init__(self) -> None:
        # The latest comes first. The list is replaced and never changed, for the sake of threads.
        self._entries: list[_Entry] = []

    @property
    def spare_bytes(self) -> float:
        return min(GIB, memory_limit() / 16)

    def clear(self) -> None:
        self._entries = []

    def spectrum(
        self, system: System, hamiltonian: GatedHamiltonian, couplings: Couplings, options: Options
    ) -> FockSpectrum:
        """That of the static part of a Hamiltonian at one point, found now if need be."""
        # A symmetry of a jump is one of its adjoint, so the last of each channel is enough.
        by_channel = {each.channel: each.operator for each in couplings.all if each.norm}
        jumps = [jump.over(max((x for _, x in jump), key=abs)) for jump in by_channel.values()]
        directions = [
            [(term, round(x.real, 13), round(x.imag, 13)) for term, x in jump] for jump in jumps
        ]
        terms = system.hamiltonian.terms
        key = (terms, system.modes, directions, options.spectrum, options.cache)
        if (known := self._recall(key, hamiltonian)) is not None:
            _log.info("spectrum: reused")
            return known
        # The others make way before the new one needs the memory.
        self._entries = self._spared(self._entries)
        spectrum = find_spectrum(
            Polynomial(terms, hamiltonian.static),
            system.modes,
            jumps=jumps,
            gate=float(np.abs(hamiltonian.gates).max()),
            method=options.spectrum,
            cache=None if options.cache is None else Path(options.cache),
            progress=options.progress,
        )
        self._entries = [_Entry(key, hamiltonian, spectrum), *self._entries]
        return spectrum

    def _recall(
        self, key: tuple[object, ...], hamiltonian: GatedHamiltonian
    ) -> FockSpectrum | None:
        entries = self._entries
        for place, entry in enumerate(entries):
            if entry.key == key and entry.hamiltonian.serves(hamiltonian):
                if place:
                    self._entries = [entry, *self._spared(entries[:place] + entries[place + 1 :])]
                return entry.spectrum
        return None

    def _spared(self, entries: list[_Entry]) -> list[_Entry]:
        kept, room = [], self.spare_bytes
        for entry in entries[: _MOST_ENTRIES - 1]:
            if (size := entry.spectrum.nbytes) <= room:
                kept.append(entry)
                room -= size
        return kept


SPECTRA = SpectrumStore()
"""The one that all solves of a process share."""


def clear_cache() -> None:
    """Free the spectra that this process keeps for later solves. Results and files stay valid."""
    SPECTRA.clear()
