"""Time evolution, on a kept space that grows until little trace is lost."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ermea.runtime.analysis.diagnostics import LEADING_STATES, doubts
from ermea.runtime.analysis.observables import expectation, lead_currents, state_measures
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.landscape import Landscape
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import pack
from ermea.runtime.errors import ConvergenceWarning, NarrowWindowWarning, warn
from ermea.runtime.linear.direct import ground_level
from ermea.runtime.linear.propagation import propagate
from ermea.runtime.spectra.spectrum import Sector
from ermea.runtime.state import SteadyState
from ermea.runtime.system import Array, Polynomial
from ermea.runtime.truncation.growth import threshold_above

_GROWTH = 1.4

Preparation = Callable[[Sector, int], Array]
"""The initial σ among the first so many eigenstates of a sector."""


@dataclass(frozen=True)
class Thermal:
    """The Gibbs state exp(−β(H − μN))/Z, as an initial state."""

    beta: float
    mu: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.beta < np.inf or not np.isfinite(self.mu):
            raise ValueError(f"a thermal state needs a finite beta ≥ 0 and a finite mu: {self}")


class Evolution:
    """σ(t) at the requested times. Each observable is an array over them."""

    def __init__(self, problem: Problem, generator: Generator, times: Array, x: Array) -> None:
        self._problem, self._space, self._x = problem, generator.space, x
        names = [lead.name for lead in problem.system.leads]
        currents = {
            name: dict(zip(names, values, strict=True))
            for name, values in lead_currents(generator, x).items()
        }
        measures = state_measures(self._space, x)
        self.times = times
        self.current = currents["current"]
        self.energy_current = currents["energy_current"]
        self.heat_current = currents["heat_current"]
        self.particles, self.purity = measures["particles"], measures["purity"]
        self.coherence = measures["coherence"]
        self.trace = self._space.trace(x)
        self.dimension = self._space.size

    def sigma(self, index: int) -> dict[Sector, Array]:
        """σ at `times[index]`, among the kept eigenstates of each sector."""
        return self._space.matrices(self._x[:, index])

    def expect(self, operator: Any) -> Array:
        """The mean of a polynomial in `c` and `n` at each time."""
        return expectation(self._problem, self._space, self._x, operator)

    def __repr__(self) -> str:
        return (
            f"<Evolution: {len(self.times)} times up to {self.times[-1]:g}, {self.dimension:,} "
            f"unknowns, trace lost {max(0.0, 1 - self.trace[-1]):.2g}>"
        )


def evolve(problem: Problem, times: Array, initial: Any, tolerance: float) -> Evolution:
    landscape, fixed = problem.landscape, problem.options.threshold
    prepare = _preparation(landscape, initial)
    threshold = landscape.lowest_cost + landscape.reach if not problem.is_small else np.inf
    threshold = min(threshold, problem.virtual_threshold) if fixed is None else fixed
    while True:
        counts = problem.kept_states(threshold)
        problem.look_beyond(threshold)
        last = fixed is not None or threshold >= problem.virtual_threshold
        last |= problem.holds_every_state(counts)
        with problem.threads(counts):
            generator = problem.generator(counts, fold=False)
            start, dropped = _initial_vector(generator, prepare)
        lost = 1 - float(generator.space.trace(start))
        if last or lost <= tolerance / 2:
            x, leaked = propagate(generator, start, times)
            lost += np.abs(leaked).max()
            if last or lost <= tolerance:
                break
        threshold = threshold_above(problem, threshold, int(_GROWTH * sum(counts.values())) + 1)
        threshold = min(threshold, problem.virtual_threshold)
    space = generator.space
    remarks: list[Warning] = []
    if lost > tolerance:
        remarks.append(ConvergenceWarning(f"a trace of {lost:.2g} is lost: raise the threshold"))
    if dropped > tolerance:
        text = f"coherences of norm {dropped:.2g} in the initial state lie outside the window"
        remarks.append(NarrowWindowWarning(f"{text}, and are dropped"))
    lowest = min(
        range(len(times)),
        key=lambda k: float(space.lowest_eigenvalue(x[:, k], LEADING_STATES, below=0.0)),
    )
    for state in (x[:, lowest], x.mean(axis=1)):
        for doubt in doubts(generator, state):
            if doubt.value and doubt.category not in map(type, remarks):
                remarks.append(doubt.category(doubt.text.format(doubt.value)))
    warn(remarks)
    return Evolution(problem, generator, times, x)


def _initial_vector(generator: Generator, prepare: Preparation | None) -> tuple[Array, float]:
    """The packed initial state, and the norm of its coherences between clusters."""
    space = generator.space
    x, dropped = np.zeros(space.size), 0.0
    if prepare is None:
        x[space.diagonal] = ground_level(generator)
        return x, dropped
    for sector, block in space.blocks.items():
        matrix = prepare(sector, block.count).copy()
        x[block.pairs] = pack(matrix[block.row, block.column])
        matrix[block.row, block.column] = 0
        dropped += float(np.square(np.abs(matrix)).sum())
    return x, dropped**0.5


def _preparation(landscape: Landscape, initial: Any) -> Preparation | None:
    if isinstance(initial, str):
        betas = {lead.beta for lead in landscape.system.leads}
        if initial == "ground" or (initial == "thermal" and betas == {np.inf}):
            return None
        if initial != "thermal":
            raise ValueError(f"initial must be 'ground', 'thermal' or a state, not {initial!r}")
        if len(betas) > 1:
            raise ValueError("the leads' temperatures differ: pass initial=ermea.Thermal(beta, mu)")
        initial = Thermal(betas.pop(), landscape.mu)
    if isinstance(initial, Thermal):
        return _thermal(landscape, initial)
    if isinstance(initial, SteadyState):
        return _carried_over(landscape, initial)
    if isinstance(initial, Polynomial):
        return _created(landscape, initial)
    return _given(landscape, initial)


def _fitted(matrix: Array, count: int) -> Array:
    return np.pad(matrix[:count, :count], (0, max(0, count - len(matrix))))


def _thermal(landscape: Landscape, thermal: Thermal) -> Preparation:
    modes, limit = len(landscape.system.labels), np.inf
    if thermal.beta and not landscape.spectrum.complete:
        limit = landscape.lowest_cost + 35 / thermal.beta + modes * abs(thermal.mu - landscape.mu)
    energies = {
        sector: landscape.energies(sector)[:count] - thermal.mu * sum(sector)
        for sector, count in landscape.below(limit).items()
    }
    lowest = min(values[0] for values in energies.values())
    weights = {s: np.exp(-thermal.beta * (values - lowest)) for s, values in energies.items()}
    total = sum(values.sum() for values in weights.values())
    return lambda sector, count: _fitted(np.diag(weights.get(sector, np.zeros(0))) / total, count)


def _carried_over(landscape: Landscape, state: SteadyState) -> Preparation:
    before = state._problem.landscape
    if (before.system.labels, before.system.groups) != (
        landscape.system.labels,
        landscape.system.groups,
    ):
        raise ValueError("the initial state belongs to a model with other modes or charges")

    def prepare(sector: Sector, count: int) -> Array:
        sigma = state.sigma.get(sector, np.zeros((0, 0)))
        if before.spectrum is landscape.spectrum or not len(sigma):
            return _fitted(sigma, count)
        new = landscape.spectrum.vectors(sector, count)
        overlap = new.conj().T @ before.spectrum.vectors(sector, len(sigma))
        return overlap @ sigma @ overlap.conj().T  # type: ignore[no-any-return]

    return prepare


def _created(landscape: Landscape, creators: Polynomial) -> Preparation:
    """The pure state that a polynomial of creators makes of the vacuum."""
    amplitudes: dict[int, complex] = {}
    for (modes, annihilated), value in zip(creators.terms, creators.coefficients, strict=True):
        if not annihilated:
            sign = (-1) ** sum(i > j for i, j in combinations(modes, 2))
            amplitudes[sum(1 << mode for mode in modes)] = sign * value
    norm = np.linalg.norm(list(amplitudes.values()))
    if not norm:
        raise ValueError("the initial operator gives zero on the vacuum: write it with creators")

    def prepare(sector: Sector, count: int) -> Array:
        state = np.array([amplitudes.get(int(m), 0) for m in landscape.spectrum.basis(sector)])
        vector = landscape.spectrum.vectors(sector, count).conj().T @ state / norm
        return np.outer(vector, vector.conj())

    return prepare


def _given(landscape: Landscape, blocks: Mapping[Sector, Any]) -> Preparation:
    matrices = {tuple(sector): np.asarray(matrix, complex) for sector, matrix in blocks.items()}
    for sector, matrix in matrices.items():
        if sector not in landscape.all_states:
            raise ValueError(f"the initial state's sector {sector} is not one of this model's")
        size = landscape.all_states[sector]
        if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] <= size:
            raise ValueError(f"the initial σ in {sector} must be square, with up to {size} rows")
        if not np.allclose(matrix, matrix.conj().T, rtol=0, atol=1e-10):
            raise ValueError(f"the initial σ in {sector} is not a finite Hermitian matrix")
    trace = sum(np.trace(matrix).real for matrix in matrices.values())
    if abs(trace - 1) > 1e-4:
        raise ValueError(f"the initial state has trace {trace:.6g}, not 1")
    empty = np.zeros((0, 0))
    return lambda sector, count: _fitted(matrices.get(sector, empty) / trace, count)
