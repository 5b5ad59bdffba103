"""Leads as couplings. The rule that a jump moves one electron is written here alone."""

from __future__ import annotations

import math

import numpy as np

from ermea.runtime.baths.bath import Bath
from ermea.runtime.couplings import Coupling, Couplings, Reservoir
from ermea.runtime.system import Ladder, System


def lead_couplings(system: System) -> Couplings:
    """Each channel gives two: an electron enters, and one leaves."""
    charges = system.charges
    reservoirs: list[Reservoir] = []
    couplings: list[Coupling] = []
    for owner, lead in enumerate(system.leads):
        weight = float(np.abs(lead.channels).sum())
        reservoirs.append(Reservoir(lead.name, lead.mu, lead.beta, weight))
        filling, emptying = (Bath(lead.band, lead.mu, lead.beta, way) for way in (True, False))
        for amplitudes in map(tuple, lead.channels.tolist()):
            sizes = list(map(abs, amplitudes))
            norm, step = math.hypot(*sizes), charges.of_mode[sizes.index(max(sizes))]
            place, back = (owner, len(couplings) // 2), charges.reverse(step)
            couplings.append(Coupling(Ladder(amplitudes, True), norm, filling, step, 1, *place))
            couplings.append(Coupling(Ladder(amplitudes, False), norm, emptying, back, -1, *place))
    return Couplings(charges, reservoirs, couplings)
