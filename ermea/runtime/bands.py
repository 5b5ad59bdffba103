"""Densities of states of leads."""

from __future__ import annotations

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import ClassVar, SupportsFloat, cast

import numpy as np
from numpy.typing import ArrayLike

from ermea.runtime.baths.hilbert import (
    AboveAxis,
    OnAxis,
    complex_interval_logarithm,
    interval_logarithm,
)
from ermea.runtime.baths.piecewise import Locator
from ermea.runtime.errors import TooLargeError
from ermea.runtime.system import Array

__all__ = ["Band", "Chain", "Flat", "Lorentzian", "Tabulated", "WideBand"]

MAX_ROWS = 1_000_000


def settle(owner: object, name: str) -> float | None:
    """Store a frozen field as a float and return it. A symbolic one waits for its value."""
    value = getattr(owner, name)
    if getattr(value, "free_symbols", None):
        return None
    problem = f"{name} of {type(owner).__name__} must be a finite real number, not {value!r}"
    if isinstance(value, str | bytes | bool) or np.ndim(value):
        raise TypeError(problem)
    try:
        number = complex(value)
    except TypeError:
        raise TypeError(problem) from None
    if number.imag or not math.isfinite(number.real):
        raise ValueError(problem)
    object.__setattr__(owner, name, number.real)
    return number.real


def settle_positive(owner: object, name: str, *, or_zero: bool = False) -> float | None:
    value = settle(owner, name)
    if value is not None and (value < 0 if or_zero else value <= 0):
        demand = "not be negative, and is" if or_zero else "be positive, not"
        raise ValueError(f"{name} of {type(owner).__name__} must {demand} {value!r}")
    return value


