"""The equations that have a name: the built-in ones, and those of the literature."""

from __future__ import annotations

from difflib import get_close_matches

from ermea.symbolic.equations import BUILT_IN, fourth_order
from ermea.symbolic.expansion import Equation, Expansion
from ermea.symbolic.variant import Variant

BUILT_IN_EQUATIONS: dict[str, Equation] = {**BUILT_IN, fourth_order.name: fourth_order}


def named_variants() -> dict[str, Variant]:
    from ermea.symbolic.literature import CATALOGUE  # Not above: most programs use none of it.

    return BUILT_IN | CATALOGUE


def named_equations() -> dict[str, Equation]:
    return {**named_variants(), **BUILT_IN_EQUATIONS}


def as_equation(equation: Equation | str) -> Equation:
    """A variant or an expansion, given itself or its name."""
    if isinstance(equation, Equation):
        return equation
    if not isinstance(equation, str):
        raise TypeError(f"expected a Variant or the name of one, or an Expansion, not {equation!r}")
    known = BUILT_IN_EQUATIONS if equation in BUILT_IN_EQUATIONS else named_equations()
    if equation not in known:
        close = get_close_matches(equation.lower(), known, n=1)
        hint = f"; did you mean {close[0]!r}?" if close else "."
        raise ValueError(
            f"unknown equation {equation!r}{hint} An equation must be a Variant or a name "
            f"({listing()})"
        )
    return known[equation]


def as_variant(equation: Equation | str) -> Variant:
    """The same, for what takes the second order only."""
    found = as_equation(equation)
    if not isinstance(found, Expansion):
        return found
    if found.order > 2:
        raise ValueError(
            f"{found.name!r} has diagrams of order {found.order}, and this takes only equations "
            "of second order"
        )
    return found.second_order


def listing() -> str:
    """Every name, for a message."""
    published = [name for name in named_variants() if name not in BUILT_IN]
    return f"built in: {', '.join(BUILT_IN_EQUATIONS)}; from the literature: {', '.join(published)}"
