"""A model with numbers in place of its parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ermea.runtime.charges import Charges

if TYPE_CHECKING:
    from ermea.runtime.bands import Band
    from ermea.runtime.parameters import Values

Array = NDArray[Any]

PerPoint = float | Array
"""A number, or in a batch one for each point."""

Label = tuple[int | str, ...]

Term = tuple[tuple[int, ...], tuple[int, ...]]
"""Modes `((i, j), (k, l))` stand for c†_i c†_j c_k c_l; `((), ())` is the identity."""

Bindable = object
"""Modules of the first release annotate a model with this."""


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A sum of normal-ordered terms, with one coefficient each."""

    terms: tuple[Term, ...]
    coefficients: Array


class Ladder(NamedTuple):
    """Σ_m amplitudes[m] c_m, or its adjoint if `entering`."""

    amplitudes: tuple[complex, ...]
    entering: bool


@dataclass(frozen=True, eq=False)
class BoundLead:
    """Row k of `channels` holds the amplitudes V of the channel Σ_m V_m c_m."""

    name: str
    channels: Array
    band: Band
    mu: PerPoint
    beta: PerPoint


@dataclass(frozen=True, eq=False)
class System:
    """A Hamiltonian between leads.

    Mode m is `c(*labels[m])`. `groups` splits the modes into sets whose particle numbers
    the Hamiltonian conserves; every channel lies within one set. In a batch of parameter points,
    the coefficients, `mu` and `beta` have a last axis for the points.
    """

    labels: tuple[Label, ...]
    groups: tuple[tuple[int, ...], ...]
    charges: Charges
    state_count: int
    hamiltonian: Polynomial
    leads: tuple[BoundLead, ...]

    params: Values
    """All that it was bound with, the equation's too."""


def real_if_possible(values: Array) -> Array:
    return values.real.copy() if np.iscomplexobj(values) and not values.imag.any() else values
