"""Time evolution, on a kept space that grows until little trace is lost."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ermea.runtime.analysis.diagnostics import LEADING_STATES, doubts
from ermea.runtime.analysis.observables import OperatorBlocks, lead_currents, state_measures
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import pack
from ermea.runtime.coherences import Coherences, History
from ermea.runtime.errors import ConvergenceWarning, NarrowWindowWarning, warn
from ermea.runtime.initial import Blocks, InOccupations, Preparation, Thermal, preparation
from ermea.runtime.linear.propagation import propagate
from ermea.runtime.spectra.spectrum import Sector
from ermea.runtime.system import Array, Polynomial
from ermea.runtime.truncation.growth import threshold_above

__all__ = ["Evolution", "Thermal", "evolve"]

_GROWTH = 1.4
_CHEAP_UNKNOWNS = 1000
_TRACE_ROUNDING = 1e-14
# Initial coherences that are this far below the tolerance in all are not worth evolving.
_NEGLIGIBLE = 1e-4


class _Start(NamedTuple):
    """The initial state on a kept space."""

    x: Array
    coherences: Blocks
    """What `x` has no place for, and evolves apart from it."""

    dropped: float
    """The norm of what lies outside the window."""


class Evolution:
    """σ(t) at the requested times. Each observable is an array over them."""

    def __init__(
        self,
        problem: Problem,
        generator: Generator,
        times: Array,
        x: Array,
        coherences: Coherences,
        whole: Preparation | None,
        tolerance: float,
    ) -> None:
        self._problem, self._space, self._x = problem, generator.space, x
        self._coherences, self._whole, self._tolerance = coherences, whole, tolerance
        names = [lead.name for lead in problem.system.leads]
        currents = {
            name: dict(zip(names, values, strict=True))
            for name, values in lead_currents(generator, x).items()
        }
        self._measures = state_measures(self._space, x)
        self.times = times
        self.current = currents["current"]
        self.energy_current = currents["energy_current"]
        self.heat_current = currents["heat_current"]
        self.particles = self._measures["particles"]
        self.trace = self._space.trace(x)
        self.dimension = self._space.size

    @cached_property
    def purity(self) -> Array:
        """Tr σ²."""
        rest = sum(np.square(np.abs(history.values)).sum(axis=0) for history in self._histories())
        return self._measures["purity"] + 2 * rest

    @cached_property
    def coherence(self) -> Array:
        """The l1 norm of σ's off-diagonal elements."""
        rest = sum(np.abs(history.values).sum(axis=0) for history in self._histories())
        return self._measures["coherence"] + 2 * rest

    def sigma(self, index: int) -> dict[Sector, Array]:
        """σ at `times[index]`, among the kept eigenstates of each sector."""
        sigma = self._space.matrices(self._x[:, index])
        no_step = (0,) * len(self._problem.system.groups)
        for (sector, _), (row, column), values in self._coherences.histories(no_step):
            sigma[sector][row, column] = values[:, index]
            sigma[sector][column, row] = values[:, index].conj()
        return sigma

    def expect(self, operator: object) -> Array:
        """The mean of a polynomial in `c` and `n` at each time; complex unless it is Hermitian."""
        blocks = OperatorBlocks(self._problem, self._space, operator)
        mean = blocks.packed_mean(self._x)
        for step in filter(blocks.connects, self._coherences.steps):
            for sectors, (row, column), values in self._coherences.histories(step):
                mean += blocks[sectors[::-1]][column, row] @ values
                mean += blocks[sectors][row, column] @ values.conj()
        self._check_cut(blocks)
        return blocks.typed(mean)

    def _histories(self) -> Iterator[History]:
        for step in self._coherences.steps:
            yield from self._coherences.histories(step)

    def _check_cut(self, blocks: OperatorBlocks) -> None:
        """A state of weight p above the threshold can have coherences of size √p."""
        if not isinstance(self._whole, InOccupations):
            return
        if self._problem.holds_every_state(self._space.counts):
            return
        kept = self._whole.blocks(self._space.counts)
        missed = self._whole.mean(blocks.polynomial) - blocks.mean(kept)
        if abs(missed) > 10 * self._tolerance * np.abs(blocks.polynomial.coefficients).sum():
            text = (
                f"the states above the threshold add {abs(missed):.2g} to this mean at t = 0, and "
                "are left out: lower `trace_tolerance`, or raise the threshold"
            )
            warn([ConvergenceWarning(text)])

    def __repr__(self) -> str:
        return (
            f"<Evolution: {len(self.times)} times up to {self.times[-1]:g}, {self.dimension:,} "
            f"unknowns, trace lost {max(0.0, 1 - self.trace[-1]):.2g}>"
        )


