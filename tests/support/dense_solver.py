"""A slow, plain master-equation solver on Jordan-Wigner matrices.

It shares nothing with ermea but the Lamb shift function, which test_bath.py checks by quadrature.
It reads models in the layout of data/cases.json, and keeps σ block diagonal in N alone.
"""

from functools import reduce

import numpy as np
from models import band_of, number
from scipy import linalg, special

from ermea.runtime.baths.bath import Bath


def annihilators(modes):
    lower, parity = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0])
    return [
        reduce(np.kron, [parity] * k + [lower] + [np.eye(2)] * (modes - k - 1))
        for k in range(modes)
    ]


def density(band, energy):
    if band["kind"] == "flat":
        return band["density"] * (np.abs(energy) < band["half_width"])
    t = band["hopping"]
    return np.sqrt(np.maximum(4 * t * t - energy**2, 0)) / (2 * np.pi * t * t)


def dissipator(equation, L, rate, shift, sigma):
    """`rate` and `shift` are matrices: element [a, b] is the value at E_b − E_a."""
    F, adjoint = rate / 2 + 1j * shift, L.conj().T

    def k0(s):
        return F * (L @ s) @ adjoint - adjoint @ (F * (L @ s))

    def k1(s):
        return (F * L) @ s @ adjoint - adjoint @ (F * L) @ s

    def k2(s):
        filtered = (F.conj() * L).conj().T
        return L @ s @ filtered - filtered @ L @ s

    def perlind(s):
        jump = np.sqrt(rate) * L
        lamb = (adjoint @ (shift * L) + (shift * L).conj().T @ L) / 2
        return (jump @ s @ jump.conj().T - jump.conj().T @ jump @ s) / 2 - 1j * lamb @ s

    def crb(s):
        return (k1(s) + k2(s)) / 2

    half = {"k0": k0, "k1": k1, "k2": k2, "crb": crb, "perlind": perlind, "davies": k1}[equation]
    return half(sigma) + half(sigma.conj().swapaxes(-1, -2)).conj().swapaxes(-1, -2)


class DenseSolver:
    def __init__(self, model, equation, window=np.inf, threshold=np.inf, lamb_shift=True):
        c = annihilators(model["modes"])
        H = sum(number(v) * c[i].T @ c[j] for i, j, v in model["one_body"])
        H = H + sum(
            number(v) * c[i].T @ c[j].T @ c[k] @ c[m] for i, j, k, m, v in model["two_body"]
        )
        occupation = np.diag(sum(x.T @ x for x in c)).astype(int)
        sectors = [np.flatnonzero(occupation == k) for k in range(len(c) + 1)]
        solved = [np.linalg.eigh(H[np.ix_(rows, rows)]) for rows in sectors]
        basis = np.eye(len(H))[:, np.concatenate(sectors)] @ linalg.block_diag(
            *(v for _, v in solved)
        )
        self.energy, self.number = np.concatenate([e for e, _ in solved]), np.sort(occupation)
        self.c = [basis.conj().T @ x @ basis for x in c]

        gap = 1e-9 + (0 if equation == "davies" else window)
        self.cluster = np.cumsum(
            np.r_[0, (np.diff(self.energy) > gap) | (np.diff(self.number) > 0)]
        )
        weights = [sum(abs(number(v)) for x in y["channels"] for _, v in x) for y in model["leads"]]
        mu = np.average([lead["mu"] for lead in model["leads"]], weights=weights)
        self.cost = self.energy - mu * self.number
        self.kept = self.cost < threshold
        same = self.cluster[:, None] == self.cluster
        self.rows, self.columns = np.nonzero(same & self.kept & self.kept[:, None])

        units = np.zeros((len(self.rows), len(H), len(H)), complex)
        units[np.arange(len(units)), self.rows, self.columns] = 1
        w = self.energy - self.energy[:, None]
        self.images = []  # For each lead, what it makes of each kept element, on all states.
        for lead in model["leads"]:
            image = 0
            for channel in lead["channels"]:
                a = sum(number(v) * self.c[k] for k, v in channel)
                for L, sign in ((a, 1), (a.conj().T, -1)):
                    fermi = special.expit(lead["beta"] * (w - sign * lead["mu"]))
                    rate = 2 * np.pi * density(lead["band"], sign * w) * fermi
                    bath = Bath(band_of(lead["band"]), lead["mu"], lead["beta"], sign < 0)
                    shift = bath.shift(w) if lamb_shift else 0 * w
                    image = image + dissipator(equation, L, rate, shift, units)
            self.images.append(image)
        self.parts = [image[:, self.rows, self.columns].T for image in self.images]
        self.K = sum(self.parts) + np.diag(1j * w[self.rows, self.columns])
        self.is_population = self.rows == self.columns

    def steady_state(self):
        if self.kept.all():
            bordered = np.vstack((self.K, self.is_population))
            return np.linalg.lstsq(bordered, np.eye(len(bordered))[-1], rcond=None)[0]
        values, vectors = np.linalg.eig(self.K)
        x = vectors[:, np.argmin(np.abs(values))]
        return x / x[self.is_population].sum()

    def long_time_limit(self, patience=1e11):
        """From an even mixture of the lowest level, after so many lifetimes of the fastest state.

        That is long enough for all that relaxes, and too short for rounding to break a symmetry.
        """
        lowest = self.is_population & (self.cost[self.rows] < self.cost.min() + 1e-11)
        rate = np.abs(self.K.diagonal().real).max() / patience
        factors = linalg.lu_factor(np.eye(len(self.K)) - self.K / rate)
        x = linalg.lu_solve(factors, linalg.lu_solve(factors, lowest))
        return x / x[self.is_population].sum()

    def matrix(self, x):
        sigma = np.zeros((len(self.energy),) * 2, complex)
        sigma[self.rows, self.columns] = x
        return sigma

    def currents(self, x, quantity=None):
        """The rate at which each lead changes a quantity given on the eigenstates: N by default."""
        quantity = self.number if quantity is None else quantity
        return np.array([np.einsum("jaa,a,j->", m, quantity, x).real for m in self.images])

    def choi(self):
        """C[(a, b), (c, d)] = K[(a, c), (b, d)], on the kept states."""
        index, size = np.cumsum(self.kept) - 1, self.kept.sum()
        a, c = index[self.rows], index[self.columns]
        tensor = np.zeros((size,) * 4, complex)
        tensor[a[:, None], a, c[:, None], c] = self.K
        return tensor.reshape(size * size, -1)
