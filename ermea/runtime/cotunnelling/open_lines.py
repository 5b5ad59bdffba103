"""The outer and the inner line of `lines.py`, for the channels that share a step."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator

import numpy as np

from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.charges import Sector, SectorPair
from ermea.runtime.cotunnelling.operators import (
    CHANNEL,
    COLUMN,
    NODE,
    ROW,
    BySector,
    corner,
    product_over_channels,
)
from ermea.runtime.cotunnelling.sum_rules import SumRule
from ermea.runtime.cotunnelling.weights import LeadWeights, Poles
from ermea.runtime.spectra.spectrum import Counts
from ermea.runtime.system import Array

# Elements that an integral is evaluated on at a time, so that its steps stay in the cache.
_AT_ONCE = 8000

Values = list[Array]
Store = dict[Hashable, Values]
"""A table's values, by its splittings."""

Stores = dict[Hashable, Store]
"""Those of all inner lines, by their leads and the outer line's nodes."""


class Splittings:
    """E_a − E_b between the states of two sectors. Lines open into the `virtual` ones only."""

    def __init__(self, space: KeptSpace, virtual: Counts) -> None:
        self._ranking, self.virtual = space.ranking, virtual
        self.complete = virtual == space.ranking.all_states
        self._energies = {s: space.spectrum.energies(s)[:n] for s, n in space.counts.items()}

    def between(self, row: Sector, column: Sector, shape: tuple[int, ...]) -> Array:
        """With the axes of a matrix, of which `shape` gives the rows and columns."""
        gates = np.reshape(self._ranking.offset_between(row, column), (-1, 1, 1, 1, 1, 1))
        own = np.subtract.outer(self._energies[row][: shape[0]], self._energies[column][: shape[1]])
        splittings: Array = own[..., None] + gates
        return splittings

    def largest(self, operator: BySector, origin: Array | float = 0.0) -> float:
        """The greatest distance from `origin` of any splitting that an operator may have."""
        largest = 0.0
        for column, (row, matrix) in operator.parts.items():
            gates = self._ranking.offset_between(row, column) - origin
            rows = self._energies[row][: matrix.shape[ROW]]
            columns = self._energies[column][: matrix.shape[COLUMN]]
            ends = gates.max() + rows[-1] - columns[0], columns[-1] - rows[0] - gates.min()
            largest = max(largest, *ends)
        return float(largest)


