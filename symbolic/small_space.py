"""The states of a small model, and its operators as symbolic matrices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import islice, product
from typing import NamedTuple

import sympy
from sympy import Expr, Matrix

from ermea.symbolic.charges import model_space
from ermea.symbolic.constraints import AtMost
from ermea.symbolic.hamiltonian import real_stand_ins
from ermea.symbolic.lattice import Vector, dot
from ermea.symbolic.modes import Oscillator, Spin, is_fermion, parts_of
from ermea.symbolic.ordering import word_of
from ermea.symbolic.polynomials import Monomial, on_modes
from ermea.symbolic.scalars import exact

_MOST_STATES = 16
_MOST_UNCONSTRAINED = 2**16


class Basis(NamedTuple):
    """Orthonormal states, each within a sector."""

    sectors: Sequence[Vector]

    vectors: Matrix
    """As columns, on the states of definite occupations."""

    hamiltonian: Matrix

    def rotated(self, matrix: Matrix) -> Matrix:
        return (self.vectors.H * matrix * self.vectors).expand()


class SmallSpace:
    """Inside its matrices, real symbols stand for all that is real without sympy knowing it."""

    def __init__(
        self,
        hamiltonian: dict[Monomial, Expr],
        jumps: Sequence[dict[Monomial, Expr]],
        constraints: Sequence[AtMost],
    ) -> None:
        self.conserved, bounds = model_space(hamiltonian, jumps, constraints)
        self._modes = self.conserved.modes
        ladders = [range(parts_of(mode)[2]) for mode in self._modes]
        if math.prod(map(len, ladders)) > _MOST_UNCONSTRAINED:
            raise _too_many()
        allowed = (
            state
            for state in (x[::-1] for x in product(*ladders[::-1]))
            if all(dot([w.get(m, 0) for m in self._modes], state) <= most for w, most in bounds)
        )
        self._states = {state: k for k, state in enumerate(islice(allowed, _MOST_STATES + 1))}
        if len(self._states) > _MOST_STATES:
            raise _too_many()
        if not self._states:
            raise ValueError("the constraints leave no state")
        self.real = real_stand_ins(x for terms in (hamiltonian, *jumps) for x in terms.values())
        self._meanings = {symbol: original for original, symbol in self.real.items()}
        sectors = list(map(self._sector, self._states))
        self.product_basis = Basis(sectors, sympy.eye(len(sectors)), self.matrix(hamiltonian))

    def spelt_out(self, expression: Expr | Matrix) -> Expr | Matrix:
        """In the user's symbols."""
        return expression.xreplace(self._meanings)

    def matrix(self, terms: dict[Monomial, Expr]) -> Matrix:
        """Of an operator, projected on the states of definite occupations."""
        matrix = sympy.zeros(len(self._states))
        for term, value in on_modes(terms, self._modes).items():
            for source, column in self._states.items():
                target, amplitude = self._applied(term, source)
                if amplitude and target in self._states:
                    element = amplitude * exact(value).xreplace(self.real)
                    matrix[self._states[target], column] += element
        return matrix

    def fermion_number(self) -> Matrix:
        counted = list(map(is_fermion, self._modes))
        return sympy.diag(*(dot(counted, state) for state in self._states))

    def eigenbasis(self) -> Basis:
        """By rising particle number, and then by the other charges."""
        sectors, identity, matrix = self.product_basis
        states = [
            (sectors[block[0]], energy, identity[:, block] * vector)
            for block in matrix.connected_components()
            for energy, vector in self._eigenpairs(matrix[block, block])
        ]
        states.sort(key=lambda x: (dot(self.conserved.particles, x[0]), sum(x[0]), x[0]))
        sectors, energies, vectors = zip(*states, strict=True)
        return Basis(sectors, Matrix.hstack(*vectors), sympy.diag(*energies))

    def _sector(self, state: Vector) -> Vector:
        totals = (dot(weights, state) for weights in zip(*self.conserved.of_mode, strict=True))
        return tuple(x % m if m else x for x, m in zip(totals, self.conserved.moduli, strict=True))

    def _applied(self, term: Monomial, source: Vector) -> tuple[Vector, Expr]:
        """The state that a term makes of another, and its amplitude."""
        state, amplitude = list(source), sympy.S.One
        for mode, action in reversed(word_of(term)):
            k, levels = self._modes.index(mode), parts_of(mode)[2]
            if action == "z":
                amplitude *= state[k] - sympy.Rational(levels - 1, 2)
                continue
            upper = state[k] + (action == "plus")
            if not 0 < upper < levels:
                return source, sympy.S.Zero
            if isinstance(mode, Oscillator | Spin):
                amplitude *= sympy.sqrt(upper * (levels - upper if isinstance(mode, Spin) else 1))
            else:
                # The fermions come first.
                amplitude *= (-1) ** sum(state[:k])
            state[k] += 1 if action == "plus" else -1
        return tuple(state), amplitude

    def _eigenpairs(self, matrix: Matrix) -> list[tuple[Expr, Matrix]]:
        if matrix.rows != 2:
            return _by_square_roots(matrix)
        mean, detuning = matrix.trace() / 2, sympy.expand(matrix[0, 0] - matrix[1, 1]) / 2
        hopping = matrix[1, 0]
        size = hopping if hopping.is_real else abs(hopping)
        if detuning == 0:
            radius, cosine, sine = size, 1 / sympy.sqrt(2), 1 / sympy.sqrt(2)
        else:
            radius = sympy.sqrt(detuning**2 + size**2)
            angle = sympy.atan2(size, detuning) / 2
            cosine, sine = sympy.Dummy(real=True), sympy.Dummy(real=True)
            self._meanings[cosine] = self.spelt_out(sympy.cos(angle))
            self._meanings[sine] = self.spelt_out(sympy.sin(angle))
        phase = hopping / size
        return [
            (mean - radius, Matrix([-sine, phase * cosine])),
            (mean + radius, Matrix([cosine, phase * sine])),
        ]


def _too_many() -> ValueError:
    return ValueError(
        f"a closed form takes up to 4 modes of two levels, or {_MOST_STATES} states in all"
    )


def _by_square_roots(matrix: Matrix) -> list[tuple[Expr, Matrix]]:
    polynomial = matrix.charpoly(sympy.Dummy())
    factors = sympy.factor_list(polynomial.as_expr(), polynomial.gen)[1]
    if any(sympy.degree(factor, polynomial.gen) > 2 for factor, _ in factors):
        raise ValueError(f"the eigenvalues of {matrix.tolist()} need more than square roots")
    return [
        (energy, vector)
        for energy, _, vectors in matrix.eigenvects()
        for vector in _orthonormal(vectors)
    ]


def _orthonormal(vectors: Sequence[Matrix]) -> list[Matrix]:
    basis: list[Matrix] = []
    for vector in vectors:
        for unit in basis:
            vector = vector - unit * (unit.H * vector)[0]
        basis.append(sympy.simplify(vector / vector.norm()))
    return basis
