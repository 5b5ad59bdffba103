"""From a folded space, where mirror sectors share a block, back to every sector."""

from __future__ import annotations

import numpy as np

from ermea.runtime.space import Space, pack
from ermea.runtime.system import Array


def unfold(space: Space, x: Array) -> tuple[Space, Array]:
    if not space.folded:
        return space, x
    whole = Space(space.landscape, space.counts, space.gap)
    sigma = space.unpack(x)
    unfolded = np.empty(whole.size)
    for sector, block in whole.blocks.items():
        pairs = space.blocks[space.home(sector)].pairs
        if sector == sector[::-1]:
            # The part that is odd under the flip feeds nothing, and is not a part of σ.
            flip = space.landscape.spectrum.flip_matrix(sector, block.count)
            flipped = flip @ block.dense(sigma[pairs]) @ flip.conj().T
            unfolded[block.pairs] = (x[pairs] + pack(flipped[block.row, block.column])) / 2
        else:
            unfolded[block.pairs] = x[pairs] / 2
    return whole, unfolded
