"""Which expressions plain floating point gets right. The others are emitted with checks."""

from __future__ import annotations

from functools import lru_cache

import sympy
from sympy import Expr
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import BooleanFunction

from ermea.codegen.scalars import BATH, ONE, Opaque, frequencies, is_singular, opaque

_HIGHEST_SAFE_POWER = 6

DECISIONS = (sympy.Rel, sympy.KroneckerDelta, sympy.sign, sympy.Heaviside)
"""Steps at the zero of `difference`."""

INPUTS = (*BATH, sympy.Integral)
"""What a checked formula takes as given. Their own arguments are checked apart."""

_CHOICES = (sympy.Abs, sympy.Min, sympy.Max, sympy.Piecewise, ExprCondPair, BooleanFunction)
_PARTS = (sympy.re, sympy.im, opaque("conjugate"))
_SATURATING = (sympy.tanh, sympy.atan, sympy.erf, sympy.asinh)
_WAVES = (sympy.sin, sympy.cos, sympy.sinc, sympy.Si, sympy.besselj)
_EXPONENTIALS = (sympy.exp, sympy.sinh, sympy.cosh, sympy.sech, sympy.csch, sympy.besseli)
_ERFC = opaque("erfc")


def difference(decision: Expr) -> Expr:
    first, second = (*decision.args, 0)[:2]
    return first if isinstance(decision, sympy.Heaviside) else first - second


@lru_cache(maxsize=4096)
def is_tame(value: Expr) -> bool:
    """Is its error no more than the rounding of its largest term, with no overflow on the way?"""
    if value.is_Atom or isinstance(value, INPUTS):
        return True
    if isinstance(value, DECISIONS):
        return _is_linear(difference(value))
    if isinstance(value, (*_CHOICES, *_PARTS)):
        return all(map(is_tame, value.args))
    if value.is_Add or value.is_Mul:
        growing = [x for x in value.args if is_steep(x) and not _decays(x)]
        if not growing:
            return all(map(is_tame, value.args))
        if value.is_Add:
            return _keeps_digits(value)
        return sum(map(is_steep, value.args)) == 1 and all(map(_keeps_digits, value.args))
    if value.is_Pow and value.exp.is_Integer:
        return is_tame(value.base) if value.exp > 0 else _keeps_digits(value.base)
    if any(map(is_steep, value.args)):
        return False
    if isinstance(value, (*_SATURATING, *_WAVES)) or _is_phase(value):
        return all(map(is_tame, value.args))
    if value.is_Pow or isinstance(value, (*_EXPONENTIALS, _ERFC)):
        return all(map(_keeps_digits, value.args))
    return all(x.is_Atom or isinstance(x, INPUTS) for x in value.args)


@lru_cache(maxsize=4096)
def is_steep(value: Expr) -> bool:
    """Can it overflow or underflow at a moderate argument?"""
    if value.is_Atom or isinstance(value, (*INPUTS, *DECISIONS)):
        return False
    if value.is_Pow:
        own = not (value.exp.is_Number and abs(value.exp) <= _HIGHEST_SAFE_POWER)
    elif isinstance(value, _WAVES):
        own = not value.args[-1].is_extended_real
    else:
        own = isinstance(value, (*_EXPONENTIALS, Opaque, sympy.erfi)) and not _is_phase(value)
    return (own and not isinstance(value, _PARTS)) or any(map(is_steep, value.args))


def _is_phase(value: Expr) -> bool:
    return isinstance(value, sympy.exp) and bool((value.args[0] / sympy.I).is_extended_real)


def _decays(value: Expr) -> bool:
    """Is all that is steep in it bounded, like a Gaussian?"""
    if isinstance(value, sympy.exp):
        return bool(value.args[0].is_nonpositive)
    if isinstance(value, _ERFC):
        return bool(value.args[0].is_extended_real)
    joins = value.is_Add or value.is_Mul
    return bool(joins) and all(_decays(x) for x in value.args if is_steep(x))


def _keeps_digits(value: Expr) -> bool:
    """Is its relative error small, next to its zeros too?"""
    if _is_linear(value):
        return True
    if value.is_Add:
        signs = (all((side * x).is_nonnegative for x in value.args) for side in (1, -1))
        return any(signs) and all(map(_keeps_digits, value.args))
    if isinstance(value, (*_WAVES, *_PARTS[:2])):
        return False
    return is_tame(value) and (isinstance(value, DECISIONS) or all(map(_keeps_digits, value.args)))


def _is_linear(value: Expr) -> bool:
    """A sum of inputs with weights, whose rounding is no worse than that of the inputs."""
    if value.is_Atom or isinstance(value, INPUTS):
        return True
    if value.is_Pow:
        return bool(value.base.is_Atom and value.exp == -1 and not frequencies(value))
    if value.is_Mul and sum(bool(frequencies(x)) or x.has(*BATH) for x in value.args) > 1:
        return False
    linear = value.is_Add or value.is_Mul or isinstance(value, sympy.Abs | sympy.Min | sympy.Max)
    return bool(linear) and all(map(_is_linear, value.args))


def slope(value: Expr) -> Expr:
    """The most that it changes for a unit change of the frequencies.

    The bath counts as exact, and so does a part with a pole, where any change would be excused.
    """
    if not frequencies(value) or isinstance(value, (*BATH, *DECISIONS, sympy.floor, sympy.ceiling)):
        return sympy.S.Zero
    if value.is_Symbol:
        return ONE
    regular = {k: slope(x) for k, x in enumerate(value.args) if not is_singular(x)}
    if value.is_Add or isinstance(value, (*_CHOICES, *_PARTS)):
        return sympy.Add(*regular.values())
    total, x = sympy.S.Zero, sympy.Dummy()
    for k, inner in regular.items() if value.is_Mul or not is_singular(value) else ():
        derivative = value.func(*value.args[:k], x, *value.args[k + 1 :]).diff(x)
        if inner != 0 and not derivative.has(sympy.Derivative, sympy.Subs):
            derivative = derivative.xreplace({x: value.args[k]})
            # Evaluated, the modulus of a complex value would be written with sympy's conjugates.
            total += sympy.Abs(derivative, evaluate=bool(derivative.is_extended_real)) * inner
    return total
