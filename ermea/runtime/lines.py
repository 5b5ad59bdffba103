"""The contract between the fourth-order terms of a generated module and the solver.

A line is an electron that tunnels at one vertex and back at a later one. It opens with a jump
operator L, which brings the system the energy x, and closes with L†. Where it opens left of σ it
has the weight rate(−x)/2π, and right of σ reverse_rate(x)/2π. While lines with the total energy x
are open, an operator X propagates to X_ab / (x − E_a + E_b + i0).

The outer line closes last, with the commutator that preserves the trace:

    dσ/dt += −i ∫dx [L†, X(x)]       for each jump operator L of each lead

Only the kernel knows X. The solver takes the integral on nodes x above the real axis, and counts
the currents. The inner line's energy y is integrated in closed form.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol, Self


class Operator(Protocol):
    """One on the system's states. It may differ from node to node, and from channel to channel.

    In a product, at most one factor depends on x.
    """

    def __matmul__(self, other: Self) -> Self: ...

    def __add__(self, other: Self) -> Self: ...

    def __sub__(self, other: Self) -> Self: ...

    def __neg__(self) -> Self: ...

    def __rmul__(self, factor: complex) -> Self: ...


class OuterLine(Protocol):
    @property
    def L(self) -> Operator: ...

    def left(self, X: Operator) -> Operator:
        """X times the weight of a line that opens on the left."""

    def right(self, X: Operator) -> Operator: ...

    def propagate(self, X: Operator) -> Operator:
        """X_ab / (x − E_a + E_b)."""


class InnerLine(Protocol):
    @property
    def L(self) -> Operator: ...

    def left(self, X: Operator) -> Operator:
        """∫dy X_ab / (x + y − E_a + E_b), with the weight of a line that opens on the left."""

    def right(self, X: Operator) -> Operator: ...

    def left_alone(self, X: Operator) -> Operator:
        """The same without x."""

    def right_alone(self, X: Operator) -> Operator: ...

    def close_left(self, X: Operator) -> Operator:
        """L† X, summed over the line's channels."""

    def close_right(self, X: Operator) -> Operator:
        """X L†, likewise."""


Cotunnelling = Callable[[Operator, OuterLine, Sequence[InnerLine]], Operator]
"""From σ, the outer line, and inner lines that cover every jump operator once, to X."""
