"""Time evolution of the whole density matrix, on Jordan-Wigner matrices and with no sectors."""

from functools import reduce

import numpy as np
import sympy
from dense_solver import annihilators, dissipator
from scipy import linalg, special

import ermea
from ermea.runtime.baths.bath import Bath
from ermea.symbolic import Dagger, c

BAND = ermea.Flat(30.0, 0.1)


class Junction:
    """Leads are (channels, mu, beta). Matrices are in the occupation basis of `modes`."""

    def __init__(self, modes, hamiltonian, leads):
        self.hamiltonian, self.leads = hamiltonian, leads
        self.letters = {
            c(*mode): a for mode, a in zip(modes, annihilators(len(modes)), strict=True)
        }
        self.letters |= {Dagger(letter): a.T for letter, a in self.letters.items()}
        self.size = 2 ** len(modes)
        self.model = ermea.Model(
            hamiltonian,
            [ermea.Lead(k, x[0], BAND, *x[1:]) for k, x in zip("LR", leads, strict=False)],
        )
        H, number = self.matrix(hamiltonian), np.diag(np.bitwise_count(np.arange(self.size)))
        self.basis = np.linalg.eigh(H + 10 * np.pi * number)[1]
        self.energy = np.diag(self._inward(H)).real
        self.parity = (-1) ** np.diag(self._inward(number)).real.round()

    def matrix(self, operator):
        operator = sympy.sympify(operator)
        if operator.is_commutative:
            return complex(operator) * np.eye(self.size)
        if operator.is_Add or operator.is_Mul:
            return reduce(np.add if operator.is_Add else np.matmul, map(self.matrix, operator.args))
        if operator.is_Pow:
            return np.linalg.matrix_power(self.matrix(operator.base), int(operator.exp))
        return self.letters[operator]

    def created(self, creators):
        vector = self.matrix(creators)[:, 0]
        return np.outer(vector, vector.conj()) / np.vdot(vector, vector)

    def generator(self, equation):
        w = self.energy - self.energy[:, None]
        units = np.eye(self.size**2, dtype=complex).reshape(-1, self.size, self.size)
        image = 1j * w * units
        for channels, mu, beta in self.leads:
            for a in (self._inward(self.matrix(channel)) for channel in channels):
                for L, sign in ((a, 1), (a.conj().T, -1)):
                    rate = 2 * np.pi * BAND.density * special.expit(beta * (w - sign * mu))
                    shift = Bath(BAND, mu, beta, sign < 0).shift(w)
                    # The parity gives a fermionic jump its sign on the odd part of σ.
                    image += dissipator(equation, L * self.parity, rate, shift, units)
        K = image.reshape(len(units), -1).T
        return K * (abs(w.ravel() - w.ravel()[:, None]) < 1e-9) if equation == "davies" else K

    def evolve(self, equation, sigma, times):
        K, start = self.generator(equation), self._inward(sigma).ravel()
        return np.array([self._outward(linalg.expm(K * time) @ start) for time in times])

    def steady_state(self, equation):
        bordered = np.vstack((self.generator(equation), np.eye(self.size).ravel()))
        return self._outward(np.linalg.lstsq(bordered, np.eye(len(bordered))[-1], rcond=None)[0])

    def mean(self, operator, sigma):
        return np.einsum("ab,...ba->...", self.matrix(operator), sigma)

    def _inward(self, matrix):
        return self.basis.conj().T @ matrix @ self.basis

    def _outward(self, vector):
        return self.basis @ vector.reshape(self.size, -1) @ self.basis.conj().T
