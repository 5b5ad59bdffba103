"""From the symbolic pieces of a model to the text of its module."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from sympy import Expr

from ermea.codegen.coefficients import Coefficients, needs_code
from ermea.codegen.embedding import embedded_kernel
from ermea.codegen.layout import INDENT, bracketed, literal
from ermea.codegen.rendering import render
from ermea.codegen.scope import Body, names_used

Term = tuple[tuple[int, ...], tuple[int, ...]]
"""The runtime's: the indices of the creators, and those of the annihilators."""


@dataclass(frozen=True)
class Construction:
    """A call of a class of the runtime, such as a lead or its band."""

    module: str
    """Within `ermea.runtime`."""

    name: str
    arguments: Mapping[str, Argument]


Operator = Mapping[int, Expr] | Mapping[Term, Expr]
Argument: TypeAlias = (
    Construction | Operator | list[Operator] | Expr | tuple[float, ...] | float | str
)
"""A tuple is a table, which gets a name."""


@dataclass(frozen=True)
class ModelPlan:
    """The fields of a `CompiledModel`, with expressions in place of its functions."""

    name: str
    format: int
    source_hash: str
    labels: tuple[tuple[int | str, ...], ...]
    groups: tuple[tuple[int, ...], ...]
    terms: Mapping[Term, Expr]
    leads: Sequence[Construction]
    parameters: tuple[str, ...]
    coupling_parameters: tuple[str, ...]
    assumptions: tuple[tuple[str, str], ...]
    kinds: tuple[tuple[str, int], ...] = ()
    charges: Mapping[str, Sequence[object]] | None = None
    limits: Sequence[Mapping[str, object]] = ()
    baths: Sequence[Construction] = ()

    equations: Mapping[str, str] = field(default_factory=dict)
    """By reservoir: the name of a module in `ermea.generated`, or a key of `sources`."""

    sources: Mapping[str, str] = field(default_factory=dict)
    """The text of each other equation's module."""


def model_source(plan: ModelPlan) -> str:
    terms = sorted(plan.terms.items(), key=lambda item: (len(item[0][0]), item[0]))
    varying = {term: value for term, value in terms if needs_code(value)}
    fixed = {term: _number(value) for term, value in terms if term not in varying}
    module = _Module(plan)
    functions = {
        "coefficients": module.listing(list(varying.values()), first=["*FIXED_TERMS.values()"]),
        "leads": module.listing(plan.leads),
        "baths": module.listing(plan.baths),
    }
    helpers = module.coefficients.formulas.helpers
    embedded = {key: f"_equation_{k}" for k, key in enumerate(plan.sources, 1)}
    return render(
        "model.py.j2",
        plan=plan,
        fixed=fixed,
        varying=list(varying),
        tables=module.tables,
        imports={name: _import(name, classes) for name, classes in module.classes.items()},
        functions=functions,
        bath_type=" | ".join(sorted({bath.name for bath in plan.baths})),
        helpers=helpers,
        uses=names_used([*functions.values(), *(x.body for x in helpers)]),
        built_in=sorted(set(plan.equations.values()) - embedded.keys()),
        embedded=[embedded_kernel(embedded[key], text) for key, text in plan.sources.items()],
        equations={
            name: f"{embedded[key]}()" if key in embedded else f"{key}.KERNEL"
            for name, key in plan.equations.items()
        },
    )


class _Module:
    """Writes the functions of `params`, and gathers the tables and classes that they use."""

    def __init__(self, plan: ModelPlan) -> None:
        self.tables: dict[tuple[float, ...], str] = {}
        self.classes = {"compiled": {"CompiledLead", "CompiledModel"}}
        for reservoir in (*plan.leads, *plan.baths):
            self._gather(reservoir)
        taken = set(self.tables.values()).union(*self.classes.values())
        self.coefficients = Coefficients(plan.parameters, taken=taken)

    def _gather(self, value: Argument) -> None:
        if isinstance(value, tuple):
            self.tables.setdefault(value, f"TABLE_{len(self.tables) + 1}")
        elif isinstance(value, Construction):
            self.classes.setdefault(value.module, set()).add(value.name)
            for argument in value.arguments.values():
                self._gather(argument)

    def listing(self, values: Sequence[Argument], first: Sequence[str] = ()) -> Body:
        """A function that returns a list."""
        scope = self.coefficients.scope()

        def text(value: Argument, depth: int, start: str = "") -> str:
            """`start` and the value, as a row of a list at this depth."""
            if isinstance(value, Expr):
                formula = self.coefficients.text(scope, value)
                return start + scope.fit(formula, len(f"{INDENT * depth}{start},"))
            if isinstance(value, Construction):
                rows = [text(x, depth + 1, f"{name}=") for name, x in value.arguments.items()]
                return _row(f"{start}{value.name}(", rows, ")", depth)
            if isinstance(value, Mapping):
                rows = [text(x, depth + 1, f"{literal(term)}: ") for term, x in value.items()]
                return _row(start + "{", rows, "}", depth)
            if isinstance(value, list):
                return _row(start + "[", [text(x, depth + 1) for x in value], "]", depth)
            return start + (self.tables[value] if isinstance(value, tuple) else literal(value))

        rows = [*first, *(text(value, 2) for value in values)]
        return scope.ending(bracketed("return [", rows, "]", indent=INDENT))


def _import(module: str, names: set[str]) -> str:
    start = f"from ermea.runtime.{module} import "
    statement = bracketed(start + "(", sorted(names), ")")
    return statement if "\n" in statement else start + ", ".join(sorted(names))


def _row(opening: str, items: Sequence[str], closing: str, depth: int) -> str:
    """An item of a list, which a comma will follow."""
    return bracketed(opening, items, closing + ",", indent=INDENT * depth)[:-1]


def _number(value: Expr) -> str:
    number = complex(value)
    imaginary = f" {'-' if number.imag < 0 else '+'} {literal(abs(number.imag))}j"
    return literal(number.real) + (imaginary if number.imag else "")
