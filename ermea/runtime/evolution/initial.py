"""The state at t = 0, from each of the ways to give it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ermea.runtime.assembly.ranking import Ranking
from ermea.runtime.charges import Sector, SectorPair
from ermea.runtime.errors import CutoffWarning, ErmeaWarning
from ermea.runtime.modes import Modes
from ermea.runtime.operators import bind_operator
from ermea.runtime.spectra.fock import signs
from ermea.runtime.spectra.spectrum import Counts
from ermea.runtime.state import SteadyState
from ermea.runtime.system import Array, Polynomial, System, Term
from ermea.runtime.terms import ordered, powers
from ermea.runtime.tolerances import NOISE, SIZEABLE, SUM_ROUNDING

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


class Removal(NamedTuple):
    """A part of a prepared state that the model has no room for."""

    share: float
    cause: str
    category: type[ErmeaWarning]


class _Piece(NamedTuple):
    """A `_Mixture` before it is fitted to the model, with a row of `occupations` for each of V."""

    occupations: Array
    vectors: Array
    weights: Array

    def populations(self) -> Array:
        return np.asarray((self.vectors @ self.weights * self.vectors.conj()).real.sum(axis=1))


class InOccupations(NamedTuple):
    """A sum of parts that know nothing of the eigenstates."""

    ranking: Ranking
    parts: Sequence[_Mixture]
    removed: Sequence[Removal] = ()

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
        betas = set(ranking.drive.betas[ranking.drive.thermal].tolist())
        if initial == "ground" or (initial == "thermal" and betas == {np.inf}):
            return None
        if initial != "thermal":
            raise ValueError(f"initial must be 'ground', 'thermal' or a state, not {initial!r}")
        if len(betas) != 1:
            fault = "the reservoirs' temperatures differ" if betas else "no bath has a temperature"
            raise ValueError(f"{fault}: pass initial=ermea.Thermal(beta, mu)")
        initial = Thermal(betas.pop(), float(ranking.drive.mu))
    if isinstance(initial, Thermal):
        commutes = any(system.charges.particles) or not any(system.modes.is_fermion)
        return (_thermal if commutes or not initial.mu else _grand_canonical)(ranking, initial)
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
        detuning = sum(spectrum.modes.is_fermion) * abs(thermal.mu - float(ranking.drive.mu))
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


def _grand_canonical(ranking: Ranking, thermal: Thermal) -> InOccupations:
    """Where N is no charge, H − μN has eigenstates of its own."""
    spectrum, found = ranking.spectrum, {}
    spectrum.require_every_state(
        "the number of fermions is not conserved, so Thermal diagonalises H − μN", "use mu=0"
    )
    for sector, size in spectrum.dimensions.items():
        vectors = spectrum.vectors(sector, size)
        number = np.bitwise_count(spectrum.basis(sector) & spectrum.modes.fermion_bits)
        matrix = (vectors * ranking.energies(sector)) @ vectors.conj().T
        found[sector] = np.linalg.eigh(matrix - thermal.mu * np.diag(number))
    lowest = min(costs[0] for costs, _ in found.values())
    weights = {s: np.exp(-thermal.beta * (costs - lowest)) for s, (costs, _) in found.items()}
    total = sum(values.sum() for values in weights.values())
    parts = [_Mixture({s: found[s][1]}, np.diag(weights[s] / total)) for s in found]
    return InOccupations(ranking, parts)


def _carried_over(system: System, ranking: Ranking, state: SteadyState) -> Preparation:
    """The same state under another Hamiltonian, with other charges, cuts or constraints."""
    modes, before = system.modes, state._space.spectrum
    if before is ranking.spectrum:
        return InEigenbasis(state.sigma)
    places, pieces = _places(before.modes, modes), []
    for sector, sigma in state.sigma.items():
        masks = before.basis(sector)
        occupations = np.zeros((len(masks), len(modes)), np.int64)
        fermions, phases = np.zeros_like(masks), np.ones(len(masks))
        for mode, place in enumerate(places):
            filled = occupations[:, place] = before.modes.occupations(masks, mode)
            if modes.is_fermion[place]:
                # The creators change their order.
                phases *= signs(filled * (fermions >> place))
                fermions |= filled << place
        vectors = phases[:, None] * before.vectors(sector, len(sigma))
        pieces.append(_Piece(occupations, vectors, sigma))
    return _admitted(ranking, pieces)


def _places(old: Modes, new: Modes) -> list[int]:
    """Where each of the old modes is among the new ones."""
    old_names, names = ([str(mode) for mode in modes.all] for modes in (old, new))
    for name in sorted(set(names).symmetric_difference(old_names)):
        owner = "this model" if name in names else "the initial state's model"
        raise ValueError(f"a quench needs the same modes, but only {owner} has {name}")
    places = list(map(names.index, old_names))
    for mode, place in zip(old.all, places, strict=True):
        if mode.spin != new[place].spin:
            raise ValueError(
                f"a quench needs the same modes, but {mode} has s = {mode.spin:g} in the initial "
                f"state's model, and {new[place].spin:g} in this one"
            )
    return places


def _created(ranking: Ranking, operator: Polynomial) -> InOccupations:
    """The pure state that a polynomial makes of the vacuum, where each spin has S_z = −s."""
    modes = ranking.spectrum.modes
    summands: dict[tuple[int, ...], list[complex]] = defaultdict(list)
    for term, value in zip(operator.terms, operator.coefficients.tolist(), strict=True):
        occupations = tuple(term[0].count(m) - term[1].count(m) for m in range(len(modes)))
        summands[occupations].append(_on_vacuum(term, value, modes))
    vector = np.array(list(map(sum, summands.values())), complex)
    if not np.isfinite(vector).all():
        raise ValueError("the initial operator overflows on the vacuum")
    vector[np.abs(vector) < [SUM_ROUNDING * max(map(abs, x)) for x in summands.values()]] = 0
    if not vector.any():
        raise ValueError("the initial operator gives zero on the vacuum: write it with creators")
    vector /= np.abs(vector).max()
    vector /= np.linalg.norm(vector)
    rows = np.flatnonzero(vector)
    piece = _Piece(np.array(list(summands))[rows], vector[rows, None], np.ones((1, 1)))
    return _admitted(ranking, [piece])


def _on_vacuum(term: Term, value: complex, modes: Modes) -> complex:
    """The amplitude that a term leaves, as if no oscillator were cut."""
    value *= ordered(term, modes)[1]
    for index, (made, gone) in powers(term).items():
        mode = modes[index]
        if gone > (made if mode.spin else 0):
            return 0.0
        value *= (-mode.spin) ** gone
        for level in range(1, made - gone + 1):
            value *= math.sqrt(level * (mode.levels - level if mode.spin else 1))
    return value


def _admitted(ranking: Ranking, pieces: Sequence[_Piece]) -> InOccupations:
    """The part of a state that the cuts and the constraints allow, with its trace restored."""
    modes = ranking.spectrum.modes
    occupations = np.concatenate([piece.occupations for piece in pieces])
    populations = np.concatenate([piece.populations() for piece in pieces])
    barred, removed = np.zeros(len(occupations), bool), []
    for column, mode in zip(occupations.T, modes.all, strict=True):
        if (beyond := column >= mode.levels).any():
            cause = f"lies above the {mode.levels} levels of {mode}"
            removed.append(Removal(populations[beyond].sum(), cause, CutoffWarning))
            barred |= beyond
    broken = [occupations[:, list(x.modes)] @ x.weights > x.most for x in modes.limits]
    if (breaks := np.any(broken, axis=0)).any():
        removed.append(Removal(populations[breaks].sum(), "breaks a constraint", ErmeaWarning))
        barred |= breaks
    if (rest := populations[~barred].sum()) < SUM_ROUNDING:
        raise ValueError(f"the initial state {max(removed, key=lambda x: x.share).cause}")
    parts, ends = [], np.cumsum([len(piece.vectors) for piece in pieces])
    for piece, kept in zip(pieces, np.split(~barred, ends[:-1]), strict=True):
        if kept.any():
            masks = (piece.occupations[kept] << modes.shifts[:-1]).sum(axis=1)
            vectors = _by_sector(ranking, masks, piece.vectors[kept])
            parts.append(_Mixture(vectors, piece.weights / rest))
    return InOccupations(ranking, parts, removed)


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
