"""Leads, bosonic baths and collapse operators, with symbolic parameters."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import ClassVar, Generic, TypeVar, cast

import numpy as np
import sympy
from numpy.typing import ArrayLike
from sympy import Expr

from ermea.density_formulas import bose, fermi, formula_of
from ermea.evaluation import evaluator, exact_text, plain_number
from ermea.operators import Layout, describe_terms
from ermea.runtime.bands import Band
from ermea.runtime.compiled import (
    CompiledBosons,
    CompiledCollapse,
    CompiledLead,
    Terms,
    check_bosons,
    check_rate,
    check_thermodynamics,
)
from ermea.runtime.kernel import Kernel
from ermea.runtime.parameters import Values
from ermea.runtime.spectral_densities import SpectralDensityLike, check_spectrum
from ermea.symbolic.display import latex, latex_text
from ermea.symbolic.expansion import Equation
from ermea.symbolic.hamiltonian import terms_latex
from ermea.symbolic.jumps import (
    channel_amplitudes,
    channel_terms,
    coupling_terms,
    is_annihilator,
    jump_terms,
)
from ermea.symbolic.language import w
from ermea.symbolic.modes import Label
from ermea.symbolic.polynomials import Monomial, OperatorLike
from ermea.symbolic.small_reservoirs import (
    HasFormulas,
    SymbolicBosons,
    SymbolicCollapse,
    SymbolicLead,
    refuse_frequency,
)

Density = Band | SpectralDensityLike
"""A dataclass, whose numbers may be sympy expressions."""

OwnEquation = str | Equation | ModuleType | Kernel | None
"""Whatever `solve` takes, or None for the equation of the solve."""

_Compiled = TypeVar("_Compiled", CompiledLead, CompiledBosons, CompiledCollapse)


class BaseReservoir(HasFormulas, Generic[_Compiled]):
    """A dataclass of a name, operators, perhaps a density, some numbers and perhaps an equation."""

    name: str
    equation: OwnEquation

    noun: ClassVar[str]
    operators_field: ClassVar[str]
    density_field: ClassVar[str | None] = None
    scalar_fields: ClassVar[tuple[str, ...]]

    has_thermodynamics: ClassVar[bool] = True
    """Whether its numbers are μ and β, in which the points of a batch may differ."""

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise TypeError(f"a {self.noun}'s name must be a non-empty string, not {self.name!r}")
        if self.density_field:
            given = getattr(self, self.operators_field)
            operators = tuple(given) if isinstance(given, Iterable) else (given,)
            if not operators:
                raise ValueError(f"{self.title} has no {self.operators_field}")
            object.__setattr__(self, self.operators_field, operators)
        for field in self.scalar_fields:
            object.__setattr__(self, field, self._scalar(field))
        self._check(*(1.0 if x.free_symbols else plain_number(x) for x in self.scalars.values()))
        with self._naming_faults():
            _ = self.operator_terms, self.kernel

    @staticmethod
    @abstractmethod
    def _read(operator: OperatorLike, /) -> dict[Monomial, Expr]:
        """The terms of an operator, if this kind of reservoir can have it."""

    @abstractmethod
    def _check(self, *numbers: ArrayLike) -> None:
        """Raise if the density or one of the numbers is not valid."""

    @abstractmethod
    def _compiled(
        self, operators: Sequence[Terms], density: Density | None, numbers: Sequence[ArrayLike]
    ) -> _Compiled: ...

    @property
    def title(self) -> str:
        return f"{self.noun} {self.name!r}"

    @cached_property
    def operator_terms(self) -> tuple[dict[Monomial, Expr], ...]:
        """Each operator in normal order."""
        given = getattr(self, self.operators_field)
        return tuple(map(self._read, given if self.density_field else [given]))

    @property
    def density(self) -> Density | None:
        """The band or the spectrum."""
        return cast(Density, getattr(self, self.density_field)) if self.density_field else None

    @property
    def scalars(self) -> dict[str, Expr]:
        return {field: getattr(self, field) for field in self.scalar_fields}

    @cached_property
    def kernel(self) -> Kernel | None:
        """That of its own equation."""
        if self.equation is None:
            return None
        from ermea.solving import kernel_of  # Not above, since it loads the whole solver.

        return kernel_of(self.equation)

    @property
    def coupling_values(self) -> list[Expr]:
        """The expressions that must be the same for all points of a batch."""
        return [
            *(value for terms in self.operator_terms for value in terms.values()),
            *_symbolic_fields(self.density).values(),
            *(() if self.has_thermodynamics else self.scalars.values()),
        ]

    def function(self, layout: Layout) -> Callable[[Values], _Compiled]:
        """From the values of the parameters to the runtime's form of this reservoir."""
        tables = [layout.indexed(terms) for terms in self.operator_terms]
        coefficients = [evaluator(list(table.values())) for table in tables]
        fields = _symbolic_fields(self.density)
        field_values = evaluator(list(fields.values()))
        numbers = evaluator(list(self.scalars.values()))

        def at(params: Values) -> _Compiled:
            density = self.density
            if density is not None and fields:
                values = dict(zip(fields, field_values(params), strict=True))
                with self._naming_faults():
                    density = dataclasses.replace(density, **values)  # type: ignore[arg-type]
            operators = [
                dict(zip(table, function(params), strict=True))
                for table, function in zip(tables, coefficients, strict=True)
            ]
            # Coefficients are plain numbers, since the points of a batch share their couplings.
            return self._compiled(cast(list[Terms], operators), density, numbers(params))

        return at

    def describe(self) -> dict[str, object]:
        """As plain data that JSON can hold."""
        description: dict[str, object] = {
            "name": self.name,
            self.operators_field: list(map(_describe_operator, self.operator_terms)),
        }
        if self.density_field:
            description[self.density_field] = {"kind": type(self.density).__name__} | {
                name: exact_text(value) if isinstance(value, Expr) else np.asarray(value).tolist()
                for name, value in _fields(self.density).items()
            }
        description |= {name: exact_text(value) for name, value in self.scalars.items()}
        if self.kernel:
            description["equation"] = {"name": self.kernel.name, "hash": self.kernel.source_hash}
        return description

    def latex_row(self) -> str:
        """Its name, and after an `&` all that defines it."""
        parts = [r",\ ".join(map(terms_latex, self.operator_terms))]
        if self.density is not None:
            fields = _fields(self.density).items()
            shown = (_setting(name, x) for name, x in fields if np.ndim(x) == 0 and x is not False)
            parts.append(rf"{latex_text(type(self.density).__name__)}({', '.join(shown)})")
        parts += [_setting(name, value) for name, value in self.scalars.items()]
        if self.kernel:
            parts.append(latex_text(f"equation {self.kernel.name}"))
        return latex_text(f"{type(self).__name__} {self.name}") + " &: " + r";\quad ".join(parts)

    def _repr_latex_(self) -> str:
        return f"${self.latex_row().replace(' &: ', ': ', 1)}$"

    def __reduce__(self) -> tuple[object, ...]:
        arguments: dict[str, object] = dict(_fields(self))
        if self.kernel and not isinstance(self.equation, str | Equation):
            from ermea.sources import PortableKernel  # Not above, since it loads the solver.

            # A module cannot be pickled, and another process may be unable to import it.
            arguments["equation"] = PortableKernel(self.kernel)
        return type(self), tuple(arguments.values())

    def _formula(self, density: Density, mu: Expr = sympy.S.Zero) -> Expr:
        """The density as a function of `w`, which no parameter may then be called."""
        refuse_frequency(self.title, [*self.scalars.values(), *_symbolic_fields(density).values()])
        with self._naming_faults():
            return formula_of(density, mu)

    def _variant(self) -> Equation | str | None:
        if self.equation is None or isinstance(self.equation, Equation | str):
            return self.equation
        raise ValueError(f"{self.title}: a closed form needs its equation as a name or a Variant")

    def _shifts(self) -> tuple[Expr, Expr]:
        """They have no closed form, so they stay as names wherever a result depends on them."""
        out, back = (sympy.Function(f"S_{self.name}_{x}", real=True)(w) for x in ("out", "in"))
        return out, back

    @contextmanager
    def _naming_faults(self) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{self.title}: {error}") from None

    def _scalar(self, field: str) -> Expr:
        value = getattr(self, field)
        try:
            expression = sympy.sympify(value, strict=True)
        except sympy.SympifyError:
            expression = None
        if not isinstance(expression, Expr) or not expression.is_commutative:
            raise TypeError(
                f"{self.title}: {field} must be a number or a sympy expression, not {value!r}"
            )
        return expression


