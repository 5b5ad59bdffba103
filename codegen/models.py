"""From the symbolic pieces of a model to the text of its module."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sympy import Expr

from ermea.codegen.coefficients import Coefficients, needs_code
from ermea.codegen.layout import INDENT, bracketed, literal
from ermea.codegen.rendering import render
from ermea.codegen.scope import names_used

Term = tuple[tuple[int, ...], tuple[int, ...]]
"""The runtime's: the indices of the creators, and those of the annihilators."""


@dataclass(frozen=True)
class LeadPlan:
    name: str
    channels: Sequence[Mapping[int, Expr]]
    band: str
    """The name of a class in `ermea.runtime.bands`."""

    band_fields: Mapping[str, Expr | float | bool | tuple[float, ...]]
    mu: Expr
    beta: Expr


@dataclass(frozen=True)
class ModelPlan:
    """The fields of a `CompiledModel`, with expressions in place of its functions."""

    name: str
    source_hash: str
    labels: tuple[tuple[int | str, ...], ...]
    groups: tuple[tuple[int, ...], ...]
    terms: Mapping[Term, Expr]
    leads: Sequence[LeadPlan]
    parameters: tuple[str, ...]
    coupling_parameters: tuple[str, ...]
    assumptions: tuple[tuple[str, str], ...]


def model_source(plan: ModelPlan) -> str:
    terms = sorted(plan.terms.items(), key=lambda item: (len(item[0][0]), item[0]))
    varying = {term: value for term, value in terms if needs_code(value)}
    fixed = {term: _number(value) for term, value in terms if term not in varying}

    shared = Coefficients(plan.parameters)
    values = _Values(shared)
    rows = ["*FIXED_TERMS.values()", *(values.text(x, 2, "") for x in varying.values())]
    coefficients = values.scope.ending(bracketed("return [", rows, "]", indent=INDENT))

    values = _Values(shared)
    tables: dict[tuple[float, ...], str] = {}
    rows = [_lead(lead, values, tables) for lead in plan.leads]
    leads = values.scope.ending(bracketed("return [", rows, "]", indent=INDENT))
    return render(
        "model.py.j2",
        plan=plan,
        fixed=fixed,
        varying=list(varying),
        tables=tables,
        bands=sorted({lead.band for lead in plan.leads}),
        coefficients=coefficients,
        leads=leads,
        helpers=shared.formulas.helpers,
        uses=names_used([coefficients, leads, *(x.body for x in shared.formulas.helpers)]),
    )


class _Values:
    """The expressions of one function of `params`."""

    def __init__(self, coefficients: Coefficients) -> None:
        self._coefficients, self.scope = coefficients, coefficients.scope()

    def text(self, value: Expr, depth: int, start: str) -> str:
        """`start` and the value, short enough for a row of a list at this depth."""
        text = self._coefficients.text(self.scope, value)
        return start + self.scope.fit(text, len(f"{INDENT * depth}{start},"))


def _lead(lead: LeadPlan, values: _Values, tables: dict[tuple[float, ...], str]) -> str:
    channels = [
        _row("{", [values.text(x, 5, f"{mode}: ") for mode, x in channel.items()], "}", 4)
        for channel in lead.channels
    ]
    fields = []
    for name, value in lead.band_fields.items():
        if isinstance(value, tuple):
            fields.append(f"{name}={tables.setdefault(value, f'TABLE_{len(tables) + 1}')}")
        elif isinstance(value, Expr):
            fields.append(values.text(value, 4, f"{name}="))
        else:
            fields.append(f"{name}={literal(value)}")
    arguments = [
        f"name={literal(lead.name)}",
        _row("channels=[", channels, "]", 3),
        _row(f"band={lead.band}(", fields, ")", 3),
        values.text(lead.mu, 3, "mu="),
        values.text(lead.beta, 3, "beta="),
    ]
    return _row("CompiledLead(", arguments, ")", 2)


def _row(opening: str, items: Sequence[str], closing: str, depth: int) -> str:
    """An item of a list, which a comma will follow."""
    return bracketed(opening, items, closing + ",", indent=INDENT * depth)[:-1]


def _number(value: Expr) -> str:
    number = complex(value)
    imaginary = f" {'-' if number.imag < 0 else '+'} {literal(abs(number.imag))}j"
    return literal(number.real) + (imaginary if number.imag else "")
