"""The low end of a spectrum that is too large to diagonalise, found as it is asked for."""

from __future__ import annotations

import hashlib
import logging
import math
import threading
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import pairwise
from os import PathLike
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ermea.runtime.charges import Sector
from ermea.runtime.resources import memory_limit, require_memory
from ermea.runtime.spectra.eigensolver import BLOCK_COPIES, Eigensolver, LowStates, block_width
from ermea.runtime.spectra.eigenstates import Eigenstates, joined, read_only
from ermea.runtime.spectra.fock_spectrum import FockSpectrum
from ermea.runtime.spectra.folder import SpectrumFolder
from ermea.runtime.spectra.lanczos import Survey, survey
from ermea.runtime.spectra.polish import Range
from ermea.runtime.spectra.remainder import pseudo_states
from ermea.runtime.spectra.sector_hamiltonian import sector_hamiltonian
from ermea.runtime.spectra.spaces import FockSpace
from ermea.runtime.spectra.spectrum import Potentials, Transitions
from ermea.runtime.spectra.tall_blocks import Matrix
from ermea.runtime.spectra.transition_cache import TransitionKey
from ermea.runtime.system import Array, JumpOperator, Polynomial
from ermea.runtime.terms import is_linear, norm_of
from ermea.runtime.tolerances import ERROR_FLOOR, NOISE, RESOLUTION

_log = logging.getLogger(__name__)

T = TypeVar("T")

# One for all, since a derivative works on several spectra at once.
_GROWING = threading.RLock()

_ADVICE = "Lower the threshold or the bias, raise rtol, or use fewer modes."
_KEPT_ELEMENTS = 3_000_000
_GROUP = 16
_RULE_FIELDS = ("stamp", "energies", "matrix", "rough_energies", "rough_matrix")

# A sweep raises the limit in many small steps. Each growth goes further by the lesser of these
# fractions: of the ground sector's width, and of the way from the ground state to the limit.
_HEADROOM_OF_WIDTH = 0.005
_HEADROOM_OF_RISE = 0.3

# Sizes of eigenvalue problems that are solved in full: always, unless iteration is forced, and
# once a fifth of the states is wanted, when iteration would cost more.
_TINY, _SMALL, _MEDIUM = 30, 600, 5000


@dataclass
class _Eigenproblem:
    """One eigenvalue problem: a sector (parity 0), or its states of one parity."""

    sector: Sector
    parity: int
    survey: Survey
    states: LowStates

    gathered: int = 0
    """How many of the states the sector has taken over."""

    @property
    def size(self) -> int:
        return len(self.states.vectors)

    def next_energy(self) -> float:
        """About where the first unknown state is. The floor lies a twentieth into the gap."""
        last = self.states.energies.max(initial=self.survey.bottom)
        return float(last + 20 * (self.states.floor - last))