@dataclass(frozen=True)
class Lead(BaseReservoir[CompiledLead]):
    """Electrons in equilibrium at the chemical potential `mu` and inverse temperature `beta`.

    Each channel is an operator that takes an electron out of the system, such as a combination of
    annihilators, and is coupled to a copy of `band` of its own. `beta=math.inf` is zero
    temperature. Any number may be a sympy expression. `equation` replaces that of the solve.
    """

    name: str
    channels: Sequence[OperatorLike]
    band: Band
    mu: float | Expr
    beta: float | Expr
    equation: OwnEquation = None

    noun = "lead"
    operators_field = "channels"
    density_field = "band"
    scalar_fields = ("mu", "beta")
    _read = staticmethod(channel_terms)

    @cached_property
    def amplitudes(self) -> tuple[dict[Label, Expr], ...]:
        """For each channel, the coefficient of each mode's annihilator, if that is all it has."""
        with self._naming_faults():
            return tuple(map(channel_amplitudes, self.channels))

    def in_formulas(self) -> SymbolicLead:
        return SymbolicLead(
            self.name,
            self.channels,
            width=2 * sympy.pi * self._formula(self.band, self.mu),
            occupation=fermi(self.mu, self.beta),
            beta=self.beta,
            mu=self.mu,
            shifts=self._shifts(),
            equation=self._variant(),
        )

    def _check(self, *numbers: ArrayLike) -> None:
        if not isinstance(self.band, Band):
            raise TypeError(
                f"{self.title}: band must be a Chain, Flat, Lorentzian, WideBand or Tabulated, "
                f"not {self.band!r}"
            )
        check_thermodynamics(self.name, *numbers)

    def _compiled(
        self, operators: Sequence[Terms], density: Density | None, numbers: Sequence[ArrayLike]
    ) -> CompiledLead:
        return CompiledLead(self.name, operators, cast(Band, density), *numbers)


