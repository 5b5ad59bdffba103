"""Descriptions (see mixed_models.py) for the tests of the fourth order."""

import json
from itertools import combinations

import numpy as np
from places import DATA
from plain_operators import channel_terms, number, term, with_adjoint

FOURTH_ORDER_CASES = {x["name"]: x for x in json.loads((DATA / "fourth_order.json").read_text())}
BANDS = ("wide", "lorentzian", "both")
FEATURES = ("plain", "degenerate", "pairing", "spin", "oscillator", "bosons", "collapse")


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


def _count(k):
    return ("c+", k), ("c", k)


def interacting_model(seed, bands, feature="plain"):
    """A free model with a repulsion, and with one of `FEATURES`."""
    rng = np.random.default_rng([seed, FEATURES.index(feature), 1])
    modes = 3 if feature in ("plain", "degenerate") else 2
    # With fewer channels than degenerate modes, one mode would be dark.
    leads = 3 if feature == "degenerate" or seed % 3 == 2 else 2
    model = with_amplitudes(free_model(seed, bands, modes, leads), 1.5)
    H, pairs = model["hamiltonian"], list(combinations(range(modes), 2))
    repulsion = rng.uniform(0.5, 2, len(pairs))
    hop = term(0.3 * _complex(rng), ("c+", 0), ("c", 1))
    match feature:
        case "degenerate":
            H, repulsion = [term(-0.4, *_count(k)) for k in range(modes)], [1.0] * len(pairs)
        case "pairing":
            H = H + with_adjoint(term(0.4 * _complex(rng), ("c", 0), ("c", 1)))
        case "spin":
            model["spins"] = [0.5]
            H = [*H, term(0.3, ("Sz", 0)), term(0.5, *_count(0), ("Sz", 0))]
            H += with_adjoint(term(0.3 * _complex(rng), ("c+", 0), ("c", 1), ("S-", 0)))
        case "oscillator":
            model["oscillators"] = [2]
            H = [*H, term(0.7, ("b+", 0), ("b", 0)), *with_adjoint(term(0.4, *_count(0), ("b", 0)))]
        case "bosons":
            spectrum = {"kind": "ohmic", "strength": 0.02, "cutoff": 3.0}
            bath = {"name": "phonons", "kind": "bosons", "spectrum": spectrum, "beta": 2.5}
            model["baths"] = [bath | {"couplings": [with_adjoint(hop)]}]
        case "collapse":
            model["baths"] = [
                {"name": "decay", "kind": "collapse", "operator": [hop], "rate": 0.05},
                {"name": "loss", "kind": "collapse", "operator": [term(1, ("c", 1))], "rate": 2e-3},
            ]
    H = H + [term(U, *_count(i), *_count(j)) for U, (i, j) in zip(repulsion, pairs, strict=True)]
    observables = {"count": [term(1, *_count(0))], "hop": [hop]}
    return model | {"hamiltonian": H, "observables": observables}


def anderson_dot(repulsion, field, bias):
    """In the middle of its diamond, at T = 1 and Γ = 0.1, between Lorentzian leads."""
    model = FOURTH_ORDER_CASES["inelastic_cotunnelling"]["model"]
    H = [term((sign * field - repulsion) / 2, *_count(k)) for k, sign in enumerate((1, -1))]
    H.append(term(repulsion, *_count(0), *_count(1)))
    return with_leads(model | {"hamiltonian": H}, lambda x: {"mu": np.sign(x["mu"]) * bias / 2})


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