@dataclass(frozen=True)
class Band(ABC):
    """A lead's density of states ρ.

    With `follows_mu`, the band's energies are measured from its lead's chemical potential.
    A number, bar a table's, may be a sympy expression, which a model replaces by its value.
    """

    follows_mu: bool = field(default=False, kw_only=True)

    shift_is_relative: ClassVar[bool] = False
    """Whether the Lamb shift lacks an infinite constant, the same for entering and leaving."""

    def __post_init__(self) -> None:
        if not isinstance(self.follows_mu, bool):
            raise TypeError(f"follows_mu must be True or False, not {self.follows_mu!r}")

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The lower and upper edge, which are infinite if it has none."""

    @property
    def bulk(self) -> tuple[float, float]:
        """The finite range in which ρ has its features, of no length if it has none."""
        return self.support

    @property
    def nodes(self) -> Array:
        """The ascending energies between which ρ is smooth."""
        return np.array(self.support)

    @property
    def peak(self) -> float:
        """About the largest ρ."""
        return _peak(self)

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


@dataclass(frozen=True)
class Chain(Band):
    """The end of a semi-infinite chain: ρ(ε) = √(4t² − (ε − center)²) / (2πt²)."""

    hopping: SupportsFloat
    center: SupportsFloat = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        settle(self, "center")
        if settle(self, "hopping") == 0:
            raise ValueError("hopping of Chain must not be 0: the band would have no width")

    @property
    def _radius(self) -> float:
        return 2 * abs(float(self.hopping))

    @property
    def support(self) -> tuple[float, float]:
        center = cast(float, self.center)
        return center - self._radius, center + self._radius

    def _centered(self, energy: ArrayLike) -> Array:
        energy = np.asarray(energy, dtype=float)
        return energy - float(self.center) if self.center else energy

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
        z = z - float(self.center)
        root = np.sqrt((z - self._radius) * (z + self._radius))
        return np.asarray(2 / (z + np.where(root.imag < 0, -root, root)))


@dataclass(frozen=True)
class Flat(Band):
    """ρ(ε) = density for |ε| ≤ half_width."""

    half_width: SupportsFloat
    density: SupportsFloat

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_positive(self, "half_width")
        settle_positive(self, "density")

    @property
    def support(self) -> tuple[float, float]:
        edge = cast(float, self.half_width)
        return -edge, edge

    def dos(self, energy: ArrayLike) -> Array:
        return np.asarray((np.abs(energy) <= float(self.half_width)) * float(self.density))

    def principal_value(self, energy: ArrayLike) -> Array:
        energy = np.asarray(energy, dtype=float)
        edge = float(self.half_width)
        with np.errstate(divide="ignore"):
            logarithm = interval_logarithm(energy + edge, energy - edge, 2 * edge)
        return np.asarray(float(self.density) * logarithm)

    def _above_axis(self, z: Array) -> Array:
        edge = float(self.half_width)
        logarithm = complex_interval_logarithm(z + edge, z - edge, 2 * edge)
        return np.asarray(float(self.density) * logarithm)


@dataclass(frozen=True)
class Lorentzian(Band):
    """ρ(ε) = density × D² / ((ε − center)² + D²), where D is the half_width."""

    half_width: SupportsFloat
    density: SupportsFloat
    center: SupportsFloat = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_positive(self, "half_width")
        settle_positive(self, "density")
        settle(self, "center")

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def bulk(self) -> tuple[float, float]:
        center, half_width = float(self.center), float(self.half_width)
        return center - half_width, center + half_width

    @property
    def peak(self) -> float:
        return float(self.density)

    @property
    def pole(self) -> complex:
        """That of the Green function."""
        return complex(float(self.center), -float(self.half_width))

    def _reduced(self, energy: ArrayLike) -> Array:
        x = (np.asarray(energy, dtype=float) - float(self.center)) / float(self.half_width)
        return np.asarray(x.clip(-1e150, 1e150))

    def dos(self, energy: ArrayLike) -> Array:
        return np.asarray(float(self.density) / (1 + np.square(self._reduced(energy))))

    def principal_value(self, energy: ArrayLike) -> Array:
        x = self._reduced(energy)
        return np.asarray(np.pi * float(self.density) * x / (1 + x * x))

    def _above_axis(self, z: Array) -> Array:
        x = (z - float(self.center)) / float(self.half_width)
        return np.asarray(np.pi * float(self.density) / (x + 1j))


@dataclass(frozen=True)
class WideBand(Band):
    """ρ(ε) = density everywhere: the limit of a wide `Flat`."""

    density: SupportsFloat

    shift_is_relative = True

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_positive(self, "density")

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    @property
    def bulk(self) -> tuple[float, float]:
        return 0.0, 0.0

    @property
    def peak(self) -> float:
        return float(self.density)

    def dos(self, energy: ArrayLike) -> Array:
        return np.full(np.shape(energy), float(self.density))

    def principal_value(self, energy: ArrayLike) -> Array:
        return np.zeros(np.shape(energy))

    def _above_axis(self, z: Array) -> Array:
        return np.full(z.shape, -1j * np.pi * float(self.density))


@lru_cache(maxsize=16)
def _peak(band: Band) -> float:
    return float(band.dos(np.linspace(*band.bulk, 4097)).max())


def _column(name: str, values: ArrayLike) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or array.ndim != 1:
        raise TypeError(f"{name} of Tabulated must be a 1-d array of real numbers")
    if len(array) > MAX_ROWS:
        raise TooLargeError(f"{name} of Tabulated has more than {MAX_ROWS:,} values, the limit")
    return array.astype(float)


def ascending_rows(
    energy: Array, density: Array, error: Callable[[int, str], ValueError]
) -> tuple[Array, Array]:
    """Check a table, and return it in ascending order without its repeated rows."""

    def refuse(bad: Array, values: Array, problem: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise error(row, problem.format(values[row]))

    refuse(~np.isfinite(energy), energy, "energy must be finite, not {}")
    refuse(~np.isfinite(density), density, "density must be finite, not {}")
    refuse(density < 0, density, "density must not be negative, and is {}")
    step = np.diff(energy, prepend=energy[0])
    jump = (step == 0) & (np.diff(density, prepend=density[0]) != 0)
    refuse(jump, energy, "energy {} has two densities; for a step, move one of them a little")
    direction = 1 if np.sign(step).sum() >= 0 else -1
    refuse(direction * step < 0, energy, "energy {} is out of order; sort the table")
    if not step.any():
        raise error(0, "a band needs at least two different energies")
    if not density.any():
        raise error(0, "density is zero here and everywhere else")
    keep = np.r_[True, step[1:] != 0]
    # Adding 0 turns −0 into 0, so that equal tables have equal bytes.
    return energy[keep][::direction] + 0.0, density[keep][::direction] + 0.0


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Tabulated(Band):
    """ρ is linear between the given points and zero outside them. It is not normalised."""

    energy: Array
    density: Array

    def __init__(self, energy: ArrayLike, density: ArrayLike, *, follows_mu: bool = False) -> None:
        super().__init__(follows_mu=follows_mu)
        energy, density = _column("energy", energy), _column("density", density)
        if not len(energy) == len(density) > 0:
            raise ValueError(
                "energy and density of Tabulated must be equally long and not empty, "
                f"but have {len(energy)} and {len(density)} values"
            )
        columns = ascending_rows(
            energy, density, lambda row, problem: ValueError(f"Tabulated, index {row}: {problem}")
        )
        for name, column in zip(("energy", "density"), columns, strict=True):
            column.flags.writeable = False
            object.__setattr__(self, name, column)

    @cached_property
    def _identity(self) -> tuple[bytes, bool]:
        content = self.energy.tobytes() + self.density.tobytes()
        return hashlib.sha256(content).digest(), self.follows_mu

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tabulated) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        low, high = self.support
        follows = ", follows_mu=True" if self.follows_mu else ""
        return f"Tabulated(<{len(self.energy)} points from {low:g} to {high:g}>{follows})"

    @property
    def support(self) -> tuple[float, float]:
        return float(self.energy[0]), float(self.energy[-1])

    @property
    def nodes(self) -> Array:
        return np.asarray(self.energy)

    def dos(self, energy: ArrayLike) -> Array:
        flat = np.asarray(energy, dtype=float).ravel()
        inside = np.flatnonzero((flat >= self.energy[0]) & (flat <= self.energy[-1]))
        e = flat[inside]
        row = _prepared(self, _segment_finder)(e).clip(0, len(self.energy) - 2)
        a, b = self.energy[row], self.energy[row + 1]
        density = np.where(np.isnan(flat), np.nan, 0.0)
        density[inside] = (self.density[row] * (b - e) + self.density[row + 1] * (e - a)) / (b - a)
        return density.reshape(np.shape(energy))

    def principal_value(self, energy: ArrayLike) -> Array:
        energy = np.asarray(energy, dtype=float)
        return _prepared(self, OnAxis)(energy.ravel()).reshape(energy.shape)

    def _above_axis(self, z: Array) -> Array:
        return _prepared(self, AboveAxis)(z.ravel()).reshape(z.shape)


def _segment_finder(energy: Array, density: Array) -> Locator:
    return Locator(energy)


@lru_cache(maxsize=12)
def _prepared(
    band: Tabulated, build: Callable[[Array, Array], Callable[[Array], Array]]
) -> Callable[[Array], Array]:
    """Look-up tables live outside the band: equal bands share them, and pickles stay small."""
    return build(band.energy, band.density)
