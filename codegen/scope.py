"""The scalar expressions within one emitted function, each evaluated once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import sympy

from ermea.codegen.layout import INDENT, Block, literal, paragraph
from ermea.codegen.printing import Printer
from ermea.codegen.scalars import BATH, FREQUENCIES, Scalar, frequencies

# Calls that give no floating-point warning for a value that is then discarded or harmless.
_QUIET = (*BATH, sympy.sinc, sympy.sin, sympy.cos, sympy.Abs, sympy.KroneckerDelta)


@dataclass(frozen=True)
class Function:
    """An emitted function, without its signature."""

    lines: tuple[str, ...]

    silenced: bool
    """It may overflow, or evaluate a branch that it then discards. The solver checks the result."""


def describe(value: Scalar) -> str:
    """A name for a value, from the first few words in it."""
    words: list[str] = []
    parts = sympy.preorder_traversal(value, keys=True)
    for part in parts:
        if isinstance(part, BATH):
            parts.skip()
        if part.is_Symbol:
            words.append(part.name)
        elif part.is_Pow and part.exp == sympy.S.Half:
            words.append("sqrt")
        elif isinstance(part, sympy.Function | sympy.Min | sympy.Max):
            words.append(type(part).__name__.lower())
    name = "_".join(list(dict.fromkeys(words))[:3]) or "constant"
    return name.replace("rate_shift", "complex_rate") if value.has(sympy.I) else name


def formula(value: Scalar, *, first: str = "", rest: str = "") -> str:
    """A value as a reader would write it, for a docstring."""
    return paragraph(sympy.sstr(value), first=first, rest=rest)


class Scope(Block):
    """`source` is the argument with the bath and the parameters; `known` has values' texts."""

    def __init__(
        self, parameters: Mapping[Scalar, str], source: str, known: Mapping[Scalar, str]
    ) -> None:
        super().__init__([*(symbol.name for symbol in parameters), *known.values()])
        self.printer = Printer(self._resolve)
        self.source = source
        self._parameters = parameters
        self._known = dict(known)
        self._shared: set[Scalar] = set()
        self._silenced = False

    @property
    def grid(self) -> Scalar:
        """A frequency that is at hand, for its shape."""
        return next(x for x in FREQUENCIES if x in self._known)

    def text(self, value: Scalar) -> str:
        return self.printer.text(value)

    def alias(self, call: Scalar, text: str) -> None:
        """Have `text` stand for a value of the bath."""
        if call not in self._known:
            self._remember(call, _bath_name(call), text)

    def _remember(self, value: Scalar, wish: str, text: str) -> str:
        self._known[value] = self.assign(wish, text)
        return self._known[value]

    def share(self, values: Iterable[Scalar]) -> None:
        """Have the subexpressions that recur in `values` named at their first use."""
        uses: Counter[Scalar] = Counter()
        for value in values:
            parts = sympy.preorder_traversal(value)
            for part in parts:
                uses[part] += 1
                if uses[part] > 1:
                    parts.skip()
        self._shared |= {part for part, count in uses.items() if count > 1 and _is_costly(part)}

    def finish(self, expression: str) -> Function:
        self.add("result: Array = ", expression)
        return self.returning("result")

    def returning(self, expression: str) -> Function:
        return self.ending("return " + self.fit(expression, len(f"{INDENT}return ")))

    def ending(self, statement: str) -> Function:
        return Function((*self.lines, statement), self._silenced)

    def _bath(self, call: Scalar) -> str:
        """The text that evaluates a rate or a shift."""
        argument = self.text(call.args[0])
        if not frequencies(call):
            argument = f"np.full_like({self.text(self.grid)}, {argument})"
        return f"{self.source}.{type(call).__name__}({argument})"

    def _resolve(self, value: Scalar) -> str | None:
        if value in self._known:
            return self._known[value]
        if value in self._parameters:
            params = f"{self.source}.params" if self.source else "params"
            lookup = f"{params}[{literal(self._parameters[value])}]"
            # Unlike a Python float, a NumPy one does not raise on overflow or division by zero.
            self.add(f"{value.name} = ", f"np.float64({lookup})" if self.source else lookup)
            self._known[value] = value.name
            return self._known[value]
        if isinstance(value, BATH):
            return self._remember(value, _bath_name(value), self._bath(value))
        self._silenced |= _may_warn(value)
        if value in self._shared:
            self._shared.remove(value)
            return self._remember(value, describe(value), self.printer.definition(value))
        return None


def _bath_name(call: Scalar) -> str:
    argument = call.args[0]
    suffix = argument.name.removeprefix("w").removeprefix("_") if argument.is_Symbol else ""
    return f"{type(call).__name__}_{suffix}"


def _is_costly(value: Scalar) -> bool:
    if not isinstance(value, sympy.Expr) or value.is_Atom or not value.free_symbols:
        return False
    return not value.is_Mul and not (value.is_Pow and value.exp.is_negative)


def _may_warn(value: Scalar) -> bool:
    if value.is_Pow:
        return not (value.exp.is_Number and value.exp > 0)
    return isinstance(value, sympy.Function) and not isinstance(value, _QUIET)
