"""A dense solver for any description of mixed_models.py. It shares no code with ermea.

It knows no conserved charge but the parity of the fermions, and is good for about 50 states.
Matrices are in the eigenbasis of H, which ascends in energy; `basis` has it in the product space.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from plain_operators import ProductSpace, channel_terms
from plain_rates import Response, boson_response, collapse_response, lead_response
from scipy import linalg

EQUATIONS = ("k0", "k1", "k2", "crb", "perlind", "davies")
DEGENERATE = 1e-10


class Jump(NamedTuple):
    matrix: np.ndarray
    response: Response
    particles: int
    """What it brings in from a lead."""


class Part(NamedTuple):
    """One reservoir's share of K, and the gain terms of its jumps by the particles they count."""

    dissipator: np.ndarray
    gains: dict


class PlainModel:
    def __init__(self, description):
        self.description, self.space = description, ProductSpace(description)
        H = self.space.matrix(description["hamiltonian"])
        assert np.allclose(H, H.conj().T, rtol=0, atol=1e-13)
        energy, basis = np.zeros(len(H)), np.zeros_like(H)
        for rows in (np.flatnonzero(self.space.parity == sign) for sign in (1, -1)):
            energy[rows], basis[np.ix_(rows, rows)] = np.linalg.eigh(H[np.ix_(rows, rows)])
        order = np.argsort(energy)
        self.energy, self.basis = energy[order], basis[:, order]
        self.parity = self.space.parity[order]
        lost = self.energy - self.energy[:, None]
        self.frequency = lost * (np.abs(lost) > DEGENERATE)
        self.leads = {x["name"]: x for x in description.get("leads", ())}
        self.reservoirs = self.leads | {x["name"]: x for x in description.get("baths", ())}

    def matrix(self, terms):
        return self.to_eigenbasis(self.space.matrix(terms))

    def to_eigenbasis(self, matrix):
        return self.basis.conj().T @ matrix @ self.basis

    def jumps(self, name):
        reservoir = self.reservoirs[name]
        if name in self.leads:
            for a in (self.matrix(channel_terms(x)) for x in reservoir["channels"]):
                yield Jump(a, lead_response(reservoir, entering=False), -1)
                yield Jump(a.conj().T, lead_response(reservoir, entering=True), 1)
        elif reservoir["kind"] == "collapse":
            yield Jump(self.matrix(reservoir["operator"]), collapse_response(reservoir), 0)
        else:
            for A in map(self.matrix, reservoir["couplings"]):
                if np.allclose(A, A.conj().T, rtol=0, atol=1e-12):
                    yield Jump(A, boson_response(reservoir, emits=True, absorbs=True), 0)
                else:
                    yield Jump(A, boson_response(reservoir, emits=True, absorbs=False), 0)
                    yield Jump(A.conj().T, boson_response(reservoir, emits=False, absorbs=True), 0)