class Channels:
    """Jump operators that share a step, each with the weights of its lead.

    `L` is cut to the virtual states. A line closes into any state: that costs little, and an
    energy current is sensitive to those that are missing.
    """

    def __init__(
        self, whole: BySector, virtual: Counts, couplings: list[int], weights: list[LeadWeights]
    ) -> None:
        self.whole, self.couplings, self._adjoint = whole, couplings, whole.adjoint()
        self.L = BySector(
            {
                column: (row, matrix[:, :, :, : virtual[row], : virtual[column]])
                for column, (row, matrix) in whole.parts.items()
                if row in virtual and column in virtual
            }
        )
        self.leads = list(dict.fromkeys(weights))
        self.lead_of = np.array([self.leads.index(each) for each in weights])

    def nodes(self, rule: SumRule, parts: int, *, complete: bool) -> Iterator[tuple[Array, Poles]]:
        """Those of all channels in some parts, with the channel that each belongs to."""
        of_leads = [lead.nodes(rule, complete=complete) for lead in self.leads]
        of_channels = [of_leads[lead] for lead in self.lead_of]
        owner = np.repeat(np.arange(len(of_channels)), [x.x.shape[1] for x in of_channels])
        nodes = list(map(np.hstack, zip(*of_channels, strict=True)))
        # A part has two nodes at least, since a single one would pass for none.
        for part in np.array_split(np.arange(len(owner)), min(parts, len(owner) // 2)):
            yield owner[part], Poles(*(x[:, part] for x in nodes))

    def integrals(self, z: Array) -> Values:
        """Those of the weights, left and right, by channel."""
        points = len(self.leads[0].step)
        flat = np.broadcast_to(z, (points, *z.shape[1:])).reshape(points, -1)
        values = np.empty((2, points, len(self.leads), flat.shape[1]), complex)
        width = max(_AT_ONCE // points, 1)
        for start in range(0, flat.shape[1], width):
            part = slice(start, start + width)
            for k, lead in enumerate(self.leads):
                values[0, :, k, part], values[1, :, k, part] = lead.integrals(flat[:, part])
        if 1 < len(self.leads) < len(self.couplings):
            values = values.take(self.lead_of, axis=2)
        return list(values.reshape(2, points, 1, -1, *z.shape[ROW:]))

    def close_left(self, X: BySector) -> BySector:
        return self._adjoint.times(X, product_over_channels)

    def close_right(self, X: BySector) -> BySector:
        return X.times(self._adjoint, product_over_channels)


class _Table:
    """Functions of the splittings, evaluated for as many of them as are asked for.

    With a `store` they are evaluated for all at once, and equal sectors share them.
    """

    def __init__(
        self,
        function: Callable[[Array], Values],
        splittings: Splittings,
        store: Store | None = None,
    ) -> None:
        self._function, self._splittings, self._store = function, splittings, store
        self._known: dict[SectorPair, Values] = {}

    def filter(self, X: BySector, which: int = 0) -> BySector:
        """X times one of the functions."""

        def filtered(row: Sector, column: Sector, matrix: Array) -> Array:
            return np.asarray(corner(self._covering(row, column, matrix)[which], matrix) * matrix)

        return X.map(filtered)

    def _covering(self, row: Sector, column: Sector, matrix: Array) -> Values:
        known, shape = self._known.get((row, column)), matrix.shape[ROW:NODE]
        if known and known[0].shape[ROW] >= shape[0] and known[0].shape[COLUMN] >= shape[1]:
            return known
        if self._store is None:
            found = self._function(self._splittings.between(row, column, shape))
        else:
            counts = self._splittings.virtual
            w = self._splittings.between(row, column, (counts[row], counts[column]))
            key = w.shape, w.tobytes()
            found = self._store[key] = self._store.get(key) or self._function(w)
        self._known[row, column] = found
        return found

    def forget(self) -> None:
        """What is not stored is too large to keep."""
        if self._store is None:
            self._known.clear()


class Outer:
    """On some of its nodes, each of which belongs to one channel."""

    def __init__(
        self, channels: Channels, owner: Array, nodes: Poles, splittings: Splittings
    ) -> None:
        self.channels, self.splittings = channels, splittings
        self.x, self._left, self._right = (each[:, None, None, None, None] for each in nodes)
        self.L = channels.L.map(lambda _, __, L: L.swapaxes(CHANNEL, NODE).take(owner, axis=NODE))
        # No table refers to its line, so that their memory is freed at once.
        x = self.x
        self._propagator = _Table(lambda w: [1 / (x - w)], splittings)
        belongs = owner[:, None] == np.arange(len(channels.couplings))
        self._sums = np.concatenate(np.broadcast_arrays(belongs, nodes.x[..., None] * belongs), -1)

    def left(self, X: BySector) -> BySector:
        return X.map(lambda _, __, matrix: self._left * matrix)

    def right(self, X: BySector) -> BySector:
        return X.map(lambda _, __, matrix: self._right * matrix)

    def propagate(self, X: BySector) -> BySector:
        return self._propagator.filter(X)

    def close(self, X: BySector) -> tuple[BySector, Array]:
        """∫dx [L†, X]; and by point, vector and channel, ∫dx Tr(L†X) and ∫dx x Tr(L†X)."""
        count, parts, traces = len(self.channels.couplings), {}, np.zeros((), complex)
        for column, (row, matrix) in X.parts.items():
            points, vectors, _, rows, columns, nodes = matrix.shape
            sums = matrix.reshape(points, -1, nodes) @ self._sums
            sums = sums.reshape(points, vectors, rows, columns, 2, count)
            L = corner(self.channels.whole.parts[column][1], matrix)[0, 0, ..., 0]
            traces = traces + np.einsum("pvabek,kab->pvek", sums, L.conj())
            parts[column] = row, np.moveaxis(sums[..., 0, :], -1, CHANNEL)[..., None].copy()
        summed = BySector(parts)
        return self.channels.close_left(summed) - self.channels.close_right(summed), traces


class Inner:
    def __init__(self, channels: Channels, outer: Outer, stores: Stores | None) -> None:
        self.L, self._channels = channels.L, channels

        def store(nodes: bytes) -> Store | None:
            key = nodes, tuple(channels.leads), tuple(channels.lead_of)
            return None if stores is None else stores.setdefault(key, {})

        x, splittings = outer.x, outer.splittings
        self._alone = _Table(channels.integrals, splittings, store(b""))
        self._within = _Table(lambda w: channels.integrals(w - x), splittings, store(x.tobytes()))

    def left(self, X: BySector) -> BySector:
        return self._within.filter(X, 0)

    def right(self, X: BySector) -> BySector:
        return self._within.filter(X, 1)

    def left_alone(self, X: BySector) -> BySector:
        return self._alone.filter(X, 0)

    def right_alone(self, X: BySector) -> BySector:
        return self._alone.filter(X, 1)

    def close_left(self, X: BySector) -> BySector:
        self._within.forget()
        return self._channels.close_left(X)

    def close_right(self, X: BySector) -> BySector:
        return self._channels.close_right(X)
