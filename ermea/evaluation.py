"""A model's coefficients as functions of its parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from ermea.codegen.coefficients import coefficients_source, needs_code
from ermea.runtime.parameters import parameter_value


def evaluator(expressions: Sequence[Any]) -> Callable[[Mapping[str, Any]], list[Any]]:
    """A function from parameter values, by name, to the values of the expressions."""
    varying = [index for index, value in enumerate(expressions) if needs_code(value)]
    constants = [None if needs_code(value) else plain_number(value) for value in expressions]
    if not varying:
        return lambda params: constants
    formulas = [expressions[index] for index in varying]
    for call in sympy.Tuple(*formulas).atoms(AppliedUndef):
        raise ValueError(f"{call} is an undefined function, so it has no numerical value")
    names = parameter_names(formulas)
    module: dict[str, Any] = {}
    exec(compile(coefficients_source(formulas, names), "<coefficients>", "exec"), module)
    function = module["values"]

    def evaluate(params: Mapping[str, Any]) -> list[Any]:
        numbers = {name: _number(name, params[name]) for name in names}
        values: list[Any] = list(constants)
        for index, value in zip(varying, function(numbers), strict=True):
            values[index] = value
        return values

    return evaluate


def parameter_names(expressions: Iterable[Any]) -> tuple[str, ...]:
    return tuple(sorted({symbol.name for value in expressions for symbol in value.free_symbols}))


def plain_number(value: Any) -> complex | float:
    if value.is_Number:
        return float(value)
    try:
        number = complex(
            evaluator([value])({})[0] if needs_code(value) and value.is_number else value
        )
    except TypeError:
        raise ValueError(f"{value} has no numerical value") from None
    return number if number.imag else number.real


def _number(name: str, value: Any) -> Any:
    return value if isinstance(value, np.float64) else parameter_value(name, value)