@dataclass(frozen=True)
class Bosons(BaseReservoir[CompiledBosons]):
    """Phonons or photons in equilibrium at the inverse temperature `beta`.

    Each coupling A is even in fermions, and has a bath of its own with the spectral density
    `spectrum`. A Hermitian one couples as A (B + B†), and any other as A B† + A† B.
    Any number may be a sympy expression. `equation` replaces that of the solve.
    """

    name: str
    couplings: Sequence[OperatorLike]
    spectrum: SpectralDensityLike
    beta: float | Expr
    equation: OwnEquation = None

    noun = "bath"
    operators_field = "couplings"
    density_field = "spectrum"
    scalar_fields = ("beta",)
    _read = staticmethod(coupling_terms)

    def in_formulas(self) -> SymbolicBosons:
        return SymbolicBosons(
            self.name,
            self.couplings,
            spectrum=self._formula(self.spectrum),
            occupation=bose(self.beta),
            beta=self.beta,
            shifts=self._shifts(),
            equation=self._variant(),
        )

    def _check(self, *numbers: ArrayLike) -> None:
        check_spectrum(self.name, self.spectrum)
        check_bosons(self.name, *numbers)

    def _compiled(
        self, operators: Sequence[Terms], density: Density | None, numbers: Sequence[ArrayLike]
    ) -> CompiledBosons:
        return CompiledBosons(self.name, operators, cast(SpectralDensityLike, density), *numbers)


@dataclass(frozen=True)
class Collapse(BaseReservoir[CompiledCollapse]):
    """The Lindblad term rate × (L σ L† − {L†L, σ}/2), with L even or odd in fermions.

    `rate` may be a sympy expression. `equation` replaces that of the solve.
    """

    name: str
    operator: OperatorLike
    rate: float | Expr
    equation: OwnEquation = None

    noun = "bath"
    operators_field = "operator"
    scalar_fields = ("rate",)
    has_thermodynamics = False
    _read = staticmethod(jump_terms)

    def in_formulas(self) -> SymbolicCollapse:
        return SymbolicCollapse(self.name, self.operator, rate=self.rate, equation=self._variant())

    def _check(self, *numbers: ArrayLike) -> None:
        check_rate(self.name, *numbers)

    def _compiled(
        self, operators: Sequence[Terms], density: Density | None, numbers: Sequence[ArrayLike]
    ) -> CompiledCollapse:
        return CompiledCollapse(self.name, operators[0], *numbers)


def _fields(instance: object) -> dict[str, Expr | ArrayLike]:
    """The arguments that made a dataclass."""
    if not dataclasses.is_dataclass(instance):
        return {}
    return {f.name: getattr(instance, f.name) for f in dataclasses.fields(instance) if f.init}


def _symbolic_fields(density: Density | None) -> dict[str, Expr]:
    return {name: value for name, value in _fields(density).items() if isinstance(value, Expr)}


def _describe_operator(terms: Mapping[Monomial, Expr]) -> list[list[object]]:
    """A sum of annihilators is a list of labels and amplitudes."""
    if all(map(is_annihilator, terms)):
        return [[list(cast(Label, gone[0])), exact_text(x)] for (_, gone), x in terms.items()]
    return describe_terms(terms)


def _setting(name: str, value: object) -> str:
    symbol = "\\" + name if name in ("mu", "beta") else latex_text(name)
    is_number = isinstance(value, Expr | int | float) and not isinstance(value, bool)
    return f"{symbol} = {latex(value) if is_number else latex_text(str(value))}"
