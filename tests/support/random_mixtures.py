"""Seeded random models that mix every kind of mode and reservoir, as in mixed_models.py.

Each kind of term is left out of some models, so that they conserve charges of many kinds.
"""

import math
from itertools import combinations, pairwise, product

import numpy as np
from plain_operators import ProductSpace, term, with_adjoint
from plain_solver import EQUATIONS, PlainModel

MIXED_FAMILIES = ("mixed", "no leads", "pumped", "inverted", "phonon blockade", "cold")

_LOWER = {"c": "c", "b": "b", "S": "S-"}
_RAISE = {"c": "c+", "b": "b+", "S": "S+"}


def random_mixture(seed, family="mixed", states=(6, 24), real=False):
    """A model with one steady state, whose number of states is in this range.

    family            reservoirs
    mixed             any
    no leads          bosons and collapse operators
    pumped            collapse operators alone, so that nothing has a temperature
    inverted          any, and pumps that hold some modes near their top
    phonon blockade   leads at a low bias, and far faster phonons on a displaced oscillator
    cold              any, all at zero temperature
    """
    rng = np.random.default_rng([seed, MIXED_FAMILIES.index(family)])
    while True:
        draw = _Draw(rng, family, states, real)
        if states[0] <= ProductSpace(draw.modes).size <= states[1]:
            return draw.description()


def lower(mode):
    return _LOWER[mode[0]], mode[1]


def lift(mode):
    return _RAISE[mode[0]], mode[1]


def count(mode):
    return [("Sz", mode[1])] if mode[0] == "S" else [lift(mode), lower(mode)]


