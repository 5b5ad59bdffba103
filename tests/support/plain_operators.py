"""The operators of a description (see mixed_models.py) as Kronecker products, without ermea."""

from functools import reduce

import numpy as np


def number(value):
    return complex(*value) if isinstance(value, list) else value


def term(value, *factors):
    """`term(0.5, ("c+", 0), ("b", 1))` is 0.5 c†₀ b₁."""
    value = complex(value)
    return [[value.real, value.imag] if value.imag else value.real, [list(x) for x in factors]]


def adjoint(terms):
    other = {"c": "c+", "c+": "c", "b": "b+", "b+": "b", "S+": "S-", "S-": "S+", "Sz": "Sz"}
    return [
        term(np.conj(number(v)), *((other[kind], index) for kind, index in reversed(word)))
        for v, word in terms
    ]


def with_adjoint(*terms):
    return [*terms, *adjoint(terms)]


def channel_terms(channel):
    """A channel as an operator, in whichever way it is written."""
    is_operator = isinstance(channel[0][1], list) and isinstance(channel[0][1][0], list)
    return channel if is_operator else [[v, [["c", mode]]] for mode, v in channel]


class ProductSpace:
    """Fermions, then oscillators, then spins, with each occupation or S_z ascending.

    A product is taken among all states, of oscillators without a cut, and then projected.
    """

    def __init__(self, description):
        fermions = description.get("fermions", 0)
        self.modes = [("c", k, 2) for k in range(fermions)]
        self.modes += [("b", k, x) for k, x in enumerate(description.get("oscillators", ()))]
        self.modes += [("S", k, int(2 * s + 1)) for k, s in enumerate(description.get("spins", ()))]
        allowed = np.ones(np.prod([levels for *_, levels in self.modes]), bool)
        for constraint in description.get("constraints", ()):
            count = self._unconstrained(constraint["occupations"]).diagonal().real
            allowed &= count < constraint["most"] + 1e-9
        self.allowed, self.size = np.flatnonzero(allowed), int(allowed.sum())
        self.particles = self.matrix([term(1, ("c+", k), ("c", k)) for k in range(fermions)])
        self.parity = (-1) ** self.particles.diagonal().real.round()

    def matrix(self, terms):
        return self._unconstrained(terms)[np.ix_(self.allowed, self.allowed)]

    def _unconstrained(self, terms):
        total = np.zeros((np.prod([levels for *_, levels in self.modes]),) * 2, complex)
        for value, word in terms:
            total += number(value) * reduce(np.kron, [_on_mode(word, *x) for x in self.modes])
        return total


def _on_mode(word, family, index, levels):
    """What a product does to one mode, with the Jordan-Wigner strings that pass through it."""
    size = levels + len(word) * (family == "b")
    k = np.arange(1, size)
    lower = np.diag(np.sqrt(k * (size - k) if family == "S" else k), 1)
    own = dict.fromkeys(("c", "b", "S-"), lower) | dict.fromkeys(("c+", "b+", "S+"), lower.T)
    own["Sz"] = np.diag(np.arange(size) - (size - 1) / 2)
    product = np.eye(size)
    for kind, other in word:
        if (kind[0], other) == (family, index):
            product = product @ own[kind]
        elif kind[0] == family == "c" and other > index:
            product = product @ np.diag([1.0, -1.0])
    return product[:levels, :levels]
