"""Densities of states of leads."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ermea.runtime.system import Array

__all__ = ["Band", "Chain", "Flat"]


@dataclass(frozen=True)
class Band(ABC):
    """A lead's density of states ρ.

    With `follows_mu`, the band's energies are measured from its lead's chemical potential.
    """

    follows_mu: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.follows_mu, bool):
            raise TypeError(f"follows_mu must be True or False, not {self.follows_mu!r}")

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The lower and upper edge."""

    @abstractmethod
    def dos(self, energy: ArrayLike) -> Array:
        """ρ at these energies."""

    @abstractmethod
    def principal_value(self, energy: ArrayLike) -> Array:
        """P∫ ρ(ε) / (energy − ε) dε, which is ±inf where ρ jumps."""

    @abstractmethod
    def _above_axis(self, z: Array) -> Array:
        """∫ ρ(ε) / (z − ε) dε for Im z > 0."""

    def self_energy(self, energy: ArrayLike) -> Array:
        """The retarded surface Green function ∫ ρ(ε) / (energy + i0 − ε) dε.

        Energies are either real, or complex and all above the real axis.
        """
        energy = np.asarray(energy)
        if not np.iscomplexobj(energy):
            return np.asarray(self.principal_value(energy) - 1j * np.pi * self.dos(energy))
        if not (energy.imag > 0).all():
            raise ValueError("a complex energy must lie above the real axis")
        return self._above_axis(energy)

    def _settle(self, name: str) -> float | None:
        """Store a field as a float and return it. A symbolic one waits for its value."""
        value = getattr(self, name)
        if getattr(value, "free_symbols", None):
            return None
        problem = f"{name} of {type(self).__name__} must be a finite real number, not {value!r}"
        if isinstance(value, str | bytes | bool) or np.ndim(value):
            raise TypeError(problem)
        try:
            number = complex(value)
        except TypeError:
            raise TypeError(problem) from None
        if number.imag or not math.isfinite(number.real):
            raise ValueError(problem)
        object.__setattr__(self, name, number.real)
        return number.real


@dataclass(frozen=True)
class Chain(Band):
    """The end of a semi-infinite chain: ρ(ε) = √(4t² − (ε − center)²) / (2πt²)."""

    hopping: Any
    center: Any = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle("center")
        if self._settle("hopping") == 0:
            raise ValueError("hopping of Chain must not be 0: the band would have no width")

    @property
    def _radius(self) -> float:
        return 2 * abs(float(self.hopping))

    @property
    def support(self) -> tuple[float, float]:
        return self.center - self._radius, self.center + self._radius

    def _centered(self, energy: ArrayLike) -> Array:
        energy = np.asarray(energy, dtype=float)
        return energy - self.center if self.center else energy

    def dos(self, energy: ArrayLike) -> Array:
        radius = self._radius
        x = self._centered(energy).clip(-radius, radius)
        square = radius - x
        x += radius
        square *= x
        density: Array = np.sqrt(square)
        density *= 2 / (np.pi * radius**2)
        return density

    def principal_value(self, energy: ArrayLike) -> Array:
        radius = self._radius
        x = self._centered(energy)
        distance = np.abs(x).clip(radius, 1e150)
        square = distance - radius
        square *= distance + radius
        distance += np.sqrt(square)
        value: Array = x.clip(-radius, radius)
        value /= distance
        value *= 2 / radius
        return value

    def _above_axis(self, z: Array) -> Array:
        z = z - self.center
        root = np.sqrt((z - self._radius) * (z + self._radius))
        return np.asarray(2 / (z + np.where(root.imag < 0, -root, root)))


@dataclass(frozen=True)
class Flat(Band):
    """ρ(ε) = density for |ε| ≤ half_width."""

    half_width: Any
    density: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("half_width", "density"):
            value = self._settle(name)
            if value is not None and value <= 0:
                raise ValueError(f"{name} of Flat must be positive, not {value!r}")

    @property
    def support(self) -> tuple[float, float]:
        return -self.half_width, self.half_width

    def dos(self, energy: ArrayLike) -> Array:
        return np.asarray((np.abs(energy) <= self.half_width) * self.density)

    def principal_value(self, energy: ArrayLike) -> Array:
        energy = np.asarray(energy, dtype=float)
        distance = np.abs(energy)
        ratio = 2 * np.minimum(distance, self.half_width)
        with np.errstate(divide="ignore"):
            ratio /= np.abs(distance - self.half_width)
        return np.asarray(np.copysign(self.density * np.log1p(ratio), energy))

    def _above_axis(self, z: Array) -> Array:
        # The real and imaginary part of log((z + D) / (z − D)), free of cancellation.
        edge, x, y = self.half_width, np.abs(z.real), z.imag
        size = np.copysign(np.log1p(4 * edge * x / ((x - edge) ** 2 + y**2)) / 2, z.real)
        angle = np.arctan2(2 * edge * y, (x - edge) * (x + edge) + y**2)
        return np.asarray(self.density * (size - 1j * angle))
