"""A model's coefficients as text, for its module and for a model in memory alike."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import sympy
from sympy import Expr

from ermea.codegen.accuracy import DECISIONS, INPUTS, is_tame
from ermea.codegen.formulas import Formulas
from ermea.codegen.functions import prepare
from ermea.codegen.layout import INDENT, Namespace
from ermea.codegen.scope import Body, Scope, names_used

_IMPORTS = {
    "np": "import numpy as np",
    "elementary": "from ermea.runtime import elementary",
    "special": "from ermea.runtime import special",
    "accurate": "from ermea.runtime.limits import accurate",
}


class Coefficients:
    """The expressions of one model, as functions of `params`."""

    def __init__(
        self, parameters: Iterable[str], *, taken: Iterable[str] = (), lay_out: bool = True
    ) -> None:
        self._names = Namespace(taken)
        # Without assumptions, since a model's parameter may be complex.
        self._symbols = {name: sympy.Symbol(self._names.add(name)) for name in parameters}
        symbols = {symbol: name for name, symbol in self._symbols.items()}
        self.formulas = Formulas(symbols, _is_plain, lay_out=lay_out)

    def scope(self) -> Scope:
        return self.formulas.scope("", {})

    def text(self, scope: Scope, value: Expr) -> str:
        value = prepare(value, known=(sympy.Integral,))
        value = self._renamed(value, {x: self._symbols[x.name] for x in value.free_symbols})
        for cases in value.atoms(sympy.Piecewise):
            self.formulas.optional.update(*(x.variables for x in cases.atoms(sympy.Integral)))
        return scope.text(value)

    def _renamed(self, value: Expr, symbols: dict[Expr, Expr]) -> Expr:
        """With safe names. An integral's variable gets its own, since it may hide a parameter."""
        integrals = {}
        for integral in sympy.ordered(value.atoms(sympy.Integral)):
            *inner, (variable, *limits) = integral.limits
            own = sympy.Symbol(self._names.add("x"))
            integrand = sympy.Integral(integral.function, *inner) if inner else integral.function
            integrals[integral] = sympy.Integral(
                self._renamed(integrand, symbols | {variable: own}),
                (own, *(self._renamed(x, symbols) for x in limits)),
            )
        return value.xreplace(symbols | integrals)


def needs_code(value: Expr) -> bool:
    """A constant integral does too, since sympy's own quadrature can miss a peak."""
    return bool(value.free_symbols or (value.args and value.has(sympy.Integral)))


def coefficients_source(expressions: Sequence[Expr], parameters: Iterable[str]) -> str:
    """A module whose `values(params)` lists the expressions. It is not laid out for a reader."""
    coefficients = Coefficients(parameters, lay_out=False)
    scope = coefficients.scope()
    listed = scope.returning(f"[{', '.join(coefficients.text(scope, x) for x in expressions)}]")
    functions: dict[str, Body] = {x.signature: x.body for x in coefficients.formulas.helpers}
    functions["@np.errstate(all='ignore')\n" * listed.silenced + "def values(params):"] = listed
    uses = names_used(functions.values())
    lines = ["from __future__ import annotations", *(_IMPORTS[x] for x in _IMPORTS if x in uses)]
    for signature, body in functions.items():
        lines += [signature, *(INDENT + line for line in body.lines)]
    return "\n".join(lines)


def _is_plain(value: Expr) -> bool:
    """A coefficient stands alone, so no larger term excuses the digits that a sum of it loses."""
    if value.is_Atom or isinstance(value, INPUTS) or _is_polynomial(value):
        return True
    # A step or a power with any exponent can tell a product that underflows from 0.
    sensitive = [
        *value.atoms(*DECISIONS),
        *(x.base for x in value.atoms(sympy.Pow) if not x.exp.is_Number),
    ]
    if any(len(x.free_symbols) > 1 for part in sensitive for x in part.atoms(sympy.Mul)):
        return False
    sums = value.atoms(sympy.Add)
    divides = any(x.exp.is_negative and x.free_symbols for x in value.atoms(sympy.Pow))
    may_be_undefined = divides and (sums or value.has(sympy.Function, sympy.I))
    return is_tame(value) and all(map(_is_polynomial, sums)) and not may_be_undefined


def _is_polynomial(value: Expr) -> bool:
    if value.is_Pow:
        return bool(value.exp.is_Integer and value.base.is_Atom) or (
            value.exp == 2 and _is_polynomial(value.base)
        )
    if value.is_Mul and any(x.is_Pow and x.exp.is_negative for x in value.args):
        return not value.has(sympy.Add, sympy.I) and all(map(_is_polynomial, value.args))
    return bool(
        value.is_Atom or ((value.is_Add or value.is_Mul) and all(map(_is_polynomial, value.args)))
    )