class _Draw:
    """A mode is a pair such as ("b", 0)."""

    def __init__(self, rng, family, states, real):
        self.rng, self.family, self.is_complex = rng, family, rng.random() < 0.5 and not real
        self.is_large = states[0] > 64
        self.modes = self._sizes(states)
        self.fermions = [("c", k) for k in range(self.modes["fermions"])]
        self.oscillators = [("b", k) for k in range(len(self.modes["oscillators"]))]
        self.spins = [("S", k) for k in range(len(self.modes["spins"]))]
        self.bosonic = self.oscillators + self.spins
        self.all = self.fermions + self.bosonic
        self.modes["constraints"] = self._constraints()

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def uniform(self, low, high):
        return float(self.rng.uniform(low, high))

    def amplitude(self, size):
        phase = np.exp(2j * np.pi * self.rng.random()) if self.is_complex else self.pick((1, -1))
        return size * self.uniform(0.4, 1) * phase

    def _sizes(self, states):
        blockade, top = self.family == "phonon blockade", 12 if self.is_large else 5
        least = int(self.family not in ("no leads", "pumped"))
        while True:
            fermions = int(self.rng.integers(least, 7 if self.is_large else 4))
            levels = self.rng.integers(2, top + 1, self.rng.integers(blockade, 3)).tolist()
            spins = self.rng.choice([0.5, 0.5, 1, 1.5, 2.5], self.rng.integers(4)).tolist()
            size = 2**fermions * math.prod(levels) * math.prod(2 * s + 1 for s in spins)
            if states[0] <= size <= 1.5 * states[1]:
                return {"fermions": fermions, "oscillators": levels, "spins": spins}

    def _constraints(self):
        """None of them fixes a mode: each can leave its lowest level while the others are there."""
        if len(self.all) < 2 or self.chance(0.65):
            return []
        constraints = []
        for _ in range(self.rng.integers(1, 3)):
            pool = self.fermions if len(self.fermions) > 1 and self.chance(0.6) else self.all
            chosen = self.rng.permutation(len(pool))[: self.rng.integers(2, 5)]
            weights = {pool[k]: self.pick((1, 1, 1, 2)) for k in chosen}
            least = -sum(w * self.modes["spins"][k] for (x, k), w in weights.items() if x == "S")
            most = (
                math.ceil(least) + max(weights.values()) + int(self.rng.integers(len(weights) - 1))
            )
            occupations = [term(weight, *count(mode)) for mode, weight in weights.items()]
            constraints.append({"occupations": occupations, "most": most})
        return constraints

    def description(self):
        model = self.modes | {"hamiltonian": self._hamiltonian()}
        model["leads"] = [] if self.family in ("no leads", "pumped") else self._leads()
        model["baths"] = self._baths(model)
        for reservoir in model["leads"] + model["baths"] if self.chance(0.35) else ():
            if self.chance(0.5):
                reservoir["equation"] = self.pick(EQUATIONS)
        first, last = self.pick(self.all), self.pick(self.all)
        model["observables"] = {
            "count": [term(1, *count(first))],
            "correlation": [term(1, *count(first), *count(last))],
            "any": [term(self.amplitude(1), *self._even_word()) for _ in range(4)],
        }
        return model

    def _even_word(self):
        words = [[ladder(mode)] for mode in self.bosonic for ladder in (lower, lift)]
        words += [[lift(i), lower(j)] for i, j in product(self.bosonic, repeat=2)]
        words += [[lift(i), lower(j)] for i, j in product(self.fermions, repeat=2)]
        words += [[lower(i), lower(j)] for i, j in combinations(self.fermions, 2)]
        return self.pick(words)

    def _hamiltonian(self):
        fermions, bosonic = self.fermions, self.bosonic
        # Loss empties a level at any energy. A threshold helps only if that is the cheaper state.
        lowest = 0.2 if self.is_large and self.family in ("no leads", "pumped") else -1.2
        terms = [term(self.uniform(lowest, 0.8), *count(mode)) for mode in fermions]
        terms += [term(self.uniform(0.3, 1.2), *count(mode)) for mode in bosonic]
        terms += [term(self.uniform(0.005, 0.04), *count(x), *count(x)) for x in bosonic]
        for i, j in combinations(self.all, 2):
            size = self.uniform(0.1, 0.9) if j in fermions else self.uniform(-0.03, 0.03)
            terms.append(term(size, *count(i), *count(j)))
        if self.oscillators and self.chance(0.3):
            terms.append(term(0.1, *count(self.oscillators[0])[::-1]))

        def some(probability, size, words):
            chosen = words if self.chance(probability) else []
            return with_adjoint(*(term(self.amplitude(size), *word) for word in chosen))

        bonds, pairs = list(pairwise(fermions)), list(pairwise(bosonic))
        displaced = [[*count(i), lower(k)] for i, k in product(fermions[:2], self.oscillators[:1])]
        blockade = self.family == "phonon blockade"
        terms += some(0.75, 0.3, [[lift(i), lower(j)] for i, j in combinations(fermions, 2)])
        terms += some(0.3, 0.2, [[lower(i), lower(j)] for i, j in bonds])
        terms += some(0.7, 0.1, [[lift(i), lower(j)] for i, j in pairs])
        terms += some(0.2, 0.05, [[lower(i), lower(j)] for i, j in pairs])
        terms += some(1 if blockade else 0.3, 0.6 if blockade else 0.2, displaced)
        terms += some(0.2, 0.08, [[lower(k)] for k in bosonic[-1:]])
        terms += some(0.2, 0.03, [[lower(k), lower(k)] for k in bosonic[:1]])
        terms += some(0.15, 0.03, [[*count(k), lower(k)] for k in bosonic[-1:]])
        for (i, j), k in zip(bonds, bosonic, strict=False):
            terms += some(0.5, 0.1, [[lift(i), lower(j), lower(k)]])
            terms += some(0.15, 0.1, [[lower(i), lift(k), lower(j)]])
        return terms

    def _beta(self):
        if self.family == "cold" or self.chance(0.1):
            return math.inf
        if self.family == "phonon blockade":
            return self.uniform(15, 40)
        return self.uniform(4, 25) if self.is_large else self.uniform(1, 12)

    def _leads(self):
        """Every fermion is in a channel."""
        names = "LRT"[: self.pick((1, 2, 2, 2, 2, 3))]
        bias = self.uniform(0.05, 0.3) if self.family == "phonon blockade" else self.uniform(0.5, 3)
        contacts = [[self.pick(self.fermions)] for _ in names]
        for mode in self.fermions:
            if not any(mode in modes for modes in contacts):
                self.pick(contacts).append(mode)
        leads = []
        for name, side, modes in zip(names, (0.5, -0.5, 0.1), contacts, strict=False):
            channels = [self._channel(mode) for mode in modes]
            mu = side * bias + self.uniform(-0.02, 0.02)
            lead = {"name": name, "channels": channels, "mu": mu, "beta": self._beta()}
            leads.append(lead | {"band": self._band(channels)})
        return leads

    def _channel(self, mode):
        size = 0.004 if self.family == "phonon blockade" else 0.04
        own, other = term(self.amplitude(size), lower(mode)), self.pick(self.fermions)
        v, kind = self.amplitude(size / 3), self.rng.integers(12)
        if kind == 0:
            return with_adjoint(own)
        if kind == 1:
            return [own, term(v, lift(other))]
        if kind == 2 and other != mode:
            return [own, term(v, *count(other), lower(mode))]
        if kind in (3, 4) and self.bosonic:
            k = self.pick(self.bosonic)
            return [own, term(v, lower(mode), lower(k)), term(v, lower(mode), lift(k))]
        if kind == 5 and self.bosonic:
            return [own, term(v, lower(other), lower(self.pick(self.bosonic)))]
        return [own, term(v, lower(other))] if kind < 9 else [own]

    def _band(self, channels):
        """Wider than any transition, so that no state is a trap."""
        width, density = self.uniform(25, 40), self.uniform(0.3, 1)
        shapes = [
            {"kind": "flat", "half_width": width, "density": density},
            {"kind": "chain", "hopping": width / 2, "center": self.uniform(-1, 1)},
            {"kind": "lorentzian", "half_width": width / 8, "density": density, "center": 0.4},
            {
                "kind": "table",
                "energy": [-width, -1.3, 0.45, 2.1, width],
                "density": [0.0, *self.rng.uniform(0.3, 1, 4).tolist()],
            },
        ]
        # The infinite part of a wide band's shift cancels only if {a, a†} is a number.
        if not self.modes["constraints"] and all(len(w) == 1 for x in channels for _, w in x):
            shapes += [{"kind": "wide", "density": density}] * 2
        band = self.pick(shapes)
        return band | {"follows_mu": True} if band["kind"] != "wide" and self.chance(0.2) else band

    def _baths(self, model):
        """Every mode that no lead fills and empties has a bath that does."""
        baths, couplings = [], [[], []]

        def collapse(rate, *terms):
            name = f"collapse {len(baths)}"
            baths.append({"name": name, "kind": "collapse", "operator": list(terms), "rate": rate})

        for mode in self.bosonic if model["leads"] else self.all:
            rate, down = 10 ** self.uniform(-3, -2), term(self.amplitude(1), lower(mode))
            thermal = self.family in ("phonon blockade", "cold") or self.chance(0.7)
            if mode in self.bosonic and thermal and self.family != "pumped":
                self.pick(couplings).append(with_adjoint(down) if self.chance(0.6) else [down])
            else:
                collapse(rate, down)
                collapse(
                    rate * 10 ** self.uniform(-3, -0.3) / (30 if self.is_large else 1),
                    term(1, lift(mode)),
                )
        if self.family == "inverted":
            for mode in dict.fromkeys(self.pick(self.all) for _ in range(2 - self.is_large)):
                collapse(10 ** self.uniform(-2, -1), term(1, lift(mode)))
        if self.family != "pumped" and (self.chance(0.5) or not self.bosonic):
            word = term(self.amplitude(0.5), *self._even_word())
            counts = [term(self.uniform(-1, 1), *count(mode)) for mode in self.all[:2]]
            self.pick(couplings).append(self.pick([counts, with_adjoint(word), [word]]))
        if self.family not in ("phonon blockade", "cold"):
            if self.chance(0.3):
                collapse(10 ** self.uniform(-4, -2), term(1, *count(self.pick(self.all))))
            if self.chance(0.2):
                collapse(1e-3, *(term(self.amplitude(1), *self._even_word()) for _ in range(2)))
            if self.fermions and self.chance(0.25):
                i, j = self.pick(self.fermions), self.pick(self.fermions)
                other = self.pick((lower, lift))(j)
                collapse(1e-3, term(1, lower(i)), term(self.amplitude(0.5), other))
        plain = PlainModel(model)
        for name, operators in zip(("phonons", "photons"), couplings, strict=True):
            if operators := [x for x in operators if np.abs(plain.matrix(x)).max() > 1e-9]:
                bath = {"name": name, "kind": "bosons", "couplings": operators}
                baths.append(bath | {"spectrum": self._spectrum(plain, operators)})
                baths[-1]["beta"] = self._beta()
        return baths

    def _spectrum(self, plain, couplings):
        """Where a coupling acts at ω = 0, J falls off enough for a finite rate and shift."""
        strength = 10 ** self.uniform(-3.3, -2.5) * (5 if self.family == "phonon blockade" else 1)
        cutoff = self.uniform(2, 6)
        static = [
            A for A in map(plain.matrix, couplings) if np.abs(A[plain.frequency == 0]).max() > 1e-14
        ]
        ohmic = {"kind": "ohmic", "strength": strength, "cutoff": cutoff}
        shapes = [ohmic | {"power": self.pick((1.5, 2, 3))}]
        if not static:
            shapes.append(ohmic | {"power": self.uniform(0.4, 0.9)})
        if all(np.allclose(A, A.conj().T, rtol=0, atol=1e-12) for A in static):
            mode = {"frequency": self.uniform(0.5, 2), "damping": self.uniform(0.1, 1)}
            heights = (strength * self.rng.uniform(0.3, 2, 3)).tolist()
            shapes += [
                ohmic | {"power": 1},
                {"kind": "drude_lorentz", "reorganization": strength * cutoff, "cutoff": cutoff},
                {"kind": "damped_mode", "coupling": math.sqrt(strength), **mode},
                {"kind": "table", "energy": [0, 0.7, 1.9, 6, 45], "density": [0, *heights, 0]},
            ]
        return self.pick(shapes)
