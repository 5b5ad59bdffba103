"""Dense parts of K among chosen pairs, for what needs its elements."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ermea.runtime.assembly.clusters import Block
from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.system import Array


class Piece(NamedTuple):
    """A dense part of K. Pieces may overlap, and then they add."""

    rows: slice
    columns: slice
    values: Array


class ChosenPairs(NamedTuple):
    """Those of one block."""

    span: slice
    places: Array
    row: Array
    column: Array
    transposed: Array | None


def split_by_block(space: KeptSpace, chosen: Array) -> dict[Block, ChosenPairs]:
    parts = {}
    for block in space.blocks.values():
        start, stop = np.searchsorted(chosen, (block.pairs.start, block.pairs.stop)).tolist()
        if stop > start:
            places = chosen[start:stop] - block.pairs.start
            row, column = block.row[places], block.column[places]
            transposed = None
            if (row != column).any():
                transposed = np.searchsorted(places, block.transposed[places])
            parts[block] = ChosenPairs(slice(start, stop), places, row, column, transposed)
    return parts


def add_products(half: Array, pieces: list[Piece], sigma: Array) -> None:
    for rows, columns, values in pieces:
        if np.iscomplexobj(values):
            half[rows] += values @ sigma[columns]
        else:
            half[rows] += values @ sigma[columns].real + 1j * (values @ sigma[columns].imag)


def packed(half: Array, target: ChosenPairs, source: ChosenPairs) -> Array:
    """The real matrix of σ ↦ half(σ) + half(σ)† on packed vectors."""
    if source.transposed is None and target.transposed is None:
        return np.add(half.real, half.real)  # type: ignore[no-any-return]
    rows, columns = (
        np.arange(len(part.row)) if part.transposed is None else part.transposed
        for part in (target, source)
    )
    whole: Array = half.take(rows, axis=0).take(columns, axis=1)
    if not np.iscomplexobj(half):
        whole += half
        return whole
    # The imaginary parts cancel between populations, and must do so before they meet the rates.
    np.conjugate(whole, out=whole)
    whole += half
    return whole.real + whole.imag[:, columns]  # type: ignore[no-any-return]
