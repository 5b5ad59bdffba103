"""A Hamiltonian with its reservoirs and constraints, and symbolic parameters."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TypeVar, cast

from numpy.typing import ArrayLike

from ermea.evaluation import evaluator, parameter_names
from ermea.operators import Layout, describe_mode, describe_terms
from ermea.reservoirs import Bosons as Bosons
from ermea.reservoirs import Collapse as Collapse
from ermea.reservoirs import Lead as Lead
from ermea.runtime.bands import Chain, Flat, Tabulated
from ermea.runtime.charges import Charges
from ermea.runtime.compiled import MODEL_FORMAT, Compilable, CompiledModel
from ermea.runtime.errors import ErmeaWarning, warn
from ermea.runtime.modes import Limit
from ermea.runtime.parameters import parameter_value
from ermea.runtime.system import System
from ermea.symbolic import Hamiltonian
from ermea.symbolic.charges import Conservation, model_space
from ermea.symbolic.constraints import AtMost as AtMost
from ermea.symbolic.display import latex_rows
from ermea.symbolic.hamiltonian import terms_latex
from ermea.symbolic.jumps import is_annihilator
from ermea.symbolic.modes import is_fermion, known_sizes, mode_text, parts_of
from ermea.symbolic.polynomials import OperatorLike, modes_of, with_sizes
from ermea.symbolic.scalars import assumptions

_Part = TypeVar("_Part")

_ARGUMENTS = {"leads": (Lead,), "baths": (Bosons, Collapse), "constraints": (AtMost,)}
_FREE = {"c": "level at energy 0", "b": "oscillator of frequency 0", "spin": "spin"}


class Model(Compilable):
    """A Hamiltonian, written in `c`, `b` and `spin`, with its reservoirs.

    Args:
        leads: `Lead` objects, which exchange electrons with the system.
        baths: `Bosons` and `Collapse` objects. A model needs at least one lead or bath.
        constraints: `AtMost` objects, which leave states out.
    """

    def __init__(
        self,
        hamiltonian: OperatorLike,
        leads: Iterable[Lead] = (),
        baths: Iterable[Bosons | Collapse] = (),
        constraints: Iterable[AtMost] = (),
    ) -> None:
        self._hamiltonian = Hamiltonian(hamiltonian)
        self._leads = _parts("leads", leads)
        self._baths = _parts("baths", baths)
        self._constraints = _parts("constraints", constraints)
        self._check_names()
        jumps = [terms for reservoir in self.reservoirs for terms in reservoir.operator_terms]
        conserved, bounds = model_space(self._hamiltonian.terms, jumps, self._constraints)
        if sizes := known_sizes([*conserved.modes, *self._hamiltonian.modes]):
            self._hamiltonian = Hamiltonian.from_terms(with_sizes(self._hamiltonian.terms, sizes))
        self._layout = Layout(conserved.modes, bounds)
        self._compiled = _compile(self, conserved)
        self._warn_of_strays()

    def _check_names(self) -> None:
        if not self.reservoirs:
            raise ValueError("a model needs at least one lead or bath")
        named: dict[str, Lead | Bosons | Collapse] = {}
        for reservoir in self.reservoirs:
            if first := named.get(reservoir.name):
                both = f"two {first.noun}s" if first.noun == reservoir.noun else "a lead and a bath"
                raise ValueError(f"{both} are named {reservoir.name!r}")
            named[reservoir.name] = reservoir

    def _warn_of_strays(self) -> None:
        """Only where H has a mode of the same kind can a label be a misspelling of another."""
        held = {parts_of(mode)[:2] for mode in self._hamiltonian.modes}
        kinds = {kind for kind, _ in held}
        for mode in self._layout.modes:
            kind, label, _ = parts_of(mode)
            if kind not in kinds or (kind, label) in held:
                continue
            holder = next(
                "a channel" if isinstance(reservoir, Lead) else reservoir.title
                for reservoir in self.reservoirs
                for terms in reservoir.operator_terms
                if any(parts_of(other)[:2] == (kind, label) for other in modes_of(terms))
            )
            text = f"{holder} holds {mode_text(mode)}, but the Hamiltonian does not"
            warn([ErmeaWarning(f"{text}, so that mode is a free {_FREE[kind]}. Is it a typo?")])
            return

    @property
    def hamiltonian(self) -> Hamiltonian:
        return self._hamiltonian

    @property
    def leads(self) -> tuple[Lead, ...]:
        return self._leads

    @property
    def baths(self) -> tuple[Bosons | Collapse, ...]:
        return self._baths

    @property
    def reservoirs(self) -> tuple[Lead | Bosons | Collapse, ...]:
        """The leads, then the baths."""
        return (*self._leads, *self._baths)

    @property
    def constraints(self) -> tuple[AtMost, ...]:
        return self._constraints

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that `params` must give values for."""
        return self._compiled.parameters

    @property
    def coupling_parameters(self) -> tuple[str, ...]:
        """Those of the parameters that more than H, μ and β depend on."""
        return self._compiled.coupling_parameters

    @property
    def layout(self) -> Layout:
        """Takes the terms of H or of a reservoir's operator to those of `compiled`."""
        return self._layout

    @property
    def compiled(self) -> CompiledModel:
        """What its generated module would define."""
        return self._compiled

    def bind(self, params: Mapping[str, ArrayLike]) -> System:
        """The model with numbers in place of its parameters."""
        return self._compiled.bind({name: parameter_value(name, x) for name, x in params.items()})

    def describe(self) -> dict[str, object]:
        """The whole model as plain data that JSON can hold."""
        optional = {
            "baths": [{"kind": type(bath).__name__} | bath.describe() for bath in self.baths],
            "constraints": [
                {"weights": [[describe_mode(m), x] for m, x in weights.items()], "most": most}
                for weights, most in self._layout.bounds
            ],
            "modes": [describe_mode(mode) for mode in self._layout.modes if not is_fermion(mode)],
        }
        return {
            "hamiltonian": describe_terms(self.hamiltonian.terms),
            "leads": [lead.describe() for lead in self.leads],
            **{name: part for name, part in optional.items() if part},
        }

    def __reduce__(self) -> tuple[object, ...]:
        return Model, (self.hamiltonian, self.leads, self.baths, self.constraints)

    def __repr__(self) -> str:
        parts = [f"{len(self._compiled.labels)} modes", f"{len(self._compiled.terms)} terms"]
        for noun, reservoirs in (("leads", self.leads), ("baths", self.baths)):
            if reservoirs:
                parts.append(f"{noun} {[reservoir.name for reservoir in reservoirs]}")
        if count := len(self.constraints):
            parts.append(f"{count} constraint{'s' * (count > 1)}")
        return f"<Model: {', '.join(parts)}, parameters {list(self.parameters)}>"

    def _repr_latex_(self) -> str:
        return latex_rows(
            [
                f"H &= {terms_latex(self.hamiltonian.terms)}",
                *(reservoir.latex_row() for reservoir in self.reservoirs),
                *(rf"\text{{constraint}} &: {bound.latex()}" for bound in self.constraints),
            ]
        )


