"""The terms of fourth order, as a map on packed vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import NamedTuple, TypeVar, cast

import numpy as np

from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import KeptSpace, pack
from ermea.runtime.baths.bath import Bath
from ermea.runtime.charges import ChargeStep, Sector
from ermea.runtime.cotunnelling.open_lines import Channels, Inner, Outer, Splittings, Stores
from ermea.runtime.cotunnelling.operators import COLUMN, ROW, BySector
from ermea.runtime.cotunnelling.sum_rules import sum_rule
from ermea.runtime.cotunnelling.weights import LeadWeights, Poles
from ermea.runtime.lines import InnerLine, Operator, OuterLine
from ermea.runtime.resources import blas_threads, memory_limit, single_thread
from ermea.runtime.spectra.spectrum import Counts
from ermea.runtime.system import Array

# Two jumps in a row may move more energy than one.
_REACH, _MOST_REACH = 1.5, 1e12
_FINER = 0.02
# Elements of one operator between two open lines. Up to this many, their integrals are kept.
_MOST_STORED = 3_000_000
# With more, the nodes are taken a part at a time.
_MOST_AT_ONCE, _BYTES_PER_ELEMENT = 4_000_000, 250
_MOST_THREADS = 2
# From this many states in a sector on, it pays to treat a σ among few of them apart.
_MANY_STATES = 24


_Lines = tuple[Outer, list[Inner]]
_Result = TypeVar("_Result")


class _Part(NamedTuple):
    """Some nodes of an outer line."""

    share: int
    """How many lines it stands for in a folded space."""

    channels: Channels
    owner: Array
    nodes: Poles


class Image(NamedTuple):
    """What the terms make of some vectors. Each array has the axes (point, vector, ...)."""

    change: Array
    particles: Array
    """Their current, by channel."""

    energy: Array
    """Likewise, by reservoir."""

    def map(self, function: Callable[[Array], Array]) -> Image:
        return Image(*map(function, self))

    def less(self, other: Image) -> Image:
        return Image(*map(np.subtract, self, other))


class HigherTerms:
    """On a space with every coherence. `virtual` may leave high states out of the inner sums.

    The Fermi function is expanded to `accuracy`, and in a `trial` far more closely.
    """

    def __init__(
        self,
        problem: Problem,
        space: KeptSpace,
        accuracy: float,
        virtual: Counts | None = None,
        *,
        trial: bool = False,
    ) -> None:
        assert problem.cotunnelling is not None
        assert problem.cotunnelling.cotunnelling is not None
        self._function, self._couplings = problem.cotunnelling.cotunnelling, problem.couplings
        self._space, self._counts = space, virtual or space.counts
        self._splittings = Splittings(space, self._counts)
        self._channels = self._channels_by_step()
        reach = max(map(self._reach, self._channels.values()))
        if reach > _MOST_REACH:
            raise ValueError(
                "at fourth order, the energies and a Lorentzian's width must stay below about "
                f"{_MOST_REACH * 10:g} times each temperature: lower beta, or use a WideBand"
            )
        if trial:
            # Rules of one reach share nodes, and with them some of their errors.
            reach, accuracy = 2 * max(reach, 2.0), _FINER * accuracy
        # Only sums over every state cancel the logarithm.
        self.rule = sum_rule(reach, accuracy, logarithmic=not self._splittings.complete)
        channels = max(len(each.couplings) for each in self._channels.values())
        pairs = sum(count * space.counts[sector] for sector, count in self._counts.items())
        self._elements = space.batch.size * pairs * channels**2 * len(self.rule.nodes)

    def _channels_by_step(self) -> dict[tuple[ChargeStep, int], Channels]:
        """With the step goes whether the electron enters or leaves."""
        members: dict[tuple[ChargeStep, int], list[int]] = {}
        baths = {k: x for k, x in enumerate(self._couplings.all) if x.particles and x.norm}
        for k, each in baths.items():
            members.setdefault((each.step, each.particles), []).append(k)
        jumps = {key: self._jumps(key[0], chosen) for key, chosen in members.items()}
        unit = max(map(self._splittings.largest, jumps.values())) or self._couplings.level_width
        weights = {
            rates: LeadWeights.of(cast(Bath, rates), unit, self._space.batch.size)
            for rates in {each.rates for each in baths.values()}
        }
        return {
            key: Channels(
                jumps[key], self._counts, chosen, [weights[baths[k].rates] for k in chosen]
            )
            for key, chosen in members.items()
        }

    def _jumps(self, step: ChargeStep, members: list[int]) -> BySector:
        spectrum, parts = self._space.spectrum, {}
        operators = [self._couplings.all[k].operator for k in members]
        for source, count in self._space.counts.items():
            if rows := self._space.counts.get(target := spectrum.charges.moved(source, step)):
                matrices = [spectrum.transitions(x, source, count).matrix[:rows] for x in operators]
                parts[source] = target, np.array(matrices)[None, None, ..., None]
        return BySector(parts)

    def _reach(self, channels: Channels) -> float:
        """How far from a lead's μ anything happens, in units of its Matsubara frequencies."""
        reach = 0.0
        for lead in channels.leads:
            far = _REACH * self._splittings.largest(channels.L, lead.step)
            far = far if lead.pole is None else max(far, np.abs(lead.pole).max())
            reach = max(reach, far / (2 * np.pi * lead.temperature.min()))
        return reach

    def apply(self, vectors: Array) -> Image:
        """`vectors` has the axes (point, vector, pair). Points may share them."""
        if (count := vectors.shape[1]) > 1 and count * self._elements > _MOST_AT_ONCE:
            halves = map(self.apply, np.array_split(vectors, 2, axis=1))
            return Image(*(np.concatenate(x, axis=1) for x in zip(*halves, strict=True)))
        space, couplings = self._space, self._couplings
        shape = space.batch.size, vectors.shape[1]
        half = np.zeros((*shape, space.size), complex)
        flows = np.zeros((*shape, 2, len(couplings)))
        states = list(self._states(vectors))

        def closed(lines: _Lines) -> list[tuple[Array, BySector, Array]]:
            return [(chosen, *self._closed(sigma, lines)) for chosen, sigma in states]

        for part, results in zip(self._parts, self._for_each_part(closed), strict=True):
            for chosen, commutator, traces in results:
                places = chosen[:, None, None], [[0], [1]], part.channels.couplings
                flows[:, *places] -= 2 * part.share * traces.imag
                for sector, (_, matrix) in commutator.parts.items():
                    block = space.blocks[space.folding.home(sector)]
                    square = half[..., block.pairs].reshape(*shape, block.count, block.count)
                    rows, columns = matrix.shape[ROW : COLUMN + 1]
                    square[:, chosen, :rows, :columns] -= 1j * part.share * matrix[:, :, 0, ..., 0]
        # The lines that open with a leaving electron give the adjoint.
        change = pack(half + half[..., space.transposed].conj()) * space.allowed
        particles, energy = np.moveaxis(flows, (2, 3), (0, 1))
        return Image(
            change,
            np.moveaxis(couplings.by_channel(particles), 0, -1),
            np.moveaxis(couplings.by_reservoir(energy), 0, -1),
        )

    def _closed(self, sigma: BySector, lines: _Lines) -> tuple[BySector, Array]:
        outer, inners = lines
        arguments = cast(Operator, sigma), cast(OuterLine, outer), cast(list[InnerLine], inners)
        return outer.close(cast(BySector, self._function(*arguments)))

    def _states(self, vectors: Array) -> Iterator[tuple[Array, BySector]]:
        """Operators that add up to these vectors, each with the ones that it is part of."""
        space = self._space
        found: dict[tuple[tuple[int, ...], Sector | None], dict[Sector, tuple[Sector, Array]]] = {}
        for sector, count in self._counts.items():
            block = space.blocks[home := space.folding.home(sector)]
            packed = vectors[..., block.pairs].reshape(*vectors.shape[:2], -1, block.count)
            present = np.asarray(packed[..., :count, :count].any(axis=0))
            if len(chosen := np.flatnonzero(present.any(axis=(1, 2)))):
                size = 1 + max(map(np.max, np.nonzero(present.any(axis=0))))
                x = packed[:, chosen, None, :size, :size, None] / space.folding.multiplicity(home)
                other = x.swapaxes(ROW, COLUMN)
                sigma = x if np.array_equal(x, other) else (x + other + 1j * (x - other)) / 2
                # Side by side, the thin matrices of neighbouring sectors would fill square ones.
                apart = count >= _MANY_STATES and 3 * size < count
                key = tuple(chosen.tolist()), sector if apart else None
                found.setdefault(key, {})[sector] = sector, sigma
        return ((np.array(chosen), BySector(parts)) for (chosen, _), parts in found.items())

    @cached_property
    def _parts(self) -> list[_Part]:
        """The lines of entering electrons, with so few nodes each that they fit in memory."""
        count = 1 + self._elements // _MOST_AT_ONCE
        return [
            _Part(share, channels, *nodes)
            for (step, particles), channels in self._channels.items()
            if particles > 0 and (share := self._space.folding.share(step))
            for nodes in channels.nodes(self.rule, count, complete=self._splittings.complete)
        ]

    def _lines(self, part: _Part, stores: Stores | None = None) -> _Lines:
        outer = Outer(part.channels, part.owner, part.nodes, self._splittings)
        return outer, [Inner(each, outer, stores) for each in self._channels.values()]

    @cached_property
    def _stored_lines(self) -> list[_Lines]:
        stores: Stores = {}
        return [self._lines(part, stores) for part in self._parts]

    def _for_each_part(self, function: Callable[[_Lines], _Result]) -> Iterator[_Result]:
        if self._elements <= _MOST_STORED:
            yield from map(function, self._stored_lines)
            return
        # Half the time goes into NumPy's own loops, which only threads of ours share out.
        room = int(memory_limit() / (2 * _BYTES_PER_ELEMENT * _MOST_AT_ONCE))
        workers = max(min(blas_threads(), room, _MOST_THREADS), 1)
        with single_thread(), ThreadPoolExecutor(workers) as pool:
            yield from pool.map(lambda part: function(self._lines(part)), self._parts)
