"""A model with numbers in place of its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ermea.runtime.charges import Charges
from ermea.runtime.modes import Label as Label
from ermea.runtime.modes import Modes

if TYPE_CHECKING:
    from ermea.runtime.bands import Band
    from ermea.runtime.kernel import Kernel
    from ermea.runtime.parameters import Values
    from ermea.runtime.spectral_densities import SpectralDensityLike

Array = NDArray[Any]

PerPoint = float | Array
"""A number, or in a batch one for each point."""

Term = tuple[tuple[int, ...], tuple[int, ...]]
"""Modes `((i, j), (k, l))` stand for c†_i c†_j c_k c_l; `((), ())` is the identity.

An oscillator or a spin may repeat. A spin's creator is S⁺ and its annihilator S⁻, but one of each
together stand for S_z, in the middle: `((m, m), (m,))` is S⁺ S_z, and `((m,), (m, m))` is S_z S⁻.
A spin s stands at most 2s times on either side.
"""

Bindable = object
"""Modules of the first release annotate a model with this."""


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A sum of normal-ordered terms, with one coefficient each."""

    terms: tuple[Term, ...]
    coefficients: Array


class JumpOperator(tuple[tuple[Term, complex], ...]):
    """The terms of an operator with their coefficients, as `terms.jump_operator` sorts them."""

    __slots__ = ()

    @property
    def polynomial(self) -> Polynomial:
        values = real_if_possible(np.array([value for _, value in self], complex))
        return Polynomial(tuple(term for term, _ in self), values)

    def over(self, divisor: complex) -> JumpOperator:
        return JumpOperator((term, value / divisor) for term, value in self)


@dataclass(frozen=True, eq=False)
class BoundLead:
    """Each channel is the operator that takes an electron out of the system."""

    name: str
    channels: tuple[JumpOperator, ...]
    band: Band
    mu: PerPoint
    beta: PerPoint


@dataclass(frozen=True, eq=False)
class BoundBosons:
    name: str
    couplings: tuple[JumpOperator, ...]
    spectrum: SpectralDensityLike
    beta: PerPoint


@dataclass(frozen=True, eq=False)
class BoundCollapse:
    name: str
    operator: JumpOperator
    rate: float


@dataclass(frozen=True, eq=False)
class System:
    """A Hamiltonian and its reservoirs.

    In a batch of parameter points, the coefficients, `mu` and `beta` have a last axis for them.
    """

    modes: Modes
    hamiltonian: Polynomial
    leads: tuple[BoundLead, ...]
    baths: tuple[BoundBosons | BoundCollapse, ...]

    equations: Mapping[str, Kernel]
    """Of the reservoirs that have their own, by name."""

    params: Values
    """All that it was bound with, the equations' too."""

    @property
    def labels(self) -> tuple[Label, ...]:
        return tuple(mode.label for mode in self.modes.all)

    @property
    def charges(self) -> Charges:
        return self.modes.charges


def real_if_possible(values: Array) -> Array:
    return values.real.copy() if np.iscomplexobj(values) and not values.imag.any() else values
