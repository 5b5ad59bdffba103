"""The reference cases and random models, as ermea models."""

import json

import sympy
from places import DATA

import ermea
from ermea.symbolic import Dagger, c

CASES = {case["name"]: case for case in json.loads((DATA / "cases.json").read_text())}


def number(value):
    return complex(*value) if isinstance(value, list) else value


def band_of(band):
    if band["kind"] == "chain":
        return ermea.Chain(band["hopping"])
    return ermea.Flat(band["half_width"], band["density"])


def model_of(description):
    """A model from the layout of data/cases.json."""
    terms = [number(v) * Dagger(c(i)) * c(j) for i, j, v in description["one_body"]]
    terms += [
        number(v) * Dagger(c(i)) * Dagger(c(j)) * c(k) * c(m)
        for i, j, k, m, v in description["two_body"]
    ]
    leads = [
        ermea.Lead(
            lead["name"],
            [sum(number(v) * c(k) for k, v in channel) for channel in lead["channels"]],
            band_of(lead["band"]),
            lead["mu"],
            lead["beta"],
        )
        for lead in description["leads"]
    ]
    return ermea.Model(sympy.Add(*terms), leads)
