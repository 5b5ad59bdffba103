"""Generators, steady states and currents of small models, in closed form."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import sympy
from sympy import Expr, Matrix

from ermea.symbolic.cofactors import factored, gathered, has_full_rank, null_vector
from ermea.symbolic.constraints import AtMost
from ermea.symbolic.evaluation import evaluate
from ermea.symbolic.expansion import Equation
from ermea.symbolic.explicit import Pair, dissipator_elements
from ermea.symbolic.hamiltonian import Hamiltonian
from ermea.symbolic.identities import vanishes
from ermea.symbolic.lattice import dot
from ermea.symbolic.lookup import as_variant
from ermea.symbolic.normal_form import NormalForm
from ermea.symbolic.polynomials import OperatorLike, normal_order
from ermea.symbolic.samples import sample_points
from ermea.symbolic.small_reservoirs import (
    HasFormulas,
    SymbolicBosons,
    SymbolicCollapse,
    SymbolicJump,
    SymbolicLead,
)
from ermea.symbolic.small_space import Basis, SmallSpace

__all__ = ["SmallModel", "SymbolicBosons", "SymbolicCollapse", "SymbolicLead", "evaluate"]

_MOST_UNKNOWNS = 8
_MOST_FACTORED = 4


class _Dissipation(NamedTuple):
    """What one reservoir does."""

    form: NormalForm
    jumps: list[SymbolicJump]


class SmallModel:
    """Up to 16 states with their reservoirs, and every coherence within a sector kept.

    A lead is a `SymbolicLead` or an `ermea.Lead`. A bath is a `SymbolicBosons`, a
    `SymbolicCollapse`, or one of an `ermea.Model`. `lamb_shift=False` sets every S(w) to 0.
    The parameters are generic: two energies are equal only if they are equal for all values.
    """

    def __init__(
        self,
        hamiltonian: OperatorLike,
        leads: Sequence[HasFormulas],
        equation: Equation | str,
        *,
        baths: Sequence[HasFormulas] = (),
        constraints: Sequence[AtMost] = (),
        lamb_shift: bool = True,
    ) -> None:
        common = _form_of(equation, lamb_shift)
        reservoirs = [*_in_formulas(leads, "leads"), *_in_formulas(baths, "baths")]
        if len({reservoir.name for reservoir in reservoirs}) != len(reservoirs):
            raise ValueError("two leads or baths have the same name")
        for constraint in (x for x in constraints if not isinstance(x, AtMost)):
            raise TypeError(f"constraints must be ermea.AtMost objects, not {constraint!r}")
        self._leads = [x.name for x in reservoirs if isinstance(x, SymbolicLead)]
        operators = [reservoir.operator_terms() for reservoir in reservoirs]
        every_operator = [terms for own in operators for terms in own]
        self._space = SmallSpace(Hamiltonian(hamiltonian).terms, every_operator, constraints)
        self._reservoirs = {
            reservoir.name: _Dissipation(
                common if reservoir.equation is None else _form_of(reservoir.equation, lamb_shift),
                [jump for terms in own for jump in reservoir.jumps(self._space.matrix(terms))],
            )
            for reservoir, own in zip(reservoirs, operators, strict=True)
        }
        # If no coefficient depends on the energies, any basis will do, and this one has no roots.
        parts = self._reservoirs.values()
        if all(jump.constant_form(form) for form, jumps in parts for jump in jumps):
            self._plainest = _Motion(self._space, self._space.product_basis, self._reservoirs)
        else:
            self._plainest = self._in_eigenbasis

    @cached_property
    def _in_eigenbasis(self) -> _Motion:
        return _Motion(self._space, self._space.eigenbasis(), self._reservoirs)

    @property
    def energies(self) -> tuple[Expr, ...]:
        """The eigenenergies, by rising particle number."""
        return tuple(map(self._space.spelt_out, self._in_eigenbasis.energies))

    @property
    def particles(self) -> tuple[int | Expr, ...]:
        """The number of fermions in each eigenstate, or its mean if H does not conserve it."""
        basis, weights = self._in_eigenbasis.basis, self._space.conserved.particles
        if any(weights):
            return tuple(dot(weights, sector) for sector in basis.sectors)
        return tuple(self._space.spelt_out(basis.rotated(self._space.fermion_number()).diagonal()))

    @property
    def elements(self) -> tuple[Pair, ...]:
        """The elements (a, b) of σ on which the generator acts: populations, then coherences."""
        return self._in_eigenbasis.elements

    @property
    def generator(self) -> Matrix:
        """K in dσ/dt = Kσ, on `elements`."""
        return self._space.spelt_out(self._in_eigenbasis.generator)

    @property
    def steady_state(self) -> Matrix:
        """σ in the eigenbasis."""
        motion = self._in_eigenbasis
        state, units = sympy.zeros(len(motion.energies)), sympy.eye(len(motion.elements))
        for k, element in enumerate(motion.elements):
            state[element] = motion.average(units[k, :])
        return state

    def current(self, lead: str) -> Expr:
        """The steady current from a lead: the electrons that enter, less those that leave."""
        if lead not in self._leads:
            raise ValueError(f"there is no lead {lead!r}; the leads are {self._leads}")
        return self._plainest.average(self._plainest.counted_jumps(lead))

    def energy_current(self, reservoir: str) -> Expr:
        """The steady current Tr(H K_reservoir σ) from a lead or a bath into the system."""
        if reservoir not in self._reservoirs:
            names = list(self._reservoirs)
            raise ValueError(f"there is no lead or bath {reservoir!r}; there are {names}")
        motion = self._plainest
        energy = motion.trace_with(motion.basis.hamiltonian)
        return motion.average(energy * motion.dissipators[reservoir])

    def expect(self, expression: OperatorLike) -> Expr:
        """The mean of a polynomial in the modes' operators, in the steady state."""
        motion = self._plainest
        matrix = motion.basis.rotated(self._space.matrix(normal_order(expression)))
        return motion.average(motion.trace_with(matrix))

    def operator(self, expression: OperatorLike) -> Matrix:
        """The matrix of a polynomial in the modes' operators, in the eigenbasis."""
        matrix = self._space.matrix(normal_order(expression))
        return self._space.spelt_out(self._in_eigenbasis.basis.rotated(matrix))


