"""Diagrams of fourth order as actions on σ: lowered, collected, and emitted.

The actions are those of `ermea.runtime.lines`. Each is linear, so that a sum may move inside it.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

import sympy
from sympy import Expr

from ermea.codegen.layout import INDENT, Statements, literal
from ermea.codegen.scope import Body
from ermea.symbolic.diagrams import LEFT, RIGHT, Diagram


class Action(NamedTuple):
    code: str
    """With {0} for the operand, and {1} for the `partner`."""

    partner: Applied | None = None

    result: str = "shared"
    operand: str = ""
    """Names, should the result or the operand need one."""


class Applied(NamedTuple):
    action: Action
    operand: Operation


class Combination(NamedTuple):
    terms: tuple[tuple[Expr, Applied], ...]


Operation: TypeAlias = "Applied | Combination | str"
"""A string is one of the function's inputs."""

_WORDS = {LEFT: "left", RIGHT: "right"}
_PROPAGATE = Action("outer.propagate({0})", result="opened")


def lower_diagrams(diagrams: Iterable[Diagram]) -> Combination:
    """The sum that the outer line propagates and closes, with nothing collected yet.

    The proof of the trace makes the last vertex a commutator, so its left half says it all.
    """
    kept = (diagram for diagram in diagrams if diagram.sides[-1] == LEFT)
    return Combination(tuple(term for diagram in kept for term in _terms(diagram)))


def _terms(diagram: Diagram) -> Iterator[tuple[Expr, Applied]]:
    first, second, closing, _ = diagram.topology.vertices()
    close = Action(f"inner.close_{_WORDS[closing.side]}({{0}})", operand="middle")
    if first.line != closing.line:
        actions = (_outer(first.side), _PROPAGATE, _inner(second.side), _integral(second.side))
        yield diagram.factor, _chain(*actions, close)
        return
    # The inner line opens first, and its energy y is in two propagators. With the splittings D₁
    # and D₂ in them, 1/((y − D₁)(x + y − D₂)) = [1/(y − D₁) − 1/(x + y − D₂)] / (x − D₂ + D₁),
    # and D₂ − D₁ is the splitting of the outer L's own element.
    inner, outer = _inner(first.side), _outer(second.side, propagated=True)
    # Vertices on opposite sides commute, and what comes before the inner one is done only once.
    both = (inner, outer) if first.side == second.side else (outer, inner)
    yield -diagram.factor, _chain(*both, _integral(first.side), close)
    alone = Action(f"inner.{_WORDS[first.side]}_alone({{0}})", result="alone")
    yield diagram.factor, _chain(inner, alone, outer, close)


def _chain(first: Action, *others: Action) -> Applied:
    applied = Applied(first, "sigma")
    for action in others:
        applied = Applied(action, applied)
    return applied


def _outer(side: str, *, propagated: bool = False) -> Action:
    """The vertex that opens the outer line, with its weight."""
    word, letter = _WORDS[side], "P" if propagated else "L"
    jump = Applied(Action(f"outer.{word}({{0}})", result=f"L_{word}"), "outer.L")
    if propagated:
        jump = Applied(_PROPAGATE._replace(result=f"P_{word}"), jump)
    operand = "alone" if propagated else ""
    if side == LEFT:
        return Action("{1} @ {0}", jump, f"{letter}_sigma", operand)
    return Action("{0} @ {1}", jump, f"sigma_{letter}", operand)


def _inner(side: str) -> Action:
    if side == LEFT:
        return Action("inner.L @ {0}", result="M_sigma", operand="for_left")
    return Action("{0} @ inner.L", result="sigma_M", operand="for_right")


def _integral(side: str) -> Action:
    word = _WORDS[side]
    return Action(f"inner.{word}({{0}})", result=f"by_{word}", operand=f"on_{word}")


def collect_actions(total: Combination) -> Combination:
    """Take each action once, on the sum of all that it acts on."""
    factor, collected = _collected(total.terms)
    terms = collected.terms if isinstance(collected, Combination) else ((1, collected),)
    return Combination(tuple((sympy.expand(factor * own), x) for own, x in terms))