def evolve(problem: Problem, times: Array, initial: object, tolerance: float) -> Evolution:
    landscape, fixed = problem.landscape, problem.options.threshold
    whole = preparation(problem, initial)
    threshold = landscape.lowest_cost + landscape.reach if not problem.is_small else np.inf
    threshold = min(threshold, problem.virtual_threshold) if fixed is None else fixed
    while True:
        counts = problem.kept_states(threshold)
        problem.look_beyond(threshold + _extra_reach(problem, whole))
        last = fixed is not None or threshold >= problem.virtual_threshold
        last |= problem.holds_every_state(counts)
        with problem.threads(counts):
            generator = problem.generator(counts, fold=False)
            start = _start(generator, whole, _NEGLIGIBLE * tolerance)
        lost = 1 - float(generator.space.trace(start.x))
        # While it costs little, keep the amplitudes within the tolerance, and not only the weights.
        careful = isinstance(whole, InOccupations) and generator.space.size < _CHEAP_UNKNOWNS
        if last or lost <= (max(tolerance**2, _TRACE_ROUNDING) if careful else tolerance / 2):
            x, leaked = propagate(generator, start.x, times)
            lost += np.abs(leaked).max()
            if last or lost <= tolerance:
                break
        threshold = threshold_above(problem, threshold, int(_GROWTH * sum(counts.values())) + 1)
        threshold = min(threshold, problem.virtual_threshold)
    remarks: list[Warning] = []
    if lost > tolerance:
        remarks.append(ConvergenceWarning(f"a trace of {lost:.2g} is lost: raise the threshold"))
    if start.dropped > tolerance:
        text = f"coherences of norm {start.dropped:.2g} in the initial state lie outside the window"
        remarks.append(NarrowWindowWarning(f"{text}, and are dropped"))
    if (unseen := _unseen(problem, start.coherences)) > tolerance:
        text = f"coherences in the initial state change a contact's filling by {unseen:.2g}"
        remarks.append(NarrowWindowWarning(f"{text}, which a secular equation's currents ignore"))
    lowest = min(
        range(len(times)),
        key=lambda k: float(generator.space.lowest_eigenvalue(x[:, k], LEADING_STATES, below=0.0)),
    )
    for state in (x[:, lowest], x.mean(axis=1)):
        for doubt in doubts(generator, state):
            if doubt.value and doubt.category not in map(type, remarks):
                remarks.append(doubt.category(doubt.text.format(doubt.value)))
    warn(remarks)
    coherences = Coherences(problem, generator, start.coherences, times)
    return Evolution(problem, generator, times, x, coherences, whole, tolerance)


def _extra_reach(problem: Problem, whole: Preparation | None) -> float:
    """A loss that depends on σ's frequency looks μ̄ further for each electron between its sides."""
    if problem.kernel.drift is not None or not isinstance(whole, InOccupations):
        return 0.0
    spread = max(np.ptp([sum(sector) for sector in part.vectors]) for part in whole.parts)
    return float(abs(problem.landscape.mu) * spread)


def _unseen(problem: Problem, coherences: Blocks) -> float:
    """How much the coherences between the levels of a sector can add to what a lead touches."""
    within = {first: block for (first, second), block in coherences.items() if first == second}
    spectrum, worst = problem.landscape.spectrum, 0.0
    for lead in problem.system.leads if within else ():
        weights = lead.channels.conj().T @ lead.channels
        terms = tuple(((i,), (j,)) for i, j in np.argwhere(weights).tolist())
        contact = Polynomial(terms, weights[weights != 0] / np.linalg.norm(weights, 2))
        shares = (spectrum.matrix(contact, s, len(block)).T * block for s, block in within.items())
        worst = max(worst, 2 * sum(float(np.abs(share).sum()) for share in shares))
    return worst


def _start(generator: Generator, whole: Preparation | None, negligible: float) -> _Start:
    space = generator.space
    x, dropped = np.zeros(space.size), 0.0
    coherences: Blocks = {}
    if whole is None:
        x[space.diagonal] = generator.space.ground_level
        return _Start(x, coherences, dropped)
    for (first, second), matrix in whole.blocks(space.counts).items():
        if first == second:
            block = space.blocks[first]
            x[block.pairs] = pack(matrix[block.row, block.column])
            matrix[block.row, block.column] = 0
            # Only under a secular equation do the other elements evolve on their own.
            if not generator.kernel.secular:
                dropped += float(np.square(np.abs(matrix)).sum())
                continue
            matrix = np.tril(matrix)
        matrix[np.abs(matrix) < negligible / space.state_count] = 0
        if matrix.any():
            coherences[first, second] = matrix
    return _Start(x, coherences, dropped**0.5)
