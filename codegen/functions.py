"""The functions that compile, and the form in which the later stages see them."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product

import sympy
from sympy import Expr
from sympy.core.function import AppliedUndef
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import BooleanAtom, BooleanFunction

from ermea.codegen.accuracy import is_steep
from ermea.codegen.scalars import Opaque, conjugate, opaque

_MOST_TERMS = 10_000

# NumPy has these right on the whole complex plane. Arguments come in parentheses.
_NUMPY = {
    name: f"np.{name}({{0}})" for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")
}
_NUMPY |= {
    "cot": "1 / np.tan({0})",
    "sec": "1 / np.cos({0})",
    "csc": "1 / np.sin({0})",
    "coth": "1 / np.tanh({0})",
    "sech": "1 / np.cosh({0})",
    "csch": "1 / np.sinh({0})",
    "Abs": "np.abs({0})",
    "conjugate": "np.conj({0})",
    "re": "np.real({0})",
    "im": "np.imag({0})",
}

# The functions of `ermea.runtime.elementary` and `ermea.runtime.special`, with their arities.
ELEMENTARY = {
    1: "log sinc arg sign floor ceiling expm1 log1p asin acos atan acot asec acsc"
    " asinh acosh atanh acoth asech acsch",
    2: "atan2",
}
SPECIAL = {
    1: "erf erfc erfi erfinv erfcinv fresnels fresnelc Si Shi Ci Chi Ei li gamma loggamma"
    " factorial2 harmonic bernoulli airyai airyaiprime airybi airybiprime elliptic_k elliptic_e",
    2: "expint polygamma uppergamma lowergamma beta binomial RisingFactorial FallingFactorial"
    " harmonic bernoulli zeta polylog LambertW besselj bessely besseli besselk hankel1 hankel2"
    " jn yn elliptic_e elliptic_f legendre chebyshevt chebyshevu hermite laguerre",
    3: "assoc_laguerre assoc_legendre gegenbauer",
    4: "jacobi betainc betainc_regularized",
}
_TEMPLATES = {(name, 1): text for name, text in _NUMPY.items()} | {
    (name, count): f"{module}.{name}({', '.join(f'{{{k}}}' for k in range(count))})"
    for module, table in (("elementary", ELEMENTARY), ("special", SPECIAL))
    for count, names in table.items()
    for name in names.split()
}

# sympy's rules for these hold everywhere. Others, such as loggamma, it conjugates across a cut.
_TRUSTED = {*_NUMPY, "log", "sinc", "arg", "sign", "floor", "ceiling", "atan", "asinh", "erf", "Si"}

_DEFINITIONS: dict[str, Callable[..., Expr]] = {
    "conjugate": conjugate,
    "factorial": lambda x: opaque("gamma")(x + 1),
    "subfactorial": lambda n: opaque("uppergamma")(n + 1, -1) / sympy.E,
    "catalan": lambda n: opaque("binomial")(2 * n, n) / (n + 1),
    "beta": lambda a, b=None: opaque("beta")(a, a if b is None else b),
    "zeta": lambda s, a=1: opaque("zeta")(s, a),
    "LambertW": lambda z, branch=0: opaque("LambertW")(z, branch),
    "erf2": lambda x, y: sympy.erf(y) - sympy.erf(x),
    "Mod": lambda x, y: x - y * sympy.floor(x / y),
    "frac": lambda x: x - sympy.floor(x),
    "SingularityFunction": lambda x, a, n: sympy.Piecewise(
        (0, x < a), ((x - a) ** n, n >= 0), (0, sympy.And(x > a, sympy.Eq(n, sympy.floor(n))))
    ),
    "UnevaluatedExpr": lambda x: x,
    # Those of sympy.codegen
    "Sqrt": sympy.sqrt,
    "exp2": lambda x: 2**x,
    "log2": lambda x: sympy.log(x) / sympy.log(2),
    "log10": lambda x: sympy.log(x) / sympy.log(10),
    "hypot": lambda x, y: sympy.sqrt(x**2 + y**2),
    "cosm1": lambda x: -2 * sympy.sin(x / 2) ** 2,
    "powm1": lambda x, y: x**y - 1,
    "logaddexp": lambda x, y: sympy.log(sympy.exp(x) + sympy.exp(y)),
    "logaddexp2": lambda x, y: sympy.log(2**x + 2**y) / sympy.log(2),
    "minimum": sympy.Min,
    "maximum": sympy.Max,
}
_STRUCTURE = (
    *(sympy.Add, sympy.Mul, sympy.Pow, sympy.Rel, sympy.Min, sympy.Max, sympy.And, sympy.Or),
    *(sympy.Not, sympy.Piecewise, sympy.Heaviside, sympy.KroneckerDelta),
)


class _UnsupportedError(Exception):
    """The part of an expression that does not compile, and the reason."""


def template(call: Expr) -> str | None:
    """The text of a function, with `{0}`, `{1}` for its arguments."""
    return _TEMPLATES.get((_name(call), len(call.args)))


def prepare(value: Expr, *, known: tuple[type, ...] = ()) -> Expr:
    """The value in functions that the printer has. An error points at any part that it lacks."""
    try:
        result = _prepared(value, known)
        for number in result.atoms(sympy.Float, sympy.Rational):
            # A number that underflows is harmless, unless something huge can make up for it.
            if not (
                math.isfinite(size := float(number))
                and (size or number.is_zero or not is_steep(result))
            ):
                raise _UnsupportedError(
                    sympy.N(number, 3), "it is beyond the range of floating point"
                )
        return result
    except _UnsupportedError as error:
        part, reason = error.args
        where = "" if part == value else f" in {value}"
        raise ValueError(f"cannot compile {part}{where}: {reason}") from None


def _name(call: Expr) -> str:
    """Empty for a user's function, whatever it is called."""
    ours = isinstance(call, Opaque) or str(type(call).__module__).startswith("sympy.")
    return type(call).__name__ if ours and not isinstance(call, AppliedUndef) else ""