class KrylovSpectrum(FockSpectrum):
    """With `forced`, it iterates even where dense diagonalisation of a sector would be faster."""

    complete = False
    noise, residual = NOISE, ERROR_FLOOR

    def __init__(
        self,
        hamiltonian: Polynomial,
        space: FockSpace,
        jumps: Sequence[JumpOperator],
        gate: float,
        *,
        forced: bool,
        cache: str | PathLike[str] | None,
        progress: bool,
    ) -> None:
        super().__init__(hamiltonian, space, jumps, gate)
        self._forced, self._progress = forced, progress
        terms = sorted((key, complex(value)) for key, value in self._hamiltonian.terms.items())
        self._disk = SpectrumFolder(cache, (space.identity, terms))
        self._matrices: dict[tuple[Sector, int], Matrix] = {}
        self._rules: dict[Sector, dict[tuple[JumpOperator, int, int], Sequence[Transitions]]] = {}
        self._parts = {
            sector: [self._open(sector, parity) for parity in self.mirror.parities(sector)]
            for sector in self._shown(self._sectors, "Bounding sectors")
        }
        self._all_parts = [part for parts in self._parts.values() for part in parts]
        self._set_scale(max(float(abs(part.survey.nodes).max()) for part in self._all_parts))
        self._waiting: dict[Sector, Eigenstates] = {}
        self._states = {sector: self._gather(sector) for sector in self._sectors}

    @property
    def nbytes(self) -> int:
        found = (part.states for part in self._all_parts)
        size = sum(states.vectors.nbytes + states.spare.nbytes for states in found)
        size += sum(matrix.data.nbytes * 3 // 2 for matrix in self._matrices.values())
        return super().nbytes + size

    def lowest(self, potentials: Potentials) -> float:
        shifts = self._stored_shifts(potentials)
        bound = self._ground(shifts)[0]
        self.extend(potentials, math.nextafter(bound + RESOLUTION * abs(bound), math.inf))
        known = ((self.energies(sector), shift) for sector, shift in shifts.items())
        return min(float(energies[0]) - shift for energies, shift in known if len(energies))

    def ground_energy(self, sector: Sector) -> float:
        parts = self._parts[self.mirror.stored(sector)]
        bound = min(float(part.survey.nodes[0]) for part in parts)
        target = math.nextafter(bound + 4 * self.resolution, math.inf)
        for part in parts:
            if part.states.floor < target:
                self._grow(part, target)
        return super().ground_energy(sector)

    def exclusive(self) -> AbstractContextManager[object]:
        return _GROWING

    def free_limit(self, limit: float) -> float:
        return limit

    def require_every_state(self, reason: str, advice: str) -> None:
        raise ValueError(
            f"{reason}, which needs every eigenstate, but only the low ones of this model are "
            f"computed. Pass spectrum='dense' if the model allows it, or {advice}"
        )

    def merged(self, states: Eigenstates) -> Array:
        merged: Array = np.abs(states.erased) > 10 * states.errors
        return merged

    def extend(self, potentials: Potentials, limit: float) -> None:
        shifts = self._stored_shifts(potentials)
        if math.isnan(limit) or not all(map(math.isfinite, shifts.values())):
            raise ValueError(f"cannot find the states below {limit} at the potentials {potentials}")
        if not self._lagging(shifts, limit):
            return
        # All sectors grow together, since each growth costs its neighbours their pseudo-states.
        ground, width = self._ground(shifts)
        headroom = min(_HEADROOM_OF_WIDTH * width, _HEADROOM_OF_RISE * max(limit - ground, 0))
        lagging = self._lagging(shifts, limit + headroom)
        self._check_growth(lagging)
        _log.info("spectrum: more states in %d sectors, up to the cost %.6g", len(lagging), limit)
        for part, target in self._shown(lagging, "Finding states"):
            self._grow(part, target)

    def _compute(self, key: TransitionKey, target: Sector, columns: int) -> Transitions:
        known, size = self.states(target), self.dimensions[target]
        groups = self._column_groups(key, columns)
        columns = groups[-1].stop if groups else 0
        self._reserve(8 * columns * size, f"Summing over the unknown states of the sector {target}")
        image = self._image(key, target, slice(columns))
        overlaps = self._overlaps(key, target, image, slice(columns))
        if len(known.energies) == size or not columns:
            return Transitions(known.energies, overlaps)
        by_group = [self._remainder(key, target, image[:, group], group) for group in groups]
        both = []
        for rules in zip(*by_group, strict=True):
            energies = np.concatenate([rule.energies for rule in rules]) + self._offset
            order = np.argsort(energies)
            matrix = np.vstack([overlaps, block_diag(*(rule.matrix for rule in rules))[order]])
            both.append(Transitions(np.concatenate([known.energies, energies[order]]), matrix))
        self._cache.put(key._replace(rough=not key.rough), both[not key.rough])
        return both[key.rough]

    def _column_groups(self, key: TransitionKey, columns: int) -> list[slice]:
        """Runs of whole clusters. A Lanczos run costs the square of its states, and more."""
        energies = self.energies(key.source)
        ends = (np.flatnonzero(np.diff(energies) > key.gap) + 1).tolist()
        # A long cluster is cut off, with some room to spare: more columns of it mean a new run.
        last = min(len(energies), columns + max(_GROUP, columns // 4))
        edges = [0]
        while edges[-1] < columns:
            edges.append(min([last, *(end for end in ends if end >= edges[-1] + _GROUP)]))
        return [slice(*span) for span in pairwise(edges)]

    def _remainder(
        self, key: TransitionKey, target: Sector, image: Array, group: slice
    ) -> Sequence[Transitions]:
        """The fine and the rough pseudo-states of some columns of a jump."""
        rules = self._rules.setdefault(target, {})
        part = key.operator, group.start, group.stop
        if part not in rules:
            rules[part] = self._find_remainder(key, target, image, group)
        return rules[part]

    def _find_remainder(
        self, key: TransitionKey, target: Sector, image: Array, group: slice
    ) -> Sequence[Transitions]:
        known = self.states(target).vectors
        item = (*self._name(key.operator), [int(count) for count in key.source], group.start)
        # Another run may have other phases, or know more states.
        vectors = np.ascontiguousarray(self.states(key.source).vectors[:, group])
        stamp = f"{known.shape[1]} {hashlib.sha256(vectors.data).hexdigest()}"
        if saved := self._disk.load(item, _RULE_FIELDS):
            mark, *arrays = saved.values()
            if str(mark) == stamp:
                return Transitions(*arrays[:2]), Transitions(*arrays[2:])
        norm = norm_of(key.operator, self.modes)
        floor, top = self._floor(target), max(part.survey.top for part in self._parts[target])
        for _ in self._shown([target], f"Summing over the sector {target}"):
            found = pseudo_states(self._matrix(target), known, image / norm, floor, top)
        rules = [Transitions(energies, norm * matrix) for energies, matrix in found]
        values = (np.array(stamp), *rules[0], *rules[1])
        self._disk.save(item, **dict(zip(_RULE_FIELDS, values, strict=True)))
        return rules

    def _name(self, operator: JumpOperator) -> tuple[object, ...]:
        """In the names of files. Format 1 gives a channel as its amplitudes and its direction."""
        terms = self._space.jump(operator).terms
        sides = {(bool(made), bool(gone)) for made, gone in terms}
        if len(sides) > 1 or not (
            self.modes.are_grouped_fermions and is_linear(operator, self.modes)
        ):
            return (sorted(terms.items()),)
        entering, bits = sides.pop()[0], [1 << bit for bit in range(len(self.modes))]
        values = (complex(terms.get((bit, 0) if entering else (0, bit), 0)) for bit in bits)
        return [(value.conjugate() if entering else value) + 0 for value in values], entering

    def _matrix(self, sector: Sector, parity: int = 0) -> Matrix:
        """H in a sector, kept for the next use unless it is large."""
        if (sector, parity) in self._matrices:
            return self._matrices[sector, parity]
        matrix = self._built(sector, parity)
        if sparse.issparse(matrix) and matrix.nnz < _KEPT_ELEMENTS:
            self._matrices[sector, parity] = matrix
        return matrix

    def _built(self, sector: Sector, parity: int) -> Matrix:
        half = self.mirror.half(sector, parity)
        return sector_hamiltonian(self._hamiltonian, self._space, sector, half)

    def _open(self, sector: Sector, parity: int) -> _Eigenproblem:
        if saved := self._disk.load((sector, parity), Survey._fields + LowStates._fields):
            nodes, counts, margin, energies, vectors, spare, floor = saved.values()
            states = LowStates(energies, vectors, spare, float(floor))
            return _Eigenproblem(sector, parity, Survey(nodes, counts, float(margin)), states)
        matrix = self._built(sector, parity)
        bounds = survey(matrix, _generator(sector, parity))
        states = LowStates.none(matrix.shape[0], self._hamiltonian.dtype, bounds.bottom)
        return self._saved(_Eigenproblem(sector, parity, bounds, states))

    def _saved(self, part: _Eigenproblem) -> _Eigenproblem:
        self._disk.save(
            (part.sector, part.parity), **part.survey._asdict(), **part.states._asdict()
        )
        return part

    def _grow(self, part: _Eigenproblem, target: float) -> None:
        sector, count = part.sector, len(part.states.energies)
        solver = Eigensolver(
            self._matrix(sector, part.parity),
            part.survey,
            _generator(sector, part.parity, count + 1),
            lambda vectors: self._reserve(vectors * part.size, f"Solving the sector {sector}"),
        )
        if self._is_cheaper_in_full(part, target):
            part.states = solver.diagonalise(part.states)
        else:
            part.states = solver.extend(part.states, target)
        self._saved(part)
        states = self._gather(sector)
        if len(states.energies) > len(self.energies(sector)):
            self._states[sector] = states
            self._rules.pop(sector, None)
            self._cache.drop_where(
                lambda key: (
                    self.mirror.stored(self._space.target(key.operator, key.source)) == sector
                )
            )

    def _is_cheaper_in_full(self, part: _Eigenproblem, target: float) -> bool:
        if self._forced:
            return part.size <= _TINY
        if part.size <= _SMALL:
            return True
        fits = 4 * BLOCK_COPIES * part.size**2 * self._hamiltonian.dtype.itemsize < memory_limit()
        return fits and part.size <= min(_MEDIUM, 5 * part.survey.count_below(target))

    def _gather(self, sector: Sector) -> Eigenstates:
        """The states that no unknown one of the sector comes before."""
        pieces = [self._new_states(part) for part in self._parts[sector]]
        if sector in self._waiting:
            pieces.append(self._waiting[sector])
        states = joined(pieces).levelled(0.0)
        count = int(np.searchsorted(states.energies, self._floor(sector) - self.resolution))
        self._waiting[sector] = states.take(np.arange(count, len(states.energies)))
        new = states.first(count).levelled(self._offset)
        return Eigenstates(*map(read_only, joined([self._states.get(sector, new.first(0)), new])))

    def _new_states(self, part: _Eigenproblem) -> Eigenstates:
        found = part.states
        order = part.gathered + np.argsort(found.energies[part.gathered :])
        energies, vectors = found.energies[order], found.vectors.take(order, axis=1)
        part.gathered = len(found.energies)
        if (half := self.mirror.half(part.sector, part.parity)) is not None:
            vectors = half @ vectors
        bottom = found.energies.min(initial=part.survey.top)
        known = Range(bottom, part.survey.top, part.next_energy())
        return self._polisher(part.sector)(energies, vectors, part.parity or 1, known)

    def _floor(self, sector: Sector) -> float:
        return min(part.states.floor for part in self._parts[sector])

    def _stored_shifts(self, potentials: Potentials) -> dict[Sector, float]:
        """potentials · sector, for whichever of a sector and its image costs less."""
        shifts, image = self._shifts(potentials), self.mirror.image
        return {sector: max(shifts[sector], shifts[image(sector)]) for sector in self._sectors}

    def _ground(self, shifts: dict[Sector, float]) -> tuple[float, float]:
        """An upper bound on the least cost, and the width of the spectrum that it belongs to."""
        return min(
            (float(part.survey.nodes[0]) + self._offset - shifts[part.sector], part.survey.width)
            for part in self._all_parts
        )

    def _lagging(
        self, shifts: dict[Sector, float], limit: float
    ) -> list[tuple[_Eigenproblem, float]]:
        """The parts that may have unknown states below the limit, and the floors they need."""
        limit += 4 * self.resolution - self._offset
        targets = ((part, limit + shifts[part.sector]) for part in self._all_parts)
        return [(part, target) for part, target in targets if part.states.floor < target]

    def _check_growth(self, lagging: Sequence[tuple[_Eigenproblem, float]]) -> None:
        """Refuse before the first sector is started, if the last cannot be finished."""
        counts = [part.survey.count_below(target) for part, target in lagging]
        numbers = [
            part.size * max(min(block_width(count), part.size) - len(part.states.energies), 0)
            for (part, _), count in zip(lagging, counts, strict=True)
        ]
        total = sum(numbers) + BLOCK_COPIES * max(numbers)
        self._reserve(total, f"Finding about {sum(counts):,.0f} eigenstates")

    def _reserve(self, numbers: float, purpose: str) -> None:
        size = self.nbytes + numbers * self._hamiltonian.dtype.itemsize
        require_memory(size, purpose, _ADVICE)

    def _shown(self, items: Sequence[T], description: str) -> Iterable[T]:
        if not self._progress:
            return items
        from tqdm.auto import tqdm

        return tqdm(items, desc=description, unit="sector", leave=False)


def _generator(sector: Sector, parity: int, *more: int) -> np.random.Generator:
    return np.random.default_rng([*(charge % 2**32 for charge in sector), parity + 1, *more])
