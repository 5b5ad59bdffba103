"""The reservoirs of a closed form, whose rates and shifts are sympy expressions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import sympy
from sympy import Expr, Matrix
from sympy.core.function import AppliedUndef

from ermea.symbolic.expansion import Equation
from ermea.symbolic.identities import vanishes
from ermea.symbolic.jumps import channel_terms, coupling_terms, jump_terms
from ermea.symbolic.language import (
    FREQUENCIES,
    BathFunction,
    ExprLike,
    as_expression,
    principal_value,
    rate,
    reservoir,
    reverse_rate,
    shift,
    time,
    w,
)
from ermea.symbolic.normal_form import NormalForm
from ermea.symbolic.polynomials import Monomial, OperatorLike
from ermea.symbolic.scalars import differentiated, exact, is_finite
from ermea.symbolic.time_limit import in_time


class SymbolicJump(NamedTuple):
    """A jump operator with O(w) and S(w), and the particles that it takes from its reservoir."""

    matrix: Matrix
    rate: Expr
    shift: Expr
    particles: int = 0

    zero_rate: Callable[[], Expr] | None = None
    """Gives O(0), if `rate` has one formula for each sign of w."""

    reverse: SymbolicJump | None = None
    beta: Expr | None = None
    mu: Expr = sympy.S.Zero

    def in_bath(self, value: Expr) -> Expr:
        """With these functions in place of O and S, and with the reservoir's own values."""
        if value.has(time):
            raise ValueError("a closed form is stationary: its equation cannot depend on the time")
        if self.reverse is None and value.has(reverse_rate, reservoir.beta):
            raise ValueError("a Collapse has no β and no reverse jump: give it another equation")
        given = dict(zip(reservoir, (self.beta, self.mu, sympy.S(self.particles)), strict=True))
        result = self._with_rates(value.xreplace(given), rate)
        if self.reverse is not None and result.has(reverse_rate):
            result = self.reverse._with_rates(result, reverse_rate)
        result = result.replace(_is_constant_principal_value, lambda _: sympy.S.Zero)
        if result.has(principal_value):
            raise ValueError("a closed form cannot hold a principal value: pass lamb_shift=False")
        return differentiated(result)

    def _with_rates(self, value: Expr, rate: type[BathFunction]) -> Expr:
        if self.zero_rate and any(x.has(rate) and 0 in x.point for x in value.atoms(sympy.Subs)):
            raise ValueError("a closed form cannot take the slope of a bosonic rate at w = 0")
        result = value.replace(rate, self._rate_at).replace(shift, partial(_at, self.shift))
        if not is_finite(result):
            raise ValueError(
                f"{value} is not finite for the rate {self.rate} and the shift {self.shift}"
            )
        return result

    def _rate_at(self, gap: Expr) -> Expr:
        if self.zero_rate is None:
            return _at(self.rate, gap)
        if vanishes(gap):
            return self.zero_rate()
        # The parameters are generic, so a gap that is never negative is positive.
        if gap.is_nonnegative or gap.is_nonpositive:
            return _at(self.rate.xreplace({w > 0: sympy.S(bool(gap.is_nonnegative))}), gap)
        return _at(self.rate, gap)

    def constant_form(self, form: NormalForm) -> NormalForm | None:
        """The equation's coefficients for this jump, if they are the same for all transitions."""
        if self.zero_rate or sympy.Tuple(self.rate, self.shift).has(w):
            return None
        # A positive stand-in lets sympy take the root of a squared rate.
        positive = sympy.Dummy(positive=True)
        stand_in = self._replace(rate=positive)
        constants = form.map(lambda x: stand_in.in_bath(x).xreplace({positive: self.rate}))
        is_constant = is_finite(sympy.Tuple(*constants)) and not sympy.Tuple(*constants).has(
            *FREQUENCIES
        )
        return constants if is_constant else None


