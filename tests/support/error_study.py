"""Compare `state.error` with the true error on random models.

Run it with a range of seeds, such as `8000 9500`, to print the statistics. With `mixed` before
the seeds, the models have oscillators, spins and baths.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from mixed_models import mixed_model
from models import model_of
from random_mixtures import MIXED_FAMILIES, random_mixture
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


def current_error(found, exact, least):
    found, exact = (np.array(list(currents.values())) for currents in (found, exact))
    largest = np.abs(exact).max(initial=0)
    if largest <= least:
        return 0.0
    # A lead that is alone on its modes carries no current, so it is sized by the others.
    return ((np.abs(found - exact) - least) / np.maximum(np.abs(exact), 1e-3 * largest)).max()


def true_error(state, full, least=0.0):
    """The largest relative error of a current, of N, and of the populations in the 1-norm.

    With baths, the energy currents count too. Currents that differ by less than `least` are equal.
    """
    currents = [current_error(state.current, full.current, least)]
    if len(full.energy_current) > len(full.current):
        currents.append(current_error(state.energy_current, full.energy_current, least))
    # Among close levels the basis is up to rounding, so only their whole population counts.
    sector, energy, changes = full.levels.sector, full.levels.energy, full.levels.population.copy()
    for key in np.unique(state.states.sector, axis=0):
        kept = state.states.population[(state.states.sector == key).all(axis=1)]
        changes[np.flatnonzero((sector == key).all(axis=1))[: len(kept)]] -= kept
    apart = (np.diff(energy) > 1e-5) | np.diff(sector, axis=0).any(axis=1)
    populations = np.abs(np.bincount(np.cumsum(np.r_[0, apart]), changes)).sum()
    particles = abs(state.particles / full.particles - 1) if full.particles else 0.0
    return max(*currents, populations, particles)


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
    return judged(seed, family, rtol, state, full, true_error(state, full, 1e-17 if slow else 0.0))


def mixed_trial(seed):
    """A model with baths, of some hundreds of states."""
    rng = np.random.default_rng(20_000 + seed)
    family, equation = MIXED_FAMILIES[seed % len(MIXED_FAMILIES)], str(rng.choice(EQUATIONS))
    window = None if seed % 5 == 0 else 0.01
    description = random_mixture(seed, family, (100, 300) if window is None else (260, 500))
    rtol, spectrum = 10 ** rng.uniform(-7, -2), "krylov" if seed % 7 < 2 else "dense"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ermea.ErmeaWarning)
        model = mixed_model(without_singularities_for_k0(description, equation))
        full = ermea.solve(model, equation, window=window, threshold=np.inf, spectrum="dense")
        # Where it is cheap, `rtol` keeps all states. A fixed threshold still tests the estimate.
        goal = {"threshold": leaving_out(rtol, full)} if seed % 7 > 4 else {"rtol": rtol}
        state = ermea.solve(model, equation, window=window, spectrum=spectrum, **goal)
        # A lone lead, or a lone bath, has a current that is zero but for rounding.
        error = true_error(state, full, least=1e-16)
        if spectrum == "dense":
            error = max(error, distance(state, full))
        return judged(seed, family, goal.get("rtol", np.inf), state, full, error)


def distance(state, full):
    """The Frobenius norm of the difference in σ, for two solves that share their eigenvectors."""
    differences = {sector: block.copy() for sector, block in full.sigma.items()}
    for sector, block in state.sigma.items():
        differences[sector][: len(block), : len(block)] -= block
    return np.linalg.norm([np.linalg.norm(block) for block in differences.values()])


def without_singularities_for_k0(description, equation):
    """k0 can need a rate at ω = 0 even where a coupling makes no such transition."""
    for bath in description["baths"]:
        if bath["kind"] == "bosons" and (bath.get("equation") or equation) == "k0":
            bath["spectrum"] = {"kind": "ohmic", "strength": 1e-3, "cutoff": 3.0, "power": 2}
    return description


def leaving_out(weight, full):
    """A threshold above which the populations sum to about this, or a tenth of the states lie."""
    order = np.argsort(full.levels.cost)
    above = np.abs(full.levels.population[order])[::-1].cumsum()[::-1]
    count = np.clip((above > weight).sum(), 2, int(0.9 * len(order)))
    return full.levels.cost[order[count - 1 : count + 1]].mean()


def judged(seed, family, rtol, state, full, error):
    error = max(error - full.error, 0.0)
    warned = any(isinstance(remark, ermea.ConvergenceWarning) for remark in state.warnings)
    truncated = state.dimension < full.dimension
    return Trial(seed, family, len(full.levels.energy), rtol, state.error, error, truncated, warned)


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
    mixed = sys.argv[1:2] == ["mixed"]
    seeds = range(*map(int, sys.argv[1 + mixed :] or [320]))
    trials = [mixed_trial(k) if mixed else trial(k, FAMILIES + SLOW_FAMILIES) for k in seeds]
    print(summary(trials), *(t for t in trials if t.error > t.estimate), sep="\n")
