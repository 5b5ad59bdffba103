"""Spectral densities J(ω) of bosonic baths."""

from __future__ import annotations

from ermea.runtime.bands import Tabulated

SpectralDensityLike = Tabulated
