"""Conductances with baths, pairing and edgeless bands, against a dense solver's differences."""

import numpy as np
import pytest
import sympy
from mixed_models import mixed_model
from plain_solver import PlainSolver
from scipy.special import expit

import ermea
from ermea.symbolic import Dagger, c, n, spin

pytestmark = pytest.mark.filterwarnings("ignore::ermea.NegativePopulationWarning")
x = sympy.Symbol("x", real=True)

USUAL = {
    "bias": 1.2,
    "level": 0.3,
    "pairing": 0.0,
    "density": 0.8,
    "half_width": 2.0,
    "center": 0.4,
    "strength": 2e-3,
    "cutoff": 1.5,
    "power": 1.0,
    "beta": 6.0,
    "mixing": 0.3,
    "g": 0.02,
    "frequency": 0.7,
    "damping": 0.05,
    "rate": 1e-3,
}


def double_dot(**changes):
    p = USUAL | changes

    def term(value, *factors):
        return [value, [list(factor) for factor in factors]]

    def hopping(value):
        return [term(value, ("c+", 0), ("c", 1)), term(value, ("c+", 1), ("c", 0))]

    def count(value, site):
        return term(value, ("c+", site), ("c", site))

    def lead(name, site, band, mu):
        return {"name": name, "channels": [[[site, 0.04]]], "band": band, "mu": mu, "beta": 8.0}

    def bosons(name, operator, **spectrum):
        return {
            "name": name,
            "kind": "bosons",
            "couplings": [operator],
            "spectrum": spectrum,
            "beta": p["beta"],
        }

    H = [count(p["level"], 0), count(-0.2, 1), *hopping(0.2)]
    H += [term(0.9, ("c+", 0), ("c+", 1), ("c", 1), ("c", 0))]
    H += [term(p["pairing"], ("c", 0), ("c", 1)), term(p["pairing"], ("c+", 1), ("c+", 0))]
    lorentzian = {"kind": "lorentzian", "density": 1.0} | {
        k: p[k] for k in ("half_width", "center")
    }
    ohmic = {k: p[k] for k in ("strength", "cutoff", "power")}
    mode = {"coupling": p["g"], "frequency": p["frequency"], "damping": p["damping"]}
    return {
        "fermions": 2,
        "hamiltonian": H,
        "leads": [
            lead("L", 0, {"kind": "wide", "density": p["density"]}, p["bias"] / 2),
            lead("R", 1, lorentzian, -p["bias"] / 2),
        ],
        "baths": [
            bosons("phonons", [count(1.0, 0), *hopping(p["mixing"])], kind="ohmic", **ohmic),
            bosons("mode", [count(1.0, 1)], kind="damped_mode", **mode),
            {
                "name": "loss",
                "kind": "collapse",
                "operator": [term(1.0, ("c", 0))],
                "rate": p["rate"],
            },
        ],
    }


def dense_slope(name, at, equation, **others):
    """By a polynomial through points on one side, since a rate cannot be negative."""
    step = (abs(at) or USUAL[name] or 0.1) / 2000
    points = (double_dot(**others, **{name: at + k * step}) for k in range(5))
    currents = [[*PlainSolver(each, equation).steady_state().current.values()] for each in points]
    return np.array([-25, 48, -36, 16, -3]) @ currents / (12 * step)


@pytest.mark.parametrize(
    ("name", "at", "others"),
    [
        *(
            (name, USUAL[name], {})
            for name in ("strength", "cutoff", "beta", "center", "frequency")
        ),
        *(
            pytest.param(name, USUAL[name], {}, marks=pytest.mark.slow)
            for name in ("bias", "level", "density", "half_width", "mixing", "g", "damping", "rate")
        ),
        ("power", 2.5, {}),
        ("strength", 0.0, {}),
        ("rate", 0.0, {}),
        ("mixing", 0.0, {}),
        ("pairing", 0.15, {}),
        ("bias", 0.4, {"pairing": 0.15}),
    ],
    ids=str,
)
def test_any_parameter_of_a_reservoir(name, at, others):
    state = ermea.solve(mixed_model(double_dot(**others, **{name: x})), "crb", {"x": at})
    right = dense_slope(name, at, "crb", **others)
    assert [*state.conductance(x).values()] == pytest.approx(right, rel=1e-6, abs=0)


@pytest.mark.parametrize("unit", [1e-18, 1.0, 1e12])
@pytest.mark.parametrize(("bias", "level"), [(5, 2), (0, 0), (10, 30)])
def test_the_bias_of_a_level_between_wide_bands(bias, level, unit):
    band = ermea.WideBand(1 / (2 * np.pi * unit))
    leads = [
        ermea.Lead(name, [amplitude * unit * c(0)], band, mu, 1 / unit)
        for name, amplitude, mu in (("L", 0.1, x / 2), ("R", 0.05, -x / 2))
    ]
    state = ermea.solve(ermea.Model(level * unit * n(0), leads), "k1", {"x": bias * unit})
    y = np.array([bias / 2 - level, bias / 2 + level])
    right = 0.001 * (expit(y) * expit(-y)).sum()
    assert state.conductance(x)["L"] == pytest.approx(right, rel=1e-7, abs=0)


@pytest.mark.parametrize("rate", [0.0, 1e-14, 1e-6, 10.0])
def test_a_collapse_rate_on_any_scale(rate):
    """The lead fills a level at the rate Γ, and nothing but the collapse empties it."""
    lead = ermea.Lead("L", [0.01 * c(0)], ermea.WideBand(1 / (2 * np.pi)), 1.0, np.inf)
    model = ermea.Model(0.3 * n(0), [lead], baths=[ermea.Collapse("loss", c(0), x)])
    slope = ermea.solve(model, "perlind", {"x": rate}).conductance(x)
    assert slope == pytest.approx({"L": (1e-4 / (1e-4 + rate)) ** 2}, rel=1e-6, abs=0)


@pytest.mark.parametrize("damping", [1e-2, 1e-7])
def test_the_flank_of_a_narrow_mode(damping):
    """Electrons enter one level, emit a boson to reach the other, and leave it."""
    band, spectrum = (
        ermea.WideBand(1e-3 / (2 * np.pi)),
        ermea.DampedMode(damping**0.5 / 100, 1, damping),
    )
    leads = [ermea.Lead("L", [c(0)], band, 20, np.inf), ermea.Lead("R", [c(1)], band, -20, np.inf)]
    bath = ermea.Bosons("mode", [Dagger(c(1)) * c(0)], spectrum, np.inf)
    model = ermea.Model((x - 1) * n(0) - n(1), leads, [bath], [ermea.AtMost(n(0) + n(1), 1)])
    at = 1 + damping / 2
    state = ermea.solve(model, "davies", {"x": at}, lamb_shift=False)
    d = sympy.Rational(damping)
    emission = 4 * d**2 * x / ((1 - x**2) ** 2 + d**2 * x**2) / 10**4
    right = sympy.diff(1 / (2000 + 1 / emission), x).subs(x, sympy.Rational(at))
    assert state.conductance(x)["L"] == pytest.approx(float(right), rel=1e-5, abs=0)


def test_a_model_without_leads_has_no_conductance():
    S = spin(0, s=1)
    model = ermea.Model(x * S.z, baths=[ermea.Collapse("decay", S.minus, 0.1)])
    with pytest.raises(ValueError, match="has no leads"):
        ermea.solve(model, "davies", {"x": 1.0}).conductance(x)
