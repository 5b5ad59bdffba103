"""An equation on a system: all that the steps of a solve share."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ermea.runtime.assembly.folding import Bundling, Folding, find_folding
from ermea.runtime.assembly.links import Family, Links
from ermea.runtime.assembly.ranking import Ranking
from ermea.runtime.assembly.secular import among_all_coherences
from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.assembly.threads import threads_for_states
from ermea.runtime.batch_axis import BatchAxis
from ermea.runtime.baths.reservoirs import couplings_of, span_of
from ermea.runtime.baths.wide_bands import check_wide_bands
from ermea.runtime.cotunnelling.requirements import check_cotunnelling, leads_kernel
from ermea.runtime.couplings import Couplings
from ermea.runtime.equation_values import time_for, values_for
from ermea.runtime.kernel import KERNEL_FORMAT, Kernel
from ermea.runtime.options import Options
from ermea.runtime.parameters import Values
from ermea.runtime.separation.tables import Separation
from ermea.runtime.spectra.bundles import best_modulus
from ermea.runtime.spectra.gates import GatedHamiltonian, split_gates
from ermea.runtime.spectra.methods import require_room
from ermea.runtime.spectra.spectrum import Counts, Spectrum
from ermea.runtime.spectra.store import SPECTRA
from ermea.runtime.system import Array, System
from ermea.runtime.tolerances import EPSILON, HALF_THE_DIGITS, RESOLUTION

_log = logging.getLogger(__name__)

# Unknowns. With more, elimination needs the layers that the model's own sectors give.
_MOST_BUNDLED = 3000


@dataclass(frozen=True, eq=False)
class Problem:
    """From here on, nothing knows what kind of modes and reservoirs the model has."""

    kernel: Kernel
    """That of every reservoir that has no equation of its own."""

    options: Options
    ranking: Ranking
    couplings: Couplings
    links: Links
    folding: Folding

    gap: float
    """A step in energy above this starts a new cluster."""

    virtual_threshold: float

    unbundled_links: Links
    """Those between the model's own sectors, in which results are given. Nothing is separated."""

    modulus: int = 0
    """That of the charges by which sectors are bundled; 0 if they are not."""

    cotunnelling: Kernel | None = None
    """The one whose terms of fourth order the leads have."""

    def space(self, counts: Counts) -> KeptSpace:
        return KeptSpace(self.ranking, counts, self.gap, self.folding)

    def bundled(self, modulus: int) -> Problem:
        if not modulus:
            return self
        ranking = self.ranking.bundled(modulus)
        _log.info("pose: the sectors in %d bundles", len(ranking.all_states))
        links, folding = replace(self.links, ranking=ranking), Bundling(self.ranking, ranking)
        return replace(self, ranking=ranking, links=links, folding=folding, modulus=modulus)

    def moved(self, system: System) -> Problem:
        """The same at other parameters, with the same sectors."""
        moved = pose(self.kernel, system, self.options).bundled(self.modulus)
        separation = self.links.separation
        return moved if separation is None else moved.separated(replace(separation))

    def separated(self, separation: Separation | None) -> Problem:
        return replace(self, links=self.links.separated(separation))


