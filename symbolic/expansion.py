"""A master equation that is a sum of diagrams."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import TypeAlias

import sympy
from sympy import Expr, I

from ermea.symbolic.diagram_proofs import (
    Factors,
    collected,
    prove_exclusion,
    prove_same,
    prove_self_adjoint,
    prove_traceless,
)
from ermea.symbolic.diagrams import LEFT, Diagram, as_factor, check_order
from ermea.symbolic.display import latex_rows, latex_text
from ermea.symbolic.language import Dagger, ExprLike, L, filtered, rate, shift, sigma, w
from ermea.symbolic.normal_form import reduce_expression
from ermea.symbolic.report import Verdicts
from ermea.symbolic.variant import Variant
from ermea.symbolic.verdict import Verdict
from ermea.symbolic.wick import wick_diagrams

_MOST_ROWS_SHOWN = 40


class Expansion:
    """The memory kernel as a sum of diagrams, at the Laplace variable 0. −i[H, σ] is implied.

    `diagrams` may be another expansion, to be given this name.
    """

    def __init__(self, name: str, diagrams: Iterable[Diagram]) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(f"an expansion's name must be a non-empty string, not {name!r}")
        if not isinstance(diagrams, Iterable):
            raise TypeError(f"an expansion takes a list of diagrams, not {diagrams!r}")
        self._name, self._diagrams = name, tuple(diagrams)
        for other in (x for x in self._diagrams if not isinstance(x, Diagram)):
            raise TypeError(f"an expansion is a sum of diagrams, and {other!r} is none")
        if not self._diagrams:
            raise ValueError(f"the expansion {name!r} has no diagram")

    @property
    def name(self) -> str:
        return self._name

    @property
    def diagrams(self) -> tuple[Diagram, ...]:
        return self._diagrams

    @cached_property
    def _factors(self) -> Factors:
        return _normal_form(self._diagrams)

    def of_order(self, order: int) -> tuple[Diagram, ...]:
        """The diagrams of one order, with equal ones added up and without those that cancel."""
        return tuple(Diagram(*x, y) for x, y in self._factors.items() if len(x.sides) == order)

    @property
    def order(self) -> int:
        """The highest at which the diagrams do not cancel."""
        return max((len(topology.sides) for topology in self._factors), default=2)

    @cached_property
    def second_order(self) -> Variant:
        """The diagrams with one line, integrated over its energy."""
        form = reduce_expression(sympy.Add(*map(_integrated, self.of_order(2))))
        return Variant(self._name, form.map(sympy.expand_mul))

    @cached_property
    def content_hash(self) -> str:
        """SHA-256 of the normal form: the same in every process, and whatever the name."""
        terms = [(*topology, sympy.srepr(factor)) for topology, factor in self._factors.items()]
        return hashlib.sha256(repr(terms).encode()).hexdigest()

    def select(self, keep: Callable[[Diagram], bool]) -> Expansion:
        """The diagrams for which a function is true."""
        if not callable(keep):
            raise TypeError(f"select takes a function of a diagram, not {keep!r}")
        return Expansion(f"(part of {self._name})", filter(keep, self._diagrams))

    def scaled(self, which: Diagram | Callable[[Diagram], bool], factor: ExprLike) -> Expansion:
        """With a factor on one diagram, or on all for which a function is true."""
        if not isinstance(which, Diagram) and not callable(which):
            raise TypeError(f"scaled takes a diagram or a function of one, not {which!r}")
        chosen = {x for x in self if (x == which if isinstance(which, Diagram) else which(x))}
        if not chosen:
            raise ValueError(f"no diagram of {self._name!r} is chosen by {which!r}")
        factor = as_factor(factor)
        return Expansion(
            f"(changed {self._name})", (x * factor if x in chosen else x for x in self)
        )

    def is_whole(self, order: int) -> bool:
        """Whether the diagrams of one order are proved to be those of Wick's theorem."""
        check_order(order)
        return _normal_form(self.of_order(order)) == _normal_form(wick_diagrams(order))

    @cached_property
    def _report(self) -> ExpansionReport:
        return ExpansionReport(self)

    def check(self) -> ExpansionReport:
        """The verdicts on trace, hermiticity, positivity, Pauli's principle and Wick's theorem."""
        return self._report

    def equals(self, other: Equation) -> Verdict:
        """Whether the two give the same generator for every system and lead."""
        if isinstance(other, Expansion):
            return prove_same(self._factors, other._factors, "the diagrams differ")
        if not isinstance(other, Variant):
            raise TypeError(f"an expansion can equal only an Expansion or a Variant, not {other!r}")
        higher = {topology: x for topology, x in self._factors.items() if len(topology.sides) > 2}
        verdict = prove_same(higher, {}, "a variant has no terms above the second order")
        return self.second_order.equals(other) if verdict else verdict

    def __iter__(self) -> Iterator[Diagram]:
        return iter(self._diagrams)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expansion) and (self._name, *self) == (other._name, *other)

    def __hash__(self) -> int:
        return hash((self._name, self._diagrams))

    def __reduce__(self) -> tuple[object, ...]:
        return Expansion, (self._name, self._diagrams)

    def __repr__(self) -> str:
        orders = [x.order for x in self]
        counts = ", ".join(f"{orders.count(x)} of order {x}" for x in sorted(set(orders)))
        return f"<Expansion {self._name!r}, with diagrams: {counts}>"

    def _repr_latex_(self) -> str:
        rows = [f"&{x.latex()}" for x in self._diagrams[:_MOST_ROWS_SHOWN]]
        if hidden := len(self._diagrams) - len(rows):
            rows.append(f"&+ {latex_text(f'{hidden} more')}")
        return latex_rows([f"&{latex_text(self._name)}", *rows])


