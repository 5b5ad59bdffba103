"""Folding: a sector and its mirror image share one block of σ, as their sum.

That halves the work if the mirror maps the gates and each reservoir's couplings to themselves.
It is exact for everything that the mirror leaves alone.
"""

from __future__ import annotations

from ermea.runtime.assembly.clusters import Block
from ermea.runtime.assembly.ranking import Ranking
from ermea.runtime.charges import ChargeStep, Sector
from ermea.runtime.couplings import Couplings
from ermea.runtime.spectra.mirror import NO_MIRROR
from ermea.runtime.spectra.spectrum import Spectrum
from ermea.runtime.system import Array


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

    def allowed(self, block: Block) -> Array | bool:
        """False for the pairs that are 0 by symmetry, though a folded generator feeds them."""
        return True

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

    def allowed(self, block: Block) -> Array | bool:
        if self.multiplicity(block.sector) > 1:
            return True
        parities = self._spectrum.states(block.sector).parities
        same: Array = parities[block.row] == parities[block.column]
        return same

    def unfolded(self, by_channel: Array) -> Array:
        shares: Array = (by_channel + by_channel[self._images]) / 2
        return shares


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
