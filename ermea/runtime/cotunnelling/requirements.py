"""What the fourth order does not go with."""

from __future__ import annotations

import numpy as np

from ermea.runtime.bands import Lorentzian, WideBand
from ermea.runtime.baths.wide_bands import cancels
from ermea.runtime.kernel import Kernel
from ermea.runtime.options import Options
from ermea.runtime.system import BoundLead, System

MEMORY = "needs the kernel's memory, which a steady state does not"
NO_MATRIX = "is never assembled, and `generator`, `quality` and the export to QuTiP need it"


def leads_kernel(kernel: Kernel, system: System) -> Kernel | None:
    """The one whose terms of fourth order the leads have; None if they have none."""
    own = {lead.name: system.equations.get(lead.name, kernel) for lead in system.leads}
    chosen = next((each for each in own.values() if each.cotunnelling), None)
    for name, other in own.items():
        if chosen and (other.source_hash, bool(other.cotunnelling)) != (chosen.source_hash, True):
            raise ValueError(
                f"{chosen.name!r} is of fourth order, whose terms join two leads, but lead "
                f"{name!r} has the equation {other.name!r}: give all leads the same"
            )
    return chosen


def check_cotunnelling(kernel: Kernel, system: System, options: Options) -> None:
    """Refuse what can be told without the spectrum."""
    if not options.lamb_shift:
        raise ValueError(
            f"{kernel.name!r} cannot do with lamb_shift=False: the shifts of the second order "
            "cancel against terms of the fourth"
        )
    if options.delta is not None:
        raise ValueError(f"{kernel.name!r} has no leak for `delta` to bound: use `rtol`")
    for lead in system.leads:
        if cause := _fault(kernel, lead, system, options):
            raise ValueError(f"lead {lead.name!r}: {kernel.name!r} {cause}")


def _fault(kernel: Kernel, lead: BoundLead, system: System, options: Options) -> str:
    band, advice = lead.band, "Use a Lorentzian band"
    if not isinstance(band, Lorentzian | WideBand):
        return (
            f"takes a WideBand or a Lorentzian, not a {type(band).__name__}. Use a WideBand with "
            "this band's density at μ, or a Lorentzian of about its width"
        )
    if np.isinf(lead.beta).any():
        return "diverges at zero temperature: use a finite beta"
    if not np.all(lead.beta):
        return "needs a finite temperature: use a beta above 0"
    if isinstance(band, Lorentzian):
        return ""
    if kernel.partial_diagrams:
        return f"lacks some diagrams, so a WideBand's divergences do not cancel. {advice}"
    if options.virtual_threshold not in (None, np.inf):
        return f"diverges with a WideBand if virtual_threshold leaves states out. {advice}"
    if not cancels(lead, system):
        return (
            "diverges with a WideBand unless each channel is a sum of plain fermions, on which "
            f"there is no constraint. {advice}"
        )
    return ""


def require_second_order(kernel: Kernel | None, purpose: str, reason: str) -> None:
    """`kernel` is that of `leads_kernel`."""
    if kernel is not None:
        raise ValueError(
            f"{purpose} is not available under {kernel.name!r}: at fourth order it {reason}. "
            "Use an equation of second order"
        )
