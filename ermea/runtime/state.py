"""The result of a solve."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ermea.runtime.analysis.blockade import cotunnelling_share
from ermea.runtime.analysis.derivative import conductance
from ermea.runtime.analysis.observables import (
    OperatorBlocks,
    channel_currents,
    reservoir_currents,
    state_measures,
)
from ermea.runtime.analysis.quality import Quality
from ermea.runtime.analysis.response import converged, noise
from ermea.runtime.analysis.superoperator import Superoperator
from ermea.runtime.assembly.clusters import NO_COHERENCES
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.assembly.threads import threads_for
from ermea.runtime.charges import Sector
from ermea.runtime.compiled import CompiledModel
from ermea.runtime.cotunnelling.requirements import MEMORY, NO_MATRIX, require_second_order
from ermea.runtime.errors import ErmeaWarning
from ermea.runtime.outcome import Outcome
from ermea.runtime.system import Array, Label, System
from ermea.runtime.truncation.forecast import Step

# From these shares on, cotunnelling is worth a remark, and is most of the transport.
_COMPARABLE, _DOMINANT = 0.3, 3.0


class States(NamedTuple):
    """Eigenstates of H, a row each. A row of `sector` holds the `charges`."""

    sector: Array
    energy: Array
    cost: Array
    population: Array


class SteadyState:
    """A steady state. Currents are by the name of a reservoir, and positive into the system."""

    def __init__(
        self,
        model: CompiledModel,
        system: System,
        outcome: Outcome,
        warnings: tuple[ErmeaWarning, ...],
    ) -> None:
        self._model, self._system, self._outcome = model, system, outcome
        self._solution, self._names = outcome.solution, outcome.problem.couplings.names
        self._space, self._x = outcome.space.unfold(outcome.solution.x)
        currents = reservoir_currents(outcome.solution.generator, outcome.solution.x)
        measures = state_measures(self._space, self._x)
        self.current = self._by_name(currents["current"])
        self.energy_current = self._by_name(currents["energy_current"])
        self.heat_current = self._by_name(currents["heat_current"])
        self.particles = float(measures["particles"])
        self.purity = float(measures["purity"])
        self.coherence = float(measures["coherence"])
        self._kept = outcome.kept or self._space
        self.dimension = outcome.kept.unknowns if outcome.kept else self._space.size
        self.threshold = float(outcome.threshold)
        self.warnings = warnings

    def _by_name(self, values: Array) -> dict[str, float]:
        """The leads come first, so values for them alone get the right names too."""
        return dict(zip(self._names[: len(values)], values.tolist(), strict=True))

    @property
    def error(self) -> float:
        """An estimate, from above, of the relative error of the currents and populations."""
        return float(self._assessed.error)

    @cached_property
    def _assessed(self) -> Outcome:
        """A fixed threshold leaves the estimate for whoever asks."""
        with self._space.spectrum.exclusive():
            if self._outcome.problem.cotunnelling and self._outcome.estimate is None:
                from ermea.runtime.cotunnelling.solve import with_truncation_error

                return with_truncation_error(self._outcome)
            return self._outcome.with_estimate()

    @property
    def _as_known(self) -> Outcome:
        return self._assessed if "_assessed" in vars(self) else self._outcome

    @property
    def groups(self) -> tuple[tuple[Label, ...], ...]:
        """The labels of the modes that each number of a sector counts."""
        modes = self._system.modes
        return tuple(tuple(modes[mode].label for mode in group) for group in modes.groups)

    @property
    def charges(self) -> tuple[str, ...]:
        """What each number of a sector counts, as a sum of the modes' occupations."""
        modes = self._system.modes
        return tuple(map(modes.charge_text, range(len(modes.groups))))

    @property
    def history(self) -> tuple[Step, ...]:
        """The thresholds that were tried."""
        return self._as_known.history

    @cached_property
    def channel_current(self) -> dict[str, Array]:
        """For each lead, the particle current of each of its channels."""
        currents = channel_currents(self._solution.generator, self._solution.x)
        owner = self._outcome.problem.couplings.reservoir_of_channel
        return {name: currents[owner == lead] for lead, name in enumerate(self.current)}

    def expect(self, operator: object) -> float | complex:
        """The mean of an operator: a float if it is Hermitian, else complex."""
        blocks = OperatorBlocks(self._system, self._space, operator)
        mean: float | complex = blocks.typed(blocks.packed_mean(self._x)).item()
        return mean

    def conductance(self, parameter: object = "V") -> dict[str, float]:
        """The derivative of each lead's current by a parameter, given by name or as a symbol."""
        with self._space.spectrum.exclusive():
            return self._by_name(conductance(self._model, self._system, self._outcome, parameter))

    @cached_property
    def noise(self) -> dict[str, float]:
        """The zero-frequency noise d⟨(ΔQ)²⟩/dt of each lead, which is |I| for a Poisson process."""
        require_second_order(self._outcome.problem.cotunnelling, "noise", MEMORY)
        with self._space.spectrum.exclusive():
            return self._by_name(converged(self._outcome, noise, "noise"))

    @property
    def fano(self) -> dict[str, float]:
        """noise / |current|, which is infinite where only thermal noise is left."""
        with np.errstate(all="ignore"):
            ratio = np.divide(list(self.noise.values()), np.abs(list(self.current.values())))
        return self._by_name(ratio)

    @cached_property
    def cotunnelling(self) -> float:
        """What the fourth order adds to the leads' currents, beside the largest of second order.

        After a solve of second order it is an estimate, and that of the linear response if no
        current flows.
        """
        generator, x = self._solution.generator, self._solution.x
        with self._space.spectrum.exclusive(), threads_for(self._space):
            if self._outcome.problem.cotunnelling:
                from ermea.runtime.cotunnelling.readings import beside_second_order

                return beside_second_order(self._solution)
            return cotunnelling_share(generator, x, np.array(list(self.current.values())))

    @cached_property
    def lowest_eigenvalue(self) -> float:
        """The lowest eigenvalue of σ."""
        return float(self._space.lowest_eigenvalue(self._x))

    @cached_property
    def _generator(self) -> Generator:
        require_second_order(self._outcome.problem.cotunnelling, "K as a matrix", NO_MATRIX)
        solved = self._solution.generator
        if solved.space is self._space and solved.links.separation is None:
            return solved
        with self._space.spectrum.exclusive():
            links = self._outcome.problem.unbundled_links
            return Generator(links, self._space, solved.virtual_threshold)

    @cached_property
    def quality(self) -> Quality:
        """The paper's quality numbers."""
        return Quality(self._generator, self._solution.eigenvalue)

    @cached_property
    def generator(self) -> Superoperator:
        """K(𝓔) on the kept elements of σ."""
        return Superoperator(self._generator, self._x)

    @cached_property
    def sigma(self) -> dict[Sector, Array]:
        """σ among the kept eigenstates of each sector, which ascend in energy."""
        return self._space.matrices(self._x)

    @cached_property
    def states(self) -> States:
        """The kept states, in the order of `sigma`."""
        return _states(self._space, self._x[self._space.diagonal])

    @cached_property
    def levels(self) -> States:
        """Every computed state, kept or not."""
        ranking = self._space.ranking
        counts = {s: len(ranking.spectrum.energies(s)) for s in ranking.all_states}
        space = KeptSpace(
            ranking, {s: count for s, count in counts.items() if count}, NO_COHERENCES
        )
        populations = np.zeros(space.state_count)
        for sector, block in self._space.blocks.items():
            start = space.blocks[sector].states.start
            populations[start : start + block.count] = self.states.population[block.states]
        return _states(space, populations)

    def __repr__(self) -> str:
        def row(title: str, values: dict[str, float]) -> str:
            items = ", ".join(f"{name!r}: {value:.7g}" for name, value in values.items())
            return f"  {title:<11}{{{items}}}"

        has_baths = len(self.energy_current) > len(self.current)
        lines = [
            f"SteadyState of {self._outcome.problem.links.name}",
            *([row("current", self.current)] if self.current else []),
            *([row("heat", self.heat_current)] if has_baths else []),
            f"  particles  {self.particles:.7g}",
            f"  purity     {self.purity:.7g}",
            f"  dimension  {self.dimension:,} unknowns on {self._kept.kept:,} states, "
            f"threshold {self.threshold:.6g}",
        ]
        if self._as_known.estimate is not None:
            lines.append(f"  error      {self.error:.2g}")
        lines += self._remarks_on_cotunnelling()
        lines += [f"  warning    {type(warning).__name__}" for warning in self.warnings]
        return "\n".join(lines)

    def _remarks_on_cotunnelling(self) -> list[str]:
        try:
            share = self.cotunnelling
        except (ArithmeticError, MemoryError, RuntimeError, ValueError):
            return []
        if self._outcome.problem.cotunnelling:
            return [f"  4th order  {share:.2g} times the current of the second"]
        if not share > _COMPARABLE:
            return []
        verb = "dominate the" if share > _DOMINANT else "be comparable to sequential"
        return [
            f"  left out   cotunnelling would {verb} transport here (ratio {share:.2g}): "
            "use the fourth-order equation"
        ]


def _states(space: KeptSpace, populations: Array) -> States:
    counts = [block.count for block in space.blocks.values()]
    sectors = np.repeat(list(space.blocks), counts, axis=0)
    return States(sectors, space.energy, space.cost, populations)
