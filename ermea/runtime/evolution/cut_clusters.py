"""What the currents of an evolution miss where the threshold cuts through a cluster.

A coherence with a state above the threshold takes no trace, yet carries a current of the order of
the coupling over the splitting. It turns fast, so it follows its feed at once.
"""

from __future__ import annotations

import numpy as np

from ermea.runtime.assembly.assemble import assemble
from ermea.runtime.assembly.clusters import cluster_end
from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.problem import Problem
from ermea.runtime.assembly.space import KeptSpace, pack
from ermea.runtime.assembly.threads import threads_for
from ermea.runtime.system import Array
from ermea.runtime.tolerances import ERROR_FLOOR

_SAMPLED_TIMES = 8
# By matrix products, and element by element.
_CHEAP_UNKNOWNS, _CHEAP_ELEMENTWISE = 100_000, 4000


def missed_current(
    problem: Problem, kept: Generator, start: Array, x: Array, times: Array
) -> float:
    """An estimate, relative to the run's largest current of its kind. Columns of `x` are times."""
    space = _around(problem, kept.space)
    if space.kept == kept.space.kept:
        return 0.0
    inside = kept.space.places_in(space)
    with threads_for(space):
        generator = assemble(problem, space, as_horizon=True)
        pace = generator.own_frequencies()
        pace[inside] = pace[space.diagonal] = 0
        response = np.divide(-1, pace, out=np.zeros_like(pace), where=pace != 0)

        def following(state: Array) -> Array:
            feed = space.unpack(generator.apply(kept.space.carry(state, space)))
            coherences: Array = response * feed
            return coherences

        first, worst = following(start), np.zeros(len(kept.counted.net))
        for k in np.unique(np.linspace(0, len(times) - 1, _SAMPLED_TIMES).astype(int)):
            # They are 0 at the start, and the difference dies away.
            coherences = following(x[:, k]) - first * np.exp(pace * times[k])
            worst = np.maximum(worst, np.abs(generator.counted.net @ pack(coherences)))
    largest = np.maximum(np.abs(kept.counted.net @ x).max(axis=1), worst)
    noise = ERROR_FLOOR * (kept.counted.size @ np.abs(x)).max(axis=1)
    # Particles and energy have different units.
    kinds = np.split(np.stack((worst, largest, noise)), [len(problem.couplings.leads)], axis=1)
    peaks = (kind.max(axis=1, initial=0.0) for kind in kinds)
    return max(float(miss / most) if miss > least else 0.0 for miss, most, least in peaks)


def _around(problem: Problem, kept: KeptSpace) -> KeptSpace:
    """The rest of each kept cluster, as far as its states are known and cheap to take in."""
    energies = kept.spectrum.energies
    ends = {s: cluster_end(energies(s), kept.gap, count) for s, count in kept.counts.items()}
    factorises = all(kernel.factorises for kernel in problem.links.kernels)
    most = _CHEAP_UNKNOWNS if factorises else _CHEAP_ELEMENTWISE
    extra = max(ends.values())
    while True:
        counts = {sector: min(end, kept.counts[sector] + extra) for sector, end in ends.items()}
        space = KeptSpace(problem.ranking, counts, kept.gap)
        if space.unknowns <= max(most, 2 * kept.unknowns):
            return space
        extra = extra * 3 // 4