class _Motion:
    """The master equation on the states of a basis, and its steady state."""

    def __init__(
        self, space: SmallSpace, basis: Basis, reservoirs: Mapping[str, _Dissipation]
    ) -> None:
        self._space, self.basis, self._reservoirs = space, basis, reservoirs
        self.energies: list[Expr] = list(basis.hamiltonian.diagonal())

    @cached_property
    def elements(self) -> tuple[Pair, ...]:
        states, sectors = range(len(self.energies)), self.basis.sectors
        is_secular = all(form.is_secular for form, _ in self._reservoirs.values())
        coherences = [
            (a, b)
            for a, b in product(states, repeat=2)
            if a != b and sectors[a] == sectors[b]
            if not is_secular or vanishes(self.energies[a] - self.energies[b])
        ]
        return (*((a, a) for a in states), *coherences)

    def trace_with(self, operator: Matrix) -> Matrix:
        """Tr(operator σ), as a row on the elements."""
        return Matrix([[operator[b, a] for a, b in self.elements]])

    def counted_jumps(self, lead: str) -> Matrix:
        """The particle current, as a row on the elements."""
        form, jumps = self._reservoirs[lead]
        trace = self.trace_with(sympy.eye(len(self.energies)))
        gains = (jump.particles * self._dissipator(form, jump, gain_only=True) for jump in jumps)
        return trace * sum(gains, sympy.zeros(len(self.elements)))

    @cached_property
    def dissipators(self) -> dict[str, Matrix]:
        nothing = sympy.zeros(len(self.elements))
        return {
            name: sum((self._dissipator(form, jump) for jump in jumps), nothing)
            for name, (form, jumps) in self._reservoirs.items()
        }

    def _dissipator(self, form: NormalForm, jump: SymbolicJump, gain_only: bool = False) -> Matrix:
        energies, means = self.energies, self.energies if form.is_secular else self._means
        if constants := jump.constant_form(form):
            form, energies = constants, [sympy.S.Zero] * len(energies)
            means = energies
        if gain_only:
            form = NormalForm(form.jump, sympy.S.Zero, sympy.S.Zero)
        index = {element: k for k, element in enumerate(self.elements)}
        matrix, operator = sympy.zeros(len(index)), self.basis.rotated(jump.matrix)
        for row, column, value in dissipator_elements(form, energies, means, operator):
            if row in index and column in index:
                matrix[index[row], index[column]] += jump.in_bath(value)
        return matrix

    @cached_property
    def _means(self) -> list[Expr]:
        """For each state, the mean energy of its sector."""
        levels = list(zip(self.basis.sectors, self.energies, strict=True))
        clusters = ([x for other, x in levels if other == sector] for sector, _ in levels)
        return [sympy.Add(*cluster) / len(cluster) for cluster in clusters]

    @cached_property
    def generator(self) -> Matrix:
        h, pairs = self.basis.hamiltonian, self.elements
        rows = [[h[a, c] * int(b == d) - int(a == c) * h[d, b] for c, d in pairs] for a, b in pairs]
        return sum(self.dissipators.values(), -sympy.I * Matrix(rows))

    def average(self, row: Matrix) -> Expr:
        """A linear function of the elements, in the steady state."""
        weights = self._weights
        real_row = self._space.spelt_out((row * self._from_real).applyfunc(gathered))
        top = sympy.Add(*map(sympy.Mul, real_row, weights))
        bottom = sympy.Add(*weights[: len(self.energies)])
        # With coherences between mixed states, factoring is slow and finds nothing.
        is_plain = len(weights) == len(self.energies) or self.basis is self._space.product_basis
        return (
            factored(top, bottom) if is_plain and len(weights) <= _MOST_FACTORED else top / bottom
        )

    @cached_property
    def _from_real(self) -> Matrix:
        """From real and imaginary parts to `elements`. They keep I out of a real result."""
        change = sympy.eye(len(self.elements))
        for k, (a, b) in enumerate(self.elements):
            if a < b:
                other = self.elements.index((b, a))
                change[other, k], change[k, other], change[other, other] = 1, sympy.I, -sympy.I
        return change

    @cached_property
    def _weights(self) -> list[Expr]:
        """The real unknowns of the steady state, before it is normalised."""
        if len(self.elements) > _MOST_UNKNOWNS:
            raise ValueError(
                f"a closed form takes up to {_MOST_UNKNOWNS} unknowns, not {len(self.elements)}"
            )
        matrix = self._from_real.inv() * self.generator * self._from_real
        # By the conservation of trace, the first row adds nothing.
        rows = self._space.spelt_out(matrix[1:, :].applyfunc(gathered))
        integrals = {x: sympy.Dummy(real=True) for x in sympy.ordered(rows.atoms(sympy.Integral))}
        real = rows.xreplace(integrals).xreplace(self._space.real)
        if not any(has_full_rank(real, sample) for sample in sample_points(real, 4)):
            raise ValueError("the steady state is not unique: it depends on the initial state")
        return null_vector(rows.tolist())


def _form_of(equation: Equation | str, lamb_shift: bool) -> NormalForm:
    variant = as_variant(equation)
    return (variant if lamb_shift else variant.without_lamb_shift()).normal_form


def _in_formulas(
    reservoirs: Iterable[HasFormulas], argument: str
) -> Iterator[SymbolicLead | SymbolicBosons | SymbolicCollapse]:
    for given in reservoirs:
        reservoir = given.in_formulas() if isinstance(given, HasFormulas) else None
        if reservoir is None or isinstance(reservoir, SymbolicLead) != (argument == "leads"):
            raise TypeError(f"{given!r} does not belong among the {argument}")
        yield reservoir
