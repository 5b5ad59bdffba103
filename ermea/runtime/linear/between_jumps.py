"""The inverse of what K does between two jumps, σ ↦ Gσ + σG†, with H in G.

It stands in for the division by each pair's frequency where G is far from diagonal: a bosonic
bath can shift the high levels of an oscillator by many times their spacing.
"""

from __future__ import annotations

import numpy as np

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.space import pack
from ermea.runtime.system import Array

# Slower rates are for the elimination among the populations, which is exact for them.
_SLOWEST = 0.05


class BetweenJumps:
    def __init__(self, generator: Generator, allowed: Array) -> None:
        self._space, self._allowed = generator.space, allowed
        least = _SLOWEST * np.abs(generator.decay).mean()
        self._modes = {}
        for sector, block in self._space.blocks.items():
            energies = self._space.spectrum.energies(sector)[: block.count]
            drift = block.dense(generator.drift[block.pairs] * allowed[block.pairs])
            values, right = np.linalg.eig(drift - 1j * np.diag(energies - energies[0]))
            sums = values[:, None] + values.conj()
            self._modes[block] = (
                right,
                np.linalg.inv(right),
                np.where(abs(sums) < least, -least, sums),
            )

    def solve(self, b: Array) -> Array:
        sigma, x = self._space.unpack(b * self._allowed), np.empty(len(b))
        for block, (right, left, sums) in self._modes.items():
            inner = left @ block.dense(sigma[block.pairs]) @ left.conj().T / sums
            x[block.pairs] = pack((right @ inner @ right.conj().T)[block.row, block.column])
        x *= self._allowed
        return x
