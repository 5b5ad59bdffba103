"""Three-valued verdicts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import sympy
from sympy import Expr

from ermea.symbolic.display import latex, latex_text
from ermea.symbolic.time_limit import within

_SECONDS_TO_TIDY = 1.0
_MOST_TERMS_SHOWN = 200


@dataclass(frozen=True)
class Verdict:
    """The outcome of an attempted proof. It is true only if the claim is proved."""

    status: Literal["proved", "refuted", "undecided"]
    residual: Expr = sympy.S.Zero
    """What would have to vanish or, for positivity, not be negative. It is 0 once proved,
    and NaN if the proof was broken off."""

    reason: str = ""
    counterexample: Mapping[Expr, Expr] = field(default_factory=dict, hash=False)
    """Values at which a refuted claim fails."""

    def __bool__(self) -> bool:
        return self.status == "proved"

    def details(self) -> list[str]:
        """The residual and the counterexample, as lines of text."""
        lines = [] if self or self.residual is sympy.nan else [f"residual: {self.residual}"]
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


def attempt(prove: Callable[[], Verdict], seconds: float) -> Verdict:
    """The verdict, or "undecided" if the proof takes too long or sympy fails in it."""
    try:
        return within(seconds, prove)
    except TimeoutError as error:
        return Verdict("undecided", sympy.nan, str(error))
    except Exception as error:
        return Verdict("undecided", sympy.nan, f"the proof stopped at {error!r}")


def tidied(tidy: Callable[[], Expr], otherwise: Expr) -> Expr:
    """A residual to show. The verdict stands even if this takes too long."""
    try:
        residual = within(_SECONDS_TO_TIDY, tidy)
    except Exception:
        return otherwise
    return residual if len(residual.args) <= _MOST_TERMS_SHOWN else otherwise
