"""From polynomials in `c`, `b` and `spin` to the runtime's tables of terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Expr

from ermea.evaluation import evaluator, exact_text, parameter_names
from ermea.runtime.assumptions import check_assumptions
from ermea.runtime.modes import Modes
from ermea.runtime.system import Polynomial, Term, real_if_possible
from ermea.symbolic.constraints import OccupationBound, acting_terms
from ermea.symbolic.modes import AnyMode, mode_from
from ermea.symbolic.polynomials import Monomial, normal_order, on_modes
from ermea.symbolic.scalars import assumptions


@dataclass(frozen=True)
class Layout:
    """The modes of a model in the runtime's order, and its constraints."""

    modes: Sequence[AnyMode]
    bounds: Sequence[OccupationBound] = ()

    @cached_property
    def index(self) -> dict[AnyMode, int]:
        return {mode: index for index, mode in enumerate(self.modes)}

    def indexed(self, terms: dict[Monomial, Expr]) -> dict[Term, Expr]:
        """With each mode's index, and without the terms that have no element in this space."""
        return self.all_indexed(acting_terms(on_modes(terms, self.modes), self.bounds))

    def all_indexed(self, terms: dict[Monomial, Expr]) -> dict[Term, Expr]:
        index = self.index.__getitem__
        return {
            (tuple(map(index, made)), tuple(map(index, gone))): value
            for (made, gone), value in on_modes(terms, self.modes).items()
        }


def read_operator(operator: object, modes: Modes, params: Mapping[str, complex]) -> Polynomial:
    """In numbers, on the modes of a model. The runtime is left to see what the levels cut off."""
    terms = Layout([mode_from(*mode) for mode in modes.all]).all_indexed(normal_order(operator))
    for name in parameter_names(terms.values()):
        if name not in params:
            raise ValueError(f"the operator's parameter {name!r} has no value")
    check_assumptions(params, assumptions(x for v in terms.values() for x in v.free_symbols))
    with np.errstate(all="ignore"):
        values = np.array(evaluator(list(terms.values()))(params), complex)
    if not np.isfinite(values).all():
        raise ValueError(
            "at these parameters, a coefficient of the operator is not a finite number"
        )
    return Polynomial(tuple(terms), real_if_possible(values))


def describe_terms(terms: Mapping[Monomial, Expr]) -> list[list[object]]:
    """Creators, annihilators and coefficients, as plain data that JSON can hold."""
    return [
        [list(map(describe_mode, made)), list(map(describe_mode, gone)), exact_text(value)]
        for (made, gone), value in terms.items()
    ]


def describe_mode(mode: AnyMode) -> object:
    if isinstance(mode, tuple):
        return list(mode)
    return {"kind": mode.kind, "label": list(mode.label), "levels": mode.levels}
