"""From polynomials in `c` and `n` to the runtime's tables of terms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ermea.evaluation import evaluator, parameter_names
from ermea.runtime.assumptions import check_assumptions
from ermea.runtime.modes import Mode, Modes
from ermea.runtime.system import Label, Polynomial, Term, real_if_possible
from ermea.symbolic import Hamiltonian, fermions, normal_order
from ermea.symbolic.scalars import assumptions


def read_operator(operator: object, modes: Modes, params: Mapping[str, complex]) -> Polynomial:
    """In numbers, where mode m is `c(*labels[m])`."""
    labels = [mode.label for mode in modes.all]
    terms = operator.terms if isinstance(operator, Hamiltonian) else normal_order(operator)
    for creators, annihilators in terms:
        for label in {*creators, *annihilators}.difference(labels):
            raise ValueError(f"the model has no mode {Mode('c', label)}")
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
    return Polynomial(indexed(terms, labels), real_if_possible(values))


def indexed(terms: Iterable[fermions.Monomial], labels: Sequence[Label]) -> tuple[Term, ...]:
    mode = {label: index for index, label in enumerate(labels)}
    return tuple(
        (tuple(mode[label] for label in creators), tuple(mode[label] for label in annihilators))
        for creators, annihilators in terms
    )
