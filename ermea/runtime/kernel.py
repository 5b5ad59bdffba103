"""The contract between a generated module and the solver.

The solver hands a kernel one `Jump` at a time: every jump operator that leads from one sector
to another. Arrays have the axes (target state a, channel, source state b), and in a batch of
parameter points one more at the end. An axis of length 1 broadcasts. To a kernel, a channel is
just one of the jump operators.

With w1 = E_b − E_a, and w2 the same for the transition of L†, an equation is

    gain    dσ_ac/dt += L_ab σ_bd L*_cd jump(w1, w2, nu)      nu = E_b − E_d
    loss    dσ_dz/dt += L*_ad L_ab σ_bz left(w1, w2, nu)      nu = E_b − E_z, plus its adjoint

Only the kernel knows the two coefficients. Only the solver knows which elements of σ are kept,
so the kernel multiplies through `Products` and picks matrix elements through `Elements`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

from ermea.runtime.assembly.surroundings import Baths
from ermea.runtime.lines import Cotunnelling
from ermea.runtime.system import Array

KERNEL_FORMAT = 3
"""The highest that runs here. A module says the lowest that has all it needs."""

# `Any` below is a kernel's own class of filters, which only that kernel knows, or the solver's own
# form of σ, which a kernel only passes on.


class Environment(Protocol):
    """The reservoirs of a jump's channels, and the values of the variant's parameters."""

    @property
    def params(self) -> Mapping[str, float]: ...

    @property
    def reservoirs(self) -> Baths:
        """All else that is known of them."""

    @property
    def band_width(self) -> float:
        """That of the narrowest band, as a unit of energy; 0 if there is none."""

    def rate(self, w: Array) -> Array:
        """O(w) for each channel. Axis 1 of `w` has length 1, or a frequency for each channel."""

    def shift(self, w: Array) -> Array:
        """S(w), likewise."""


JointFunction = Callable[[Environment, Array, Array], Array]


class Joint(NamedTuple):
    """A smooth factor of w1 and w2. The solver evaluates it, or a short sum of products for it."""

    function: JointFunction

    diagonal: Array
    """Its values at w1 = w2, for each transition."""

    place: Array
    """`Jump.place`."""

    symmetrised: bool = False
    """It is Hermitian, and counts only in sums with its adjoint. So f(w2) may stand for f(w1)."""

    of_splitting: bool = False
    """It depends on the frequencies through w1 − w2 alone."""


class Jump(Environment, Protocol):
    """The jump operators from one sector to another."""

    @property
    def L(self) -> Array: ...

    @property
    def w(self) -> Array:
        """E_b − E_a."""

    @property
    def w_mean(self) -> Array:
        """The same, between the mean energies of the clusters."""

    @property
    def resolution(self) -> Array:
        """How far the rounding of the energies may have moved each frequency."""

    @property
    def place(self) -> Array:
        """Where each frequency lies in the solver's tables of a `Joint`."""


class Elements(Environment, Protocol):
    """A batch of index tuples: (a, c; b, d) of a gain, or (a; d, b, z) of a loss.

    Results broadcast against each other, with the channel on axis 1. In a loss, c is a.
    """

    def first(self, operator: Array) -> Array:
        """operator[a, b]."""

    def second(self, operator: Array) -> Array:
        """The conjugate of operator[c, d]."""

    def middle(self, values: Array) -> Array:
        """values[a, d] in a gain, values[a, z] in a loss: a filter on Lσ, at w1 − nu."""

    def joint(self, factor: Joint) -> Array:
        """The factor at w1 and w2."""

    @property
    def w1(self) -> Array: ...

    @property
    def w2(self) -> Array: ...

    @property
    def nu(self) -> Array: ...

    @property
    def w1_mean(self) -> Array: ...

    @property
    def w2_mean(self) -> Array: ...

    @property
    def resolution(self) -> Array:
        """How far the rounding of the energies may have moved these frequencies."""


ElementFunction = Callable[[Any, Elements], Array]
"""Filters and indices to summands. The solver sums over the channels, and in a loss over a."""


