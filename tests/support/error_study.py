"""Compare `state.error` with the true error on random models.

Run it with a range of seeds, such as `8000 9500`, to print the statistics.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from models import model_of
from random_models import FAMILIES, SLOW_FAMILIES, random_model

import ermea

EQUATIONS = ("crb", "perlind", "k1", "davies", "k0", "k2")


class Trial(NamedTuple):
    seed: int
    family: str
    states: int
    rtol: float
    estimate: float
    error: float
    truncated: bool
    warned: bool


def true_error(state, full, least=0.0):
    """The largest relative error of a current, of N, and of the populations in the 1-norm.

    Currents that differ by less than `least` are equal.
    """
    exact = np.array(list(full.current.values()))
    # A lead that is alone on its modes carries no current, so it is sized by the others.
    scale = np.maximum(np.abs(exact), 1e-3 * np.abs(exact).max())
    currents = (np.abs(np.array(list(state.current.values())) - exact) - least) / scale
    # Among close levels the basis is up to rounding, so only their whole population counts.
    sector, energy, changes = full.levels.sector, full.levels.energy, full.levels.population.copy()
    for key in np.unique(state.states.sector, axis=0):
        kept = state.states.population[(state.states.sector == key).all(axis=1)]
        changes[np.flatnonzero((sector == key).all(axis=1))[: len(kept)]] -= kept
    apart = (np.diff(energy) > 1e-5) | np.diff(sector, axis=0).any(axis=1)
    populations = np.abs(np.bincount(np.cumsum(np.r_[0, apart]), changes)).sum()
    return max(currents.max(), populations, abs(state.particles / full.particles - 1))


def relabelled(description, rng):
    """The same model with its sites in another order, so that rounding falls differently."""
    sites = description["modes"] // len(description["leads"][0]["channels"])
    order = rng.permutation(sites)

    def moved(rows):
        return [
            [*(int(order[m % sites] + m - m % sites) for m in row[:-1]), row[-1]] for row in rows
        ]

    leads = [
        lead | {"channels": [moved(channel) for channel in lead["channels"]]}
        for lead in description["leads"]
    ]
    terms = {key: moved(description[key]) for key in ("one_body", "two_body")}
    return description | terms | {"leads": leads}


def trial(seed, families=FAMILIES):
    rng = np.random.default_rng(10_000 + seed)
    family, options = families[seed % len(families)], {}
    # The larger models have more states than the error estimate looks at.
    modes, spinful = [(6, False), (6, True), (8, True), (9, False), (10, True)][seed % 5]
    slow = family in SLOW_FAMILIES
    if slow and modes > 8 and seed % 7:
        # These take long when large. Iteration shortens the estimate's sight as well.
        modes, options = modes - 2, {"spectrum": "krylov"}
    window = None if modes == 6 and rng.integers(2) else 0.01
    description, equation = random_model(seed, modes, family, spinful), rng.choice(EQUATIONS)
    rtol = 10 ** rng.uniform(-7, -2)
    twin = relabelled(description, rng) if slow else description
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ermea.ErmeaWarning)
        state = ermea.solve(
            model_of(description), str(equation), window=window, rtol=rtol, **options
        )
        full = ermea.solve(model_of(twin), str(equation), window=window, threshold=np.inf)
    # Weak hopping can leave a current that is lost in the rounding of the fluxes.
    error = max(true_error(state, full, 1e-17 if slow else 0.0) - full.error, 0.0)
    warned = any(isinstance(remark, ermea.ConvergenceWarning) for remark in state.warnings)
    truncated = state.dimension < full.dimension
    return Trial(seed, family, 2**modes, rtol, state.error, error, truncated, warned)


def summary(trials):
    ratios = np.array([t.estimate / t.error for t in trials if t.truncated and t.error > 1e-10])
    low, median, high = np.percentile(ratios, [5, 50, 95])
    return (
        f"{len(trials)} models, {sum(t.truncated for t in trials)} truncated; the error is within "
        f"the estimate in {sum(t.error <= t.estimate for t in trials)}, and at most "
        f"{max(t.error / t.estimate for t in trials):.2f} times it. Over the {len(ratios)} with an "
        f"error above 1e-10, estimate/error is {median:.2f} (5% {low:.2f}, 95% {high:.2f}). "
        f"{sum(t.warned for t in trials)} warn that they missed rtol."
    )


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:])) if sys.argv[1:] else range(320)
    print(summary([trial(seed, FAMILIES + SLOW_FAMILIES) for seed in seeds]))
