"""A Hamiltonian between leads, with symbolic parameters."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import sympy
from numpy.typing import ArrayLike
from sympy import Expr

from ermea.evaluation import evaluator, parameter_names, plain_number
from ermea.operators import indexed
from ermea.runtime.bands import Band
from ermea.runtime.compiled import (
    Compilable,
    CompiledLead,
    CompiledModel,
    check_thermodynamics,
)
from ermea.runtime.errors import ErmeaWarning, warn
from ermea.runtime.modes import Mode
from ermea.runtime.parameters import Values, parameter_value
from ermea.runtime.system import Label, System
from ermea.symbolic import Hamiltonian, channel_amplitudes, conserved_groups
from ermea.symbolic.fermions import OperatorLike
from ermea.symbolic.scalars import assumptions


@dataclass(frozen=True)
class Lead:
    """A reservoir in equilibrium at the chemical potential `mu` and inverse temperature `beta`.

    Each channel is a linear combination of annihilators, coupled to a copy of `band` of its own.
    `beta=math.inf` is zero temperature. Any number may be a sympy expression.
    """

    name: str
    channels: Sequence[OperatorLike]
    band: Band
    mu: float | Expr
    beta: float | Expr

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise TypeError(f"a lead's name must be a non-empty string, not {self.name!r}")
        channels = self.channels if isinstance(self.channels, Iterable) else [self.channels]
        object.__setattr__(self, "channels", tuple(channels))
        if not self.channels:
            raise ValueError(f"lead {self.name!r} has no channels")
        if not isinstance(self.band, Band):
            raise TypeError(
                f"lead {self.name!r}: band must be a Chain, Flat or Tabulated, not {self.band!r}"
            )
        for argument in ("mu", "beta"):
            object.__setattr__(self, argument, self._scalar(argument))
        numbers = (1.0 if x.free_symbols else plain_number(x) for x in _thermodynamics(self))
        check_thermodynamics(self.name, *numbers)
        _ = self.amplitudes

    @cached_property
    def amplitudes(self) -> tuple[dict[Label, Expr], ...]:
        """For each channel, the coefficient of each mode's annihilator."""
        try:
            return tuple(channel_amplitudes(channel) for channel in self.channels)
        except (TypeError, ValueError) as error:
            raise type(error)(f"lead {self.name!r}: {error}") from None

    def _scalar(self, argument: str) -> Expr:
        value = getattr(self, argument)
        try:
            expression = sympy.sympify(value, strict=True)
        except sympy.SympifyError:
            expression = None
        if not isinstance(expression, Expr) or not expression.is_commutative:
            raise TypeError(
                f"lead {self.name!r}: {argument} must be a number or a sympy expression, "
                f"not {value!r}"
            )
        return expression


