"""The rates O(ω) and shifts S(ω) of a description's reservoirs, without ermea."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

# The tanh-sinh rule on (0, 1). A node is measured from the nearer end, to resolve a singularity.
_STEP = 1 / 16
_T = np.arange(-68, 69) * _STEP
_FROM_START = special.expit(np.pi * np.sinh(_T))
_FROM_END = _FROM_START[::-1]
_WEIGHTS = _STEP * np.pi * np.cosh(_T) * _FROM_START * _FROM_END


class Response(NamedTuple):
    rate: Callable
    shift: Callable
    diverges_at_zero: bool = False


def band_density(band, energy):
    x = energy - band.get("center", 0.0)
    match band["kind"]:
        case "flat":
            return band["density"] * (np.abs(x) < band["half_width"])
        case "chain":
            t = band["hopping"]
            return np.sqrt(np.maximum(4 * t * t - x * x, 0)) / (2 * np.pi * t * t)
        case "lorentzian":
            return band["density"] / (1 + (x / band["half_width"]) ** 2)
        case "wide":
            return band["density"] + 0 * x
    return np.interp(x, band["energy"], band["density"], 0, 0)


def spectral_density(spectrum, w):
    """J at positive frequencies."""
    match spectrum["kind"]:
        case "ohmic":
            x = w / spectrum["cutoff"]
            power = spectrum.get("power", 1)
            return spectrum["strength"] * spectrum["cutoff"] * x**power * np.exp(-x)
        case "drude_lorentz":
            cutoff = spectrum["cutoff"]
            return 2 * spectrum["reorganization"] / np.pi * cutoff * w / (w * w + cutoff**2)
        case "damped_mode":
            g, peak, width = (spectrum[key] for key in ("coupling", "frequency", "damping"))
            return (
                2 * g * g / np.pi * width * peak * w / ((peak**2 - w * w) ** 2 + (width * w) ** 2)
            )
    return np.interp(w, spectrum["energy"], spectrum["density"], 0, 0)


def _landmarks(shape):
    """Where a band or a spectrum has an edge, a kink or a peak."""
    if shape["kind"] == "table":
        return np.array(shape["energy"], float)
    if shape["kind"] == "damped_mode":
        return shape["frequency"] + shape["damping"] * np.array([-1.0, 0.0, 1.0])
    width = shape.get("half_width") or shape.get("cutoff") or 2 * shape["hopping"]
    return shape.get("center", 0.0) + np.array([-width, width])


def lead_response(lead, entering):
    band, mu, beta, sign = lead["band"], lead["mu"], lead["beta"], -1 if entering else 1
    origin = mu if band.get("follows_mu") else 0.0

    def rate(w):
        x = w - sign * mu
        vacant = (1 + np.sign(x)) / 2 if np.isinf(beta) else special.expit(beta * x)
        return 2 * np.pi * band_density(band, sign * w - origin) * vacant

    def wide_shift(w):
        """Less the logarithm of the band's width, which is the same for both directions."""
        x = w - sign * mu
        if np.isinf(beta):
            return band["density"] * np.log(np.abs(x))
        thermal = special.psi(0.5 + 0.5j * beta * x / np.pi).real
        return band["density"] * (thermal + np.log(2 * np.pi / beta))

    if band["kind"] == "wide":
        return Response(rate, wide_shift)
    step = mu + np.array([-10, 0, 10]) / beta
    return _with_shift(rate, sign * np.r_[_landmarks(band) + origin, step])


def boson_response(bath, emits, absorbs):
    """Of the jump that gives a quantum to the bath, that takes one from it, or that does both."""
    spectrum, beta = bath["spectrum"], bath["beta"]

    def rate(w):
        size = np.maximum(np.abs(w), 1e-100)  # So small a frequency gives the limit at 0.
        quanta = np.exp(-beta * size) / -np.expm1(-beta * size)
        side = (
            emits * np.heaviside(w, 0.5) * (1 + quanta) + absorbs * np.heaviside(-w, 0.5) * quanta
        )
        return 2 * np.pi * spectral_density(spectrum, size) * side

    marks = np.r_[_landmarks(spectrum), 0, 10 / beta]
    power = spectrum.get("power", 1)
    diverges = beta < np.inf and (power < 1 or (power == 1 and emits != absorbs))
    return _with_shift(rate, np.r_[marks, -marks])._replace(diverges_at_zero=diverges)


def collapse_response(bath):
    return Response(lambda w: np.full(np.shape(w), bath["rate"]), np.zeros_like)


def _with_shift(rate, marks):
    def shift(w):
        """(1/2π) P∫ O(y)/(ω − y) dy. Within 1 of ω, O(ω) is taken off: that integrates to 0."""
        values, where = np.unique(w, return_inverse=True)
        x, own = values[:, None], rate(values)[:, None]
        reach = 2 * max(np.abs(marks).max(), np.abs(values).max() + 1)
        fixed = np.tile(np.unique(np.r_[marks, -reach, reach]), (len(x), 1))
        edges = np.sort(np.hstack((fixed, x - 1, x, x + 1))).T[:, :, None]
        total = np.zeros(len(x))
        for start, end in pairwise(edges):
            length = end - start
            y = np.where(_T < 0, start + length * _FROM_START, end - length * _FROM_END)
            change = rate(y) - own * (np.abs((start + end) / 2 - x) < 1)
            total += (length * change / np.where(y == x, np.inf, x - y)) @ _WEIGHTS
        for y in (reach / _FROM_START, -reach / _FROM_START):
            total += (rate(y) * y * y / reach / (x - y)) @ _WEIGHTS
        return total[where].reshape(np.shape(w)) / (2 * np.pi)

    return Response(rate, shift)
