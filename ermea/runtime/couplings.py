"""How a system is coupled to its reservoirs. The solver knows nothing else about them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ermea.runtime.charges import Charges, ChargeStep
from ermea.runtime.system import Array, Ladder, PerPoint
from ermea.runtime.tolerances import HALF_THE_DIGITS, NEGLIGIBLE

JumpOperator = Ladder
"""Only a spectrum looks inside, to find its matrix elements."""

# In units of the temperature: how far past its chemical potential a reservoir pushes.
_THERMAL_TAIL = 8


class Rates(Protocol):
    """A reservoir as one kind of jump sees it. `w` is the energy that the system loses."""

    @property
    def band_width(self) -> float: ...

    @property
    def peak(self) -> float:
        """The most that `width` can be."""

    def rate(self, w: Array) -> Array: ...

    def shift(self, w: Array) -> Array: ...

    def width(self, w: Array) -> Array:
        """The rate without its thermal factor."""


class Reservoir(NamedTuple):
    name: str
    mu: PerPoint
    beta: PerPoint

    weight: float
    """Its say in the mean chemical potential μ̄."""


class Coupling(NamedTuple):
    """A jump operator L, and what its jumps do."""

    operator: JumpOperator
    norm: float
    rates: Rates
    step: ChargeStep

    particles: int
    """What a jump adds to the particle current of its reservoir."""

    reservoir: int

    channel: int
    """Counted through all reservoirs. L and L† share a channel."""


class Couplings:
    """All of a system's. An array by coupling, channel or reservoir has that axis first."""

    def __init__(
        self, charges: Charges, reservoirs: Sequence[Reservoir], couplings: Sequence[Coupling]
    ) -> None:
        self.charges, self.reservoirs, self.all = charges, reservoirs, couplings
        self.names = [reservoir.name for reservoir in reservoirs]
        _, norms, _, steps, *counts = zip(*couplings, strict=True)
        self.norms = np.array(norms)
        self.particles, self.reservoir, self.channel = np.array(counts)
        members: dict[ChargeStep, list[int]] = {}
        for k in np.flatnonzero(self.norms).tolist():
            members.setdefault(steps[k], []).append(k)
        if not members:
            raise ValueError("every channel's amplitude is zero, so no lead couples to the system")
        order = sorted(members, key=lambda step: (list(map(abs, step)), step), reverse=True)
        self.by_step = {step: np.array(members[step]) for step in order}
        """The couplings that make each step, bar those that vanish."""
        self.drive = Drive(self)

    def __len__(self) -> int:
        return len(self.all)

    @cached_property
    def stride(self) -> int:
        """The most that a jump changes a sector's height by, and at least 1."""
        return max(1, *(abs(self.charges.height(step)) for step in self.by_step))

    @cached_property
    def strength(self) -> Array:
        """For each coupling, the largest rate that it can give."""
        strength: Array = np.square(self.norms) * [coupling.rates.peak for coupling in self.all]
        return strength

    @cached_property
    def channel_strength(self) -> Array:
        strength = np.zeros(self.channel.max() + 1)
        np.maximum.at(strength, self.channel, self.strength)
        return strength

    @cached_property
    def strongest(self) -> float:
        return float(self.strength.max())

    @cached_property
    def level_width(self) -> float:
        """The most that all channels together can broaden a level by."""
        return float(self.channel_strength.sum())

    @cached_property
    def reservoir_of_channel(self) -> Array:
        owners = np.zeros(self.channel.max() + 1, int)
        owners[self.channel] = self.reservoir
        return owners

    def by_channel(self, values: Array, weights: Array | int = 1) -> Array:
        """A weighted sum over the couplings of each channel."""
        return _sum_rows(self._in_channel * weights, values)

    def by_reservoir(self, values: Array, weights: Array | int = 1) -> Array:
        """A weighted sum over the couplings of each reservoir."""
        return _sum_rows(self._in_reservoir * weights, values)

    def channels_by_reservoir(self, values: Array) -> Array:
        """A sum over the channels of each reservoir."""
        return _sum_rows(_membership(self.reservoir_of_channel), values)

    @cached_property
    def _in_channel(self) -> Array:
        return _membership(self.channel)

    @cached_property
    def _in_reservoir(self) -> Array:
        return _membership(self.reservoir)


def _membership(owners: Array) -> Array:
    return np.asarray(owners == np.arange(owners.max() + 1)[:, None], float)


def _sum_rows(weights: Array, values: Array) -> Array:
    sums: Array = weights @ values.reshape(len(values), -1)
    return sums.reshape(len(weights), *values.shape[1:])


class Drive:
    """How far the reservoirs are from a common equilibrium."""

    def __init__(self, couplings: Couplings) -> None:
        self._couplings = couplings.all
        _, mu, beta, weights = zip(*couplings.reservoirs, strict=True)
        self.potentials, self.betas = np.array(mu), np.array(beta)
        self.mu: Array = np.array(weights) @ self.potentials / sum(weights)
        """μ̄."""

    @cached_property
    def finite_betas(self) -> Array:
        """Zero temperature as one that is merely too low to matter."""
        return np.asarray(np.minimum(self.betas, 1 / NEGLIGIBLE))

    @cached_property
    def push(self) -> float:
        """How far uphill in cost one jump can take the system, bar a thermal tail."""
        with np.errstate(divide="ignore", over="ignore"):
            return float((np.abs(self.potentials - self.mu) + _THERMAL_TAIL / self.betas).max())

    @cached_property
    def widest_band(self) -> float:
        return max(coupling.rates.band_width for coupling in self._couplings)

    @cached_property
    def is_on(self) -> Array:
        """Whether μ or β differ by more than a grid's rounding can make them."""
        beta = self.finite_betas
        biased = np.ptp(self.potentials, axis=0) * beta.max(axis=0) > HALF_THE_DIGITS
        is_on: Array = biased | (np.ptp(beta, axis=0) > HALF_THE_DIGITS * beta[0])
        return is_on
