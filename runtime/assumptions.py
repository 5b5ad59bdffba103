"""Holds parameter values to what their symbols declare."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def check_assumptions(values: Mapping[str, Any], assumptions: Iterable[tuple[str, str]]) -> None:
    """sympy simplifies by them, so a value against them would give a wrong result in silence."""
    for name, assumption in assumptions:
        value = np.asarray(values[name])
        holds = {
            "real": value.imag == 0,
            "nonnegative": value.real >= 0,
            "nonpositive": value.real <= 0,
            "integer": value == np.round(value),
        }[assumption]
        if not holds.all():
            raise ValueError(
                f"the symbol {name!r} is declared {assumption}, but its value is {value[~holds][0]}"
            )
