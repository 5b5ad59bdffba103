"""Three-valued verdicts, and the prover of scalar identities behind them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import sympy
from sympy.core.function import AppliedUndef

from ermea.symbolic.display import latex, latex_text
from ermea.symbolic.language import BathFunction, cluster_mean, nu, w1, w2
from ermea.symbolic.scalars import (
    NOT_FINITE,
    exact,
    is_unknown_call,
    resolve_conjugates,
    restrict,
    sample_points,
)

_OFF_AND_ON = {
    sympy.KroneckerDelta: (sympy.S.Zero, sympy.S.One),
    sympy.Eq: (sympy.false, sympy.true),
    sympy.Ne: (sympy.true, sympy.false),
}
_SAMPLES = 12
_LONGEST_SIMPLIFIED = 400
"""In operations. Beyond this, `sympy.simplify` can take minutes."""


@dataclass(frozen=True)
class Verdict:
    """The outcome of an attempted proof. It is true only if the claim is proved."""

    status: Literal["proved", "refuted", "undecided"]
    residual: Any = sympy.S.Zero
    """What would have to vanish or, for positivity, not be negative. It is 0 once proved."""

    reason: str = ""
    counterexample: Mapping[Any, Any] = field(default_factory=dict, hash=False)
    """Values at which a refuted claim fails."""

    def __bool__(self) -> bool:
        return self.status == "proved"

    def details(self) -> list[str]:
        """The residual and the counterexample, as lines of text."""
        lines = [] if self else [f"residual: {self.residual}"]
        if self.counterexample:
            values = (f"{unknown} = {value}" for unknown, value in self.counterexample.items())
            lines.append(f"fails at: {', '.join(values)}")
        return lines

    def __str__(self) -> str:
        return "; ".join(filter(None, [self.status, self.reason, *self.details()]))

    def __repr__(self) -> str:
        return f"<Verdict: {self}>"

    def latex(self) -> str:
        residual = "" if self else rf",\quad \text{{residual }} {latex(self.residual)}"
        return latex_text(self.status) + residual

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"


def prove_all(claims: Iterable[tuple[str, Any]]) -> Verdict:
    """Prove that each residual vanishes. Its text is the reason given if it does not."""
    outcome = Verdict("proved")
    for reason, residual in claims:
        verdict = prove_zero(residual)
        if verdict.status == "refuted":
            return Verdict("refuted", verdict.residual, reason, verdict.counterexample)
        if outcome and not verdict:
            outcome = verdict
    return outcome


def prove_zero(expression: Any) -> Verdict:
    """Whether a scalar vanishes for all values of its symbols and every bath.

    Only rewriting to 0 proves it. Sample values can refute it, and nothing more.
    """
    outcome = Verdict("proved")
    for case, conditions in _cases(resolve_conjugates(exact(expression)), {}):
        residual = sympy.expand(case)
        if residual == 0:
            continue
        counterexample = _counterexample(residual)
        if counterexample is not None:
            return Verdict("refuted", residual, counterexample=conditions | counterexample)
        if not (_rewrites_to_zero(residual) or _rewrites_to_zero(case)):
            outcome = Verdict("undecided", residual, "neither reduced to 0 nor found to differ")
    return outcome


def _cases(
    expression: Any, conditions: dict[Any, Any], nonzero: tuple[Any, ...] = ()
) -> Iterator[tuple[Any, dict[Any, Any]]]:
    """The expression off and on each delta or equality, which no sample would ever hit."""
    for delta in sympy.ordered(expression.atoms(*_OFF_AND_ON)):
        difference = sympy.expand(delta.args[0] - delta.args[1])
        for unknown in (nu, w2, w1, cluster_mean(nu), cluster_mean(w2), cluster_mean(w1)):
            slope = difference.coeff(unknown)
            rest = sympy.expand(difference - slope * unknown)
            if slope.is_nonzero and not rest.has(unknown):
                off, on = (expression.xreplace({delta: x}) for x in _OFF_AND_ON[delta.func])
                yield from _cases(off, conditions, (*nonzero, difference))
                value = -rest / slope
                nonzero = tuple(sympy.expand(x.xreplace({unknown: value})) for x in nonzero)
                if 0 not in nonzero:
                    on = restrict(on, unknown, value)
                    yield from _cases(on, conditions | {unknown: value}, nonzero)
                return
    yield expression, conditions


def _counterexample(residual: Any) -> dict[Any, Any] | None:
    for sample in sample_points(residual, _SAMPLES):
        terms = [sample.number(term) for term in sympy.Add.make_args(residual)]
        numbers = [term for term in terms if term is not None]
        if len(numbers) == len(terms) and abs(sum(numbers)) > 1e-12 * sum(map(abs, numbers)):
            return sample.values
    return None


def _rewrites_to_zero(residual: Any) -> bool:
    if residual.has(sympy.nan):
        return False
    residual = residual.replace(
        is_unknown_call, lambda call: call.func(*map(sympy.expand, call.args))
    )
    # Symbols carry the assumptions of the functions, and sympy simplifies them better.
    if not residual.has(sympy.Derivative, sympy.Integral, sympy.Sum):
        calls = sympy.ordered(residual.atoms(BathFunction, AppliedUndef, cluster_mean))
        residual = residual.xreplace({call: _stand_in(call) for call in calls})
    exponential = residual.replace(sympy.sinc, lambda x: sympy.sin(x) / x).rewrite(
        [sympy.sin, sympy.cos, sympy.tan, sympy.sinh, sympy.cosh, sympy.tanh], sympy.exp
    )
    top, bottom = sympy.together(exponential).as_numer_denom()
    if sympy.expand(top) == 0 and not bottom.has(*NOT_FINITE):
        return True
    if sympy.count_ops(residual) > _LONGEST_SIMPLIFIED:
        return False
    if sympy.simplify(residual) == 0:
        return True
    kinks = (sympy.Abs, sympy.Min, sympy.Max, sympy.sign, sympy.Heaviside)
    return bool(residual.has(*kinks) and sympy.simplify(residual.rewrite(sympy.Piecewise)) == 0)


def _stand_in(expression: Any) -> Any:
    """A new symbol that is real, and of a definite sign, if the expression is."""
    facts = ("real", "nonnegative", "positive")
    return sympy.Dummy(**{fact: True for fact in facts if getattr(expression, f"is_{fact}")})
