"""The modes of a model, and how their occupations are packed into one integer, a mask."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ermea.runtime.charges import Charges
from ermea.runtime.errors import TooLargeError
from ermea.runtime.resources import require_memory

Label = tuple[int | str, ...]

Kind = Literal["c", "b", "spin"]
"""A fermion, an oscillator or a spin, by the name of the function that makes it."""

Masks = NDArray[np.int64]

_MASK_BITS = 62
_FEWER = "Use fewer modes or levels, or tighter constraints."


class Mode(NamedTuple):
    """Its occupation goes from 0 to levels − 1. That of a spin is S_z + s."""

    kind: Kind
    label: Label
    levels: int = 2

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(map(repr, self.label))})"

    @property
    def spin(self) -> float:
        """By how much its occupation exceeds the operator of the term ((m,), (m,))."""
        return (self.levels - 1) / 2 if self.kind == "spin" else 0.0

    def amplitudes(self, made: int, gone: int) -> NDArray[Any]:
        """For each occupation, the element of its factor in a term with these powers."""
        level = np.arange(self.levels, dtype=float)
        paired = min(made, gone) if self.kind == "spin" else 0
        lowest = level - (gone - paired)
        square = np.ones(self.levels)
        for k in (*range(made - paired), *range(gone - paired)):
            upper = (lowest + k + 1).clip(0, self.levels)
            square *= upper * (self.levels - upper if self.kind == "spin" else upper < self.levels)
        return np.asarray(np.sqrt(square) * (lowest - self.spin) ** paired)


class Limit(NamedTuple):
    """A constraint: a weighted sum of some modes' occupations is at most `most`."""

    modes: tuple[int, ...]
    weights: tuple[int, ...]
    most: int


@dataclass(frozen=True)
class Modes:
    """Each has a field of bits in a mask, from the lowest up. A fermion's is one bit."""

    all: tuple[Mode, ...]
    charges: Charges
    limits: tuple[Limit, ...] = ()

    @classmethod
    def fermions(
        cls, groups: Sequence[Sequence[int]], labels: Sequence[Label] | None = None
    ) -> Modes:
        """Those whose number is conserved in each group."""
        charges = Charges.counting(groups)
        labels = labels or [(mode,) for mode in range(len(charges.of_mode))]
        return cls(tuple(Mode("c", label) for label in labels), charges)

    def __hash__(self) -> int:
        return hash(self.all)

    def __len__(self) -> int:
        return len(self.all)

    def __getitem__(self, mode: int) -> Mode:
        return self.all[mode]

    def of_kind(self, kind: Kind) -> list[int]:
        return [index for index, mode in enumerate(self.all) if mode.kind == kind]

    @cached_property
    def is_fermion(self) -> tuple[bool, ...]:
        return tuple(mode.kind == "c" for mode in self.all)

    @cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """For each charge, the modes that carry some of it."""
        by_charge = zip(*self.charges.of_mode, strict=True)
        return tuple(tuple(np.flatnonzero(carried).tolist()) for carried in by_charge)

    @cached_property
    def are_grouped_fermions(self) -> bool:
        """Whether a sector is all the ways to put a number of fermions into each group."""
        counted = all(sorted(filter(None, carried)) == [1] for carried in self.charges.of_mode)
        return counted and all(self.is_fermion) and not any(self.charges.moduli) and not self.limits

    @cached_property
    def shifts(self) -> tuple[int, ...]:
        """Where the field of each mode starts, and where the last one ends."""
        shifts = (0, *accumulate((mode.levels - 1).bit_length() for mode in self.all))
        if shifts[-1] > _MASK_BITS:
            raise TooLargeError(
                f"a state of these {len(self)} modes takes {shifts[-1]} bits, and "
                f"{_MASK_BITS} is the limit. Use fewer modes or levels."
            )
        return shifts

    @cached_property
    def fermion_bits(self) -> int:
        return sum(1 << self.shifts[mode] for mode in self.of_kind("c"))

    def charge_text(self, charge: int) -> str:
        """What a charge counts, as in "c(0) + 2 b('light')" or "(c(0) + c(1)) mod 2"."""
        weights = [(self.charges.of_mode[m][charge], self.all[m]) for m in self.groups[charge]]
        parts = (f"{'-+'[x > 0]} {'' if abs(x) == 1 else f'{abs(x)} '}{m}" for x, m in weights)
        text, modulus = " ".join(parts).removeprefix("+ "), self.charges.moduli[charge]
        return f"({text}) mod {modulus}" if modulus and text else text or "0"

    def occupations(self, masks: Masks, mode: int) -> Masks:
        start, stop = self.shifts[mode : mode + 2]
        return masks >> start & (1 << stop - start) - 1

    def sectors_of(self, masks: Masks) -> Masks:
        """A row of charges for each mask."""
        totals = np.zeros((len(masks), len(self.charges.moduli)), np.int64)
        for mode, carried in enumerate(self.charges.of_mode):
            totals += self.occupations(masks, mode)[:, None] * np.array(carried, np.int64)
        moduli = np.array(self.charges.moduli, np.int64)
        return np.where(moduli, totals % np.maximum(moduli, 1), totals)

    @cached_property
    def state_count(self) -> int:
        """That of the whole space, which is not built for it."""
        tied = {mode for limit in self.limits for mode in limit.modes}
        free = math.prod(mode.levels for index, mode in enumerate(self.all) if index not in tied)
        return free * math.prod(map(len, self._tied_masks))

    def factors(self) -> list[Masks]:
        """Sets of masks. A state is the sum of one from each."""
        tied = {mode for limit in self.limits for mode in limit.modes}
        free = [self._ladder(mode) for mode in range(len(self)) if mode not in tied]
        return [*self._tied_masks, *free]

    def _ladder(self, mode: int) -> Masks:
        return np.arange(self.all[mode].levels, dtype=np.int64) << self.shifts[mode]

    @cached_property
    def _tied_masks(self) -> list[Masks]:
        """What the limits allow, for each set of modes that they tie together."""
        sets: list[list[Limit]] = []
        for limit in self.limits:
            meeting = [x for x in sets if any(set(y.modes) & set(limit.modes) for y in x)]
            sets = [x for x in sets if x not in meeting]
            sets.append([limit, *(other for x in meeting for other in x)])
        return list(map(self._allowed, sets))

    def _allowed(self, limits: Sequence[Limit]) -> Masks:
        """Mode by mode, drop the occupations that no choice for the later modes can mend."""
        modes = list(dict.fromkeys(mode for limit in limits for mode in limit.modes))
        weights = np.zeros((len(self), len(limits)), np.int64)
        for column, limit in zip(weights.T, limits, strict=True):
            column[list(limit.modes)] = limit.weights
        least = np.minimum(weights, 0) * [[mode.levels - 1] for mode in self.all]
        room = np.array([[limit.most for limit in limits]]) - least.sum(axis=0)
        masks = np.zeros(1, np.int64)
        for mode in modes:
            count = len(masks) * self.all[mode].levels
            require_memory(80.0 * count * (len(limits) + 1), "The constrained space", _FEWER)
            used = np.arange(self.all[mode].levels)[:, None] * weights[mode] - least[mode]
            rows, levels = np.nonzero((room[:, None] >= used).all(axis=2))
            masks, room = masks[rows] | levels << self.shifts[mode], room[rows] - used[levels]
        if not len(masks) or (room < 0).any():
            raise ValueError("the constraints leave no state")
        return masks
