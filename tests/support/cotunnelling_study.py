"""The error estimate of the fourth order, against far tighter solves.

Run as `python cotunnelling_study.py first_seed last_seed`. Half the solves are made to take the
steps of a large model, with thresholds and a rough expansion of the Fermi function.
"""

import sys
import warnings
from contextlib import contextmanager, nullcontext
from unittest import mock

import numpy as np

import ermea
from ermea.runtime.cotunnelling import scales, search
from ermea.runtime.cotunnelling.readings import Readings
from ermea.symbolic import Dagger, c, n


def random_dots(seed):
    """Weak to strong repulsion, on and off resonance, with unequal leads of either band."""
    rng = np.random.default_rng(seed)
    spins = ("up", "down") if rng.random() < 0.5 else ("none",)
    sites = range(int(rng.integers(2, 4) if len(spins) == 2 else rng.integers(3, 7)))

    def amplitude(size):
        return complex(rng.normal() * size, rng.normal() * size * (rng.random() < 0.4))

    repulsion, hopping, temperature = 10 ** rng.uniform([0, -2, -1.5], [1.7, 0.5, 0.3])
    field, filling = rng.normal() * (rng.random() < 0.5), rng.uniform(0, 2)
    count = [sum(n(i, spin) for spin in spins) for i in sites]
    H = 0
    for i in sites:
        H += float(2 * rng.normal() - repulsion * filling) * count[i]
        if len(spins) == 2:
            H += float(repulsion) * n(i, "up") * n(i, "down") + float(field) * n(i, "up")
        for j in range(i):
            value = amplitude(hopping)
            hops = sum(value * Dagger(c(i, spin)) * c(j, spin) for spin in spins)
            H += (
                float(repulsion * rng.uniform(0.1, 0.6)) * count[i] * count[j] + hops + Dagger(hops)
            )
    width, bias = temperature * 10 ** rng.uniform(-4, -0.7), 10 ** rng.uniform(-2, 1.3)
    bias, heat = bias * (rng.random() < 0.9), rng.random() < 0.4

    def lead(k):
        size = (width / 6) ** 0.5 * (10 ** rng.uniform(-2, 0) if rng.random() < 0.3 else 1)
        touched = {i: amplitude(size) for i in sites if i == k % len(sites) or rng.random() < 0.6}
        channels = [sum(value * c(i, spin) for i, value in touched.items()) for spin in spins]
        narrow = ermea.Lorentzian(repulsion * 10 ** rng.uniform(0, 2), 1.0, rng.normal())
        band = ermea.WideBand(1.0) if rng.random() < 0.6 else narrow
        beta = 1 / temperature / (1 + heat * rng.random())
        return ermea.Lead("abc"[k], channels, band, bias * (0.5 - k % 2), beta)

    return ermea.Model(H, list(map(lead, range(int(rng.integers(2, 4))))))


@contextmanager
def as_if_large():
    with mock.patch.object(scales, "_CHEAP", 3), mock.patch.object(search, "_FEW", 0):
        yield


def errors(seed, cases=((False, 1e-6), (False, 1e-3), (True, 1e-5), (True, 1e-3))):
    """For each solve: its tolerance, its distance from the tight one, and both estimates."""
    model, found = random_dots(seed), []
    with warnings.catch_warnings(action="ignore"):
        tight = ermea.solve(model, "fourth_order", rtol=1e-10)
        for large, rtol in cases:
            with as_if_large() if large else nullcontext():
                state = ermea.solve(model, "fourth_order", rtol=rtol)
            distance = Readings.of(tight._solution).distance(Readings.of(state._solution))
            found.append((rtol, float(distance), state.error, tight.error))
    return found


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:3]))
    rtol, distance, estimate, own = np.array([errors(seed) for seed in seeds]).T
    excess = (distance - own) / estimate
    for name, part in (("small", slice(2)), ("as if large", slice(2, 4))):
        print(
            f"{name}: {(excess[part] > 1).mean():.1%} exceed the estimate, at most "
            f"{excess[part].max():.2g} times (seed {seeds[excess[part].max(axis=0).argmax()]}); "
            f"{((distance - own > rtol) & (estimate <= rtol))[part].sum()} miss rtol unwarned; "
            f"{(estimate > rtol)[part].mean():.1%} warn"
        )
