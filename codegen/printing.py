"""From a sympy scalar to a NumPy expression. Parentheses are generous; `layout` removes them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce

import sympy
from sympy import Expr
from sympy.functions.elementary.piecewise import ExprCondPair

from ermea.codegen.accuracy import DECISIONS, difference, slope
from ermea.codegen.functions import template
from ermea.codegen.scalars import RESOLUTION, is_constant

_LARGEST_EXACT = 1000

# Python parses a sum by recursion, so a longer one is put in brackets.
_LONGEST_SUM = 100

_FOLDS = {
    sympy.Min: "elementary.Min",
    sympy.Max: "elementary.Max",
    sympy.And: "elementary.both",
    sympy.Or: "elementary.either",
}
_REAL_FOLDS = {sympy.Min: "np.minimum", sympy.Max: "np.maximum"}
_DECISIONS = {
    sympy.KroneckerDelta: "elementary.equal({0}, {1})",
    sympy.Eq: "elementary.equal({0}, {1})",
    sympy.Ne: "1 - elementary.equal({0}, {1})",
    sympy.Lt: "elementary.less({0}, {1})",
    sympy.Le: "elementary.less_equal({0}, {1})",
    sympy.Gt: "elementary.less({1}, {0})",
    sympy.Ge: "elementary.less_equal({1}, {0})",
    sympy.Heaviside: "elementary.Heaviside({0}, {1})",
    sympy.sign: "elementary.sign({0})",
}


class Printer:
    """`resolve` gives the text for symbols, and for whatever else already has a name."""

    def __init__(self, resolve: Callable[[Expr], str | None]) -> None:
        self._resolve = resolve

    def text(self, value: Expr) -> str:
        return self._resolve(value) or f"({self.definition(value)})"

    def definition(self, value: Expr) -> str:
        """The text of a value, even if it has a name."""
        if value.is_Atom:
            return _number(value)
        if value.is_Add and len(value.args) > _LONGEST_SUM:
            terms, step = value.as_ordered_terms(), _LONGEST_SUM
            parts = (terms[k : k + step] for k in range(0, len(terms), step))
            return " + ".join(f"({self.combination((x,) for x in part)})" for part in parts)
        if value.is_Add:
            return self.combination((term,) for term in value.as_ordered_terms())
        if value.is_Mul or (value.is_Pow and value.exp.is_Rational and value.exp < 0):
            return self.scaled(value)
        if value.is_Pow:
            return self._power(value.base, value.exp)
        if isinstance(value, sympy.Piecewise):
            return self._piecewise(value.args)
        if isinstance(value, DECISIONS):
            return self._decision(value)
        arguments = [self._argument(argument) for argument in value.args]
        if value.func in _FOLDS:
            real = value.func in _REAL_FOLDS and all(x.is_extended_real for x in value.args)
            fold = (_REAL_FOLDS if real else _FOLDS)[value.func]
            return reduce(lambda a, b: f"{fold}({a}, {b})", arguments)
        if isinstance(value, sympy.Not):
            return f"1 - {arguments[0]}"
        if isinstance(value, sympy.log) and value.args[0].is_nonnegative:
            return f"np.log({arguments[0]})"
        if (text := template(value)) is None:
            raise ValueError(f"cannot compile {value}: ermea knows no numerical form of it")
        return text.format(*arguments)

    def combination(self, summands: Iterable[tuple[Expr, *tuple[str, ...]]]) -> str:
        """A sum of products, each given by the arguments of `scaled`."""
        text = ""
        for factor, *operands in summands:
            if text and factor.as_coeff_Mul()[0] < 0 and not self._resolve(factor):
                text += f" - {self.scaled(-factor, *operands)}"
            else:
                text += f"{' + ' if text else ''}{self.scaled(factor, *operands)}"
        return text

    def scaled(self, factor: Expr, *operands: str) -> str:
        """The factor times texts. Only the first is scaled, while the arrays are still small.

        Division comes early, so that the product of two tiny rates does not underflow.
        """
        if factor.is_Mul and (whole := self._resolve(factor)):
            return " * ".join([whole, *(f"({x})" for x in operands[:1]), *operands[1:]])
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

    def _decision(self, value: Expr) -> str:
        """Frequencies that differ by rounding count as equal. All else is compared exactly."""
        gap = difference(value)
        if isinstance(value, sympy.Rel) and any(x.is_infinite for x in value.args):
            return _DECISIONS[value.func].format(*map(self.text, value.args))
        text = self._argument(gap)
        if (weight := slope(gap)) != 0 and self._resolve(RESOLUTION):
            text = f"elementary.snap({text}, {self.text(weight * RESOLUTION)})"
        second = self.text(value.args[1]) if isinstance(value, sympy.Heaviside) else "0"
        return _DECISIONS[value.func].format(text, second)

    def _argument(self, value: Expr) -> str:
        """a x − a y becomes a (x − y), which is faster and keeps more digits."""
        if value.is_Add and not is_constant(value):
            factors = [sympy.Mul.make_args(term) for term in value.as_ordered_terms()]
            constants = [sympy.Mul(*filter(is_constant, x)) for x in factors]
            common = constants[0]
            if common not in (1, -1) and all(x in (common, -common) for x in constants):
                rest = sympy.Add(*(term / common for term in value.args))
                return f"({self.scaled(common, self.text(rest))})"
        return self.text(value)

    def _power(self, base: Expr, exponent: Expr) -> str:
        # sympy's root of a negative number is imaginary, where NumPy's plain one is NaN.
        plain = base.is_nonnegative or exponent.is_integer
        if exponent == sympy.S.Half:
            return f"{'np' if plain else 'elementary'}.sqrt({self.text(base)})"
        if plain:
            return f"{self.text(base)} ** {self.text(exponent)}"
        return f"elementary.power({self.text(base)}, {self.text(exponent)})"

    def _piecewise(self, branches: tuple[ExprCondPair, ...]) -> str:
        if not branches:
            return "np.nan"
        value, test = branches[0]
        if test == sympy.true:
            return self.text(value)
        otherwise = self._piecewise(branches[1:])
        return f"elementary.where({self.text(test)}, {self.text(value)}, {otherwise})"


def _fraction(number: Expr, imaginary: bool) -> tuple[str, str]:
    """A non-negative number, perhaps times i, as a numerator and a denominator."""
    unit = "j" if imaginary else ""
    exact = number.is_Rational and max(number.p, number.q) <= _LARGEST_EXACT
    if exact and not (imaginary and number.q in (2, 4)):
        return f"{number.p}{unit}", str(number.q)
    if number.is_infinite:
        return "1j * np.inf" if imaginary else "np.inf", "1"
    return f"{float(number)!r}{unit}", "1"


def _number(value: Expr) -> str:
    names = {sympy.I: "1j", sympy.pi: "np.pi", sympy.E: "np.e", sympy.true: "1", sympy.false: "0"}
    if value in names:
        return names[value]
    top, bottom = _fraction(abs(value), imaginary=False)
    return ("-" if value < 0 else "") + (top if bottom == "1" else f"{top} / {bottom}")
