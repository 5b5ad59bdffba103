"""All the verdicts on one master equation."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from ermea.symbolic.display import latex_rows, latex_text
from ermea.symbolic.normal_form import NormalForm
from ermea.symbolic.positivity import prove_complete_positivity
from ermea.symbolic.proofs import prove_gibbs, prove_hermiticity, prove_trace
from ermea.symbolic.time_limit import SECONDS
from ermea.symbolic.verdict import Verdict, attempt


class Verdicts(ABC):
    """What the reports on all kinds of equation have in common."""

    name: str

    @property
    @abstractmethod
    def trace(self) -> Verdict: ...

    @property
    @abstractmethod
    def hermiticity(self) -> Verdict: ...

    @abstractmethod
    def _rows(self) -> dict[str, Verdict]: ...

    def __bool__(self) -> bool:
        return bool(self.trace and self.hermiticity)

    def __str__(self) -> str:
        lines = [self.name if self.name.isprintable() else repr(self.name)]
        for claim, verdict in self._rows().items():
            lines.append(f"  {claim:<21}{verdict.status:<11}{verdict.reason}".rstrip())
            lines += [f"      {detail}" for detail in verdict.details()]
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_latex_(self) -> str:
        rows = [rf"&{latex_text(claim)} &&{x.latex()}" for claim, x in self._rows().items()]
        return latex_rows([f"&{latex_text(self.name)}", *rows])


class Report(Verdicts):
    """Verdicts for every dimension and bath, each reached when it is first asked for.

    The report is true if trace and hermiticity are both proved, which compiling requires.
    """

    def __init__(self, name: str, normal_form: NormalForm) -> None:
        self.name = name
        self._form = normal_form
        self._seconds = SECONDS

    def _attempt(self, prove: Callable[[NormalForm], Verdict]) -> Verdict:
        """The verdicts share one time limit, and each may take half of what is left."""
        start = time.monotonic()
        verdict = attempt(lambda: prove(self._form), self._seconds / 2)
        self._seconds -= min(self._seconds / 2, time.monotonic() - start)
        return verdict

    @cached_property
    def trace(self) -> Verdict:
        return self._attempt(prove_trace)

    @cached_property
    def hermiticity(self) -> Verdict:
        return self._attempt(prove_hermiticity)

    @cached_property
    def complete_positivity(self) -> Verdict:
        if not self.hermiticity:
            return replace(self.hermiticity, reason="it needs hermiticity")
        return self._attempt(prove_complete_positivity)

    @cached_property
    def gibbs(self) -> Verdict:
        """Whether the Gibbs state is stationary, given the KMS relation."""
        return self._attempt(prove_gibbs)

    def _rows(self) -> dict[str, Verdict]:
        return {
            "trace": self.trace,
            "hermiticity": self.hermiticity,
            "complete positivity": self.complete_positivity,
            "Gibbs state": self.gibbs,
        }
