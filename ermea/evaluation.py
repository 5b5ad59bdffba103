"""A model's coefficients as functions of its parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import sympy
from sympy.core.function import AppliedUndef


def evaluator(expressions: Sequence[Any]) -> Callable[[Mapping[str, Any]], list[Any]]:
    """A function from parameter values, by name, to the values of the expressions."""
    varying = [index for index, value in enumerate(expressions) if value.free_symbols]
    constants = [None if value.free_symbols else plain_number(value) for value in expressions]
    if not varying:
        return lambda params: constants
    formulas = sympy.Tuple(*(expressions[index] for index in varying))
    for call in formulas.atoms(AppliedUndef):
        raise ValueError(f"{call} is an undefined function, so it has no numerical value")
    names = parameter_names(formulas)
    # Stand-ins keep users' names out of the source text; 17 digits keep every bit of a float.
    arguments = {name: sympy.Symbol(f"argument{k}") for k, name in enumerate(names)}
    replacements = {symbol: arguments[symbol.name] for symbol in formulas.free_symbols}
    replacements |= {number: sympy.Float(number, 17) for number in formulas.atoms(sympy.Float)}
    modules = ["scipy", "numpy"] if formulas.atoms(sympy.Function) else ["numpy"]
    function = sympy.lambdify(
        list(arguments.values()), list(formulas.xreplace(replacements)), modules, docstring_limit=0
    )

    def evaluate(params: Mapping[str, Any]) -> list[Any]:
        values: list[Any] = list(constants)
        for index, value in zip(varying, function(*(params[name] for name in names)), strict=True):
            values[index] = value
        return values

    return evaluate


def parameter_names(expressions: Iterable[Any]) -> tuple[str, ...]:
    return tuple(sorted({symbol.name for value in expressions for symbol in value.free_symbols}))


def plain_number(value: Any) -> complex | float:
    if value.is_Number:
        return float(value)
    number = complex(value)
    return number if number.imag else number.real
