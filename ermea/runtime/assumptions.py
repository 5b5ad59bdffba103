"""Holds parameter values to what their symbols declare."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike, NDArray

Test = Callable[[NDArray[np.complex128]], NDArray[np.bool_]]

# With these bases, the Miller-Rabin test is exact below 3e23, far beyond a float's integers.
_BASES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)


def _is_prime(value: float) -> bool:
    if not (value > 1 and value.is_integer()):
        return False
    number = int(value)
    if any(number % base == 0 for base in _BASES):
        return number in _BASES
    twos = ((number - 1) & (1 - number)).bit_length() - 1
    odd = (number - 1) >> twos
    return all(
        pow(base, odd, number) == 1
        or any(pow(base, odd << k, number) == number - 1 for k in range(twos))
        for base in _BASES
    )


def _is_simple_fraction(value: float) -> bool:
    """Every float is rational, but only such a one is meant to be."""
    return math.isfinite(value) and float(Fraction(value).limit_denominator(10_000)) == value


def _on_reals(test: Callable[[NDArray[np.float64]], NDArray[np.bool_]]) -> Test:
    return lambda value: (value.imag == 0) & test(value.real)


_prime = np.vectorize(_is_prime, otypes=[bool])
_rational = np.vectorize(_is_simple_fraction, otypes=[bool])
_TESTS: dict[str, Test] = {
    "real": lambda value: value.imag == 0,
    "imaginary": lambda value: value.real == 0,
    "not imaginary": lambda value: (value.real != 0) | (value == 0),
    "zero": lambda value: value == 0,
    "infinite": np.isinf,
    "nonzero": _on_reals(lambda x: x != 0),
    "nonnegative": _on_reals(lambda x: x >= 0),
    "nonpositive": _on_reals(lambda x: x <= 0),
    "positive": _on_reals(lambda x: x > 0),
    "negative": _on_reals(lambda x: x < 0),
    "integer": _on_reals(lambda x: x == np.round(x)),
    "noninteger": _on_reals(lambda x: x != np.round(x)),
    "even": _on_reals(lambda x: x % 2 == 0),
    "odd": _on_reals(lambda x: x % 2 == 1),
    "prime": _on_reals(_prime),
    "composite": _on_reals(lambda x: (x > 1) & (x % 1 == 0) & ~_prime(x)),
    "rational": _on_reals(_rational),
    "irrational": _on_reals(lambda x: ~_rational(x)),
}


def check_assumptions(
    values: Mapping[str, ArrayLike], assumptions: Iterable[tuple[str, str]]
) -> None:
    """sympy simplifies by them, so a value against them would give a wrong result in silence.

    An assumption is a name in sympy's sense, such as "even", or "not" and such a name.
    """
    for name, assumption in assumptions:
        fact = assumption if assumption in _TESTS else assumption.removeprefix("not ")
        if fact not in _TESTS:
            raise ValueError(f"the symbol {name!r} is declared {assumption}: upgrade ermea")
        value = np.asarray(values[name])
        with np.errstate(invalid="ignore"):
            holds = np.asarray(_TESTS[fact](value.astype(complex)) == (fact == assumption))
        if not holds.all():
            declared = "nonzero" if assumption == "not zero" else assumption
            raise ValueError(
                f"the symbol {name!r} is declared {declared}, but its value is {value[~holds][0]}"
            )
