"""Polynomials in the operators of fermions, oscillators and spins, as normal-ordered terms."""

from __future__ import annotations

import numbers
import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from itertools import chain
from typing import Protocol, TypeAlias, runtime_checkable

import sympy
from sympy import Expr

from ermea.symbolic.language import ExprLike, as_expression
from ermea.symbolic.modes import (
    AnyMode,
    Label,
    ModeOrder,
    Oscillator,
    Spin,
    as_label,
    known_sizes,
    mode_order,
    mode_text,
)
from ermea.symbolic.operators import (
    Action,
    ModeOperator,
    SpinOperators,
    adjoint_action,
    mode_operator,
    operator_text,
)
from ermea.symbolic.ordering import Monomial as Monomial
from ermea.symbolic.ordering import Word, normal_terms, word_of

RawModes = Iterable[AnyMode | int | str]
"""In any order. A fermion's label of one part need not be a tuple."""

RawTerm: TypeAlias = tuple[tuple[RawModes, RawModes], ExprLike]
"""((creators, annihilators), coefficient), as a user may write it."""

_Words = list[tuple[Word, Expr]]

_PAULI: dict[str, tuple[Action, int]] = {
    "SigmaX": ("x", 2),
    "SigmaY": ("y", 2),
    "SigmaZ": ("z", 2),
    "SigmaPlus": ("plus", 1),
    "SigmaMinus": ("minus", 1),
}

# What is left of floats that cancel, relative to the largest of them.
RESIDUE = 2.0**-50


class NormalOrdered(ABC):
    """An operator that keeps its terms in normal order, as a `Hamiltonian` does."""

    @property
    @abstractmethod
    def terms(self) -> dict[Monomial, Expr]:
        """The coefficients, as from `normal_order`."""


@runtime_checkable
class OpenFermionOperator(Protocol):
    """What is read of an operator of OpenFermion, which is never imported."""

    @property
    def terms(self) -> Mapping[tuple[tuple[int, int], ...], ExprLike]: ...

    @property
    def different_indices_commute(self) -> bool: ...


OperatorLike: TypeAlias = ExprLike | NormalOrdered | OpenFermionOperator
"""A polynomial in the operators of modes, in any form that `normal_order` takes."""


def term_operator(term: Monomial) -> Expr:
    return sympy.Mul(*(mode_operator(*letter) for letter in word_of(term)))


def term_text(term: Monomial, value: Expr | None = None) -> str:
    factors = [operator_text(*letter) for letter in word_of(term)]
    return "*".join(factors if value is None else [f"({value})", *factors]) or "1"


def expression_of(terms: Iterable[tuple[Monomial, Expr]]) -> Expr:
    return sympy.Add(*(value * term_operator(term) for term, value in terms))


def adjoint_term(term: Monomial) -> Monomial:
    return term[1][::-1], term[0][::-1]


def fermions_added(term: Monomial) -> int:
    return [*map(type, term[0])].count(tuple) - [*map(type, term[1])].count(tuple)


def modes_of(terms: Iterable[Monomial]) -> set[AnyMode]:
    return set(chain.from_iterable(chain.from_iterable(terms)))


def normal_order(expression: OperatorLike) -> dict[Monomial, Expr]:
    """A polynomial in `c`, `b` and `spin` as {(creators, annihilators): coefficient}.

    The modes of the creators ascend and those of the annihilators descend, so that
    n(0) n(1) has the coefficient +1. A fermion's mode is its label. A spin on both sides stands
    for S_z. Terms that cancel are left out.
    """
    if isinstance(expression, NormalOrdered):
        return dict(expression.terms)
    if isinstance(expression, SpinOperators):
        raise TypeError("a spin is not an operator: take its x, y, z, plus or minus")
    if isinstance(expression, Expr) or not isinstance(expression, OpenFermionOperator):
        return _collect(_words(as_expression(expression, "an operator")))
    # OpenFermion's bosons and qubits have the same layout as its fermions.
    if expression.different_indices_commute:
        raise TypeError(f"a {type(expression).__name__} is not made of fermion operators")
    return _collect(
        (tuple((as_label([mode]), _ladder(up)) for mode, up in word), _coefficient(value))
        for word, value in expression.terms.items()
    )


def order_terms(terms: Iterable[RawTerm]) -> dict[Monomial, Expr]:
    """`normal_order` for pairs ((creators, annihilators), coefficient), in any order of modes."""
    modes: dict[AnyMode | int | str, AnyMode] = {}

    def mode(given: AnyMode | int | str) -> AnyMode:
        if given not in modes:
            parts = given if isinstance(given, tuple) else [given]
            modes[given] = given if isinstance(given, Oscillator | Spin) else as_label(parts)
        return modes[given]

    return _collect(
        (word_of((tuple(map(mode, creators)), tuple(map(mode, annihilators)))), _coefficient(value))
        for (creators, annihilators), value in terms
    )


def with_sizes(
    terms: dict[Monomial, Expr], sizes: Mapping[AnyMode, AnyMode]
) -> dict[Monomial, Expr]:
    """The terms, with the oscillators that `known_sizes` found in place of those without a size."""
    if not sizes:
        return terms
    return order_terms(
        (([sizes.get(x, x) for x in creators], [sizes.get(x, x) for x in annihilators]), value)
        for (creators, annihilators), value in terms.items()
    )