Equation: TypeAlias = Variant | Expansion


class ExpansionReport(Verdicts):
    """Verdicts for every dimension and lead, each reached when it is first asked for.

    The report is true if trace and hermiticity are both proved, which compiling requires.
    """

    def __init__(self, expansion: Expansion) -> None:
        self.name = expansion.name
        self._expansion, self._factors = expansion, _normal_form(expansion)

    @cached_property
    def trace(self) -> Verdict:
        return prove_traceless(self._factors)

    @cached_property
    def hermiticity(self) -> Verdict:
        return prove_self_adjoint(self._factors)

    @cached_property
    def complete_positivity(self) -> Verdict:
        """The second order prevails at weak coupling, so it can refute this for the whole."""
        if not self.hermiticity:
            return replace(self.hermiticity, reason="it needs hermiticity")
        verdict = self._expansion.second_order.check().complete_positivity
        if self._expansion.order == 2:
            return verdict
        if verdict.status == "refuted":
            return replace(verdict, reason=f"at second order, {verdict.reason}")
        return Verdict("undecided", sympy.nan, "there is no proof above the second order")

    @cached_property
    def pauli(self) -> Verdict:
        """Whether two electrons never use one state of a lead. This ties exchange to direct."""
        return prove_exclusion(self._factors)

    @cached_property
    def wick(self) -> Verdict:
        """Whether it is the whole memory kernel up to its order."""
        whole = _normal_form(memory_kernel(self._expansion.order))
        return prove_same(self._factors, whole, "diagrams are missing, or have other factors")

    def _rows(self) -> dict[str, Verdict]:
        return {
            "trace": self.trace,
            "hermiticity": self.hermiticity,
            "complete positivity": self.complete_positivity,
            "Pauli's principle": self.pauli,
            "Wick's theorem": self.wick,
        }


def memory_kernel(order: int) -> Expansion:
    """All the diagrams of fermionic leads up to an even order in the tunnelling amplitudes."""
    if not isinstance(order, Integral):
        raise TypeError(f"the order must be a whole number, not {order!r}")
    check_order(order)
    diagrams = (x for own in range(2, order + 1, 2) for x in wick_diagrams(own))
    return Expansion(f"(memory kernel to order {order})", diagrams)


def second_order_of(equation: Equation) -> Variant:
    return equation if isinstance(equation, Variant) else equation.second_order


def _normal_form(diagrams: Iterable[Diagram]) -> Factors:
    return collected((x.topology, x.factor) for x in diagrams)


def _integrated(diagram: Diagram) -> Expr:
    """A diagram of second order, in the language of variants.

    There the left vertex of LσL† is the L, so a line that opens on the right takes the reverse
    jump, and has the weight rate(x)/2π. An element with w = E_b − E_a propagates with
    1/(x + w + i0), and ∫ du rate(u)/2π / (w − u ± i0) = shift(w) ∓ i rate(w)/2.
    """
    if diagram.sides[0] == LEFT:
        opened, last = filtered(shift(w) - I * rate(w) / 2, L * sigma), Dagger(L)
    else:
        opened, last = filtered(-shift(-w) - I * rate(-w) / 2, sigma * Dagger(L)), L
    return -I * diagram.factor * (last * opened if diagram.sides[1] == LEFT else opened * last)


fourth_order = Expansion("fourth_order", memory_kernel(4))
