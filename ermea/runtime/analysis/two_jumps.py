"""Two jumps in one: the amplitudes between a few states, through all the virtual ones.

Their axes are [j, f, k, i], for the way from the state i to f by the lead coupling k and the
adjoint of j. The points of a batch come first, so that matrix products broadcast.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ermea.runtime.assembly.ranking import Ranking
from ermea.runtime.charges import Sector
from ermea.runtime.couplings import Coupling, Couplings
from ermea.runtime.spectra.spectrum import Spectrum
from ermea.runtime.system import Array


class Chosen(NamedTuple):
    """Some states of one sector."""

    sector: Sector

    own: Array
    """The eigenstates that they are made of, ascending."""

    rotation: Array
    """A column for each, over those."""

    energies: Array
    """Without the gates."""

    places: Array
    """Where they are among all that are chosen."""

    @property
    def extent(self) -> int:
        """How many of the sector's first states hold them."""
        return int(self.own[-1]) + 1

    def of(self, columns: Array) -> Array:
        """Their columns, from those of the first states."""
        return np.asarray(columns[:, self.own] @ self.rotation)


class Arrivals(NamedTuple):
    """The jumps into one sector, with a column for each coupling and chosen state."""

    sector: Sector
    coupling: Array
    state: Array

    elements: Array
    """⟨v|L|i⟩, for the known states v."""

    w: Array
    """The energy that the system loses."""

    beyond: Array | None
    """⟨f|L′† L|i⟩ through the states that are not computed, if there are any."""


def lead_couplings(couplings: Couplings) -> list[Coupling]:
    """Those that do not vanish. Each at an even place is followed by its adjoint."""
    return [each for each in couplings.all if each.particles and each.norm]


def arrivals(
    ranking: Ranking,
    couplings: Sequence[Coupling],
    chosen: Sequence[Chosen],
    points: Array | tuple[()] = (),
) -> Iterator[Arrivals]:
    """For each sector that the couplings lead to, at these points of a batch."""
    spectrum = ranking.spectrum
    ways: dict[Sector, list[tuple[int, Chosen]]] = defaultdict(list)
    for source in chosen:
        for k, each in enumerate(couplings):
            if (target := spectrum.charges.moved(source.sector, each.step)) in ranking.all_states:
                ways[target].append((k, source))
    for target, jumps in ways.items():
        elements, beyond = _elements(spectrum, target, [(couplings[k], x) for k, x in jumps])
        energies = [
            np.add.outer(ranking.offset_between(x.sector, target)[points], x.energies)
            for _, x in jumps
        ]
        yield Arrivals(
            target,
            np.repeat([k for k, _ in jumps], [len(x.places) for _, x in jumps]),
            np.concatenate([x.places for _, x in jumps]),
            elements,
            np.concatenate(energies, axis=-1)[..., None, :] - spectrum.energies(target)[:, None],
            beyond,
        )


def _elements(
    spectrum: Spectrum, target: Sector, jumps: list[tuple[Coupling, Chosen]]
) -> tuple[Array, Array | None]:
    known = len(spectrum.energies(target))
    if known == spectrum.dimensions[target]:
        parts = [
            x.of(spectrum.transitions(each.operator, x.sector, x.extent).matrix)
            for each, x in jumps
        ]
        return np.hstack(parts), None
    # Each operator has pseudo-states of its own, so they cannot join two jumps.
    vectors = {x.sector: x.of(spectrum.vectors(x.sector, x.extent)) for _, x in jumps}
    images = np.hstack(
        [
            spectrum.act(each.operator.polynomial, target, x.sector, vectors[x.sector])
            for each, x in jumps
        ]
    )
    elements = spectrum.vectors(target, known).conj().T @ images
    return elements, images.conj().T @ images - elements.conj().T @ elements


def in_order(
    paths: Sequence[Arrivals], shape: tuple[int, ...], through: Callable[[Arrivals], Array]
) -> Array:
    """The amplitudes with k first, from those among the columns of each sector on the way."""
    *batch, couplings, states = shape
    dtype = np.result_type(float, *(path.elements for path in paths))
    total = np.zeros((*batch, couplings * states, couplings * states), dtype)
    for path in paths:
        places = path.coupling * states + path.state
        total[..., places[:, None], places] = through(path)
    return total.reshape(*shape, couplings, states)


def through_known(path: Arrivals, propagator: Array) -> Array:
    summed: Array = path.elements.conj().T @ (path.elements * propagator)
    return summed


def damped_inverse(distance: Array, cut: Array | float) -> Array:
    """1 / distance, cut off at a resonance. It is odd, so that free electrons cancel in it."""
    size = np.hypot(distance, cut)
    inverse: Array = distance / size / size
    return inverse


def exchanged(amplitudes: Array) -> Array:
    """With the two jumps in each other's place."""
    adjoint = np.arange(amplitudes.shape[-2]) ^ 1
    return amplitudes.swapaxes(-4, -2).take(adjoint, axis=-4).take(adjoint, axis=-2)


def backwards(amplitudes: Array) -> Array:
    """Those of the reverse process."""
    return amplitudes.swapaxes(-4, -2).swapaxes(-3, -1).conj()


def both_orders(first: Array, second: Array) -> Array:
    """Electron first and hole first, whose fermions give them opposite signs.

    Both arguments are `in_order`. The other order is read backwards from `second`, so that in
    both terms the electron of k has the energy that the propagators were given.
    """
    amplitudes: Array = first - exchanged(backwards(second))
    return amplitudes
