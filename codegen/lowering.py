"""Stage 1: from an equation's normal form to a kernel plan in which nothing is factorised yet."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import sympy
from sympy import Expr

from ermea.codegen.bath_calls import with_bath_calls
from ermea.codegen.constants import moments, signless_call
from ermea.codegen.cotunnelling import lower_diagrams
from ermea.codegen.functions import prepare, without_saturation
from ermea.codegen.integral_calls import with_factor_inside, with_integral_calls
from ermea.codegen.layout import Namespace
from ermea.codegen.plan import FilterSum, FilterTerm, KernelPlan
from ermea.codegen.scalars import BATH, MEAN1, MEAN2, frequencies, is_singular
from ermea.symbolic import Variant, cluster_mean, nu, time, w1, w2
from ermea.symbolic.expansion import Equation
from ermea.symbolic.normal_form import DIAGONAL, TRACE
from ermea.symbolic.scalars import assumptions
from ermea.symbolic.traits import (
    has_shift_in_gain,
    has_shift_in_rates,
    needs_whole_shift,
    principal_values_may_diverge,
)

_UNDEFINED = (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.AccumBounds)


def source_hash(equation: Equation) -> str:
    """A digest of all that the emitted module depends on, apart from the compiler."""
    return hashlib.sha256(ascii((equation.name, equation.content_hash)).encode()).hexdigest()


def lower(equation: Equation) -> KernelPlan:
    if isinstance(equation, Variant):
        return _lower_variant(equation)
    if equation.order > 4:
        raise ValueError(
            f"{equation.name!r} is not compiled, since it has diagrams of order {equation.order}: "
            "the solver takes those up to order 4"
        )
    plan = replace(_lower_variant(equation.second_order), source_hash=source_hash(equation))
    if not (diagrams := equation.of_order(4)):
        return plan
    actions, whole = lower_diagrams(diagrams), equation.is_whole(4)
    return replace(plan, diagrams=diagrams, cotunnelling=actions, partial_diagrams=not whole)


def _lower_variant(variant: Variant) -> KernelPlan:
    """`right` is left out, as the adjoint of `left`: the proof of hermiticity allows that."""
    form = variant.normal_form
    for coefficient in (form.jump, form.left):
        # So that an error has the user's names.
        _prepared(with_bath_calls(coefficient).replace(cluster_mean, lambda x: x))
    names = Namespace()
    inputs = _inputs(variant)
    identifiers = {name: names.add(name) for name in sorted({p.name for p in inputs})}
    symbols = {p: _real_symbol(identifiers[p.name], p) for p in inputs}
    equation = {"jump": form.jump.xreplace(symbols), "left": form.left.xreplace(symbols)}
    jump, left = (_numerical(with_factor_inside(x, symbols.get(time))) for x in equation.values())
    if form.is_secular:
        jump, left = _on_shell(jump), _on_shell(left)
    has_drift = form.is_secular or not left.has(nu)
    drift = _restrict(left, TRACE)
    if form.is_secular:
        # Spread over both transitions, the Lamb shift comes out Hermitian to the last bit.
        drift = (drift + _restrict(drift, {w1: w2, MEAN1: MEAN2})) / 2
    return KernelPlan(
        name=variant.name,
        source_hash=source_hash(variant),
        parameters={symbol: p.name for p, symbol in symbols.items()},
        assumptions=assumptions(variant.parameters),
        equation=equation,
        secular=form.is_secular,
        shift_in_rates=has_shift_in_rates(form),
        shift_in_gain=has_shift_in_gain(form),
        needs_whole_shift=needs_whole_shift(form),
        principal_values_may_diverge=principal_values_may_diverge(form),
        drops_nu=any(x.has(nu if form.is_secular else cluster_mean(nu)) for x in form),
        has_drift=has_drift,
        gain=_whole(jump / 2),
        traced_gain=_whole(_restrict(jump, TRACE) / 2),
        loss=() if has_drift else _whole(left),
        drift=_whole(drift),
        uses_time=time in inputs,
        moments=moments(symbols[time], *equation.values()) if time in inputs else (),
        signless_call=str(signless_call(form.jump, form.left) or ""),
        lamb_shift=_lamb_shift(jump, left),
    )


def _inputs(variant: Variant) -> tuple[Expr, ...]:
    """To a kernel, the time is one more parameter."""
    if not any(x.has(time) for x in variant.normal_form):
        return variant.parameters
    if any(p.name == time.name for p in variant.parameters):
        raise ValueError(
            f"{variant.name!r} depends on ermea.symbolic.time, and has a parameter named "
            f"{time.name!r} too: rename that symbol"
        )
    return (*variant.parameters, time)


def _lamb_shift(jump: Expr, left: Expr) -> Expr:
    """Common factors come out, so that the rates cancel and a 0/0 stays in one piece."""
    plain = left + jump / 2
    ours, theirs = (set(sympy.Mul.make_args(x)) for x in (left, jump))
    common = sympy.Mul(*(x for x in ours & theirs if not x.is_number))
    rests = (sympy.expand_mul(x / common, deep=False) for x in (left, jump / 2))
    simplest = min(plain, common * sympy.Add(*rests), key=sympy.count_ops)
    return (
        sympy.expand_mul(sympy.I * simplest, deep=False) if simplest.is_Add else sympy.I * simplest
    )


def _whole(coefficient: Expr) -> FilterSum:
    return (FilterTerm(coupled=coefficient),)


def _real_symbol(name: str, parameter: Expr) -> Expr:
    return sympy.Symbol(name, **(parameter.assumptions0 if parameter.is_real else {"real": True}))


def _numerical(coefficient: Expr) -> Expr:
    """The coefficient in what the solver hands to a kernel."""
    for call in coefficient.atoms(*BATH):
        if call.args[0].has(sympy.I) and not call.args[0].is_extended_real:
            raise ValueError(f"cannot compile {call}: the bath takes real frequencies only")
    coefficient = with_bath_calls(coefficient)
    # Kept elements of σ lie within a cluster, so the mean of nu vanishes.
    means = {w1: MEAN1, w2: MEAN2, nu: sympy.S.Zero}
    result = coefficient.replace(cluster_mean, lambda x: x.xreplace(means))
    if result.has(sympy.nan, sympy.zoo):
        raise ValueError(f"cannot compile {coefficient}: it is undefined within a cluster")
    result = _prepared(result).replace(lambda x: x.is_Add, without_saturation)
    return result.replace(lambda x: x.is_Mul, use_sinc)


def _prepared(coefficient: Expr) -> Expr:
    printable = partial(prepare, known=BATH)
    return printable(with_integral_calls(coefficient, printable))


def use_sinc(product: Expr) -> Expr:
    """Write sin(x)/x as sinc(x), which needs no care at x = 0."""
    powers = product.as_powers_dict()
    for sine in (x for x in powers if isinstance(x, sympy.sin) and frequencies(x)):
        for base, exponent in powers.items():
            if (
                exponent.is_Integer
                and exponent < 0
                and powers[sine].is_Integer
                and powers[sine] > 0
            ):
                ratio = sympy.cancel(sine.args[0] / base)
                if not frequencies(ratio):
                    count = min(powers[sine], -exponent)
                    factors = (ratio, base, sympy.sinc(sine.args[0]), 1 / sine)
                    return use_sinc(sympy.Mul(product, *(x**count for x in factors)))
    return product


def _on_shell(coefficient: Expr) -> Expr:
    """A secular coefficient on the elements that the solver keeps."""
    bare = coefficient.xreplace({sympy.KroneckerDelta(w1, w2): sympy.S.One})
    return _restrict(bare, {**DIAGONAL, MEAN2: MEAN1})


def _restrict(coefficient: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """Substitute, unless that gives 0/0: then the limit is taken at run time."""
    try:
        result = coefficient.xreplace(values)
    except (TypeError, ValueError):  # sympy refuses to compare an undefined value
        return coefficient
    undefined = any(result.has(x) and not coefficient.has(x) for x in _UNDEFINED)
    # sympy takes 0 x for 0, also where it cannot see that x is infinite.
    undefined = undefined or any(
        is_singular(product) and product.xreplace(values) == 0
        for product in coefficient.atoms(sympy.Mul)
    )
    return coefficient if undefined else result
