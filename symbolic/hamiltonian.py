"""Hamiltonians, checked and in normal order."""

from __future__ import annotations

import cmath
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import chain, islice

import sympy
from sympy import Expr, Symbol
from sympy.core.function import AppliedUndef

from ermea.symbolic.conjugation import conjugate
from ermea.symbolic.display import latex
from ermea.symbolic.language import ExprLike, as_expression
from ermea.symbolic.modes import AnyMode, mode_order
from ermea.symbolic.polynomials import (
    RESIDUE,
    Monomial,
    NormalOrdered,
    OperatorLike,
    RawTerm,
    adjoint_term,
    expression_of,
    fermions_added,
    modes_of,
    normal_order,
    order_terms,
    term_text,
)
from ermea.symbolic.samples import sample_points
from ermea.symbolic.scalars import as_real, is_finite, is_plain

_ROUNDING = 4e-12
_TERMS_SHOWN = 40


class Hamiltonian(NormalOrdered):
    """A Hermitian polynomial in the operators of `c`, `b` and `spin` that is even in fermions.

    It is made from a sympy expression, an OpenFermion `FermionOperator` or another Hamiltonian.
    A symbol without assumptions counts as real. It may take complex values where H stays Hermitian.
    """

    # NumPy scalars then leave `x * hamiltonian` to this class.
    __array_ufunc__ = None

    def __init__(self, expression: OperatorLike) -> None:
        self._terms: dict[Monomial, Expr] = (
            expression._terms
            if isinstance(expression, Hamiltonian)
            else _checked(normal_order(expression))
        )

    @classmethod
    def from_terms(cls, terms: Mapping[Monomial, ExprLike] | Iterable[RawTerm]) -> Hamiltonian:
        """From ((creator labels, annihilator labels), coefficient). Repeated terms add up."""
        self = cls.__new__(cls)
        self._terms = _checked(order_terms(terms.items() if isinstance(terms, Mapping) else terms))
        return self

    @property
    def terms(self) -> dict[Monomial, Expr]:
        """The coefficients, as from `normal_order`."""
        return self._terms

    @cached_property
    def modes(self) -> tuple[AnyMode, ...]:
        """The labels of the fermions, then the oscillators and the spins."""
        return tuple(sorted(modes_of(self._terms), key=mode_order))

    @cached_property
    def parameters(self) -> tuple[Symbol, ...]:
        symbols = {symbol for value in self._terms.values() for symbol in value.free_symbols}
        return tuple(sorted(symbols, key=lambda symbol: symbol.name))

    def as_expr(self) -> Expr:
        return expression_of(self._terms.items())

    def subs(self, *substitutions: object) -> Hamiltonian:
        """Substitute in the coefficients, with the arguments of sympy's `subs`."""
        return self.from_terms((term, x.subs(*substitutions)) for term, x in self._terms.items())

    def adjoint(self) -> Hamiltonian:
        return self

    def __add__(self, other: OperatorLike) -> Hamiltonian | Expr:
        return self._combined(chain(self._terms.items(), normal_order(other).items()))

    __radd__ = __add__

    def __sub__(self, other: OperatorLike) -> Hamiltonian | Expr:
        negated = ((term, -value) for term, value in normal_order(other).items())
        return self._combined(chain(self._terms.items(), negated))

    def __rsub__(self, other: OperatorLike) -> Hamiltonian | Expr:
        return -self + other

    def __neg__(self) -> Hamiltonian | Expr:
        return self * -1

    def __mul__(self, other: ExprLike | Hamiltonian) -> Hamiltonian | Expr:
        factor = other.as_expr() if isinstance(other, Hamiltonian) else _factor(other)
        if not factor.is_commutative:
            return self.as_expr() * factor
        return self._combined((term, factor * value) for term, value in self._terms.items())

    def __rmul__(self, other: ExprLike) -> Hamiltonian | Expr:
        factor = _factor(other)
        return self * factor if factor.is_commutative else factor * self.as_expr()

    def __truediv__(self, other: ExprLike) -> Hamiltonian | Expr:
        return self * (1 / _factor(other))

    def _combined(self, terms: Iterable[tuple[Monomial, Expr]]) -> Hamiltonian | Expr:
        """A Hamiltonian, or a sympy expression while the sum waits for a term's adjoint."""
        pairs = list(terms)
        try:
            return self.from_terms(pairs)
        except _NotHermitianError:
            return expression_of(pairs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hamiltonian) and self._terms == other._terms

    def __hash__(self) -> int:
        return hash(frozenset(self._terms))

    def __repr__(self) -> str:
        if len(self._terms) > _TERMS_SHOWN:
            return f"<Hamiltonian: {len(self.modes)} modes, {len(self._terms)} terms>"
        return f"Hamiltonian({self.as_expr()})"

    def _repr_latex_(self) -> str:
        return f"$H = {terms_latex(self._terms)}$"


def terms_latex(terms: Mapping[Monomial, Expr]) -> str:
    """A sum of terms, of which a long one shows the first."""
    shown = latex(expression_of(islice(terms.items(), _TERMS_SHOWN)))
    rest = rf" + \dots \quad \text{{({len(terms)} terms)}}"
    return shown + (rest if len(terms) > _TERMS_SHOWN else "")