def pose(kernel: Kernel, system: System, options: Options) -> Problem:
    """Turn a system's modes and reservoirs into sectors and couplings."""
    if cotunnelling := leads_kernel(kernel, system):
        check_cotunnelling(cotunnelling, system, options)
    require_room(system.modes)
    couplings, hamiltonian = couplings_of(system), split_gates(system)
    one_point = GatedHamiltonian(*map(BatchAxis(hamiltonian.constant.shape).first, hamiltonian))
    with threads_for_states(system.modes.state_count):
        spectrum = SPECTRA.spectrum(system, one_point, couplings, options)
    ranking = Ranking(spectrum, hamiltonian.gates, hamiltonian.constant, couplings.drive)
    check_wide_bands(kernel, system, spectrum, options)
    kernels, families = _families(kernel, couplings, system.params)
    for each in kernels:
        _require_usable(each, spectrum)
    gap = 0.0 if kernels[0].secular else options.gap
    if not couplings.norms[couplings.particles != 0].any():
        cotunnelling = None
    if cotunnelling:
        reason = f"{cotunnelling.name!r} sums over virtual states"
        spectrum.require_every_state(reason, "use an equation of second order")
        # Coherences beyond the window count as much as the fourth order does, so it keeps them.
        gap = np.inf
    virtual = np.inf if options.virtual_threshold is None else options.virtual_threshold
    time, blur = time_for(kernels, system.params), _blur(system, couplings)
    links = Links(kernels, ranking, couplings, time, gap, options.lamb_shift, families, blur)
    sizes = ranking.spectrum.state_count, len(ranking.all_states), len(couplings)
    _log.info("pose: %r on %d states in %d sectors, with %d couplings", kernel.name, *sizes)
    folding = find_folding(ranking, couplings)
    parts = ranking, couplings, links, folding
    return Problem(kernel, options, *parts, gap, virtual, links, cotunnelling=cotunnelling)


def with_fewer_sectors(problem: Problem) -> Problem:
    """With bundles in place of many small sectors, if that saves time and changes nothing."""
    spectrum, links = problem.ranking.spectrum, problem.links
    if not (modulus := best_modulus(spectrum, len(links.families))):
        return problem
    # Clusters would run through a bundle's sectors, and a huge gate would blur its levels.
    plain = problem.gap in (0, np.inf) and not any(x.uses_cluster_means for x in links.kernels)
    plain &= EPSILON * problem.ranking.highest_gate < HALF_THE_DIGITS * problem.couplings.weakest
    # A filter on Lσ would meet the frequency 0 between sectors, where it may be infinite.
    rough = any(each.rates.rough_at_zero for each in problem.couplings.all)
    plain &= not rough or all(kernel.drift for kernel in links.kernels)
    small = sum(size**2 for size in spectrum.dimensions.values()) <= _MOST_BUNDLED
    return problem.bundled(modulus) if plain and small and spectrum.is_plain else problem


def _blur(system: System, couplings: Couplings) -> float:
    """The rounding of a difference of frequencies, if a reservoir is cold enough to resolve it."""
    if np.isfinite(couplings.drive.betas[couplings.drive.thermal]).all():
        return 0.0
    widest = max(each.rates.band_width for each in couplings.all)
    return RESOLUTION * min(span_of(system), 100 * widest or np.inf)


def _families(
    kernel: Kernel, couplings: Couplings, params: Values
) -> tuple[list[Kernel], dict[Family, Array]]:
    """The kernels in use, and the couplings that share one, its values and a step."""
    kernels: list[Kernel] = []
    kinds: dict[tuple[int, tuple[tuple[str, float], ...]], list[int]] = {}
    for owner in np.unique(couplings.reservoir[couplings.norms > 0]).tolist():
        reservoir = couplings.reservoirs[owner]
        own = reservoir.equation or kernel
        place = next((k for k, each in enumerate(kernels) if each is own), len(kernels))
        kernels[place : place + 1] = [own]
        kinds.setdefault((place, values_for(reservoir.name, own, params)), []).append(owner)
    families = {}
    for (step, members), (kind, owners) in product(couplings.by_step.items(), kinds.items()):
        chosen = (
            members[np.isin(couplings.reservoir[members], owners)] if len(kinds) > 1 else members
        )
        if chosen.size:
            families[Family(step, *kind)] = chosen
    if not all(each.secular for each in kernels):
        kernels = [among_all_coherences(each) if each.secular else each for each in kernels]
    return kernels, families


def _require_usable(kernel: Kernel, spectrum: Spectrum) -> None:
    if kernel.format > KERNEL_FORMAT:
        raise ValueError(f"{kernel.name!r} was generated by a later ermea: upgrade to use it")
    if kernel.uses_cluster_means:
        spectrum.require_every_state(
            f"{kernel.name!r} averages energies over clusters",
            "use an equation without cluster_mean",
        )
