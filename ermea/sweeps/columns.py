"""The variables of a sweep's result, and their places in a row of numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

SWEEP_FORMAT = 2
"""Format 1 has neither baths nor means."""

# The names of numbers are attributes of `SteadyState`. Their order is part of the journal's format.
CURRENTS = {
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

NOT_COMPUTED = "not computed yet"
"""The `failure` of a point that an unfinished sweep has not reached."""


@dataclass(frozen=True)
class Columns:
    """The names that give a result its shape. A row has currents, `BY_POINT`, and then means."""

    leads: tuple[str, ...]
    baths: tuple[str, ...] = ()
    means: tuple[str, ...] = ()

    @property
    def format(self) -> int:
        """The oldest that holds them."""
        return SWEEP_FORMAT if self.baths or self.means else 1

    @property
    def dimensions(self) -> dict[str, tuple[str, ...]]:
        """Those that run over names, with the names."""
        leads = {"lead": self.leads} if self.leads else {}
        return leads | ({"reservoir": self.leads + self.baths} if self.baths else {})

    @property
    def currents(self) -> dict[str, str]:
        """The dimension of each. A bath has no particle current."""
        every = "reservoir" if self.baths else "lead"
        along = {name: "lead" if name == "current" else every for name in CURRENTS}
        return {name: x for name, x in along.items() if x in self.dimensions}

    @property
    def reserved(self) -> set[str]:
        """What neither a parameter nor a mean can be called."""
        return {*CURRENTS, "current_amperes", *BY_POINT, *MESSAGES, "lead", *self.dimensions}

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where in a row each variable is. A mean has its real and its imaginary part."""
        sizes = {name: len(self.dimensions[x]) for name, x in self.currents.items()}
        sizes |= dict.fromkeys(BY_POINT, 1) | dict.fromkeys(self.means, 2)
        ends = zip(sizes.items(), accumulate(sizes.values()), strict=True)
        return {name: slice(end - size, end) for (name, size), end in ends}

    @property
    def width(self) -> int:
        return int(max(place.stop for place in self.places.values()))


def reservoir_dimensions(data: Dataset | DataArray) -> list[str]:
    """The coordinates that name reservoirs. Without baths, `reservoir` may be a parameter."""
    named = "reservoir" in data.coords and data["reservoir"].dtype.kind not in "iufc"
    return ["lead"] * ("lead" in data.coords) + ["reservoir"] * named
