"""Folding: several sectors share one block of σ.

A sector and its mirror image do so as their sum. That halves the work if the mirror maps the gates
and each reservoir's couplings to themselves, and is exact for everything that it leaves alone.
The sectors of a bundle stand side by side, with zeros between them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from ermea.runtime.assembly.clusters import Block
from ermea.runtime.assembly.ranking import Ranking
from ermea.runtime.charges import ChargeStep, Sector
from ermea.runtime.couplings import Couplings
from ermea.runtime.spectra.bundles import BundledSpectrum
from ermea.runtime.spectra.mirror import NO_MIRROR
from ermea.runtime.spectra.spectrum import Counts, Spectrum
from ermea.runtime.system import Array

_Blocks = Mapping[Sector, Block]


class Folding:
    """As it is here, it folds nothing."""

    def home(self, sector: Sector) -> Sector:
        """The sector whose block holds this one."""
        return sector

    def multiplicity(self, home: Sector) -> int:
        """How many sectors a block holds."""
        return 1

    def weight(self, source: Sector, step: ChargeStep) -> int:
        """How many links this one stands for; 0 if another stands for it."""
        return 1

    def share(self, step: ChargeStep) -> int:
        """The same, for a step that is taken from every sector, folded or not."""
        return 1

    def allowed(self, block: Block) -> Array | bool:
        """False for the pairs that are 0 by symmetry, though a folded generator feeds them."""
        return True

    def apart(self, ranking: Ranking, counts: Counts) -> tuple[Ranking, Counts]:
        """Some states, by the model's own sectors."""
        return ranking, counts

    def shares(self, blocks: _Blocks, apart: _Blocks, x: Array) -> Iterator[Array]:
        """For each block of the unfolded space, its part of a vector."""
        homes = map(self.home, apart)
        return (x[blocks[home].pairs] / self.multiplicity(home) for home in homes)

    def unfolded(self, by_channel: Array) -> Array:
        """Each channel's own share of what a folded generator gives."""
        return by_channel


UNFOLDED = Folding()


class _MirrorFolding(Folding):
    def __init__(self, spectrum: Spectrum, steps: list[ChargeStep], images: list[int]) -> None:
        self._spectrum, self._mirror, self._images = spectrum, spectrum.mirror, images
        # From a sector that is its own image, a step and its image lead into one block.
        self._weights = dict.fromkeys(steps, 0)
        for step in steps:
            self._weights[min(step, self._mirror.image(step), key=steps.index)] += 1

    def home(self, sector: Sector) -> Sector:
        return self._mirror.stored(sector)

    def multiplicity(self, home: Sector) -> int:
        return len({home, self._mirror.image(home)})

    def weight(self, source: Sector, step: ChargeStep) -> int:
        return self._weights[step] if self._mirror.image(source) == source else 1

    def share(self, step: ChargeStep) -> int:
        return self._weights[step]

    def allowed(self, block: Block) -> Array | bool:
        if self.multiplicity(block.sector) > 1:
            return True
        parities = self._spectrum.states(block.sector).parities
        same: Array = parities[block.row] == parities[block.column]
        return same

    def unfolded(self, by_channel: Array) -> Array:
        shares: Array = (by_channel + by_channel[self._images]) / 2
        return shares


class Bundling(Folding):
    def __init__(self, fine: Ranking, bundled: Ranking) -> None:
        assert isinstance(bundled.spectrum, BundledSpectrum)
        self._fine, self._spectrum = fine, bundled.spectrum

    def allowed(self, block: Block) -> Array | bool:
        member = self._spectrum.states(block.sector).member
        return np.asarray(member[block.row] == member[block.column])

    def apart(self, ranking: Ranking, counts: Counts) -> tuple[Ranking, Counts]:
        return self._fine, self._spectrum.unbundled(counts)

    def shares(self, blocks: _Blocks, apart: _Blocks, x: Array) -> Iterator[Array]:
        found = {}
        for bundle, block in blocks.items():
            for sector, places in self._spectrum.members[bundle]:
                if own := apart.get(sector):
                    found[sector] = x[block.pairs][
                        block.row_index[places[own.row]] + places[own.column]
                    ]
        return (found[sector] for sector in apart)


def find_folding(ranking: Ranking, couplings: Couplings) -> Folding:
    mirror = ranking.spectrum.mirror
    if mirror is NO_MIRROR or not ranking.gates_are_mirrored:
        return UNFOLDED
    unused = {k: (each.reservoir, each.operator) for k, each in enumerate(couplings.all)}
    images = [0] * len(couplings.reservoir_of_channel)
    for coupling in couplings.all:
        image = coupling.reservoir, mirror.operator(coupling.operator)
        twin = next((k for k, other in unused.items() if other == image), None)
        if twin is None:
            return UNFOLDED
        del unused[twin]
        images[coupling.channel] = couplings.all[twin].channel
    return _MirrorFolding(ranking.spectrum, list(couplings.by_step), images)