def _parts(argument: str, given: Iterable[_Part]) -> tuple[_Part, ...]:
    """An argument of `Model`, which may also be a single object."""
    parts = tuple(given) if isinstance(given, Iterable) else (cast(_Part, given),)
    for part in parts:
        home = next((name for name, kinds in _ARGUMENTS.items() if isinstance(part, kinds)), None)
        if home is None:
            kinds = " or ".join(f"ermea.{kind.__name__}" for kind in _ARGUMENTS[argument])
            raise TypeError(f"{argument} must be {kinds} objects, not {part!r}")
        if home != argument:
            what = getattr(part, "title", "a constraint")
            raise TypeError(f"{what} is among the {argument}: it belongs in `{home}=`")
    return parts


def _compile(model: Model, conserved: Conservation) -> CompiledModel:
    layout, reservoirs = model.layout, model.reservoirs
    couplings = [value for reservoir in reservoirs for value in reservoir.coupling_values]
    scalars = [value for reservoir in reservoirs for value in reservoir.scalars.values()]
    everything = [*model.hamiltonian.terms.values(), *couplings, *scalars]
    kernels = {reservoir.name: reservoir.kernel for reservoir in reservoirs if reservoir.kernel}
    of_equations = {name for kernel in kernels.values() for name in kernel.parameters}
    declared = [
        *assumptions(x for value in everything for x in value.free_symbols),
        *(pair for kernel in kernels.values() for pair in kernel.assumptions),
    ]
    terms = layout.indexed(model.hamiltonian.terms)
    leads = [lead.function(layout) for lead in model.leads]
    baths = [bath.function(layout) for bath in model.baths]
    modes = list(map(parts_of, layout.modes))
    only_fermions = all(map(is_fermion, layout.modes))
    description = json.dumps(model.describe())
    return CompiledModel(
        format=1 if conserved.groups and _fits_format_1(model) else MODEL_FORMAT,
        source_hash=hashlib.sha256(description.encode()).hexdigest(),
        labels=tuple(label for _, label, _ in modes),
        groups=conserved.groups,
        terms=tuple(terms),
        parameters=tuple(sorted(of_equations.union(parameter_names(everything)))),
        coupling_parameters=tuple(sorted(of_equations.union(parameter_names(couplings)))),
        assumptions=tuple(dict.fromkeys(declared)),
        coefficients=evaluator(list(terms.values())),
        leads=lambda params: [function(params) for function in leads],
        description=description,
        rebuild=partial(_rebuilt, model.hamiltonian, model.leads, model.baths, model.constraints),
        kinds=() if only_fermions else tuple((kind, levels) for kind, _, levels in modes),
        charges=None if conserved.groups else Charges(*conserved[2:]),
        limits=tuple(
            Limit(tuple(layout.index[mode] for mode in weights), tuple(weights.values()), most)
            for weights, most in layout.bounds
        ),
        baths=lambda params: [function(params) for function in baths],
        equations=kernels,
    )


def _fits_format_1(model: Model) -> bool:
    return not (model.baths or model.constraints) and all(
        lead.equation is None
        and isinstance(lead.band, Chain | Flat | Tabulated)
        and all(is_annihilator(term) for terms in lead.operator_terms for term in terms)
        for lead in model.leads
    )


def _rebuilt(
    hamiltonian: Hamiltonian,
    leads: Sequence[Lead],
    baths: Sequence[Bosons | Collapse],
    constraints: Sequence[AtMost],
) -> CompiledModel:
    return Model(hamiltonian, leads, baths, constraints).compiled
