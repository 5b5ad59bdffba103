"""A model's coefficients as functions of its parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import sympy
from sympy import Expr
from sympy.core.function import AppliedUndef

from ermea.codegen.coefficients import coefficients_source, needs_code
from ermea.runtime.parameters import Value, Values, parameter_value

Coefficient = complex | Value
"""A constant, or a formula's value, which in a batch has an entry for each point."""


def evaluator(expressions: Sequence[Expr]) -> Callable[[Mapping[str, object]], list[Coefficient]]:
    """A function from parameter values, by name, to the values of the expressions."""
    varying = [index for index, value in enumerate(expressions) if needs_code(value)]
    constants: list[Coefficient] = [
        np.nan if needs_code(value) else plain_number(value) for value in expressions
    ]
    if not varying:
        return lambda params: constants
    formulas = [expressions[index] for index in varying]
    for call in sympy.Tuple(*formulas).atoms(AppliedUndef):
        raise ValueError(f"{call} is an undefined function, so it has no numerical value")
    names = parameter_names(formulas)
    module: dict[str, Callable[[Values], list[Coefficient]]] = {}
    exec(compile(coefficients_source(formulas, names), "<coefficients>", "exec"), module)
    function = module["values"]

    def evaluate(params: Mapping[str, object]) -> list[Coefficient]:
        numbers = {name: _number(name, params[name]) for name in names}
        values = list(constants)
        for index, value in zip(varying, function(numbers), strict=True):
            values[index] = value
        return values

    return evaluate


def parameter_names(expressions: Iterable[Expr]) -> tuple[str, ...]:
    return tuple(sorted({symbol.name for value in expressions for symbol in value.free_symbols}))


def plain_number(value: Expr) -> complex | float:
    if value.is_Number:
        return float(value)
    try:
        number = complex(
            evaluator([value])({})[0] if needs_code(value) and value.is_number else value
        )
    except TypeError:
        raise ValueError(f"{value} has no numerical value") from None
    return number if number.imag else number.real


def exact_text(value: Expr) -> str:
    """With every digit of its floats."""
    if not value.free_symbols:
        return repr(plain_number(value))
    exact = {number: sympy.Float(number, 17) for number in value.atoms(sympy.Float)}
    return str(value.xreplace(exact))


def _number(name: str, value: object) -> Value:
    return value if isinstance(value, np.float64) else parameter_value(name, value)
