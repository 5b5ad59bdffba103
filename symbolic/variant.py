"""A master equation, and what can be made from it."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import sympy
from sympy import Expr, Matrix, Symbol

from ermea.symbolic.binding import without_dummies
from ermea.symbolic.display import latex, latex_rows, latex_text
from ermea.symbolic.explicit import dissipator_matrix
from ermea.symbolic.hilbert import without_shifts
from ermea.symbolic.language import ExprLike, Given, as_expression, nu, w1, w2
from ermea.symbolic.limits import restrict
from ermea.symbolic.matrices import MatrixLike
from ermea.symbolic.normal_form import NormalForm, as_coefficient, reduce_expression, tidy
from ermea.symbolic.operator_form import operator_form
from ermea.symbolic.proofs import prove_equal
from ermea.symbolic.report import Report
from ermea.symbolic.time_limit import SECONDS, in_time
from ermea.symbolic.verdict import Verdict, attempt

if TYPE_CHECKING:
    from ermea.symbolic.expansion import Equation


class CanonicalForm(NamedTuple):
    """Γ_ab,cd = L_ab L*_cd gamma(w1, w2), and ⟨d|H_LS|b⟩ = Σ_a L*_ad L_ab lamb_shift(w1, w2)."""

    gamma: Expr
    lamb_shift: Expr

    def normal_form(self) -> NormalForm:
        decay, rotation = self.gamma / 2, sympy.I * self.lamb_shift
        return NormalForm(self.gamma, -decay - rotation, -decay + rotation)

    def _repr_latex_(self) -> str:
        gamma, lamb_shift = (rf"\left({latex(x)}\right)" for x in self)
        return latex_rows(
            [
                rf"\Gamma_{{ab,cd}} &= L_{{ab}} L^*_{{cd}} {gamma}",
                rf"\langle d|H_{{LS}}|b\rangle &= \sum_a L^*_{{ad}} L_{{ab}} {lamb_shift}",
            ]
        )


class Variant:
    """The dissipator of one jump operator `L`.

    The sum over leads, channels and directions, and −i[H, σ], are implied. `dissipator` is an
    operator expression in `L`, `sigma` and `filtered`, or another variant to be given this name.
    """

    # NumPy scalars then leave `x * variant` to this class.
    __array_ufunc__ = None

    def __init__(self, name: str, dissipator: ExprLike | NormalForm | Variant) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(f"a variant's name must be a non-empty string, not {name!r}")
        if isinstance(dissipator, Variant):
            form, expression = dissipator.normal_form, dissipator.expression
        elif isinstance(dissipator, NormalForm):
            form, expression = dissipator, None
        else:
            expression = as_expression(dissipator, "a variant's dissipator")
            form = reduce_expression(expression)
        self._name, self._expression = name, expression
        self._form = NormalForm(*map(as_coefficient, form, form._fields)).map(tidy)
        names = [symbol.name for symbol in self.parameters]
        for repeated in (x for x in names if names.count(x) > 1):
            raise ValueError(f"two parameters with different assumptions are named {repeated!r}")

    @classmethod
    def canonical(cls, name: str, gamma: ExprLike, lamb_shift: ExprLike = 0) -> Variant:
        """From Γ and H_LS, as scalars in `w1` and `w2`: see `CanonicalForm`."""
        form = CanonicalForm(
            as_coefficient(gamma, "gamma", (w1, w2)),
            as_coefficient(lamb_shift, "lamb_shift", (w1, w2)),
        )
        return cls(name, form.normal_form())

    @classmethod
    def from_coefficients(
        cls, name: str, *, jump: ExprLike, left: ExprLike, right: ExprLike
    ) -> Variant:
        """From three scalars in `w1`, `w2` and `nu`: see `NormalForm`."""
        return cls(name, NormalForm(jump, left, right))

    @property
    def name(self) -> str:
        return self._name

    @property
    def expression(self) -> Expr | None:
        """The operator expression as it was written, or None if there was none."""
        return self._expression

    @property
    def normal_form(self) -> NormalForm:
        return self._form

    @property
    def parameters(self) -> tuple[Symbol, ...]:
        """The free symbols other than frequencies and what the solver gives, sorted by name."""
        symbols = sympy.Tuple(*self._form).free_symbols - {w1, w2, nu}
        symbols -= sympy.Tuple(*self._form).atoms(Given)
        return tuple(sorted(symbols, key=lambda symbol: symbol.name))

    @cached_property
    def content_hash(self) -> str:
        """SHA-256 of the normal form: the same in every process, and whatever the name."""
        form = tuple(map(without_dummies, self._form))
        return hashlib.sha256(sympy.srepr(form).encode()).hexdigest()

    @cached_property
    def _report(self) -> Report:
        return Report(self._name, self._form)

    def check(self) -> Report:
        """The verdicts on trace, hermiticity, complete positivity and the Gibbs state."""
        return self._report

    def equals(self, other: Equation) -> Verdict:
        """Whether the two give the same generator for every system and bath."""
        from ermea.symbolic.expansion import Expansion  # Not above, since it builds on variants.

        if isinstance(other, Expansion):
            return other.equals(self)
        if not isinstance(other, Variant):
            raise TypeError(f"a variant can equal only another Variant, not {other!r}")
        return attempt(lambda: prove_equal(self._form, other._form), SECONDS)

    def secular(self) -> Variant:
        """The projection on equal Bohr frequencies."""
        form = in_time(f"take the secular limit of {self._name!r}", self._form.secular)
        return Variant(f"secular({self._name})", form)

    def without_lamb_shift(self) -> Variant:
        """The same equation with S(ω) = 0, and 0 for each principal value of the bath."""
        form = self._form.map(without_shifts)
        return Variant(f"{self._name} without Lamb shift", form)

    def canonical_form(self) -> CanonicalForm:
        """Γ and H_LS, such that `Variant.canonical(name, *form)` equals this variant."""
        report = self._report
        for claim, verdict in (("trace", report.trace), ("hermiticity", report.hermiticity)):
            if not verdict:
                raise ValueError(f"{self._name!r} has no canonical form: {claim} is {verdict}")
        return in_time(f"find the canonical form of {self._name!r}", self._canonical_form)

    def _canonical_form(self) -> CanonicalForm:
        form = self._form.map(lambda x: restrict(x, {nu: sympy.S.Zero}))
        if not prove_equal(form, self._form):
            raise ValueError(
                f"{self._name!r} has no canonical form with scalars gamma(w1, w2) and "
                "lamb_shift(w1, w2), since it depends on the frequency nu of sigma. For an "
                "explicit system, use ermea.symbolic.matrices.canonical_form(variant.matrix(...))"
            )
        lamb_shift = sympy.I * (form.left - form.right) / 2
        return CanonicalForm(form.jump, sympy.expand_mul(lamb_shift))

    def operator_form(self) -> Expr:
        """The normal form as an expression in `L`, `sigma` and `filtered`, if it factorises."""
        return in_time(f"factorise {self._name!r}", lambda: operator_form(self._form))

    def matrix(self, energies: Sequence[ExprLike], jump: MatrixLike) -> Matrix:
        """The dissipator of an explicit system, as a sympy matrix on stacked columns.

        `jump` is the matrix of `L` between states with these energies. Energies are equal only
        if they are equal for all values of their symbols, and each level is a cluster.
        """
        return dissipator_matrix(self._form, energies, jump)

    def __add__(self, other: Variant) -> Variant:
        if not isinstance(other, Variant):
            return NotImplemented
        name = f"({self._name} + {other._name})"
        if self._expression is not None and other._expression is not None:
            return Variant(name, self._expression + other._expression)
        return Variant(name, NormalForm(*map(sympy.Add, self._form, other._form)))

    def __radd__(self, other: int) -> Variant:
        """So that `sum` works."""
        return self if other == 0 else NotImplemented

    def __sub__(self, other: Variant) -> Variant:
        return self + -other if isinstance(other, Variant) else NotImplemented

    def __neg__(self) -> Variant:
        return self * -1

    def __mul__(self, factor: ExprLike) -> Variant:
        """Every coefficient times a scalar, which may depend on `w1`, `w2` and `nu`."""
        factor = as_coefficient(factor, "a variant's factor")
        name = f"({factor})*{self._name}"
        if self._expression is not None and not factor.has(w1, w2, nu):
            return Variant(name, factor * self._expression)
        return Variant(name, self._form.map(lambda x: factor * x))

    __rmul__ = __mul__

    def __truediv__(self, divisor: ExprLike) -> Variant:
        return self.__mul__(1 / as_coefficient(divisor, "a variant's divisor"))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Variant) and (self._name, self._form) == (other._name, other._form)

    def __hash__(self) -> int:
        return hash((self._name, self._form))

    def __reduce__(self) -> tuple[object, ...]:
        return Variant, (self._name, self._form), {"_expression": self._expression}

    def __repr__(self) -> str:
        coefficients = ", ".join(f"{name}={x}" for name, x in self._form._asdict().items())
        return f"<Variant {self._name!r}: {coefficients}>"

    def _repr_latex_(self) -> str:
        products = (
            r"\dot\sigma_{ac} &\mathrel{+}= L_{ab} \sigma_{bd} L^*_{cd}",
            r"\dot\sigma_{dz} &\mathrel{+}= L^*_{ad} L_{ab} \sigma_{bz}",
            r"\dot\sigma_{zb} &\mathrel{+}= \sigma_{zd} L^*_{ad} L_{ab}",
        )
        rows = [rf"{p} \left({latex(x)}\right)" for p, x in zip(products, self._form, strict=True)]
        return latex_rows([f"&{latex_text(self._name)}", *rows])
