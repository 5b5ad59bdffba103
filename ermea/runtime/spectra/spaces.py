"""The occupation-number basis of each sector."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, product

import numpy as np

from ermea.runtime.charges import ChargeStep, Sector
from ermea.runtime.modes import Modes
from ermea.runtime.resources import require_memory
from ermea.runtime.spectra.fock import BitTerms, MaskOperator, configurations, signs
from ermea.runtime.system import Array, JumpOperator, Polynomial
from ermea.runtime.terms import step_of

SECTOR_OVERHEAD = 4000
"""The bytes that a sector takes, however few its states."""


class FockSpace:
    """The sectors of any modes, found by sorting all states by their charges."""

    def __init__(self, modes: Modes) -> None:
        self.modes, self.charges = modes, modes.charges
        self._shifts: Sequence[int] = modes.shifts
        self._operators: dict[JumpOperator, MaskOperator] = {}

    @property
    def identity(self) -> object:
        """What the terms of H need beside them to fix a spectrum. Its text names cache files."""
        modes = self.modes
        return [(mode.kind, mode.levels) for mode in modes.all], modes.charges, modes.limits

    @cached_property
    def dimensions(self) -> dict[Sector, int]:
        """They are counted without building the space."""
        counts = Counter([self.charges.no_step])
        for masks in self.modes.factors():
            own = Counter(map(tuple, self.modes.sectors_of(masks).tolist()))
            earlier, counts = counts, Counter()
            for step, times in own.items():
                for sector, count in earlier.items():
                    counts[self.charges.moved(sector, step)] += count * times
                if len(counts) > len(own):
                    self._reserve(len(counts))
        return dict(sorted(counts.items()))

    @property
    def basis_bytes(self) -> int:
        """What it takes for a moment to find the bases."""
        return 8 * self.modes.state_count * (4 + 3 * len(self.charges.moduli))

    def basis(self, sector: Sector) -> Array:
        """The sector's masks, ascending."""
        return self._bases[sector]

    @cached_property
    def _bases(self) -> dict[Sector, Array]:
        masks = np.zeros(1, np.int64)
        for factor in self.modes.factors():
            masks = (factor[:, None] | masks).ravel()
        order = np.lexsort((masks, *self.modes.sectors_of(masks).T[::-1]))
        ends = list(accumulate(self.dimensions.values()))
        return dict(zip(self.dimensions, np.split(masks[order], ends[:-1]), strict=True))

    def in_mode_order(self, sector: Sector) -> tuple[Array, Array]:
        """The basis as `Modes` packs it, and the signs that reordering the creators gives."""
        return self.basis(sector), np.ones(self.dimensions[sector])

    def sector_of(self, mask: int) -> Sector:
        return tuple(self.modes.sectors_of(np.array([mask]))[0].tolist())

    def step(self, made: int, gone: int) -> ChargeStep:
        """That of a term."""
        return self.charges.step(self.sector_of(made), self.sector_of(gone))

    def terms(self, polynomial: Polynomial) -> BitTerms:
        """The polynomial on this space's bits, with like terms joined."""
        terms: BitTerms = {}
        values = np.asarray(polynomial.coefficients).tolist()
        for (creators, annihilators), value in zip(polynomial.terms, values, strict=True):
            (made, sign), (gone, other) = self._sort(creators), self._sort(annihilators)
            if value and sign and other:
                terms[made, gone] = terms.get((made, gone), 0) + sign * other * value
        return terms

    def operator(self, terms: BitTerms) -> MaskOperator:
        return MaskOperator(terms, self.modes)

    def jump(self, operator: JumpOperator) -> MaskOperator:
        if operator not in self._operators:
            if len({self.charges.step_of(*term) for term, _ in operator}) > 1:
                raise ValueError(f"the terms of {operator} make different steps in the charges")
            # A sweep over a coupling brings a new operator at every point.
            if len(self._operators) > 8 * len(self.modes):
                self._operators = {}
            self._operators[operator] = self.operator(self.terms(operator.polynomial))
        return self._operators[operator]

    def act(self, polynomial: Polynomial, target: Sector, source: Sector, vectors: Array) -> Array:
        """The part in `target` of what any operator makes of columns, both `in_mode_order`."""
        step, terms = self.charges.step(target, source), self.terms(polynomial)
        operator = self.operator({key: terms[key] for key in terms if self.step(*key) == step})
        after, before = (self.in_mode_order(sector)[1][:, None] for sector in (target, source))
        image: Array = operator.apply(self.basis(target), self.basis(source), before * vectors)
        image *= after
        return image

    def target(self, operator: JumpOperator, source: Sector) -> Sector:
        """The sector that a jump leads to."""
        return self.charges.moved(source, step_of(operator, self.modes))

    def _reserve(self, sectors: int) -> None:
        purpose = f"The spectrum of {len(self.modes)} modes, in {sectors:,} sectors or more,"
        require_memory(SECTOR_OVERHEAD * sectors, purpose, "Use fewer modes.")

    def _sort(self, factors: Sequence[int]) -> tuple[int, int]:
        """The mask of a product of like operators, and the sign of sorting it; 0 if it vanishes."""
        mask = fermions = swaps = 0
        for mode in factors:
            shift = self._shifts[mode]
            if self.modes.is_fermion[mode]:
                if fermions >> shift & 1:
                    return 0, 0
                swaps += (fermions >> shift).bit_count()
                fermions |= 1 << shift
            elif factors.count(mode) >= self.modes[mode].levels:
                return 0, 0
            mask += 1 << shift
        return mask, -1 if swaps % 2 else 1


class GroupSpace(FockSpace):
    """Fermions whose number is conserved in each group.

    Bits are numbered group by group, whatever the order of the modes. A sector is then a plain
    tensor product of its groups, and the first group's index runs fastest.
    """

    def __init__(self, modes: Modes) -> None:
        super().__init__(modes)
        self.order = [mode for group in modes.groups for mode in group]
        """The mode of each bit."""
        self.sizes = tuple(map(len, modes.groups))
        self.starts = (0, *accumulate(self.sizes[:-1]))
        self._shifts = np.argsort(self.order).tolist()
        self._masks = [(2**n - 1) << s for n, s in zip(self.sizes, self.starts, strict=True)]
        self._built: dict[Sector, Array] = {}

    @property
    def identity(self) -> object:
        return self.sizes

    @cached_property
    def dimensions(self) -> dict[Sector, int]:
        self._reserve(math.prod(size + 1 for size in self.sizes))
        return {
            sector: math.prod(map(math.comb, self.sizes, sector))
            for sector in product(*(range(size + 1) for size in self.sizes))
        }

    @property
    def basis_bytes(self) -> int:
        return 0

    def basis(self, sector: Sector) -> Array:
        if sector not in self._built:
            masks = configurations(self.sizes[0], sector[0])
            for size, count, start in zip(self.sizes, sector, self.starts, strict=True):
                if start:
                    masks = ((configurations(size, count)[:, None] << start) | masks).ravel()
            self._built[sector] = masks
        return self._built[sector]

    def in_mode_order(self, sector: Sector) -> tuple[Array, Array]:
        basis = self.basis(sector)
        masks, phases = np.zeros_like(basis), np.ones(len(basis))
        for bit, mode in enumerate(self.order):
            filled = basis >> bit & 1
            phases *= signs(filled * (masks >> mode))
            masks |= filled << mode
        return masks, phases

    def sector_of(self, mask: int) -> Sector:
        return tuple((mask & group).bit_count() for group in self._masks)


def space_of(modes: Modes) -> FockSpace:
    return (GroupSpace if modes.are_grouped_fermions else FockSpace)(modes)
