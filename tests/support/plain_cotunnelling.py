"""A dense solver of fourth order for the descriptions of mixed_models.py. It shares no code with
ermea, and is good for about 16 states.

A jump operator d is a† (s = 1) or a (s = −1). Its lead's correlation function is a sum over poles,
∫ρ(ε) f^s(ε) exp(isεt) dε = Σ_j η_j exp(−γ_j t), and η̄ is the same for 1 − f^s. With
R(γ) = (γ + i[H, ·])⁻¹, and j and k running over jump operators and poles:

    σ_j  = −i R(γ_j) (η_j d_j σ − η̄_j σ d_j)
    σ_jk = −i R(γ_j + γ_k) (η_k d_k σ_j + η̄_k σ_j d_k − (j ↔ k))
    σ′_j = −i R(γ_j) Σ_k {d_k†, σ_jk}
    dσ/dt = −i[H, σ] − i Σ_j [d_j†, σ_j + σ′_j]

The term j brings s_j particles and the energy iγ_j from its lead. Other reservoirs add k0.
"""

from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from plain_solver import Part, PlainSolver, PlainSteadyState
from scipy import linalg

WIDE = 1e9
"""The half-width of the Lorentzian that stands for a wide band, in temperatures."""


@cache
def pade(count):
    """ξ and κ of 1/(1 + exp z) ≈ 1/2 − Σ 2κz/(z² + ξ²). It holds to 1e-12 for |z| < count²/4."""
    m = np.arange(1, 2 * count)
    values, vectors = linalg.eigh_tridiagonal(np.zeros(2 * count), 0.5 / np.sqrt(4 * m * m - 1))
    return 1 / values[count:], (vectors[0, count:] / values[count:]) ** 2 / 4


class Poles(NamedTuple):
    gamma: np.ndarray
    eta: np.ndarray
    eta_bar: np.ndarray


def poles_of(lead, s, count):
    """Those of ρ(sx) f(x − sμ) above the real axis. The band's may not meet one of f's."""
    band, beta, mu = lead["band"], lead["beta"], s * lead["mu"]
    width = WIDE / beta if band["kind"] == "wide" else band["half_width"]
    center = s * band.get("center", 0.0) + (mu if band.get("follows_mu") else 0.0)
    xi, kappa = pade(count)
    x, own = mu + 1j * xi / beta, center + 1j * width
    thermal = -2j * np.pi * kappa / beta * band["density"] / (1 + ((x - center) / width) ** 2)
    z, area = beta * (own - mu), np.pi * band["density"] * width
    f = 0.5 - np.sum(2 * kappa * z / (z * z + xi * xi))
    return Poles(-1j * np.r_[x, own], np.r_[thermal, area * f], np.r_[-thermal, area * (1 - f)])


class PlainCotunnelling(PlainSolver):
    """Arrays are indexed [pole, unknown, a, b], where σ is 1 at the unknown and 0 elsewhere."""

    def __init__(self, description, poles=40, order=4):
        self._count, self._order, self.flows = poles, order, {}
        super().__init__(description, "k0")

    def _lines(self, name):
        for jump in self.jumps(name):
            s = jump.particles
            yield s, jump.matrix, poles_of(self.leads[name], s, self._count)

    @cached_property
    def _sigma(self):
        return np.array([self.as_matrix(x) for x in np.eye(len(self.rows))])

    def _resolvent(self, gamma):
        """−i R(γ), which acts element by element."""
        return -1j / (gamma[..., None, None] - 1j * self.frequency)

    def _part(self, name, equation):
        if name not in self.leads:
            return super()._part(name, equation)
        change, particles, energy = 0, 0, 0
        for s, d, j in self._lines(name):
            R, dagger = self._resolvent(j.gamma)[:, None], d.conj().T
            X = R * (_each(j.eta) * (d @ self._sigma) - _each(j.eta_bar) * (self._sigma @ d))
            if self._order == 4:
                X = X + R * sum(self._closed_inner_lines(d, j, X))
            total = X.sum(axis=0)
            change = change - 1j * (dagger @ total - total @ dagger)
            flow = 1j * np.einsum("ba,juab->ju", dagger, X)
            particles, energy = particles + s * flow.sum(axis=0), energy + 1j * j.gamma @ flow
        if self._order == 4:
            energy = energy - self._spurious_energy_current(name) * self.is_population
        self.flows[name] = particles, energy
        return Part(change[:, self.rows, self.columns].T, {})

    def _closed_inner_lines(self, d_j, j, sigma_j):
        """{d_k†, σ_jk} for each jump operator d_k, summed over its poles."""
        for _, d_k, k in (line for name in self.leads for line in self._lines(name)):
            R_jk, R_k = self._resolvent(j.gamma[:, None] + k.gamma), self._resolvent(k.gamma)
            sigma_jk = np.einsum("jkab,k->jab", R_jk, k.eta)[:, None] * (d_k @ sigma_j)
            sigma_jk += np.einsum("jkab,k->jab", R_jk, k.eta_bar)[:, None] * (sigma_j @ d_k)
            # (j ↔ k), where σ_k is R_k times these two terms.
            for eta, term in ((k.eta, d_k @ self._sigma), (-k.eta_bar, self._sigma @ d_k)):
                weighted = eta[:, None, None] * R_k
                left = _sum("jkab,kcb->jabc", R_jk, weighted) * d_j[:, None, :]
                right = _sum("jkab,kac->jabc", R_jk, weighted) * d_j.T
                sigma_jk -= _sum("jabc,ucb->juab", _each(j.eta) * left, term)
                sigma_jk -= _sum("jabc,uac->juab", _each(j.eta_bar) * right, term)
            yield d_k.conj().T @ sigma_jk + sigma_jk @ d_k.conj().T

    def _spurious_energy_current(self, name):
        """Padé's f goes to 1/2 beyond an energy in proportion to T. Out there two wide bands have
        the transmission Tr(ΓΓ′)/ε², so ∫ε (f − f′) gives it the weight ln(T′/T) in place of 0.
        """
        one, total = self.leads[name], 0
        for other in self.leads.values():
            if one["band"]["kind"] == other["band"]["kind"] == "wide":
                pairs = product(self.jumps(name), self.jumps(other["name"]))
                overlap = sum(abs(2 * np.vdot(a.matrix, b.matrix)) ** 2 for a, b in pairs)
                densities = one["band"]["density"] * other["band"]["density"]
                total += np.pi * densities * overlap * np.log(one["beta"] / other["beta"])
        return total / len(self.energy) ** 2

    def steady_state(self):
        return PlainCotunnellingState(self, np.ones(len(self.rows), bool))


class PlainCotunnellingState(PlainSteadyState):
    def _lead_current(self, name):
        return (self.solver.flows[name][0] @ self.x).real

    def _energy_current(self, name):
        if name not in self.solver.leads:
            return super()._energy_current(name)
        return (self.solver.flows[name][1] @ self.x).real


def _each(weights):
    return weights[:, None, None, None]


def _sum(indices, *arrays):
    return np.einsum(indices, *arrays, optimize=True)