class PlainSolver(PlainModel):
    """Element j of a vector is σ[rows[j], columns[j]].

    With `odd`, the elements between even and odd numbers of fermions are among them.
    """

    def __init__(self, description, equation, lamb_shift=True, odd=False):
        super().__init__(description)
        self.lamb_shift, self._singular = lamb_shift, []
        self.rows, self.columns = np.nonzero((self.parity[:, None] == self.parity) | odd)
        self.is_population = self.rows == self.columns
        self.parts = {
            name: self._part(name, reservoir.get("equation") or equation)
            for name, reservoir in self.reservoirs.items()
        }
        self.liouvillian = np.diag(1j * self.frequency[self.rows, self.columns])
        self.liouvillian += sum(part.dissipator for part in self.parts.values())

    def _part(self, name, equation):
        w = self.frequency[self.rows, self.columns]
        kept = np.abs(w[:, None] - w) < DEGENERATE if equation == "davies" else 1
        mirror = np.lexsort((self.rows, self.columns))
        dissipator, gains = 0, {}
        for jump in self.jumps(name):
            gain, loss = (
                kept * (half + half[np.ix_(mirror, mirror)].conj())
                for half in self._halves(jump, equation)
            )
            dissipator = dissipator + gain - loss
            gains[jump.particles] = gains.get(jump.particles, 0) + gain
        return Part(dissipator, gains)

    def _halves(self, jump, equation):
        """The gain and the loss that σ_bd gives σ_ac, before the Hermitian conjugate is added."""
        a, c, b, d = self.rows[:, None], self.columns[:, None], self.rows, self.columns
        L, w = jump.matrix, self.frequency
        if np.abs(L * (self.parity[:, None] != self.parity)).max() > 1e-12:
            L = L * self.parity  # On the odd part of σ, the gain of a fermionic jump changes sign.
        # k0 filters Lσ, and the others L alone.
        needed = (np.abs(L) > 1e-14) | (equation == "k0" and self._reached(L))
        if jump.response.diverges_at_zero and (self.lamb_shift or jump.response.rate(0.0) > 1e3):
            needed &= w != 0
            self._singular.append((L, equation))
        rate, shift = np.zeros((2, *w.shape))
        rate[needed] = jump.response.rate(w[needed])
        if self.lamb_shift and needed.any():
            shift[needed] = jump.response.shift(w[needed])
        F, dagger = rate / 2 + 1j * shift, L.conj().T
        first, second = dagger @ (F * L), (F.T * dagger) @ L
        match equation:
            case "k0":
                weight, loss = F[a, d], np.einsum("ae,ed,eb->abd", dagger, F, L)[a, b, d]
            case "k1" | "davies":
                weight, loss = F[a, b], first[a, b]
            case "k2":
                weight, loss = F[c, d], second[a, b]
            case "crb":
                weight, loss = (F[a, b] + F[c, d]) / 2, (first + second)[a, b] / 2
            case "perlind":
                root, lamb = np.sqrt(rate), (dagger @ (shift * L) + (shift.T * dagger) @ L) / 2
                weight = root[a, b] * root[c, d] / 2
                loss = ((root.T * dagger) @ (root * L) / 2 + 1j * lamb)[a, b]
        return weight * L[a, b] * L[c, d].conj(), loss * (c == d)

    def _reached(self, L):
        """Where Lσ can have elements."""
        return (np.abs(L) > 1e-14) @ self.as_matrix(np.ones(len(self.rows))).real > 0

    def diverges_on(self, sigma):
        """Whether the equation needs an infinite rate or shift, in whose place K has 0."""
        filtered = (L @ sigma if equation == "k0" else L for L, equation in self._singular)
        return any(np.abs(x[self.frequency == 0]).max() > 1e-12 for x in filtered)

    def as_matrix(self, x):
        sigma = np.zeros((len(self.energy),) * 2, complex)
        sigma[self.rows, self.columns] = x
        return sigma

    def steady_state(self, kept=None):
        """`kept` marks the elements of σ that a window and a threshold leave."""
        size = len(self.rows)
        chosen = np.ones(size, bool) if kept is None else kept[self.rows, self.columns]
        return PlainSteadyState(self, chosen)

    def evolve(self, sigma, times):
        """The states at these times, from σ at time 0."""
        start = sigma[self.rows, self.columns]
        return [PlainState(self, linalg.expm(self.liouvillian * time) @ start) for time in times]


class PlainState:
    def __init__(self, solver, x):
        self.solver, self.x, self.sigma = solver, x, solver.as_matrix(x)
        self.current = {name: self._lead_current(name) for name in solver.leads}
        self.energy_current = {name: self._energy_current(name) for name in solver.parts}
        self.heat_current = {
            name: flow - solver.reservoirs[name].get("mu", 0) * self.current.get(name, 0)
            for name, flow in self.energy_current.items()
        }
        self.particles = np.trace(solver.to_eigenbasis(solver.space.particles) @ self.sigma).real
        self.purity = np.vdot(x, x).real

    def expect(self, terms):
        return np.trace(self.solver.matrix(terms) @ self.sigma)

    def _lead_current(self, name):
        return self._trace(self._counted(name) @ self.x)

    def _energy_current(self, name):
        change = self.solver.parts[name].dissipator @ self.x
        return self._trace(self.solver.energy[self.solver.rows] * change)

    def _trace(self, x):
        return x[self.solver.is_population].sum().real

    def _counted(self, lead, power=1):
        return sum(count**power * gain for count, gain in self.solver.parts[lead].gains.items())


class PlainSteadyState(PlainState):
    def __init__(self, solver, chosen):
        self._chosen, trace = chosen, solver.is_population[chosen]
        K, x = solver.liouvillian[np.ix_(chosen, chosen)], np.zeros(len(chosen), complex)
        self._bordered = np.block([[K, trace[:, None]], [trace, np.zeros(1)]])
        if trace.sum() == len(solver.energy):
            x[chosen] = np.linalg.solve(self._bordered, np.r_[0 * trace, 1])[:-1]
        else:
            values, vectors = np.linalg.eig(K)
            slowest = vectors[:, np.abs(values).argmin()]
            x[chosen] = slowest / slowest[trace].sum()
        super().__init__(solver, x)

    @cached_property
    def noise(self):
        """The second cumulant's rate, by perturbation theory in a counting field on the gains."""
        noise = {}
        for name, current in self.current.items():
            source = (current * self.x - self._counted(name) @ self.x)[self._chosen]
            change = np.zeros_like(self.x)
            change[self._chosen] = np.linalg.solve(self._bordered, np.r_[source, 0])[:-1]
            second = self._counted(name, 2) @ self.x + 2 * self._counted(name) @ change
            noise[name] = self._trace(second)
        return noise