class HasFormulas(ABC):
    """A reservoir that a closed form can take."""

    @abstractmethod
    def in_formulas(self) -> SymbolicLead | SymbolicBosons | SymbolicCollapse: ...


@dataclass(frozen=True)
class SymbolicLead(HasFormulas):
    """A lead whose functions of energy are sympy expressions in `w`."""

    name: str
    channels: Sequence[OperatorLike]
    _: KW_ONLY
    width: ExprLike | None = None
    """2πρ(w). By default it is a positive symbol, `Gamma_<name>`."""

    occupation: ExprLike | None = None
    """f(w). By default it is an undefined function, `f_<name>`."""

    shifts: tuple[ExprLike, ExprLike] = (0, 0)
    """S(w) for an electron that leaves the system, and for one that enters."""

    beta: ExprLike | None = None
    mu: ExprLike | None = None
    """For an equation that refers to them. By default they are `beta_<name>` and `mu_<name>`."""

    equation: Equation | str | None = None

    def in_formulas(self) -> SymbolicLead:
        return self

    def operator_terms(self) -> list[dict[Monomial, Expr]]:
        return list(map(channel_terms, self.channels))

    def jumps(self, channel: Matrix) -> Iterator[SymbolicJump]:
        width = sympy.Symbol(f"Gamma_{self.name}", positive=True)
        width, occupation, leaving, entering, beta, mu = _functions(
            f"lead {self.name!r}",
            width if self.width is None else self.width,
            _unknown(f"f_{self.name}") if self.occupation is None else self.occupation,
            *self.shifts,
            _beta(self),
            sympy.Symbol(f"mu_{self.name}", real=True) if self.mu is None else self.mu,
        )
        out = SymbolicJump(channel, width * (1 - occupation), leaving, -1)
        back = SymbolicJump(channel.H, (width * occupation).subs(w, -w), entering, 1)
        yield out._replace(reverse=back, beta=beta, mu=mu)
        yield back._replace(reverse=out, beta=beta, mu=mu)


@dataclass(frozen=True)
class SymbolicBosons(HasFormulas):
    """A bosonic bath whose functions of frequency are sympy expressions in `w`."""

    name: str
    couplings: Sequence[OperatorLike]
    _: KW_ONLY
    spectrum: ExprLike | None = None
    """J(w) for w > 0. By default it is an undefined function, `J_<name>`."""

    occupation: ExprLike | None = None
    """n(w) for w > 0. By default it is an undefined function, `n_<name>`."""

    shifts: tuple[ExprLike, ExprLike] = (0, 0)
    """S(w) for a boson that is emitted, and for one that is absorbed."""

    beta: ExprLike | None = None
    """For an equation that refers to it. By default it is `beta_<name>`."""

    equation: Equation | str | None = None

    def in_formulas(self) -> SymbolicBosons:
        return self

    def operator_terms(self) -> list[dict[Monomial, Expr]]:
        return list(map(coupling_terms, self.couplings))

    def jumps(self, coupling: Matrix) -> Iterator[SymbolicJump]:
        emission, absorption, emitting, absorbing = self._formulas
        (beta,) = _functions(f"bath {self.name!r}", _beta(self))
        if _is_own_adjoint(coupling):
            both = self._jump(coupling, emission, absorption, emitting + absorbing)
            yield both._replace(reverse=both, beta=beta)
        else:
            out = self._jump(coupling, emission, sympy.S.Zero, emitting)
            back = self._jump(coupling.H, sympy.S.Zero, absorption, absorbing)
            yield out._replace(particles=-1, reverse=back, beta=beta)
            yield back._replace(particles=1, reverse=out, beta=beta)

    @cached_property
    def _formulas(self) -> list[Expr]:
        """The rates of emission and of absorption of a boson with the energy w, and the shifts."""
        spectrum, occupation, *shifts = _functions(
            f"bath {self.name!r}",
            _unknown(f"J_{self.name}") if self.spectrum is None else self.spectrum,
            _unknown(f"n_{self.name}") if self.occupation is None else self.occupation,
            *self.shifts,
        )
        return [*(2 * sympy.pi * spectrum * x for x in (1 + occupation, occupation)), *shifts]

    def _jump(self, matrix: Matrix, emission: Expr, absorption: Expr, shift: Expr) -> SymbolicJump:
        both = sympy.Piecewise((emission, w > 0), (absorption.xreplace({w: -w}), True))
        sides = [x for x in (emission, absorption) if x != 0]
        return SymbolicJump(
            matrix, both, shift, 0, lambda: sum(map(self._limit, sides), sympy.S.Zero) / 2
        )

    def _limit(self, side: Expr) -> Expr:
        """Of one of the rates, as w → 0."""
        if side.has(AppliedUndef):
            is_cold = self._formulas[1] == 0
            return sympy.S.Zero if is_cold else sympy.Symbol(f"O0_{self.name}", nonnegative=True)
        try:
            limit = in_time("take a rate's limit at w = 0", lambda: _limit_at_zero(side))
        except (NotImplementedError, TypeError):
            limit = sympy.nan
        if not is_finite(limit) or limit.has(sympy.Limit):
            raise ValueError(
                f"bath {self.name!r} makes a transition at w = 0, "
                f"where the rate {side} has no finite limit that holds for all parameters"
            )
        return limit


