"""The state at t = 0, from each of the ways to give it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ermea.runtime.assembly.ranking import Ranking
from ermea.runtime.charges import Sector, SectorPair
from ermea.runtime.modes import Mode
from ermea.runtime.operators import bind_operator
from ermea.runtime.spectra.fock import signs
from ermea.runtime.spectra.spectrum import Counts
from ermea.runtime.state import SteadyState
from ermea.runtime.system import Array, Polynomial, System
from ermea.runtime.tolerances import NOISE, SIZEABLE

Blocks = dict[SectorPair, Array]
"""σ among the kept eigenstates. Of a block and its adjoint, the greater sector has the rows."""


@dataclass(frozen=True)
class Thermal:
    """The Gibbs state exp(−β(H − μN))/Z, as an initial state."""

    beta: float
    mu: float = 0.0

    def __post_init__(self) -> None:
        for name in ("beta", "mu"):
            value = getattr(self, name)
            try:
                if np.iscomplexobj(value) and np.imag(value):
                    raise TypeError
                object.__setattr__(
                    self, name, float(value.real if np.iscomplexobj(value) else value)
                )
            except (TypeError, ValueError):
                raise TypeError(
                    f"{name} of a thermal state must be a real number, not {value!r}"
                ) from None
        if not 0 <= self.beta < np.inf or not np.isfinite(self.mu):
            raise ValueError(f"a thermal state needs a finite beta ≥ 0 and a finite mu: {self}")


class InEigenbasis(NamedTuple):
    """A state without coherences between sectors, among the first eigenstates of each."""

    sigma: Mapping[Sector, Array]

    def blocks(self, counts: Counts) -> Blocks:
        return {(s, s): _fitted(self.sigma[s], counts[s]) for s in counts if s in self.sigma}


class _Mixture(NamedTuple):
    """V `weights` V†. The rows of V are the occupations of some sectors."""

    vectors: Mapping[Sector, Array]
    weights: Array


class InOccupations(NamedTuple):
    """A sum of parts that know nothing of the eigenstates."""

    ranking: Ranking
    parts: Sequence[_Mixture]

    def blocks(self, counts: Counts) -> Blocks:
        spectrum = self.ranking.spectrum
        blocks: Blocks = {}
        for vectors, weights in self.parts:
            overlaps = {
                sector: spectrum.vectors(sector, counts[sector]).conj().T @ columns
                for sector, columns in vectors.items()
                if sector in counts
            }
            for first, second in product(overlaps, repeat=2):
                if first >= second:
                    block = overlaps[first] @ weights @ overlaps[second].conj().T
                    blocks[first, second] = blocks.get((first, second), 0) + block
        return blocks

    def mean(self, operator: Polynomial) -> complex:
        """Tr(operator σ), with no state left out."""
        act, charges = self.ranking.spectrum.act, self.ranking.spectrum.charges
        steps = {charges.step_of(*term) for term in operator.terms}
        return complex(
            sum(
                np.vdot(vectors[target], act(operator, target, source, vectors[source]) @ weights)
                for vectors, weights in self.parts
                for target, source in product(vectors, repeat=2)
                if charges.step(target, source) in steps
            )
        )


Preparation = InEigenbasis | InOccupations


def preparation(system: System, ranking: Ranking, initial: object) -> Preparation | None:
    """None stands for the ground level."""
    if isinstance(initial, str):
        betas = set(ranking.drive.betas.tolist())
        if initial == "ground" or (initial == "thermal" and betas == {np.inf}):
            return None
        if initial != "thermal":
            raise ValueError(f"initial must be 'ground', 'thermal' or a state, not {initial!r}")
        if len(betas) > 1:
            raise ValueError("the leads' temperatures differ: pass initial=ermea.Thermal(beta, mu)")
        initial = Thermal(betas.pop(), float(ranking.drive.mu))
    if isinstance(initial, Thermal):
        return _thermal(ranking, initial)
    if isinstance(initial, SteadyState):
        return _carried_over(system, ranking, initial)
    if isinstance(initial, Mapping):
        return _given(ranking, initial)
    return _created(ranking, bind_operator(initial, system))


def _fitted(matrix: Array, count: int) -> Array:
    return np.pad(matrix[:count, :count], (0, max(0, count - len(matrix))))


def _thermal(ranking: Ranking, thermal: Thermal) -> InEigenbasis:
    spectrum, limit = ranking.spectrum, np.inf
    if thermal.beta:
        detuning = spectrum.most_charge * abs(thermal.mu - float(ranking.drive.mu))
        limit = spectrum.free_limit(ranking.lowest_cost + 35 / thermal.beta + detuning)
    particles = spectrum.charges.particles_in
    energies = {
        sector: ranking.energies(sector)[:count] - thermal.mu * particles(sector)
        for sector, count in ranking.below(limit).items()
    }
    lowest = min(values[0] for values in energies.values())
    weights = {s: np.exp(-thermal.beta * (values - lowest)) for s, values in energies.items()}
    total = sum(values.sum() for values in weights.values())
    return InEigenbasis({sector: np.diag(values / total) for sector, values in weights.items()})


def _carried_over(system: System, ranking: Ranking, state: SteadyState) -> Preparation:
    """The same state under another Hamiltonian, which may conserve other charges."""
    labels, old_labels, before = system.labels, state._system.labels, state._space.spectrum
    for label in sorted(set(labels).symmetric_difference(old_labels), key=str):
        owner = "this model" if label in labels else "the initial state's model"
        raise ValueError(f"a quench needs the same modes, but only {owner} has {Mode('c', label)}")
    if before is ranking.spectrum and old_labels == labels:
        return InEigenbasis(state.sigma)
    places, parts = [labels.index(label) for label in old_labels], []
    for sector, sigma in state.sigma.items():
        masks, phases = _renumbered(before.basis(sector), places)
        vectors = phases[:, None] * before.vectors(sector, len(sigma))
        parts.append(_Mixture(_by_sector(ranking, masks, vectors), sigma))
    return InOccupations(ranking, parts)


def _renumbered(masks: Array, places: Sequence[int]) -> tuple[Array, Array]:
    """Occupations with mode m moved to places[m], and the signs of reordering the creators."""
    moved, phases = np.zeros_like(masks), np.ones(len(masks))
    for mode, place in enumerate(places):
        filled = masks >> mode & 1
        phases *= signs(filled * (moved >> place))
        moved |= filled << place
    return moved, phases


def _by_sector(ranking: Ranking, masks: Array, vectors: Array) -> dict[Sector, Array]:
    """Columns with a row for each of the occupations `masks`, split by sector."""
    charges, split = ranking.spectrum.modes.sectors_of(masks), {}
    for sector in np.unique(charges, axis=0).tolist():
        basis, inside = ranking.spectrum.basis(tuple(sector)), (charges == sector).all(axis=1)
        order = np.argsort(basis)
        columns = np.zeros((len(basis), vectors.shape[1]), vectors.dtype)
        columns[order[np.searchsorted(basis, masks[inside], sorter=order)]] = vectors[inside]
        split[tuple(sector)] = columns
    return split


def _created(ranking: Ranking, creators: Polynomial) -> InOccupations:
    """The pure state that a polynomial of creators makes of the vacuum."""
    amplitudes: dict[int, complex] = defaultdict(complex)
    for (modes, annihilated), value in zip(creators.terms, creators.coefficients, strict=True):
        if not annihilated:
            sign = (-1) ** sum(i > j for i, j in combinations(modes, 2))
            amplitudes[sum(1 << mode for mode in modes)] += sign * value
    vector = np.array(list(amplitudes.values()))
    if not vector.any():
        raise ValueError("the initial operator gives zero on the vacuum: write it with creators")
    vector /= np.abs(vector).max()
    vector /= np.linalg.norm(vector)
    vectors = _by_sector(ranking, np.array(list(amplitudes)), vector[:, None])
    return InOccupations(ranking, [_Mixture(vectors, np.ones((1, 1)))])


def _given(ranking: Ranking, blocks: Mapping[Sector, ArrayLike]) -> InEigenbasis:
    matrices = {tuple(sector): np.asarray(matrix, complex) for sector, matrix in blocks.items()}
    for sector, matrix in matrices.items():
        if sector not in ranking.all_states:
            raise ValueError(f"the initial state's sector {sector} is not one of this model's")
        size = ranking.all_states[sector]
        if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] <= size:
            raise ValueError(f"the initial σ in {sector} must be square, with up to {size} rows")
        if not np.allclose(matrix, matrix.conj().T, rtol=0, atol=NOISE):
            raise ValueError(f"the initial σ in {sector} is not a finite Hermitian matrix")
    trace = sum(np.trace(matrix).real for matrix in matrices.values())
    if abs(trace - 1) > SIZEABLE / 10:
        raise ValueError(f"the initial state has trace {trace:.6g}, not 1")
    return InEigenbasis({sector: matrix / trace for sector, matrix in matrices.items()})
