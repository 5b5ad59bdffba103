"""Whether a symmetry shows among the low states, where the whole space is too large to search.

It commutes with H and with the jumps within any set of whole levels. One that leaves all the low
states together is of no concern to the steady state that they lead to.
"""

from __future__ import annotations

from itertools import accumulate

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ermea.runtime.assembly.generator import Generator
from ermea.runtime.assembly.ranking import Ranking
from ermea.runtime.couplings import Couplings
from ermea.runtime.spectra.decomposition import decomposed
from ermea.runtime.spectra.spectrum import Counts
from ermea.runtime.system import Array

_LOW_STATES = 256
# Far above the errors of eigenvectors. It is better to see a symmetry that is only nearly there.
_SLACK = 1e-6


def low_states_fall_apart(ranking: Ranking, couplings: Couplings, limit: float) -> bool:
    """Judged by the lowest of the states that cost less than `limit`."""
    spectrum, counts = ranking.spectrum, _lowest(ranking, limit)
    ends = list(accumulate(counts.values()))
    spans = dict(zip(counts, map(np.arange, [0, *ends], ends), strict=False))
    energies = [spectrum.energies(sector)[:count] for sector, count in counts.items()]
    operators = [np.diag(np.concatenate([values - values[0] for values in energies]))]
    for coupling in {each.channel: each for each in couplings.all if each.norm}.values():
        matrix, polynomial = np.zeros((ends[-1],) * 2, complex), coupling.operator.polynomial
        for source, columns in spans.items():
            if (target := spectrum.charges.moved(source, coupling.step)) in spans:
                left, right = (spectrum.vectors(s, counts[s]) for s in (target, source))
                image = spectrum.act(polynomial, target, source, right)
                matrix[np.ix_(spans[target], columns)] = left.conj().T @ image
        operators.append(np.where(np.abs(matrix) > _SLACK * coupling.norm, matrix, 0))
    bases, labels = decomposed(list(map(sparse.csr_array, operators)), [*spans.values()], _SLACK)
    # The upper half may hang together only through states beyond it.
    costs = [ranking.costs(sector)[:count] for sector, count in counts.items()]
    middle = np.median(np.concatenate(costs))
    low: list[Array] = [(x <= middle) @ np.abs(v) ** 2 for x, v in zip(costs, bases, strict=True)]
    return bool(np.count_nonzero(np.bincount(labels, np.concatenate(low)) > 0.5) > 1)


def _lowest(ranking: Ranking, limit: float) -> Counts:
    """They end at a wide gap, across which rounding mixes the least."""
    costs = ranking.sorted_costs(limit)
    if len(costs) <= _LOW_STATES:
        return ranking.below(limit)
    last = _LOW_STATES // 2 + np.diff(costs[_LOW_STATES // 2 : _LOW_STATES + 1]).argmax()
    return ranking.below(ranking.just_above(float(costs[last] + costs[last + 1]) / 2))


def connected_parts(generator: Generator) -> Array:
    """For each state, a number from 0 that it shares with those that any jumps connect it to."""
    count, ends = generator.space.state_count, [np.zeros((2, 0), int)]
    for source, target, _, link in generator.cut_links:
        if target is not None:
            starts = [[target.states.start], [source.states.start]]
            ends.append(np.add(np.nonzero(link.L.any(axis=1)), starts))
    rows, columns = np.hstack(ends)
    jumps = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (count, count))
    return np.asarray(connected_components(jumps, directed=False)[1])
