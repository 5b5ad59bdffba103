"""The solver below `pose` knows no fermions: it takes any charges, steps and counted particles.

The systems here are explicit matrices, and the truth is a Lindblad equation on all of σ.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from ermea.generated import perlind
from ermea.runtime.analysis.observables import reservoir_currents
from ermea.runtime.analysis.response import noise
from ermea.runtime.assembly.problem import pose_on_sectors
from ermea.runtime.assembly.ranking import Ranking
from ermea.runtime.charges import Charges
from ermea.runtime.couplings import Coupling, Couplings, Reservoir
from ermea.runtime.options import Options
from ermea.runtime.solver import converge
from ermea.runtime.spectra.eigenstates import Eigenstates
from ermea.runtime.spectra.spectrum import Spectrum, Transitions
from ermea.runtime.stopping import stopping_rule


@dataclass(frozen=True)
class Step:
    """A flat reservoir, for a jump that takes `particles` from it."""

    reservoir: Reservoir
    particles: int
    band_width = 1e3
    peak = 1.0

    def rate(self, w):
        return (1 + np.tanh(self.reservoir.beta * (w + self.particles * self.reservoir.mu) / 2)) / 2

    def shift(self, w):
        return np.zeros_like(w)

    def width(self, w):
        return np.ones_like(w)


class Matrices(Spectrum):
    """A jump operator is a matrix and its step."""

    resolution = 1e-11
    basis = vectors = act = None

    def __init__(self, charges, sectors, hamiltonian):
        self.rows = {s: np.flatnonzero([s == t for t in sectors]) for s in sorted(set(sectors))}
        super().__init__(charges, {sector: len(rows) for sector, rows in self.rows.items()})
        self.found = {}
        for sector, rows in self.rows.items():
            energies, vectors = np.linalg.eigh(hamiltonian[np.ix_(rows, rows)])
            ones, zeros = np.ones(len(rows)), np.zeros(len(rows), int)
            rounding = 1e-15 * ones, 1e-11 * ones, 0 * ones
            self.found[sector] = Eigenstates(energies, vectors, ones, zeros, *rounding)

    def states(self, sector):
        return self.found[sector]

    def lowest(self, potentials):
        return min(self.energies(s)[0] - np.dot(s, potentials) for s in self.rows)

    def transitions(self, operator, source, columns, **_):
        matrix, step = operator
        target = self.charges.moved(source, step)
        block = matrix[np.ix_(self.rows[target], self.rows[source])]
        elements = self.found[target].vectors.conj().T @ block @ self.found[source].vectors
        return Transitions(self.energies(target), elements[:, :columns])


@dataclass
class Setting:
    charges: Charges
    sectors: list
    hamiltonian: np.ndarray
    reservoirs: list

    channels: list
    """(reservoir, L, its step, the particles that it adds). L† is implied unless it is L."""

    def jumps(self):
        for channel, (owner, L, step, count) in enumerate(self.channels):
            yield owner, channel, L, step, count
            if not np.allclose(L, L.conj().T):
                yield owner, channel, L.conj().T, self.charges.reverse(step), -count

    def solved(self, **options):
        each = [
            Coupling((L, step), np.linalg.norm(L, 2), Step(self.reservoirs[r], n), step, n, r, k)
            for r, k, L, step, n in self.jumps()
        ]
        couplings = Couplings(self.charges, self.reservoirs, each)
        spectrum = Matrices(self.charges, self.sectors, self.hamiltonian)
        gates = np.zeros(len(self.charges.moduli))
        ranking = Ranking(spectrum, gates, np.zeros(()), couplings.drive)
        problem = pose_on_sectors(perlind.KERNEL, ranking, couplings, {}, Options(**options))
        return converge(stopping_rule(problem))

    def truth(self):
        """By reservoir: the particle current, the energy current and the noise."""
        energies, basis = np.linalg.eigh(self.hamiltonian)
        one, w = np.eye(len(energies)), energies - energies[:, None]
        parts = np.zeros((4, len(self.reservoirs), one.size, one.size), complex)
        for r, _, L, _, count in self.jumps():
            A = basis.conj().T @ L @ basis * np.sqrt(Step(self.reservoirs[r], count).rate(w))
            gain, loss = np.kron(A, A.conj()), A.conj().T @ A
            parts[0, r] += gain - (np.kron(loss, one) + np.kron(one, loss.T)) / 2
            parts[1, r] += count * gain
            parts[2, r] += count**2 * gain
        K, trace = parts[0].sum(axis=0) + np.diag(1j * w.ravel()), one.ravel()
        regular = linalg.lu_factor(K + np.outer(trace, trace))
        sigma = linalg.lu_solve(regular, trace)
        currents = parts[1] @ sigma @ trace
        response = linalg.lu_solve(regular, (parts[1] @ sigma - np.outer(currents, sigma)).T)
        variance = parts[2] @ sigma @ trace - 2 * np.einsum("rj,jr->r", trace @ parts[1], response)
        return currents.real, (parts[0] @ sigma @ np.diag(energies).ravel()).real, variance.real


def lowering(levels):
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


def two_oscillators(levels):
    """Only their total number is conserved. Quanta come and go alone, in pairs, or just dephase."""
    a, b = np.kron(lowering(levels), np.eye(levels)), np.kron(np.eye(levels), lowering(levels))
    hop = 0.2 * np.exp(0.4j) * a.T @ b
    hamiltonian = a.T @ a + 1.3 * b.T @ b + 0.21 * a.T @ a.T @ a @ a + hop + hop.conj().T
    reservoirs = [
        Reservoir(name, mu, beta, 1.0)
        for name, mu, beta in (("L", 0.6, 6.0), ("R", -0.2, 9.0), ("pairs", 0.5, 5.0))
    ]
    channels = [
        (0, 0.1 * a, (-1,), -1),
        (1, 0.12 * b, (-1,), -1),
        (2, 0.05 * a @ b, (-2,), -2),
        (2, 0.04 * a.T @ a, (0,), 0),
    ]
    sectors = [(i + j,) for i, j in product(range(levels), repeat=2)]
    return Setting(
        Charges(((1,), (1,)), (0,), (1,), (0,)), sectors, hamiltonian, reservoirs, channels
    )


def rabi(levels):
    """A spin and an oscillator, which conserve only a parity. No reservoir counts particles."""
    down, a = np.kron(lowering(2), np.eye(levels)), np.kron(np.eye(2), lowering(levels))
    hamiltonian = 0.8 * down.T @ down + a.T @ a + 0.3 * (down + down.T) @ (a + a.T)
    reservoirs = [Reservoir("hot", 0.0, 0.7, 1.0), Reservoir("cold", 0.0, 4.0, 1.0)]
    channels = [(0, 0.1 * (down + down.T), (1,), 0), (1, 0.1 * a, (1,), 0)]
    channels.append((1, 0.07 * down.T @ down, (0,), 0))
    sectors = [((s + k) % 2,) for s, k in product(range(2), range(levels))]
    return Setting(
        Charges(((1,), (1,)), (2,), (0,), (0,)), sectors, hamiltonian, reservoirs, channels
    )


@pytest.mark.parametrize("setting", [two_oscillators(2), two_oscillators(6), rabi(5)])
def test_currents_and_noise(setting):
    outcome = setting.solved(threshold=np.inf)
    found = reservoir_currents(outcome.solution.generator, outcome.solution.x)
    particles, energy, variance = setting.truth()
    assert np.abs(energy).min() > 1e-6
    assert_allclose(found["current"], particles, rtol=1e-8, atol=1e-16)
    assert_allclose(found["energy_current"], energy, rtol=1e-8)
    assert_allclose(noise(outcome.problem, outcome.solution).value, variance, rtol=1e-8, atol=1e-16)


def test_the_threshold_grows_until_the_error_is_met():
    setting = two_oscillators(6)
    outcome = setting.solved(rtol=1e-4)
    found = reservoir_currents(outcome.solution.generator, outcome.solution.x)["current"]
    assert not outcome.space.is_whole
    assert 0 < np.abs(found / setting.truth()[0] - 1).max() <= outcome.error <= 1e-4


def test_arithmetic_on_a_number_and_a_parity():
    charges = Charges(((1, 1), (0, 1), (2, 0)), (0, 2), particles=(1, 0), fermions=(0, 1))
    assert charges.moved((3, 1), (-2, 1)) == (1, 0)
    assert charges.reverse((2, 1)) == (-2, 1)
    assert charges.step_of(created=[0, 1], annihilated=[2]) == (-1, 0)
    assert charges.of_occupations(np.array([0b011, 0b110])).tolist() == [[1, 0], [2, 1]]
    assert (charges.particles_in((3, 1)), charges.height((3, 1))) == (3, 3)
    assert (charges.is_odd((1, 0)), charges.is_odd((0, 1))) == (False, True)
