"""Descriptions (see mixed_models.py) for the tests of the fourth order."""

import json
from itertools import combinations

import numpy as np
from places import DATA
from plain_operators import channel_terms, number, term, with_adjoint

FOURTH_ORDER_CASES = {x["name"]: x for x in json.loads((DATA / "fourth_order.json").read_text())}
BANDS = ("wide", "lorentzian", "both")


def _complex(rng, *shape):
    return rng.uniform(0.4, 1, shape) * np.exp(2j * np.pi * rng.random(shape))


def _band(rng, kind):
    band = {"kind": kind, "density": rng.uniform(0.5, 1.5)}
    if kind == "lorentzian":
        band |= {"half_width": rng.uniform(2, 8), "center": rng.uniform(-1, 1)}
        band["follows_mu"] = bool(rng.random() < 0.25)
    return band


def free_model(seed, bands, modes=None, leads=None):
    """Two or three modes and two to four leads, with complex amplitudes and unequal temperatures.

    The widths are about a hundredth of the temperatures, and of the distances between the levels.
    """
    rng = np.random.default_rng([seed, BANDS.index(bands)])
    modes, leads = modes or int(rng.integers(2, 4)), leads or 2 + seed % 3
    levels = np.linspace(-1, 1, modes) + rng.uniform(-0.2, 0.2, modes)
    rotation = np.linalg.qr(_complex(rng, modes, modes))[0]
    h = rotation * levels @ rotation.conj().T
    hamiltonian = [term(h[i, i].real, ("c+", i), ("c", i)) for i in range(modes)]
    hamiltonian += with_adjoint(
        *(term(h[i, j], ("c+", i), ("c", j)) for i, j in combinations(range(modes), 2))
    )

    def lead(k):
        amplitudes = 0.03 * _complex(rng, 1 + (k == 0 and seed % 2), modes)
        return {
            "name": "LRTU"[k],
            "channels": [[term(v, ("c", i)) for i, v in enumerate(row)] for row in amplitudes],
            "band": _band(rng, BANDS[k % 2] if bands == "both" else bands),
            "mu": (-1) ** k * rng.uniform(0.2, 1.2),
            "beta": rng.uniform(1, 4),
        }

    return {"fermions": modes, "hamiltonian": hamiltonian, "leads": list(map(lead, range(leads)))}


def with_leads(description, change):
    """`change` gives the entries of a lead that are to be replaced."""
    return description | {"leads": [lead | change(lead) for lead in description["leads"]]}


def with_amplitudes(description, factor):
    def scaled(channel):
        return [term(factor * number(v), *word) for v, word in channel_terms(channel)]

    return with_leads(description, lambda lead: {"channels": list(map(scaled, lead["channels"]))})


def deviation(state, truth, key):
    """The largest among the reservoirs, beside the largest of the true values."""
    found, expected = getattr(state, key), getattr(truth, key)
    assert found.keys() == expected.keys()
    return max(abs(found[x] - expected[x]) for x in expected) / max(map(abs, expected.values()))
