"""The dense solver that judges ermea on mixed models is right itself."""

import numpy as np
import pytest
from mixed_models import BATH_CASES
from plain_rates import boson_response, lead_response
from plain_solver import PlainSolver
from scipy import integrate


@pytest.mark.parametrize("name", BATH_CASES)
def test_reference_values(name):
    model = BATH_CASES[name]["model"]
    for run in BATH_CASES[name]["runs"]:
        state = PlainSolver(model, run["equation"]).steady_state()
        means = {key: state.expect(x) for key, x in model.get("observables", {}).items()}
        for key, expected in run["expect"].items():
            found = means if key == "expect" else getattr(state, key)
            assert found == pytest.approx(expected, rel=1e-8, abs=1e-14)


def test_shift_of_a_drude_lorentz_bath_at_zero_frequency_is_the_reorganization_energy():
    spectrum = {"kind": "drude_lorentz", "reorganization": 0.3, "cutoff": 2.0}
    for beta in (0.5, 30.0, np.inf):
        response = boson_response({"spectrum": spectrum, "beta": beta}, emits=True, absorbs=True)
        assert response.shift(np.zeros(1)) == pytest.approx(-0.3, rel=1e-11)
        assert response.rate(np.zeros(1)) == pytest.approx(4 * 0.3 / (2.0 * beta))


@pytest.mark.parametrize("w", [-0.7, 0.01, 1.3])
def test_shift_of_a_sub_ohmic_bath(w):
    spectrum = {"kind": "ohmic", "strength": 1.0, "cutoff": 2.0, "power": 0.5}
    response = boson_response({"spectrum": spectrum, "beta": 3.0}, emits=True, absorbs=True)

    def smooth(u):
        """With y = ±u², the singularity at 0 is gone, and the pole is at u = √|ω|."""
        near, far = (response.rate(sign * np.sign(w) * u * u) for sign in (1, -1))
        root = np.sqrt(abs(w))
        return 2 * u * np.sign(w) * (far * (u - root) / (abs(w) + u * u) - near / (u + root))

    pole = {"weight": "cauchy", "wvar": np.sqrt(abs(w))}
    exact = integrate.quad(smooth, 1e-14, 12, epsabs=1e-12, epsrel=1e-12, limit=200, **pole)[0]
    assert response.shift(np.array([w])) == pytest.approx(exact / (2 * np.pi), rel=1e-9)


@pytest.mark.parametrize("beta", [4.0, np.inf])
def test_a_wide_band_is_the_limit_of_a_flat_one(beta):
    w, lead = np.array([-2.0, 0.1, 0.9]), {"mu": 0.4, "beta": beta}
    flat = lead | {"band": {"kind": "flat", "half_width": 1e6, "density": 0.5}}
    wide = lead | {"band": {"kind": "wide", "density": 0.5}}
    for entering in (False, True):
        difference = lead_response(wide, entering).shift(w) - lead_response(flat, entering).shift(w)
        assert difference == pytest.approx(0.5 * np.log(1e6), abs=1e-5)
