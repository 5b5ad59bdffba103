"""The variables of a sweep's result, and their places in a row of numbers."""

from __future__ import annotations

# The names of numbers are attributes of `SteadyState`. Their order is part of the journal's format.
BY_LEAD = {
    "current": "particle current into the system",
    "energy_current": "energy current into the system",
    "heat_current": "heat current into the system",
}
BY_POINT = {
    "particles": "particle number",
    "purity": "purity",
    "coherence": "l1 coherence",
    "dimension": "number of unknowns",
    "threshold": "threshold",
    "error": "estimated relative error",
}
MESSAGES = {"failure": "why the point has no result", "warning": "doubts about the result"}
NAMES = (*BY_LEAD, "current_amperes", *BY_POINT, *MESSAGES, "lead")

NOT_COMPUTED = "not computed yet"
"""The `failure` of a point that an unfinished sweep has not reached."""


def row_width(leads: int) -> int:
    return len(BY_LEAD) * leads + len(BY_POINT)


def row_places(leads: int) -> dict[str, slice | int]:
    """Where in a point's row each variable is."""
    by_lead = {name: slice(k * leads, (k + 1) * leads) for k, name in enumerate(BY_LEAD)}
    return {**by_lead, **{name: k for k, name in enumerate(BY_POINT, len(BY_LEAD) * leads)}}
