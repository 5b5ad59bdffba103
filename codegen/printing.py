"""From a sympy scalar to a NumPy expression. Parentheses are generous; `layout` removes them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.printing.numpy import SciPyPrinter

from ermea.codegen.scalars import Scalar, is_constant

_LARGEST_EXACT = 1000
_STRUCTURE = (
    *(sympy.Add, sympy.Mul, sympy.Pow, sympy.Symbol, sympy.Number, sympy.NumberSymbol),
    *(type(sympy.I), type(sympy.true), type(sympy.false), sympy.Rel, sympy.Min, sympy.Max),
    *(sympy.And, sympy.Or, sympy.Not, sympy.Piecewise, ExprCondPair),
)

# Functions that sympy's own printer lacks, or gets wrong for arrays. Arguments are in parentheses.
_FUNCTIONS = {
    sympy.Abs: "np.abs({0})",
    sympy.conjugate: "np.conj({0})",
    sympy.sinc: "np.sinc({0})",
    sympy.KroneckerDelta: "equal({0}, {1})",
    sympy.Heaviside: "np.heaviside({0}, {1})",
    sympy.sign: "np.sign({0})",
    sympy.floor: "np.floor({0})",
    sympy.ceiling: "np.ceil({0})",
    sympy.Mod: "np.mod({0}, {1})",
    sympy.cot: "1 / np.tan({0})",
    sympy.sec: "1 / np.cos({0})",
    sympy.csc: "1 / np.sin({0})",
    sympy.coth: "1 / np.tanh({0})",
    sympy.sech: "1 / np.cosh({0})",
    sympy.csch: "1 / np.sinh({0})",
    sympy.acot: "np.arctan(1 / {0})",
    sympy.factorial: "special.gamma({0} + 1)",
    sympy.elliptic_k: "special.ellipk({0})",
    sympy.polygamma: "(-1) ** ({0} + 1) * special.gamma({0} + 1) * special.zeta({0} + 1, {1})",
    sympy.erfi: "special.erfi({0})",
    sympy.erfinv: "special.erfinv({0})",
    sympy.erfcinv: "special.erfcinv({0})",
    sympy.expint: "special.expn({0}, {1})",
    sympy.Eq: "equal({0}, {1}) == 1",
    sympy.Ne: "equal({0}, {1}) == 0",
    sympy.Not: "np.logical_not({0})",
}
_FOLDS = {
    sympy.Min: "np.minimum",
    sympy.Max: "np.maximum",
    sympy.And: "np.logical_and",
    sympy.Or: "np.logical_or",
}


def require_printable(value: Scalar, *, known: tuple[Any, ...] = ()) -> None:
    """Raise an error that points at the first part that NumPy and SciPy cannot evaluate."""
    for part in sympy.preorder_traversal(value):
        if part is sympy.nan or not (isinstance(part, (*_STRUCTURE, *known)) or _template(part)):
            undefined = isinstance(part, AppliedUndef)
            reason = (
                "it is an undefined function" if undefined else "ermea knows no NumPy form of it"
            )
            where = "" if part == value else f" in {value}"
            raise ValueError(f"cannot compile {part}{where}: {reason}")


def _template(call: Scalar) -> str | None:
    """The text of a function, with `{0}`, `{1}` for its arguments."""
    if call.func == sympy.polygamma and call.args[0] == 0:
        return "special.digamma({1})"
    if call.func == sympy.zeta:
        return "special.zeta({0})" if len(call.args) == 1 else "special.zeta({0}, {1})"
    if call.func in _FUNCTIONS:
        return _FUNCTIONS[call.func]
    if not isinstance(call, sympy.Function) or not str(type(call).__module__).startswith("sympy."):
        return None
    holes = [sympy.Symbol(f"HOLE{k}") for k in range(len(call.args))]
    printer = SciPyPrinter({"strict": True})
    try:
        text = printer.doprint(call.func(*holes, evaluate=False))
    except (NotImplementedError, TypeError, ValueError):
        return None
    if not set(printer.module_imports) <= {"numpy", "scipy.special"}:
        return None
    text = text.replace("numpy.", "np.").replace("scipy.special.", "special.")
    return re.sub(r"HOLE(\d+)", r"{\1}", text)


class Printer:
    """`resolve` gives the text for symbols, and for whatever else already has a name."""

    def __init__(self, resolve: Callable[[Scalar], str | None]) -> None:
        self._resolve = resolve

    def text(self, value: Scalar) -> str:
        return self._resolve(value) or f"({self.definition(value)})"

    def definition(self, value: Scalar) -> str:
        """The text of a value, even if it has a name."""
        if value.is_Atom:
            return _number(value)
        if value.is_Add:
            return self.combination((term,) for term in value.as_ordered_terms())
        if value.is_Mul or (value.is_Pow and value.exp.is_Rational and value.exp < 0):
            return self.scaled(value)
        if value.is_Pow:
            return self._power(value.base, value.exp)
        if isinstance(value, sympy.Piecewise):
            return self._piecewise(value.args)
        # NumPy's sinc is sin(πx)/(πx).
        unit = 1 / sympy.pi if isinstance(value, sympy.sinc) else sympy.S.One
        arguments = [self._argument(argument, unit) for argument in value.args]
        if value.func in _FOLDS:
            return reduce(lambda a, b: f"{_FOLDS[value.func]}({a}, {b})", arguments)
        if isinstance(value, sympy.log) and not value.args[0].is_nonnegative:
            return f"np.emath.log({arguments[0]})"
        template = _template(value)
        return template.format(*arguments) if template else f" {value.rel_op} ".join(arguments)

    def combination(self, summands: Iterable[tuple[Any, ...]]) -> str:
        """A sum of products, each given by the arguments of `scaled`."""
        text = ""
        for factor, *operands in summands:
            if text and factor.as_coeff_Mul()[0] < 0 and not self._resolve(factor):
                text += f" - {self.scaled(-factor, *operands)}"
            else:
                text += f"{' + ' if text else ''}{self.scaled(factor, *operands)}"
        return text

    def scaled(self, factor: Scalar, *operands: str) -> str:
        """The factor times texts. Only the first is scaled, while the arrays are still small.

        Division comes early, so that the product of two tiny rates does not underflow.
        """
        constant = sympy.Mul(*filter(is_constant, sympy.Mul.make_args(factor)))
        varying = [x for x in sympy.Mul.make_args(factor) if not is_constant(x)]
        if varying and not (constant.is_Number or (constant / sympy.I).is_Number):
            return f"{self.scaled(constant)} * {self.scaled(sympy.Mul(*varying), *operands)}"
        above, below = [], []
        number, rest = factor.as_coeff_Mul()
        imaginary = False
        for part in rest.as_ordered_factors():
            if part == sympy.I:
                imaginary = True
            elif part.is_Pow and part.exp.is_Rational and part.exp < 0 and not self._resolve(part):
                below.append(self.text(part.base**-part.exp))
            elif part != 1:
                above.append(self.text(part))
        above += [f"({operand})" for operand in operands[:1]]
        top, bottom = _fraction(abs(number), imaginary)
        early = 1 if below else len(above)
        first = above[:early] if top == "1" and above else [top, *above[:early]]
        divisors = below if bottom == "1" else [*below, bottom]
        text = " * ".join(
            [" / ".join([" * ".join(first), *divisors]), *above[early:], *operands[1:]]
        )
        return f"-{text}" if number < 0 else text

    def _argument(self, value: Scalar, unit: Scalar) -> str:
        """value · unit. a x − a y becomes a (x − y), which is faster and keeps more digits."""
        if value.is_Add and not is_constant(value):
            factors = [sympy.Mul.make_args(term) for term in value.as_ordered_terms()]
            constants = [sympy.Mul(*filter(is_constant, x)) for x in factors]
            common = constants[0]
            if common not in (1, -1) and all(x in (common, -common) for x in constants):
                rest = sympy.Add(*(term / common for term in value.args))
                return f"({self.scaled(common * unit, self.text(rest))})"
        return self.text(value if unit == 1 else value * unit)

    def _power(self, base: Scalar, exponent: Scalar) -> str:
        # sympy's root of a negative number is imaginary, where NumPy's plain one is NaN.
        plain = base.is_nonnegative or exponent.is_integer
        if exponent == sympy.S.Half:
            return f"np.{'sqrt' if plain else 'emath.sqrt'}({self.text(base)})"
        if plain:
            return f"{self.text(base)} ** {self.text(exponent)}"
        return f"np.emath.power({self.text(base)}, {self.text(exponent)})"

    def _piecewise(self, branches: tuple[Any, ...]) -> str:
        if not branches:
            return "np.nan"
        value, test = branches[0]
        if test == sympy.true:
            return self.text(value)
        return f"np.where({self.text(test)}, {self.text(value)}, {self._piecewise(branches[1:])})"


def _fraction(number: Scalar, imaginary: bool) -> tuple[str, str]:
    """A non-negative number, perhaps times i, as a numerator and a denominator."""
    unit = "j" if imaginary else ""
    exact = number.is_Rational and max(number.p, number.q) <= _LARGEST_EXACT
    if exact and not (imaginary and number.q in (2, 4)):
        return f"{number.p}{unit}", str(number.q)
    if number.is_infinite:
        return "1j * np.inf" if imaginary else "np.inf", "1"
    return f"{float(number)!r}{unit}", "1"


def _number(value: Scalar) -> str:
    names = {sympy.I: "1j", sympy.pi: "np.pi", sympy.E: "np.e", sympy.true: "True"}
    if value in names:
        return names[value]
    top, bottom = _fraction(abs(value), imaginary=False)
    return ("-" if value < 0 else "") + (top if bottom == "1" else f"{top} / {bottom}")
