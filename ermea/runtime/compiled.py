"""A model as a term table and functions of its parameters, and the checks on their values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from types import ModuleType
from typing import NamedTuple, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from ermea.runtime.assumptions import check_assumptions
from ermea.runtime.bands import Band
from ermea.runtime.charges import Charges
from ermea.runtime.operators import mode_text
from ermea.runtime.parameters import Values, check_names, parameter_value
from ermea.runtime.system import (
    Array,
    BoundLead,
    Label,
    Polynomial,
    System,
    Term,
    real_if_possible,
)
from ermea.runtime.tolerances import NOISE

MODEL_FORMAT = 1


class CompiledLead(NamedTuple):
    """A lead at given parameters. A channel maps the index of a mode to its amplitude."""

    name: str
    channels: Sequence[Mapping[int, complex]]
    band: Band
    mu: ArrayLike
    beta: ArrayLike


@dataclass(frozen=True, eq=False)
class CompiledModel:
    """What a generated model module defines, and what `ermea.Model` compiles to."""

    format: int
    source_hash: str
    labels: tuple[Label, ...]
    groups: tuple[tuple[int, ...], ...]
    terms: tuple[Term, ...]
    parameters: tuple[str, ...]

    coupling_parameters: tuple[str, ...]
    """The parameters of channels and bands. The two functions take arrays for all the others."""

    coefficients: Callable[[Values], Sequence[ArrayLike]]
    """Parameter values to one coefficient for each term."""

    leads: Callable[[Values], Sequence[CompiledLead]]

    assumptions: tuple[tuple[str, str], ...] = ()
    """Pairs such as ("tau", "nonnegative"), which the symbolic steps may have relied on."""

    description: str | None = None
    """The whole model as JSON, unless a generated module defines it."""

    rebuild: Callable[[], CompiledModel] | None = None
    """Makes this model again in another process, if its functions cannot be pickled."""

    def __post_init__(self) -> None:
        if self.format > MODEL_FORMAT:
            raise ValueError(f"this model module has format {self.format}: upgrade ermea to use it")

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        return super().__reduce_ex__(protocol) if self.rebuild is None else (self.rebuild, ())

    @property
    def state_count(self) -> int:
        return 1 << len(self.labels)

    @cached_property
    def charges(self) -> Charges:
        return Charges.counting(self.groups)

    def bind(self, params: Values) -> System:
        """Put numbers in place of the parameters. Names that the model lacks are passed on."""
        check_names([name for name in params if name in self.parameters], self.parameters)
        values = {name: parameter_value(name, params[name]) for name in self.parameters}
        check_assumptions(values, self.assumptions)
        batch = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
        with np.errstate(all="ignore"):
            coefficients, leads = self.coefficients(values), self.leads(values)
        return System(
            self.labels,
            self.groups,
            self.charges,
            self.state_count,
            self._hamiltonian(coefficients, batch),
            tuple(self._bound(lead, batch) for lead in leads),
            dict(params),
        )

    def _hamiltonian(self, values: Sequence[ArrayLike], batch: tuple[int, ...]) -> Polynomial:
        table = np.empty((len(self.terms), *batch), complex)
        if batch:
            for row, value in zip(table, values, strict=True):
                row[...] = value
        else:
            table[:] = values
        self._refuse_terms(~np.isfinite(table), "is not a finite number")
        partner, sign = self._adjoints
        mismatch = np.abs(table - (sign * table[partner].conj().T).T)
        size = np.abs(table).max(axis=0, initial=0.0)
        self._refuse_terms(mismatch > NOISE * size, "makes H non-Hermitian")
        return Polynomial(self.terms, real_if_possible(table))

    def _refuse_terms(self, faulty: Array, fault: str) -> None:
        if faulty.any():
            term = term_text(self.terms[np.nonzero(faulty)[0][0]], self.labels)
            raise ValueError(f"at these parameters, the coefficient of {term} {fault}")

    @cached_property
    def _adjoints(self) -> tuple[Array, Array]:
        """For each term, the index of its adjoint and the sign of the reordering; 0 if absent."""
        places = {
            (frozenset(creators), frozenset(annihilators)): index
            for index, (creators, annihilators) in enumerate(self.terms)
        }
        partner, sign = np.zeros(len(self.terms), int), np.zeros(len(self.terms))
        for index, (creators, annihilators) in enumerate(self.terms):
            other = places.get((frozenset(annihilators), frozenset(creators)))
            if other is not None:
                strings = (creators[::-1], annihilators[::-1], *self.terms[other])
                swaps = sum(i > j for string in strings for i, j in combinations(string, 2))
                partner[index], sign[index] = other, (-1) ** swaps
        return partner, sign

    def _bound(self, lead: CompiledLead, batch: tuple[int, ...]) -> BoundLead:
        amplitudes = np.zeros((len(lead.channels), len(self.labels)), complex)
        for row, channel in zip(amplitudes, lead.channels, strict=True):
            row[list(channel)] = list(channel.values())
        if not np.isfinite(amplitudes).all():
            raise ValueError(f"lead {lead.name!r}: a channel's amplitude is not a finite number")
        checked = check_thermodynamics(lead.name, lead.mu, lead.beta)
        mu, beta = (np.broadcast_to(x, batch) if batch else float(x) for x in checked)
        return BoundLead(lead.name, real_if_possible(amplitudes), lead.band, mu, beta)


def check_thermodynamics(lead: str, mu: ArrayLike, beta: ArrayLike) -> tuple[Array, Array]:
    """A lead's chemical potential and inverse temperature as real arrays, if they are valid."""
    mu, beta = real_if_possible(np.asarray(mu)), real_if_possible(np.asarray(beta))
    if np.iscomplexobj(mu) or not np.isfinite(mu).all():
        raise ValueError(f"lead {lead!r}: mu must be a finite real number, not {mu}")
    if np.iscomplexobj(beta) or np.isnan(beta).any():
        raise ValueError(f"lead {lead!r}: beta must be a real number or inf, not {beta}")
    if (beta < 0).any():
        raise ValueError(f"lead {lead!r}: beta = {beta.min()} is a negative temperature")
    return mu.astype(float), beta.astype(float)


class Compilable(ABC):
    """A model in a form above the runtime, as `ermea.Model` is."""

    @property
    @abstractmethod
    def compiled(self) -> CompiledModel:
        """What its generated module would define."""


ModelLike = Compilable | CompiledModel | ModuleType
"""What the entry points take. Below them there is only `CompiledModel`."""


def model_of(model: object) -> CompiledModel:
    """From an `ermea.Model`, a generated module, or its `MODEL`."""
    match model:
        case CompiledModel():
            return model
        case Compilable():
            return model.compiled
        case object(MODEL=CompiledModel() as found):
            return found
        case object(model=Compilable()):
            hint = ": pass its `model`"
        case _:
            hint = ""
    raise TypeError(
        f"model must be an ermea.Model, a generated MODEL or its module, not {type(model).__name__}"
        + hint
    )


def term_text(term: Term, labels: Sequence[Label]) -> str:
    """A term as a user would write it."""
    names = list(map(mode_text, labels))
    factors = [f"Dagger({names[mode]})" for mode in term[0]] + [names[mode] for mode in term[1]]
    return "*".join(factors) or "the constant term"