def on_modes(terms: dict[Monomial, Expr], modes: Collection[AnyMode]) -> dict[Monomial, Expr]:
    """The terms with a model's sizes. It must have all of their modes."""
    if not (strangers := sorted(modes_of(terms).difference(modes), key=mode_order)):
        return terms
    sizes = known_sizes([*modes, *strangers])
    for mode in (mode for mode in strangers if mode not in sizes):
        raise ValueError(f"the model has no mode {mode_text(mode)}")
    return with_sizes(terms, sizes)


def _ladder(creates: object) -> Action:
    return "plus" if creates else "minus"


@lru_cache(maxsize=4096)
def _float(value: float) -> Expr:
    """Making one is slow, and the integrals of a molecule repeat."""
    return sympy.Float(value)


def _coefficient(value: ExprLike) -> Expr:
    if isinstance(value, float):
        return _float(float(value))
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Rational | Expr):
        return _float(float(value))
    coefficient = as_expression(value, "a coefficient")
    if not coefficient.is_commutative:
        raise TypeError(
            f"a coefficient must be a scalar, not {value}. To add sympy terms to an "
            "OpenFermion operator, wrap it in Hamiltonian(...) first"
        )
    return coefficient


def _words(expression: Expr) -> _Words:
    """The expression, multiplied out."""
    if isinstance(expression, ModeOperator):
        return _letter(expression.mode, expression.action)
    if expression.is_commutative and not expression.has(ModeOperator):
        # sympy's own Dagger stays on a scalar that it cannot conjugate.
        scalar = (
            expression.replace(sympy.adjoint, sympy.conjugate) if expression.args else expression
        )
        return [((), scalar)]
    if expression.is_Add:
        return [word for summand in expression.args for word in _words(summand)]
    if expression.is_Mul:
        return _product(map(_words, expression.args))
    if expression.is_Pow and expression.exp.is_Number:
        power = expression.exp
        if power.is_finite and power >= 0 and (power % 1).is_zero:
            return _product([_words(expression.base)] * int(power))
    if isinstance(expression, sympy.adjoint):
        return [
            (tuple((mode, adjoint_action(x)) for mode, x in word[::-1]), sympy.conjugate(value))
            for word, value in _words(expression.args[0])
        ]
    return _quantum_words(expression)


def _letter(mode: AnyMode, action: Action) -> _Words:
    if action not in ("x", "y"):
        return [(((mode, action),), sympy.S.One)]
    up, down = (sympy.S.Half,) * 2 if action == "x" else (-sympy.I / 2, sympy.I / 2)
    return [(((mode, "plus"),), up), (((mode, "minus"),), down)]


def _quantum_words(expression: Expr) -> _Words:
    """The operators of sympy.physics.quantum, by name, since importing that is slow."""
    kind = type(expression).__name__
    if kind in ("FermionOp", "BosonOp"):
        label = _quantum_label(expression.name)
        mode = label if kind == "FermionOp" else Oscillator(label, 0)
        return _letter(mode, _ladder(not expression.is_annihilation))
    if kind in _PAULI:
        action, factor = _PAULI[kind]
        words = _letter(Spin(_quantum_label(expression.name), 2), action)
        return [(word, factor * value) for word, value in words]
    if kind in ("Commutator", "AntiCommutator"):
        a, b = expression.args
        return _words(a * b - b * a if kind == "Commutator" else a * b + b * a)
    raise ValueError(f"{expression} is not a polynomial in the operators of c, b and spin")


def _quantum_label(name: object) -> Label:
    # An adjoint turns the name into text, so 1 and "1" must be one mode. False stands for no name.
    text = "" if name is False or name is sympy.false else str(name)
    return (int(text) if re.fullmatch("0|-?[1-9][0-9]*", text) else text,)


def _product(factors: Iterable[_Words]) -> _Words:
    one = sympy.S.One
    words: _Words = [((), one)]
    for factor in factors:
        # Collecting keeps powers from growing exponentially.
        if min(len(words), len(factor)) > 1 or any(len(word) > 4 for word, _ in words):
            words = [(word_of(term), value) for term, value in _collect(words).items()]
        words = [
            (left + right, y if x is one else x if y is one else x * y)
            for left, x in words
            for right, y in factor
        ]
    return words


def _collect(words: Iterable[tuple[Word, Expr]]) -> dict[Monomial, Expr]:
    summands = defaultdict(list)
    for word, value in words:
        for term, weight in normal_terms(word):
            summands[term].append(
                value if weight == 1 else -value if weight == -1 else weight * value
            )
    terms = {}
    for term in sorted(summands, key=_term_order):
        values = summands[term]
        total = values[0] if len(values) == 1 else _sum(term, values)
        if not (total.is_Number and not total):
            terms[term] = total
    return with_sizes(terms, known_sizes(modes_of(terms)))


def _sum(term: Monomial, values: list[Expr]) -> Expr:
    """S_x and S_y bring terms that cancel, and a rounding error of those would cost a charge."""
    total = sympy.Add(*values)
    if total.is_Rational or Spin not in map(type, term[0] + term[1]):
        return total
    parts: dict[Expr, list[Expr]] = defaultdict(list)
    for part in (part for value in values for part in sympy.Add.make_args(sympy.expand_mul(value))):
        number, rest = part.as_coeff_Mul()
        parts[rest].append(number)
    for row in parts.values():
        if not all(number.is_finite for number in row):
            return total
        slack = RESIDUE * max((abs(number) for number in row if number.is_Float), default=0)
        if abs(sum(row)) > slack:
            return total
    return sympy.S.Zero


def _term_order(term: Monomial) -> tuple[int, int, list[ModeOrder]]:
    creators, annihilators = term
    return len(creators), len(annihilators), [*map(mode_order, creators + annihilators[::-1])]
