"""Fermion operators and their normal ordering."""

from __future__ import annotations

import numbers
import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Protocol, SupportsIndex, TypeAlias, runtime_checkable

import sympy
from sympy import Expr
from sympy.printing.latex import LatexPrinter

from ermea.symbolic.display import latex_text
from ermea.symbolic.language import Dagger, ExprLike, as_expression

Label = tuple[int | str, ...]
Monomial = tuple[tuple[Label, ...], tuple[Label, ...]]
"""Creators in ascending order, then annihilators in descending order."""

Word = tuple[tuple[Label, bool], ...]
"""Operators from left to right: the mode of each, and whether it creates."""

Modes = Iterable[Label | int | str]
"""In any order. A label of one part need not be a tuple."""

RawTerm: TypeAlias = tuple[tuple[Modes, Modes], ExprLike]
"""((creators, annihilators), coefficient), as a user may write it."""

_LabelOrder = tuple[tuple[bool, int | str], ...]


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
"""A polynomial in fermion operators, in any form that `normal_order` takes."""


class Fermion(sympy.Symbol):  # type: ignore[misc]
    """The annihilator or the creator of one mode."""

    __slots__ = ("creates", "label")
    creates: bool
    label: Label

    def __new__(cls, label: Label, creates: bool) -> Fermion:
        name = f"c({', '.join(map(repr, label))})"
        name = f"Dagger({name})" if creates else name
        self: Fermion = sympy.Symbol.__xnew__(cls, name, commutative=False)
        self.label, self.creates = label, creates
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        return Fermion, (self.label, self.creates)

    def _eval_adjoint(self) -> Fermion:
        return _operator(self.label, not self.creates)

    def _latex(self, printer: LatexPrinter) -> str:
        parts = (latex_text(part) if isinstance(part, str) else str(part) for part in self.label)
        return "{c" + (r"^{\dagger}" if self.creates else "") + "_{" + ",".join(parts) + "}}"


@lru_cache(maxsize=4096)
def _operator(label: Label, creates: bool) -> Fermion:
    return Fermion(label, creates)


def as_label(parts: Iterable[object]) -> Label:
    label: list[int | str] = []
    for part in parts:
        if isinstance(part, bool) or not isinstance(part, str | numbers.Integral):
            raise TypeError(f"a mode's labels must be integers or strings, not {part!r}")
        label.append(str(part) if isinstance(part, str) else int(part))
    if not label:
        raise TypeError("a mode needs at least one label, as in c(0) or c(0, 'up')")
    return tuple(label)


@lru_cache(maxsize=4096)
def label_order(label: Label) -> _LabelOrder:
    """A sort key under which integers come before strings."""
    return tuple((isinstance(part, str), part) for part in label)


def c(*labels: int | str) -> Expr:
    """The annihilator of the mode with these labels."""
    return _operator(as_label(labels), False)


def n(*labels: int | str) -> Expr:
    """The number operator of the mode with these labels."""
    annihilator = c(*labels)
    return Dagger(annihilator) * annihilator


def term_operator(term: Monomial) -> Expr:
    return sympy.Mul(*(_operator(*letter) for letter in _word(term)))


def term_text(term: Monomial) -> str:
    return "*".join(_operator(*letter).name for letter in _word(term)) or "1"


def adjoint_term(term: Monomial) -> Monomial:
    return term[1][::-1], term[0][::-1]


def normal_order(expression: OperatorLike) -> dict[Monomial, Expr]:
    """A polynomial in fermion operators as {(creators, annihilators): coefficient}.

    The labels of the creators ascend and those of the annihilators descend, so that
    n(0) n(1) has the coefficient +1. Terms that cancel are left out.
    """
    if isinstance(expression, NormalOrdered):
        return dict(expression.terms)
    if isinstance(expression, Expr) or not isinstance(expression, OpenFermionOperator):
        return _collect(_words(as_expression(expression, "an operator")))
    # OpenFermion's bosons and qubits have the same layout as its fermions.
    if expression.different_indices_commute:
        raise TypeError(f"a {type(expression).__name__} is not made of fermion operators")
    return _collect(
        (tuple((as_label([mode]), bool(action)) for mode, action in word), _coefficient(value))
        for word, value in expression.terms.items()
    )


