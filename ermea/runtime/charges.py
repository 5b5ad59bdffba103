"""What the numbers of a sector mean. No other file does arithmetic on them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import add, mul, sub

Sector = tuple[int, ...]
"""A value for each conserved charge."""

ChargeStep = tuple[int, ...]
"""What an operator adds to each charge."""

SectorPair = tuple[Sector, Sector]
"""The sectors of a block's rows and of its columns."""


@dataclass(frozen=True)
class Charges:
    """The conserved charges of a model. All but `of_mode` have an entry for each charge."""

    of_mode: tuple[ChargeStep, ...]
    """What one quantum in each mode carries."""

    moduli: tuple[int, ...]
    """0 for a charge that is conserved as an integer, 2 for a parity, and so on."""

    particles: tuple[int, ...]
    """The combination of the charges that is the particle number N; zeros if N is not conserved."""

    fermions: tuple[int, ...]
    """A combination that is odd where the number of fermions is."""

    @classmethod
    def counting(cls, groups: Sequence[Sequence[int]]) -> Charges:
        """The number of fermions in each group of modes."""
        units = [tuple(int(k == g) for k in range(len(groups))) for g in range(len(groups))]
        carried = {mode: unit for unit, group in zip(units, groups, strict=True) for mode in group}
        if sorted(carried) != list(range(sum(map(len, groups)))):
            raise ValueError(f"the groups {groups} must hold each of the modes 0, 1, ... once")
        ones = (1,) * len(groups)
        return cls(tuple(carried[mode] for mode in sorted(carried)), (0,) * len(groups), ones, ones)

    @property
    def no_step(self) -> ChargeStep:
        return (0,) * len(self.moduli)

    def moved(self, sector: Sector, step: ChargeStep) -> Sector:
        return self._reduced(map(add, sector, step))

    def step(self, target: Sector, source: Sector) -> ChargeStep:
        return self._reduced(map(sub, target, source))

    def reverse(self, step: ChargeStep) -> ChargeStep:
        return self.step(self.no_step, step)

    def step_of(self, created: Iterable[int], annihilated: Iterable[int] = ()) -> ChargeStep:
        """That of a product of the modes' creators and annihilators."""
        total = self.no_step
        for mode in created:
            total = self.moved(total, self.of_mode[mode])
        for mode in annihilated:
            total = self.step(total, self.of_mode[mode])
        return total

    def particles_in(self, sector: Sector) -> int:
        count: int = sum(map(mul, self.particles, sector))
        return count

    def is_odd(self, step: ChargeStep) -> bool:
        """Whether an operator with this step anticommutes with a fermion."""
        return bool(sum(map(mul, self.fermions, step)) % 2)

    def height(self, sector: Sector) -> int:
        """An order of the sectors in which a step always goes equally far."""
        return sum(value for value, modulus in zip(sector, self.moduli, strict=True) if not modulus)

    def _reduced(self, values: Iterable[int]) -> tuple[int, ...]:
        if not any(self.moduli):
            return tuple(values)
        return tuple(x % m if m else x for x, m in zip(values, self.moduli, strict=True))