@dataclass(frozen=True)
class SymbolicCollapse(HasFormulas):
    """A collapse operator."""

    name: str
    operator: OperatorLike
    _: KW_ONLY
    rate: ExprLike | None = None
    """By default it is a positive symbol, `Gamma_<name>`."""

    equation: Equation | str | None = None

    def in_formulas(self) -> SymbolicCollapse:
        return self

    def operator_terms(self) -> list[dict[Monomial, Expr]]:
        return [jump_terms(self.operator)]

    def jumps(self, operator: Matrix) -> Iterator[SymbolicJump]:
        title, default = f"bath {self.name!r}", sympy.Symbol(f"Gamma_{self.name}", positive=True)
        (value,) = _functions(title, default if self.rate is None else self.rate)
        refuse_frequency(title, [value])
        if value.is_negative:
            raise ValueError(f"{title}: rate = {value} is negative")
        yield SymbolicJump(operator, value, sympy.S.Zero)


def refuse_frequency(title: str, constants: Iterable[Expr]) -> None:
    if any(symbol.name == w.name for value in constants for symbol in value.free_symbols):
        raise ValueError(f"{title}: in a closed form, w is the frequency. Rename that parameter")


def _unknown(name: str) -> Expr:
    return sympy.Function(name, nonnegative=True)(w)


def _beta(owner: SymbolicLead | SymbolicBosons) -> ExprLike:
    return sympy.Symbol(f"beta_{owner.name}", positive=True) if owner.beta is None else owner.beta


def _is_constant_principal_value(part: Expr) -> bool:
    return isinstance(part, principal_value) and not part.function.has(part.variable)


def _at(function: Expr, gap: Expr) -> Expr:
    return function.xreplace({w: gap})


def _functions(title: str, *given: ExprLike) -> list[Expr]:
    functions = [exact(as_expression(value, f"a function of {title}")) for value in given]
    if any(symbol.name == w.name for symbol in sympy.Tuple(*functions).free_symbols - {w}):
        raise ValueError(
            f"{title} has a symbol of its own named w: import that frequency "
            "from ermea.symbolic, or rename the parameter"
        )
    return functions


@lru_cache(maxsize=64)
def _limit_at_zero(function: Expr) -> Expr:
    return sympy.limit(function, w, 0, "+")


def _is_own_adjoint(matrix: Matrix) -> bool:
    """Up to a phase, as for the solver."""
    adjoint = matrix.H
    pivot = next((k for k, element in enumerate(matrix) if not vanishes(element)), 0)
    return all(map(vanishes, adjoint * matrix[pivot] - matrix * adjoint[pivot]))