class Model(Compilable):
    """A number-conserving Hamiltonian, written in `c`, `Dagger(c)` and `n`, and its leads."""

    def __init__(self, hamiltonian: OperatorLike, leads: Iterable[Lead]) -> None:
        self._hamiltonian = Hamiltonian(hamiltonian)
        self._leads = (leads,) if isinstance(leads, Lead) else tuple(leads)
        if not self._leads:
            raise ValueError("a model needs at least one lead")
        names = set()
        for lead in self._leads:
            if not isinstance(lead, Lead):
                raise TypeError(f"leads must be ermea.Lead objects, not {lead!r}")
            if lead.name in names:
                raise ValueError(f"two leads are named {lead.name!r}")
            names.add(lead.name)
        self._compiled = _compile(self)
        strays = [label for label in self._compiled.labels if label not in self._hamiltonian.modes]
        if strays and self._hamiltonian.modes:
            text = f"a channel holds {Mode('c', strays[0])}, but the Hamiltonian does not"
            warn([ErmeaWarning(f"{text}, so that mode is a free level at energy 0. Is it a typo?")])

    @property
    def hamiltonian(self) -> Hamiltonian:
        return self._hamiltonian

    @property
    def leads(self) -> tuple[Lead, ...]:
        return self._leads

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that `params` must give values for."""
        return self._compiled.parameters

    @property
    def coupling_parameters(self) -> tuple[str, ...]:
        """Those of the parameters that channels and bands depend on."""
        return self._compiled.coupling_parameters

    @property
    def compiled(self) -> CompiledModel:
        """What its generated module would define."""
        return self._compiled

    def bind(self, params: Mapping[str, ArrayLike]) -> System:
        """The model with numbers in place of its parameters."""
        return self._compiled.bind({name: parameter_value(name, x) for name, x in params.items()})

    def describe(self) -> dict[str, object]:
        """The whole model as plain data that JSON can hold."""
        return {
            "hamiltonian": [
                [[list(label) for label in creators], [list(label) for label in rest], _text(value)]
                for (creators, rest), value in self.hamiltonian.terms.items()
            ],
            "leads": [
                {
                    "name": lead.name,
                    "channels": [
                        [[list(label), _text(value)] for label, value in channel.items()]
                        for channel in lead.amplitudes
                    ],
                    "band": _describe_band(lead.band),
                    "mu": _text(lead.mu),
                    "beta": _text(lead.beta),
                }
                for lead in self.leads
            ],
        }

    def __reduce__(self) -> tuple[object, ...]:
        return Model, (self.hamiltonian, self.leads)

    def __repr__(self) -> str:
        return (
            f"<Model: {len(self._compiled.labels)} modes, {len(self._compiled.terms)} terms, "
            f"leads {[lead.name for lead in self.leads]}, parameters {list(self.parameters)}>"
        )


def _compile(model: Model) -> CompiledModel:
    hamiltonian, leads = model.hamiltonian, model.leads
    groups = conserved_groups(hamiltonian, [channel for lead in leads for channel in lead.channels])
    labels = tuple(label for group in groups for label in group)
    if not labels:
        raise ValueError("the model has no modes: neither H nor a channel holds an operator")
    couplings: list[Expr] = [
        value
        for lead in leads
        for values in (*map(dict.values, lead.amplitudes), _symbolic_fields(lead.band).values())
        for value in values
    ]
    thermodynamics = [value for lead in leads for value in _thermodynamics(lead)]
    everything = [*hamiltonian.terms.values(), *couplings, *thermodynamics]
    lead_functions = [_lead_function(lead, labels) for lead in leads]
    description = json.dumps(model.describe())
    return CompiledModel(
        format=1,
        source_hash=hashlib.sha256(description.encode()).hexdigest(),
        labels=labels,
        groups=tuple(tuple(map(labels.index, group)) for group in groups),
        terms=indexed(hamiltonian.terms, labels),
        parameters=parameter_names(everything),
        coupling_parameters=parameter_names(couplings),
        assumptions=assumptions(x for value in everything for x in value.free_symbols),
        coefficients=evaluator(list(hamiltonian.terms.values())),
        leads=lambda params: [function(params) for function in lead_functions],
        description=description,
        rebuild=partial(_rebuilt, hamiltonian, leads),
    )


def _rebuilt(hamiltonian: Hamiltonian, leads: Sequence[Lead]) -> CompiledModel:
    return Model(hamiltonian, leads).compiled


def _lead_function(lead: Lead, labels: Sequence[Label]) -> Callable[[Values], CompiledLead]:
    channels = [
        (list(map(labels.index, channel)), evaluator(list(channel.values())))
        for channel in lead.amplitudes
    ]
    fields = _symbolic_fields(lead.band)
    field_values = evaluator(list(fields.values()))
    thermodynamics = evaluator(_thermodynamics(lead))

    def at(params: Values) -> CompiledLead:
        band = lead.band
        if fields:
            numbers: dict[str, Any] = dict(zip(fields, field_values(params), strict=True))
            band = dataclasses.replace(band, **numbers)
        amplitudes = [dict(zip(modes, values(params), strict=True)) for modes, values in channels]
        # Amplitudes are plain numbers, since the points of a batch share their couplings.
        plain = cast(list[dict[int, complex]], amplitudes)
        return CompiledLead(lead.name, plain, band, *thermodynamics(params))

    return at


def _thermodynamics(lead: Lead) -> tuple[Expr, Expr]:
    """A lead holds μ and β as expressions, however they were given."""
    return lead.mu, lead.beta


def _text(value: Expr) -> str:
    if not value.free_symbols:
        return repr(plain_number(value))
    exact = {number: sympy.Float(number, 17) for number in value.atoms(sympy.Float)}
    return str(value.xreplace(exact))


def _band_fields(band: Band) -> dict[str, Expr | ArrayLike]:
    return {f.name: getattr(band, f.name) for f in dataclasses.fields(band) if f.init}


def _symbolic_fields(band: Band) -> dict[str, Expr]:
    fields = _band_fields(band)
    return {name: value for name, value in fields.items() if isinstance(value, Expr)}


def _describe_band(band: Band) -> dict[str, object]:
    return {"kind": type(band).__name__} | {
        name: _text(value) if isinstance(value, Expr) else np.asarray(value).tolist()
        for name, value in _band_fields(band).items()
    }
