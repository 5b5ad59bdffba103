"""Bad input to `Model`, `Lead` and `solve` gets an error that names the cause."""

import pickle

import numpy as np
import pytest
import sympy
from sympy.physics import quantum

import ermea
from ermea.examples import benzene, three_sites
from ermea.symbolic import Dagger, Variant, c, n
from ermea.symbolic.equations import perlind

X = sympy.Symbol("x")
BAND = ermea.Chain(6.0)


def lead(**changes):
    return ermea.Lead(
        **{"name": "S", "channels": [0.1 * c(0)], "band": BAND, "mu": 0, "beta": 1} | changes
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channels": [n(0)]}, "lead 'S'"),
        ({"channels": [Dagger(c(0))]}, "lead 'S'"),
        ({"channels": []}, "no channels"),
        ({"channels": [np.nan * c(0)]}, "lead 'S'"),
        ({"beta": -1}, "negative temperature"),
        ({"beta": np.nan}, "beta"),
        ({"mu": np.nan}, "mu must be"),
        ({"mu": 1j}, "mu must be"),
        ({"mu": "V/2"}, "mu must be a number"),
        ({"band": 6.0}, "band must be"),
        ({"name": 1}, "name"),
    ],
)
def test_bad_lead(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lead(**changes)


@pytest.mark.parametrize(
    ("hamiltonian", "leads", "message"),
    [
        (Dagger(c(0)) * c(1), [lead()], "Hermitian"),
        (c(0) + Dagger(c(0)), [lead()], "odd in fermions"),
        (n(0), [], "at least one lead"),
        (n(0), [lead(), lead()], "two leads are named 'S'"),
        (n(0), ["S"], "Lead objects"),
        (sympy.Function("f", real=True)(X) * n(0), [lead()], "undefined function"),
    ],
)
def test_bad_model(hamiltonian, leads, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ermea.Model(hamiltonian, leads)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"params": {}}, "missing parameter 'V'"),
        ({"params": {"V": 1, "W": 1}}, "unknown parameter 'W'"),
        ({"params": {"V": np.nan}}, "'V' is NaN"),
        ({"params": {"V": np.inf}}, "mu must be"),
        ({"params": {"V": "1"}}, "must be a number"),
        ({"params": {"V": [1, 2]}}, "sweep"),
        ({"equation": "CRB"}, "did you mean 'crb'"),
        ({"equation": "benzene"}, "unknown equation"),
        ({"equation": 3}, "equation must be"),
        ({"model": n(0)}, "ermea.Model"),
        ({"threshold": -5}, "keeps no state"),
        ({"threshold": np.nan}, "threshold is NaN"),
        ({"threshold": 1, "rtol": 1e-3}, "only one"),
        ({"threshold": 1, "virtual_threshold": 0}, "virtual_threshold"),
        ({"virtual_threshold": -5}, "keeps no state"),
        ({"window": -1}, "window"),
        ({"rtol": 0}, "rtol"),
        ({"delta": 0}, "delta"),
        ({"lamb_shift": "no"}, "lamb_shift"),
        ({"windw": 1}, "did you mean 'window'"),
    ],
)
def test_bad_solve(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ermea.solve(**{"model": three_sites(), "equation": "crb", "params": {"V": 1}} | arguments)


@pytest.mark.parametrize(
    ("model", "value", "message"),
    [
        (ermea.Model(n(0) / X, [lead()]), 0, r"Dagger\(c\(0\)\)\*c\(0\) is not a finite"),
        (ermea.Model(X * n(0), [lead()]), 1j, "non-Hermitian"),
        (ermea.Model(n(0), [lead(beta=X)]), -2, "negative temperature"),
        (ermea.Model(n(0), [lead(channels=[X * c(0)])]), 0, "no lead couples"),
        (ermea.Model(n(0), [lead(band=ermea.Chain(X))]), 0, "hopping"),
    ],
)
def test_bad_value_of_a_parameter(model, value, message):
    with pytest.raises(ValueError, match=message):
        ermea.solve(model, "crb", {"x": value})


@pytest.mark.parametrize("sites", [40, 100])
def test_huge_model_is_refused(sites):
    hops = sum(Dagger(c(k)) * c(k + 1) + Dagger(c(k + 1)) * c(k) for k in range(sites - 1))
    with pytest.raises(ermea.TooLargeError):
        ermea.solve(ermea.Model(hops, [lead()]), "davies")


def test_kept_space_past_the_memory_limit(monkeypatch):
    ermea.solve(benzene(), "crb", {"V": 0.0}, window=0.1)
    monkeypatch.setenv("ERMEA_MEMORY_GB", "0.1")
    with pytest.raises(ermea.TooLargeError, match="853,776 unknowns"):
        ermea.solve(benzene(), "crb", {"V": 5.0}, threshold=np.inf)


@pytest.mark.parametrize("name", ["lambda", "a b", "x'); import os; ('", "sin", "argument0"])
def test_odd_parameter_names_stay_names(name):
    model = ermea.Model(sympy.sin(sympy.Symbol(name, real=True)) * n(0), [lead()])
    state = ermea.solve(pickle.loads(pickle.dumps(model)), "crb", {name: np.pi / 2})
    assert state.particles == pytest.approx(1 / (1 + np.e))


def test_mode_that_only_a_channel_has():
    with pytest.warns(ermea.ErmeaWarning, match=r"c\(0, 'dn'\).*typo"):
        ermea.Model(n(0, "up") + n(0, "down"), [lead(channels=[c(0, "up"), c(0, "dn")])])
    assert ermea.solve(ermea.Model(0, [lead()]), "davies").particles == pytest.approx(0.5)


def test_values_obey_their_symbols_assumptions():
    size = sympy.Symbol("size", positive=True)
    with pytest.raises(ValueError, match="'size' is declared nonnegative"):
        ermea.solve(ermea.Model(abs(size) * n(0), [lead()]), "crb", {"size": -0.5})
    scaled = Variant("scaled", abs(size) * perlind)
    with pytest.raises(ValueError, match="'size' is declared nonnegative"):
        ermea.solve(three_sites(), scaled, {"V": 1.0, "size": -1})


@pytest.mark.parametrize("dagger", [Dagger, quantum.Dagger])
def test_plain_symbols_under_a_dagger_may_be_real(dagger):
    hop = sympy.sqrt(X) * Dagger(c(0)) * c(1)
    model = ermea.Model(hop + dagger(hop) + X * n(0), [lead()])
    energies = ermea.solve(model, "perlind", {"x": 4}).states.energy
    assert energies[1:3] == pytest.approx(np.linalg.eigvalsh([[4, 2], [2, 0]]))
    with pytest.raises(ValueError, match="non-Hermitian"):
        ermea.solve(model, "perlind", {"x": 1j})
