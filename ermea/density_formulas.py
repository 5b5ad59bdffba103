"""Bands, spectra and thermal occupations as sympy expressions in `w`, for closed forms."""

from __future__ import annotations

import sympy
from sympy import Expr, pi

from ermea.runtime.bands import Band, Chain, Flat, Lorentzian, WideBand
from ermea.runtime.spectral_densities import DampedMode, DrudeLorentz, Ohmic, SpectralDensityLike
from ermea.symbolic.language import w
from ermea.symbolic.scalars import exact


def formula_of(density: Band | SpectralDensityLike, mu: Expr) -> Expr:
    """ρ(w) of a band in a lead at this chemical potential, or J(w) for w > 0."""

    def fields(*names: str) -> list[Expr]:
        return [exact(sympy.sympify(getattr(density, name), strict=True)) for name in names]

    energy = w - mu if isinstance(density, Band) and density.follows_mu else w
    match density:
        case WideBand():
            return fields("density")[0]
        case Lorentzian():
            width, height, center = fields("half_width", "density", "center")
            return height * width**2 / ((energy - center) ** 2 + width**2)
        case Flat():
            width, height = fields("half_width", "density")
            return sympy.Piecewise((height, abs(energy) <= width), (0, True))
        case Chain():
            hopping, center = fields("hopping", "center")
            square = 4 * hopping**2 - (energy - center) ** 2
            return sympy.Piecewise(
                (sympy.sqrt(square) / (2 * pi * hopping**2), square > 0), (0, True)
            )
        case Ohmic():
            strength, cutoff, power = fields("strength", "cutoff", "power")
            return strength * w**power * cutoff ** (1 - power) * sympy.exp(-w / cutoff)
        case DrudeLorentz():
            reorganization, cutoff = fields("reorganization", "cutoff")
            return 2 * reorganization / pi * cutoff * w / (w**2 + cutoff**2)
        case DampedMode():
            coupling, frequency, damping = fields("coupling", "frequency", "damping")
            resonance = (frequency**2 - w**2) ** 2 + damping**2 * w**2
            return 2 * coupling**2 / pi * damping * frequency * w / resonance
    raise ValueError(f"a {type(density).__name__} has no closed form")


def fermi(mu: Expr, beta: Expr) -> Expr:
    return sympy.Heaviside(mu - w) if beta is sympy.oo else 1 / (sympy.exp(beta * (w - mu)) + 1)


def bose(beta: Expr) -> Expr:
    return sympy.S.Zero if beta is sympy.oo else 1 / (sympy.exp(beta * w) - 1)
