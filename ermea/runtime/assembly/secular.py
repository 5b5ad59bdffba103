"""A secular equation beside others, on a σ that has coherences between different levels.

Its kernel takes for granted that both sides of σ jump by the same energy, as they do within
degenerate levels. Among all coherences, the terms that do so have to be picked out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import cast

import numpy as np

from ermea.runtime.assembly.link import Filters
from ermea.runtime.assembly.products import LinkProducts
from ermea.runtime.kernel import Elements, Kernel, Products
from ermea.runtime.system import Array

_Sum = Callable[[Filters, Products], Array]


@lru_cache(maxsize=16)
def among_all_coherences(kernel: Kernel) -> Kernel:
    """The same equation, as a kernel that is not secular."""
    if kernel.drops_nu or kernel.drift is None:
        raise ValueError(
            f"{kernel.name!r} is secular and depends on nu, which it is compiled to take as 0. "
            "It cannot be mixed with an equation that is not secular"
        )

    def gain_elements(filters: Filters, at: Elements) -> Array:
        resonant = np.abs(at.w1 - at.w2) <= 2 * at.resolution
        return np.where(resonant, kernel.gain_elements(filters, at), 0)

    def gain(filters: Filters, sigma: list[Array], products: Products) -> Array:
        return cast(LinkProducts, products).resonant(kernel.gain_elements, sigma)

    return replace(
        kernel,
        secular=False,
        shift_in_gain=bool(kernel.shift_in_gain),
        gain=gain,
        gain_elements=gain_elements,
        drift=_within_levels(kernel.drift),
        flux=_within_levels(kernel.flux),
        energy_flux=_within_levels(kernel.energy_flux),
    )


def _within_levels(function: _Sum) -> _Sum:
    def masked(filters: Filters, products: Products) -> Array:
        degenerate = np.abs(products.splitting) <= products.resolution
        return np.where(degenerate, function(filters, products), 0)

    return masked
