"""The operators whose means a sweep reports."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, cast

from ermea.runtime.compiled import CompiledModel

if TYPE_CHECKING:
    from ermea.symbolic.polynomials import OperatorLike


class Mean(NamedTuple):
    operator: object
    parameters: tuple[str, ...]

    text: str
    """In normal order, with every digit. It tells one sweep from another."""


def parameters_of(means: Mapping[str, Mean]) -> list[str]:
    return [name for mean in means.values() for name in mean.parameters]


def read_means(
    expect: object, model: CompiledModel, params: Mapping[str, object]
) -> dict[str, Mean]:
    """The argument `expect`, checked before any point is solved."""
    if expect is None:
        return {}
    if not isinstance(expect, Mapping) or not all(isinstance(x, str) and x for x in expect):
        raise TypeError('expect must map names to operators, as in {"photons": Dagger(a) * a}')
    means = {}
    for name, operator in expect.items():
        try:
            means[name] = _read(operator, model, params)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"expect: {name}: {error}") from None
    return means


def _read(operator: object, model: CompiledModel, params: Mapping[str, object]) -> Mean:
    # Not above, since they load sympy.
    from ermea.evaluation import exact_text, parameter_names
    from ermea.operators import Layout
    from ermea.symbolic.modes import mode_from
    from ermea.symbolic.polynomials import normal_order, term_text

    terms = normal_order(cast("OperatorLike", operator))
    Layout([mode_from(*mode) for mode in model.modes.all]).indexed(terms)  # This checks the modes.
    parameters = parameter_names(terms.values())
    for name in parameters:
        if name not in params:
            raise ValueError(f"{name!r} is not a parameter of the model or the equation")
    text = " + ".join(f"({exact_text(value)})*{term_text(term)}" for term, value in terms.items())
    return Mean(operator, parameters, text or "0")