class Products(Protocol):
    """Matrix products that compute the kept elements only. Results add and scale like arrays."""

    @property
    def params(self) -> Mapping[str, float]: ...

    @property
    def splitting(self) -> Array:
        """w1 − w2 = E_b − E_d, for element [d, b] of a result of `inner`."""

    @property
    def resolution(self) -> Array:
        """How far the rounding of the energies may have moved each splitting."""

    def of_splitting(self, factor: JointFunction) -> Array:
        """A function of w1 − w2 alone, for each channel and each element of a result of `inner`."""

    def times(self, operator: Array, sigma: Any) -> Array:
        """operator @ σ, with the axes of `operator`."""

    def outer(self, left: Array, right: Array) -> Array:
        """left @ right†, summed over the channels: a matrix in the target sector."""

    def sandwich(self, factor: Joint, left: Array, sigma: object, right: Array) -> Array:
        """`outer` of `times(left, sigma)` and `right`, with a separated factor on each term."""

    def inner(self, left: Array, right: Array, factor: Joint | None = None) -> Array:
        """left† @ right for each channel: a matrix in the source sector. `right` has w1."""

    def adjoint(self, matrix: Array) -> Array:
        """The adjoint of a result of `inner`."""

    def contract(self, summand: ElementFunction, filters: Any) -> Array:
        """Like `inner` for a summand that does not factorise: Σ_a of it, with z = d."""


@dataclass(frozen=True)
class Kernel:
    """A compiled master equation. A half, plus its adjoint, is the whole term."""

    format: int
    name: str
    source_hash: str
    parameters: tuple[str, ...]

    secular: bool
    """The equation links equal Bohr frequencies only, so σ is kept within degenerate levels,
    and the functions below take w1 = w2 and nu = 0 for granted."""

    uses_cluster_means: bool

    shift_in_rates: bool
    """The rate between two populations depends on S. If not, a σ without coherences skips S."""

    filters: Callable[[Jump], Any]
    """A named tuple of arrays on the grid of `L`, which the solver slices by state."""

    gain: Callable[[Any, Any, Products], Array] | None
    """(filters, σ, products) to half of the gain; None if the coefficient does not factorise."""

    gain_elements: ElementFunction
    """A half of the gain, element by element."""

    drift: Callable[[Any, Products], Array] | None
    """G of the loss Gσ + σG†; None if `left` depends on nu, where there is no such G."""

    loss: Callable[[Any, Any, Products], Array] | None
    """Without a drift: (filters, σ, products) to the L†Lσ term, if that factorises."""

    loss_elements: ElementFunction | None
    """Without a drift: the L†Lσ term, element by element."""

    flux: Callable[[Any, Products], Array]
    """Q, such that Tr(Qσ) is the rate of jumps: the coefficient is jump(w1, w2, w1 − w2)."""

    energy_flux: Callable[[Any, Products], Array]
    """Likewise for the system's gain in energy: w2 left + w1 right, at nu = w1 − w2."""

    assumptions: tuple[tuple[str, str], ...] = ()
    """Pairs such as ("tau", "nonnegative"), which the symbolic steps may have relied on."""

    drops_nu: bool = False
    """The functions take nu, or its mean, as 0, which holds within a cluster but not between."""

    shift_in_gain: bool | None = None
    """The LσL† term outlasts the rates, as S does, and feeds states that no real jump reaches.
    Modules of the first release leave this None."""

    needs_whole_shift: bool = False
    """A constant in S does not cancel between a jump and its reverse, so no wide band will do."""

    has_integrals: bool = False
    """Its coefficients have an error of their own, which `Baths.rough` puts in."""

    uses_time: bool = False
    """Its functions look for "time" in `params`, though that is not among its `parameters`."""

    moments: Callable[[Mapping[str, float]], Sequence[float]] | None = None
    """From the parameters to the times at which a coefficient may step or peak."""

    signless_call: str = ""
    """A call such as rate(eps), if nothing else tells the jump L from L†."""

    joints: Literal["of_splitting", "general"] | None = None
    """Whether it has any `Joint`, and if so whether all depend on w1 − w2 alone."""

    separated_gain: Callable[[Any, Any, Products], Array] | None = None
    """What takes the place of a missing `gain` while the solver separates each `Joint`."""

    cotunnelling: Cotunnelling | None = None
    """The terms of fourth order, which leads add to all of the above. They need format 3."""

    partial_diagrams: bool = False
    """They are not proved to be all of that order, so their divergences need not cancel."""

    @property
    def factorises(self) -> bool:
        """Whether all of it runs on matrix products."""
        return self.gain is not None and (self.drift or self.loss) is not None