def _collected(terms: Iterable[tuple[Expr, Applied]]) -> tuple[Expr, Applied | Combination]:
    """A sum as a factor and a sum that starts with 1. So proportional sums come out the same."""
    groups: dict[Action, list[tuple[Expr, Applied]]] = {}
    on_sigma = []
    for factor, applied in terms:
        if isinstance(applied.operand, Applied):
            groups.setdefault(applied.action, []).append((factor, applied.operand))
        else:
            on_sigma.append((factor, applied))
    parts = []
    for action, operands in groups.items():
        factor, operand = _collected(operands)
        parts.append((factor, Applied(action, operand)))
    parts += on_sigma
    (lead, first), *others = parts
    scaled = tuple((sympy.expand_complex(factor / lead), applied) for factor, applied in parts)
    return lead, Combination(scaled) if others else first


def emit_actions(total: Combination) -> Body:
    """What does not depend on the inner line stays outside the loop over them."""
    writer = _Writer(total)
    writer.loop.add("return ", writer.formula(total))
    lines = [
        *writer.before.lines,
        *[""] * bool(writer.before.lines),
        "def closed(inner: InnerLine) -> Operator:",
        *(INDENT + line for line in writer.loop.lines),
        "",
        "return outer.propagate(reduce(add, map(closed, inners)))",
    ]
    return Body(tuple(lines), silenced=False)


class _Nested(Statements):
    def add(self, start: str, expression: str) -> None:
        self.lines.append(start + self.fit(expression, len(2 * INDENT + start)))


class _Writer:
    """Gives a name to what is used twice, is carried into the loop, or is a sum with a role."""

    def __init__(self, total: Combination) -> None:
        self.before, self.loop = Statements(), _Nested()
        self.loop.names = self.before.names
        self._names: dict[Operation, str] = {}
        self._uses: Counter[Operation] = Counter()
        self._count(total)

    def _count(self, operation: Operation) -> None:
        self._uses[operation] += 1
        if self._uses[operation] == 1:
            for part in _parts(operation):
                self._count(part)

    def formula(self, operation: Applied | Combination) -> str:
        if isinstance(operation, Combination):
            terms = (_signed(factor, self._text(x, operation)) for factor, x in operation.terms)
            return " ".join(terms).removeprefix("+ ")
        action = operation.action
        partner = self._text(action.partner, operation, always=True) if action.partner else ""
        return action.code.format(self._text(operation.operand, operation), partner)

    def _text(self, operation: Operation, user: Operation, *, always: bool = False) -> str:
        if isinstance(operation, str):
            return operation
        if operation not in self._names:
            role = user.action.operand if isinstance(user, Applied) else ""
            wish = operation.action.result if isinstance(operation, Applied) else role
            looped = _is_looped(operation)
            needed = always or self._uses[operation] > 1 or looped != _is_looped(user)
            if not needed and not (isinstance(operation, Combination) and role):
                return f"({self.formula(operation)})"
            statements = self.loop if looped else self.before
            self._names[operation] = statements.assign(wish or "shared", self.formula(operation))
        return self._names[operation]


def _parts(operation: Operation) -> list[Operation]:
    if isinstance(operation, Applied):
        return [x for x in (operation.operand, operation.action.partner) if x is not None]
    return [x for _, x in operation.terms] if isinstance(operation, Combination) else []


def _is_looped(operation: Operation) -> bool:
    itself = isinstance(operation, Applied) and "inner." in operation.action.code
    return itself or any(map(_is_looped, _parts(operation)))


def _signed(factor: Expr, operand: str) -> str:
    if factor.could_extract_minus_sign():
        return "- " + _signed(-factor, operand).removeprefix("+ ")
    if factor == 1:
        return f"+ {operand}"
    number = complex(factor)
    if not 0 < math.hypot(number.real, number.imag) < math.inf:
        raise ValueError("the factors of the diagrams are beyond the range of floating point")
    return f"+ {literal(number if number.imag else number.real)} * {operand}"
