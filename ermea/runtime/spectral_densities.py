"""Spectral densities J(ω) of bosonic baths."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, SupportsFloat

from ermea.runtime.bands import Tabulated, settle, settle_positive
from ermea.runtime.baths.shapes import Drude, PowerLaw, Resonance, Shape, table_shape

__all__ = ["DampedMode", "DrudeLorentz", "Ohmic", "SpectralDensity"]

# Past these, J or its peak is beyond the range of floats.
_HIGHEST_POWER = 150
_HIGHEST_QUALITY = 1e100


class Scaled(NamedTuple):
    """J(ω) = height × shape(ω / unit). Spectra of one shape share the work on their shifts."""

    height: float
    unit: float
    shape: Shape


@dataclass(frozen=True)
class SpectralDensity(ABC):
    """A formula for J. A number may be a sympy expression, which a model replaces by its value."""

    @property
    @abstractmethod
    def scaled(self) -> Scaled: ...


@dataclass(frozen=True)
class Ohmic(SpectralDensity):
    """J(ω) = strength × ω^power × cutoff^(1 − power) × exp(−ω / cutoff)."""

    strength: SupportsFloat
    cutoff: SupportsFloat
    power: SupportsFloat = 1.0

    def __post_init__(self) -> None:
        settle_positive(self, "strength", or_zero=True)
        settle_positive(self, "cutoff")
        if (power := settle_positive(self, "power")) and power > _HIGHEST_POWER:
            raise ValueError(f"power of Ohmic must be at most {_HIGHEST_POWER}, not {power!r}")

    @property
    def scaled(self) -> Scaled:
        cutoff = float(self.cutoff)
        return Scaled(float(self.strength) * cutoff, cutoff, PowerLaw(float(self.power)))


@dataclass(frozen=True)
class DrudeLorentz(SpectralDensity):
    """J(ω) = (2λ/π) γω / (ω² + γ²) for the cutoff γ, so that ∫ J/ω dω is the reorganization λ."""

    reorganization: SupportsFloat
    cutoff: SupportsFloat

    def __post_init__(self) -> None:
        settle_positive(self, "reorganization", or_zero=True)
        settle_positive(self, "cutoff")

    @property
    def scaled(self) -> Scaled:
        return Scaled(2 / math.pi * float(self.reorganization), float(self.cutoff), Drude())


@dataclass(frozen=True)
class DampedMode(SpectralDensity):
    """J(ω) = (2g²/π) γΩω / ((Ω² − ω²)² + γ²ω²), so that ∫ J dω → g² as the damping γ → 0."""

    coupling: SupportsFloat
    frequency: SupportsFloat
    damping: SupportsFloat

    def __post_init__(self) -> None:
        settle(self, "coupling")
        frequency, damping = settle_positive(self, "frequency"), settle_positive(self, "damping")
        if (
            frequency
            and damping
            and max(frequency / damping, damping / frequency) > _HIGHEST_QUALITY
        ):
            raise ValueError(
                f"damping of DampedMode must be within a factor of {_HIGHEST_QUALITY:g} "
                f"of its frequency, not {damping!r}"
            )

    @property
    def scaled(self) -> Scaled:
        coupling, frequency = float(self.coupling), float(self.frequency)
        shape = Resonance(float(self.damping) / (2 * frequency))
        return Scaled(coupling / frequency * coupling / math.pi, frequency, shape)


SpectralDensityLike = SpectralDensity | Tabulated
"""What a bosonic bath takes. A table gives J itself, at ω ≥ 0."""


def check_spectrum(bath: str, spectrum: object) -> None:
    """Raise unless a bosonic bath can have this spectrum."""
    if not isinstance(spectrum, SpectralDensityLike):
        raise TypeError(
            f"bath {bath!r}: spectrum must be an Ohmic, DrudeLorentz, DampedMode or Tabulated, "
            f"not {spectrum!r}"
        )
    if isinstance(spectrum, Tabulated):
        if spectrum.follows_mu:
            raise ValueError(f"bath {bath!r}: spectrum has follows_mu, but bosons have no mu")
        if (lowest := spectrum.support[0]) < 0:
            raise ValueError(
                f"bath {bath!r}: spectrum is a table of J(ω) for ω ≥ 0, "
                f"but starts at the negative frequency {lowest:g}"
            )


def scaled(spectrum: SpectralDensityLike) -> Scaled:
    if isinstance(spectrum, Tabulated):
        shape = table_shape(spectrum)
        return Scaled(1.0, shape.unit, shape)
    return spectrum.scaled
