"""Densities of states from files."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from ermea.readers.table import NumberRows, read_table
from ermea.readers.text import FilePath, line_error
from ermea.runtime import bands
from ermea.runtime.errors import ErmeaWarning, warn
from ermea.runtime.system import Array

__all__ = ["Tabulated"]


# The runtime's band with one more constructor. Bands of the two classes compare by their points.
@dataclass(frozen=True, init=False, eq=False, repr=False)
class Tabulated(bands.Tabulated):
    """ρ is linear between the given points and zero outside them. It is not normalised."""

    @classmethod
    def from_file(
        cls, path: FilePath, *, columns: tuple[int, int] | None = None, follows_mu: bool = False
    ) -> Self:
        """Read a text file of energy and density.

        If it has more than two columns, `columns` says which they are, counting from 0.
        """
        table = read_table(path)
        lines, count = table.lines, table.values.shape[1]
        if columns is None and table.row_numbers and count == 3:
            columns = (1, 2)
        if count < 2:
            raise line_error(path, lines[0], "one column, where energy and density need two")
        if columns is None and count > 2:
            raise line_error(
                path,
                lines[0],
                f"{count} columns; say which are energy and density with `columns`, counting "
                "from 0. (Numbers with decimal commas need semicolons or tabs between them.)",
            )
        chosen = np.asarray((0, 1) if columns is None else columns)
        if chosen.dtype.kind != "i" or chosen.shape != (2,) or len({*chosen} & {*range(count)}) < 2:
            raise ValueError(
                f"columns must be two different numbers from 0 to {count - 1}, not {columns!r}"
            )
        read = _points_past_numbers if table.numbered else _points
        return cls(*read(path, table, chosen), follows_mu=follows_mu)


def _points(path: FilePath, table: NumberRows, columns: Array) -> tuple[Array, Array]:
    values, lines = table.values[:, columns], table.lines
    if values.imag.any():
        line = lines[values.imag.any(axis=1).argmax()]
        raise line_error(path, line, "energy and density must be real")
    energy, density = values.real.T
    return bands.ascending_rows(
        energy, density, lambda row, text: line_error(path, lines[row], text)
    )


def _points_past_numbers(path: FilePath, table: NumberRows, columns: Array) -> tuple[Array, Array]:
    """The points of a table whose first row is either one of them, or the numbers of columns."""
    try:
        below = _points(path, table.below_header(), columns) if len(table.lines) > 2 else None
    except ValueError:
        below = None
    try:
        whole = _points(path, table, columns)
    except ValueError:
        if below is None:
            raise
        whole = None
    steps = np.diff(table.values[:3, columns[0]].real)
    if whole is not None and (below is None or (not any(table.decimal) and steps[0] == steps[1])):
        return whole
    assert below is not None
    points, taken, other = below, "a header of column numbers", "a point"
    if whole is not None and not all(table.decimal):
        points, taken, other = whole, other, taken
    advice = "Start a header with #, and write a point with decimal marks."
    text = f"{path}, line {table.lines[0]} was read as {taken}, but may be {other}. {advice}"
    warn([ErmeaWarning(text)])
    return points
