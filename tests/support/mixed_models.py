"""Models of fermions, oscillators and spins as plain data, and the ermea models that they describe.

A description has the layout of data/baths.json. Any key but `hamiltonian` may be missing.

    fermions, oscillators, spins   a number of modes; the levels of each; the length of each
    hamiltonian                    an operator
    constraints                    each has `occupations`, an operator, and `most`
    leads                          `name`, `channels`, `band`, `mu`, `beta`
    baths                          `name` and `kind`: "bosons" with `couplings`, `spectrum` and
                                   `beta`, or "collapse" with `operator` and `rate`
    observables                    operators by name

An operator is a list of terms `[v, [[kind, index], ...]]`, each v times a product of the kinds
c, c+, b, b+, Sz, S+ and S-. A complex v may be `[re, im]`. A channel is an operator, or rows
`[k, v]` for Σ v c_k. A band or a spectrum has a `kind` and the arguments of its class. Any
reservoir may name its own `equation`.
"""

import json

import sympy
from places import DATA
from plain_operators import channel_terms, number

import ermea
from ermea import symbolic

BATH_CASES = {case["name"]: case for case in json.loads((DATA / "baths.json").read_text())}

_CLASSES = {
    "chain": "Chain",
    "flat": "Flat",
    "lorentzian": "Lorentzian",
    "wide": "WideBand",
    "table": "Tabulated",
    "ohmic": "Ohmic",
    "drude_lorentz": "DrudeLorentz",
    "damped_mode": "DampedMode",
}


def density_of(shape):
    """A band or a spectrum."""
    arguments = dict(shape)
    return getattr(ermea, _CLASSES[arguments.pop("kind")])(**arguments)


def operator_of(description, terms):
    """An operator on the modes of a description, in sympy."""

    def factor(kind, index):
        if kind.startswith("S"):
            spin = symbolic.spin(index, s=sympy.Rational(description["spins"][index]))
            return {"Sz": spin.z, "S+": spin.plus, "S-": spin.minus}[kind]
        if kind.startswith("b"):
            lower = symbolic.b(index, levels=description["oscillators"][index])
        else:
            lower = symbolic.c(index)
        return symbolic.Dagger(lower) if kind.endswith("+") else lower

    return sympy.Add(*(sympy.Mul(number(v), *(factor(*x) for x in word)) for v, word in terms))


def mixed_model(description):
    def operator(terms):
        return operator_of(description, terms)

    def lead(x):
        channels = [operator(channel_terms(channel)) for channel in x["channels"]]
        band = density_of(x["band"])
        return ermea.Lead(x["name"], channels, band, x["mu"], x["beta"], x.get("equation"))

    def bath(x):
        if x["kind"] == "collapse":
            return ermea.Collapse(x["name"], operator(x["operator"]), x["rate"], x.get("equation"))
        couplings, spectrum = list(map(operator, x["couplings"])), density_of(x["spectrum"])
        return ermea.Bosons(x["name"], couplings, spectrum, x["beta"], x.get("equation"))

    def constraint(x):
        return ermea.AtMost(operator(x["occupations"]), x["most"])

    return ermea.Model(
        operator(description["hamiltonian"]),
        leads=[lead(x) for x in description.get("leads", ())],
        baths=[bath(x) for x in description.get("baths", ())],
        constraints=[constraint(x) for x in description.get("constraints", ())],
    )
