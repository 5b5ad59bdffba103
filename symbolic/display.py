"""LaTeX in which users' names stay text."""

from __future__ import annotations

import re
from collections.abc import Iterable

import sympy
from sympy import Expr, Symbol
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter

_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*")


def latex_text(text: str) -> str:
    """Text for math mode. A character with a meaning in LaTeX, Markdown or HTML is spelt out."""

    def spell(character: str) -> str:
        if character.isalnum() or character in " .,:;+-/=()'":
            return character
        return r"}\_\text{" if character == "_" else f"(U+{ord(character):04X})"

    return r"\text{" + "".join(map(spell, text)) + "}"


class _Printer(LatexPrinter):  # type: ignore[misc]
    def _print_Symbol(self, symbol: Symbol, style: str = "plain") -> str:
        if _PLAIN_NAME.fullmatch(symbol.name):
            return str(super()._print_Symbol(symbol, style))
        return latex_text(symbol.name)

    def _print_Function(self, call: Expr, exp: str | None = None) -> str:
        if isinstance(call, AppliedUndef) and not _PLAIN_NAME.fullmatch(call.name):
            return latex_call(self, latex_text(call.name), call.args, exp)
        return str(super()._print_Function(call, exp))


def latex_call(printer: LatexPrinter, name: str, arguments: Iterable[Expr], exp: str | None) -> str:
    call = rf"{name}\left({', '.join(map(printer._print, arguments))}\right)"
    return call if exp is None else f"{call}^{{{exp}}}"


def latex(expression: Expr | complex) -> str:
    return str(_Printer().doprint(sympy.sympify(expression, strict=True)))


def latex_rows(rows: list[str]) -> str:
    """A displayed formula whose rows line up at their `&`."""
    return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"
