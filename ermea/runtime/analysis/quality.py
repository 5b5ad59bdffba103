"""The paper's quality numbers of a truncated generator K(𝓔), each computed when asked for."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ermea.runtime.analysis.choi import ChoiSummary, summarise
from ermea.runtime.analysis.halves import Halves
from ermea.runtime.analysis.positivity import PositivityBound, positivity_bound
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.resources import single_thread


class Quality:
    """How well K(𝓔) preserves trace, hermiticity and positivity."""

    def __init__(self, generator: Generator, eigenvalue: float) -> None:
        self._generator, self._halves = generator, Halves(generator)
        self.nu_c = abs(eigenvalue)
        """The rate at which the steady state leaks. It is not an error: see `state.error`."""

    @cached_property
    def nu_t(self) -> float:
        """The trace number: the moduli of K's column traces, summed, over unknowns times states."""
        return self.partial_trace_number(np.inf)

    def partial_trace_number(self, subthreshold: float) -> float:
        """ν_t over the columns whose states cost less than the subthreshold."""
        space = self._generator.space
        below = space.cost < subthreshold - space.ranking.resolution(subthreshold)
        if not below.any():
            raise ValueError(f"a subthreshold of {subthreshold:g} keeps no state")
        columns = below[space.row] & below[space.column]
        traces = np.abs(self._halves.column_traces)[columns]
        return float(traces.mean() / below.sum())

    @cached_property
    def _choi(self) -> ChoiSummary:
        with single_thread():
            return summarise(self._generator)

    @property
    def nu_h(self) -> float:
        """The norm of the Choi matrix's anti-Hermitian part, from the kernel's own terms.

        It is rounding for a kernel as the compiler wrote it.
        """
        with single_thread():
            return self._halves.antihermitian

    @property
    def nu_m(self) -> float:
        """Minus twice the sum of Γ's negative eigenvalues; 0 if K is completely positive."""
        return 2 * self._choi.negative

    @property
    def nu_mt(self) -> float:
        """The rate at which the trace norm of the Choi matrix of exp(Kt) grows, at t = 0."""
        return self._choi.along_identity + self._choi.positive + self._choi.negative

    @cached_property
    def nu_tc(self) -> float:
        """The rate at which the trace of that Choi matrix falls. It equals ν_m − ν_mt."""
        return -float(self._generator.space.trace(self._halves.column_traces).real)

    def nu_p(self, time: float) -> PositivityBound:
        """A lower bound on ‖exp(Kt)‖ − 1, with the state that attains it."""
        return positivity_bound(self._generator, time)

    def __repr__(self) -> str:
        return f"<Quality: nu_c={self.nu_c:.3g}, nu_t={self.nu_t:.3g}; others on request>"