def order_terms(terms: Iterable[RawTerm]) -> dict[Monomial, Expr]:
    """`normal_order` for pairs ((creators, annihilators), coefficient), in any order of labels."""
    labels: dict[Label | int | str, Label] = {}

    def label(parts: Label | int | str) -> Label:
        if parts not in labels:
            labels[parts] = as_label(parts if isinstance(parts, tuple) else [parts])
        return labels[parts]

    return _collect(
        (_word((tuple(map(label, creators)), tuple(map(label, annihilators)))), _coefficient(value))
        for (creators, annihilators), value in terms
    )


def _coefficient(value: ExprLike) -> Expr:
    if isinstance(value, float):
        return sympy.Float(float(value))
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Rational | Expr):
        return sympy.Float(float(value))
    coefficient = as_expression(value, "a coefficient")
    if not coefficient.is_commutative:
        raise TypeError(
            f"a coefficient must be a scalar, not {value}. To add sympy terms to an "
            "OpenFermion operator, wrap it in Hamiltonian(...) first"
        )
    return coefficient


def _word(term: Monomial) -> Word:
    return (*[(label, True) for label in term[0]], *[(label, False) for label in term[1]])


def _words(expression: Expr) -> list[tuple[Word, Expr]]:
    """The expression, multiplied out."""
    if isinstance(expression, Fermion):
        return [(((expression.label, expression.creates),), sympy.S.One)]
    if expression.is_commutative and not expression.has(Fermion):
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
            (tuple((label, not creates) for label, creates in word[::-1]), sympy.conjugate(value))
            for word, value in _words(expression.args[0])
        ]
    # By name, since importing sympy.physics.quantum is slow.
    kind = type(expression).__name__
    if kind == "FermionOp":
        # Its adjoint turns the name into text, so 1 and "1" must be one mode.
        name = str(expression.name)
        label = (int(name) if re.fullmatch("0|-?[1-9][0-9]*", name) else name,)
        return [(((label, not expression.is_annihilation),), sympy.S.One)]
    if kind in ("Commutator", "AntiCommutator"):
        a, b = expression.args
        return _words(a * b - b * a if kind == "Commutator" else a * b + b * a)
    raise ValueError(f"{expression} is not a polynomial in the fermion operators c and Dagger(c)")


def _product(factors: Iterable[list[tuple[Word, Expr]]]) -> list[tuple[Word, Expr]]:
    one = sympy.S.One
    words: list[tuple[Word, Expr]] = [((), one)]
    for factor in factors:
        # Collecting keeps powers from growing exponentially.
        if min(len(words), len(factor)) > 1 or any(len(word) > 4 for word, _ in words):
            words = [(_word(term), value) for term, value in _collect(words).items()]
        words = [
            (left + right, y if x is one else x if y is one else x * y)
            for left, x in words
            for right, y in factor
        ]
    return words


def _collect(words: Iterable[tuple[Word, Expr]]) -> dict[Monomial, Expr]:
    summands = defaultdict(list)
    for word, value in words:
        for term, sign in _wick(word):
            summands[term].append(value if sign > 0 else -value)
    terms = {}
    for term in sorted(summands, key=_term_order):
        values = summands[term]
        total = values[0] if len(values) == 1 else sympy.Add(*values)
        if not (total.is_Number and not total):
            terms[term] = total
    return terms


def _term_order(term: Monomial) -> tuple[int, int, list[_LabelOrder]]:
    creators, annihilators = term
    return len(creators), len(annihilators), [*map(label_order, creators + annihilators[::-1])]


def _wick(word: Word, sign: int = 1) -> Iterator[tuple[Monomial, int]]:
    """The normal-ordered terms of a product, each with its sign."""
    for k in range(len(word) - 1):
        first, second = word[k], word[k + 1]
        if second[1] and not first[1]:
            yield from _wick((*word[:k], second, first, *word[k + 2 :]), -sign)
            if first[0] == second[0]:
                yield from _wick(word[:k] + word[k + 2 :], sign)
            return
    creators, forward = _sort(tuple([label for label, creates in word if creates]))
    annihilators, backward = _sort(tuple([label for label, creates in word[::-1] if not creates]))
    if forward and backward:
        yield (creators, annihilators[::-1]), sign * forward * backward


@lru_cache(maxsize=65536)
def _sort(labels: tuple[Label, ...]) -> tuple[tuple[Label, ...], int]:
    """The labels in order and the sign of that permutation, which is 0 if one repeats."""
    keys = list(map(label_order, labels))
    swaps = sum(key > later for k, key in enumerate(keys) for later in keys[k + 1 :])
    sign = (-1) ** swaps if len(set(labels)) == len(labels) else 0
    return tuple(sorted(labels, key=label_order)), sign