def _prepared(value: Expr, known: tuple[type, ...]) -> Expr:
    if value.is_Symbol or value is sympy.I or isinstance(value, BooleanAtom | sympy.NumberSymbol):
        return value
    if value.is_Number and value is not sympy.nan:
        return value
    if isinstance(value, AppliedUndef):
        raise _UnsupportedError(value, "it is an undefined function")
    name = _name(value)
    if isinstance(value, ExprCondPair):
        test = sympy.Ne(value.cond, 0) if value.cond.is_Symbol else value.cond
        return ExprCondPair(_prepared(value.expr, known), _prepared(test, known))
    if isinstance(value, BooleanFunction) and not isinstance(value, _STRUCTURE):
        return _prepared(value.to_nnf(), known)
    if isinstance(value, sympy.Subs):
        return _prepared(
            value.expr.subs(zip(value.variables, value.point, strict=True), simultaneous=True),
            known,
        )
    if isinstance(value, sympy.Sum | sympy.Product):
        return _prepared(_written_out(value), known)
    if value.func is sympy.Integral and sympy.Integral in known:
        if any(len(limits) != 3 for limits in value.limits):
            raise _UnsupportedError(value, "it has no limits")
        limits = [[_prepared(x, known) for x in limits] for limits in value.limits]
        return sympy.Integral(_prepared(value.function, known), *limits)
    plain = name in _TRUSTED or isinstance(value, (*_STRUCTURE, *known))
    constant = (
        not plain
        and value.is_number
        and not (value.has(sympy.Integral) and sympy.Integral in known)
    )
    if constant and (number := _evaluated(value)) is not None:
        return number
    if not (plain or name in _DEFINITIONS or template(value)):
        raise _UnsupportedError(value, "ermea knows no numerical form of it")
    arguments = tuple(_prepared(x, known) for x in value.args)
    if name in _DEFINITIONS:
        return _DEFINITIONS[name](*arguments)
    if not plain and not (name in ("besselj", "besseli") and arguments[0].is_integer):
        return opaque(name)(*arguments)
    return value if arguments == value.args else value.func(*arguments)


def _written_out(series: Expr) -> Expr:
    """A sum or a product between whole numbers, term by term."""
    *inner, (index, low, high) = series.limits
    if symbols := low.free_symbols | high.free_symbols:
        names = ", ".join(sorted(x.name for x in symbols))
        raise _UnsupportedError(
            series,
            f"its limits depend on {names}. Substitute a whole number, or write its closed form",
        )
    if not (low.is_Integer and high.is_Integer and -1 <= high - low < _MOST_TERMS):
        reason = f"its limits must be ascending whole numbers, less than {_MOST_TERMS:,} apart"
        raise _UnsupportedError(series, reason)
    term = series.func(series.function, *inner) if inner else series.function
    join = sympy.Add if isinstance(series, sympy.Sum) else sympy.Mul
    return join(*(term.subs(index, k) for k in range(low, high + 1)))


def _evaluated(constant: Expr) -> Expr | None:
    real, imaginary = constant.evalf(20).as_real_imag()
    known = all(x.is_Number and x.is_finite for x in (real, imaginary))
    return real + sympy.I * imaginary if known else None


def without_saturation(total: Expr) -> Expr:
    """Write 1 ± tanh(x) and 1 ± erf(x) in forms that keep their digits where they are tiny."""
    offset, rest = total.as_coeff_Add()
    weight, call = rest.as_coeff_Mul()
    for side, function in product((1, -1), (sympy.tanh, sympy.erf)):
        if isinstance(call, function) and weight == side * offset and call.args[0].is_real:
            x = -side * call.args[0]
            tail = 2 / (1 + sympy.exp(2 * x)) if function is sympy.tanh else opaque("erfc")(x)
            return offset * tail
    return total