class _NotHermitianError(ValueError):
    pass


def _factor(value: ExprLike) -> Expr:
    return as_expression(value, "a factor of a Hamiltonian")


def finite_number(term: Monomial, value: Expr) -> complex | None:
    """The coefficient as a Python number, or None if it is symbolic."""
    number: complex | None = None
    if value.is_Float or value.is_Rational:
        number = float(value)
    elif not is_finite(value):
        number = cmath.nan
    elif any(
        x.has(sympy.oo, -sympy.oo) for x in value.atoms(sympy.Sum, sympy.Product) if x.is_number
    ):
        # sympy gives some divergent series a finite value.
        raise ValueError(
            f"the term {term_text(term, value)} has an infinite series: write its closed form"
        )
    elif value.is_number and not value.has(sympy.Integral):
        number = complex(value)
    if number is not None and not cmath.isfinite(number):
        raise ValueError(f"the coefficient of the term {term_text(term, value)} is NaN or infinite")
    return number


def _checked(terms: dict[Monomial, Expr]) -> dict[Monomial, Expr]:
    """The terms of a valid Hamiltonian, with Hermitian partners rid of their rounding errors."""
    numbers = {term: finite_number(term, value) for term, value in terms.items()}
    largest = max((abs(x) for term, x in numbers.items() if x and any(term)), default=0)
    noise = _ROUNDING * largest
    # A weak pairing is no rounding error just because some other term is huge.
    quadratic = (abs(x) for term, x in numbers.items() if x and len(term[0]) == len(term[1]) == 1)
    faint = _ROUNDING * min((x for x in quadratic if x > RESIDUE * largest), default=0)
    symbolic = sympy.Tuple(*(terms[term] for term, number in numbers.items() if number is None))
    # `h + Dagger(h)` conjugates real parameters too. A model checks again at their values.
    real = real_stand_ins(symbolic)
    real |= {symbol: as_real(symbol) for symbol in filter(is_plain, symbolic.free_symbols)}
    checked = {}
    for term, value in terms.items():
        partner = adjoint_term(term)
        number, mirrored = numbers[term], numbers.get(partner, 0.0)
        added = fermions_added(term)
        if added or partner not in terms:
            negligible = noise if added % 2 or _differ(number, mirrored) else faint
            if sympy.expand(value) == 0 if number is None else abs(number) <= negligible:
                continue
        if added % 2:
            raise ValueError(f"the term {term_text(term, value)} of H is odd in fermions")
        if partner not in terms:
            hermitian = False
        elif number is None or mirrored is None:
            hermitian = _may_be_conjugates(
                value.xreplace(real), terms[partner].xreplace(real), noise
            )
        else:
            mismatch = abs(number - mirrored.conjugate())
            hermitian = mismatch <= max(noise, _ROUNDING * abs(number))
            if mismatch and hermitian:
                mean = (number + mirrored.conjugate()) / 2
                value = sympy.sympify(mean if mean.imag else mean.real)
        if not hermitian:
            raise _NotHermitianError(_hermiticity_fault(term, terms))
        if value != 0:
            checked[term] = value
    return checked


def _differ(number: complex | None, mirrored: complex | None) -> bool:
    """Whether two coefficients are not each other's conjugates, judged by their own size."""
    if number is None or mirrored is None:
        return True
    return abs(number - mirrored.conjugate()) > _ROUNDING * abs(number)


def _hermiticity_fault(term: Monomial, terms: Mapping[Monomial, Expr]) -> str:
    partner = adjoint_term(term)
    if partner == term:
        fault = "needs a real coefficient"
    elif partner in terms:
        fault = f"is not the adjoint of {term_text(partner, terms[partner])}"
    else:
        fault = f"lacks its adjoint, {term_text(partner)}"
    return f"the Hamiltonian is not Hermitian: the term {term_text(term, terms[term])} {fault}"


def real_stand_ins(values: Iterable[Expr]) -> dict[Expr, Expr]:
    everything = sympy.Tuple(*values)
    marks = everything.atoms(sympy.conjugate, sympy.re, sympy.im, sympy.arg)
    conjugated = {mark.args[0] for mark in marks}
    plain = filter(is_plain, everything.free_symbols - conjugated)
    return {symbol: as_real(symbol) for symbol in plain} | {
        call: sympy.Dummy(real=True) for call in everything.atoms(AppliedUndef) - conjugated
    }


def _may_be_conjugates(value: Expr, partner: Expr, noise: float) -> bool:
    """False if the two differ at every sample of the parameters.

    Something like sqrt(1 - x) is real for some values only. A model checks again at its own.
    """
    partner = conjugate(partner)
    if value == partner:
        return True
    differ = False
    for sample in sample_points(sympy.Tuple(value, partner), 8, positive=True):
        x, y = sample.number(value), sample.number(partner)
        if x is not None and y is not None:
            if abs(x - y) <= max(noise, _ROUNDING * abs(x)):
                return True
            differ = True
    return not differ
