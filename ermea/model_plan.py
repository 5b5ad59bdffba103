"""A model as the plan of its generated module."""

from __future__ import annotations

import dataclasses

import numpy as np
from sympy import Expr

from ermea.codegen.models import Argument, Construction, ModelPlan, Operator
from ermea.model import Model
from ermea.readers import densities
from ermea.reservoirs import Bosons, Collapse, Density, Lead
from ermea.runtime import bands, spectral_densities
from ermea.runtime.system import Term
from ermea.sources import kernel_text

_Reservoir = Lead | Bosons | Collapse
_COMPILED = {Lead: "CompiledLead", Bosons: "CompiledBosons", Collapse: "CompiledCollapse"}


class UnwritableError(Exception):
    """A part of a model has no text that a module could hold."""


def plan_model(name: str, model: Model) -> ModelPlan:
    compiled = model.compiled
    equations, sources = _equations(model)
    return ModelPlan(
        name=name,
        format=compiled.format,
        source_hash=compiled.source_hash,
        labels=compiled.labels,
        groups=compiled.groups,
        terms=model.layout.indexed(model.hamiltonian.terms),
        leads=[_reservoir(lead, model) for lead in model.leads],
        parameters=compiled.parameters,
        coupling_parameters=compiled.coupling_parameters,
        assumptions=compiled.assumptions,
        kinds=compiled.kinds,
        charges=dataclasses.asdict(compiled.charges) if compiled.charges else None,
        limits=[limit._asdict() for limit in compiled.limits],
        baths=[_reservoir(bath, model) for bath in model.baths],
        equations=equations,
        sources=sources,
    )


def _reservoir(reservoir: _Reservoir, model: Model) -> Construction:
    operators = [_operator(model.layout.indexed(terms)) for terms in reservoir.operator_terms]
    arguments: dict[str, Argument] = {"name": reservoir.name}
    if reservoir.density_field and reservoir.density is not None:
        arguments[reservoir.operators_field] = operators
        arguments[reservoir.density_field] = _density(reservoir.density, reservoir.title)
    else:
        arguments[reservoir.operators_field] = operators[0]
    name = next(name for kind, name in _COMPILED.items() if isinstance(reservoir, kind))
    return Construction("compiled", name, arguments | reservoir.scalars)


def _operator(terms: dict[Term, Expr]) -> Operator:
    """A sum of annihilators is written by their modes alone."""
    if all(not made and len(gone) == 1 for made, gone in terms):
        return {gone[0]: value for (_, gone), value in terms.items()}
    return terms


def _density(density: Density, owner: str) -> Construction:
    kind = bands.Tabulated if type(density) is densities.Tabulated else type(density)
    if kind.__module__ not in (bands.__name__, spectral_densities.__name__):
        raise UnwritableError(f"{owner}: a {kind.__name__} cannot be written to a module")
    arguments: dict[str, Argument] = {}
    for field in dataclasses.fields(density):
        value = getattr(density, field.name)
        if isinstance(value, np.ndarray):
            arguments[field.name] = tuple(value.tolist())
        elif field.init and value != field.default:
            arguments[field.name] = value
    return Construction(kind.__module__.rpartition(".")[2], kind.__name__, arguments)


def _equations(model: Model) -> tuple[dict[str, str], dict[str, str]]:
    """`equations` and `sources` of the plan."""
    equations, sources = {}, {}
    for name, kernel in model.compiled.equations.items():
        text = kernel_text(kernel)
        # A kernel that was put together by hand, or whose file has changed, is not that text.
        is_whole = getattr(kernel.filters, "__globals__", {}).get("KERNEL") is kernel
        if not is_whole or (text is not None and f'"{kernel.source_hash}"' not in text):
            raise UnwritableError(
                f"the equation of {name!r} cannot be written to a module: give it as a name, "
                "a Variant, or a generated module whose file is unchanged"
            )
        equations[name] = kernel.name if text is None else f"{kernel.name} {kernel.source_hash}"
        if text is not None:
            sources[equations[name]] = text
    return equations, sources
