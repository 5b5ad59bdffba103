"""The equation on a kept space from which nothing leaks: a jump to a higher state bounces back."""

from __future__ import annotations

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.linear.direct import DirectSolver
from ermea.runtime.system import Array


class ClosedEquation:
    def __init__(self, generator: Generator) -> None:
        self.generator, self.solver = generator, DirectSolver(generator, reflect=True)

    def apply(self, x: Array) -> Array:
        return self._bounced(self.generator.apply(x), x)

    def residual(self, x: Array) -> Array:
        """The same for a nearly steady x, with more care for the small rates."""
        return self._bounced(self.generator.residual(x), x)

    def _bounced(self, change: Array, x: Array) -> Array:
        diagonal = self.generator.space.diagonal
        change[diagonal] += self.generator.leak[diagonal] * x[diagonal]
        return change
