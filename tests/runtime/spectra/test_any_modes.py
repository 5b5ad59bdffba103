"""Spectra of oscillators and spins, their charges, gates and limits, against explicit matrices."""

import math

import numpy as np
import pytest
import sympy
from mixed_models import mixed_model
from numpy.testing import assert_allclose
from plain_solver import PlainModel
from random_mixtures import random_mixture

import ermea
from ermea.runtime.charges import Charges
from ermea.runtime.spectra.methods import find_spectrum
from ermea.symbolic import Dagger, b, c, n, spin

pytestmark = pytest.mark.filterwarnings("ignore::ermea.CutoffWarning")


@pytest.mark.parametrize("method", ["dense", "krylov"])
@pytest.mark.parametrize("seed", range(6))
def test_energies(seed, method):
    description = random_mixture(seed, states=(60, 200))
    system = mixed_model(description).bind({})
    spectrum = find_spectrum(system.hamiltonian, system.modes, method=method)
    counts = spectrum.below(np.zeros(len(system.charges.moduli)), np.inf)
    energies = np.sort(np.concatenate([spectrum.energies(sector) for sector in counts]))
    assert_allclose(energies, PlainModel(description).energy, atol=1e-10)


def test_arithmetic_on_a_number_and_a_parity():
    charges = Charges(((1, 1), (0, 1), (2, 0)), (0, 2), particles=(1, 0), fermions=(0, 1))
    assert charges.moved((3, 1), (-2, 1)) == (1, 0)
    assert charges.reverse((2, 1)) == (-2, 1)
    assert charges.step_of(created=[0, 1], annihilated=[2]) == (-1, 0)
    assert (charges.particles_in((3, 1)), charges.height((3, 1))) == (3, 3)
    assert (charges.is_odd((1, 0)), charges.is_odd((0, 1))) == (False, True)


def cavity_with_a_spin(frequency):
    a, S = b(0, levels=4), spin(0, s=1)
    H = frequency * (Dagger(a) * a + S.z) + 0.2 * S.z + 0.1 * (a * S.plus + Dagger(a) * S.minus)
    return ermea.Model(H, baths=[ermea.Collapse("loss", a, 0.01)])


def test_a_term_that_counts_a_charge_needs_no_new_spectrum():
    model = cavity_with_a_spin(sympy.Symbol("w"))
    first, second = (ermea.solve(model, "perlind", {"w": w}) for w in (1.0, 1.7))
    assert first._space.spectrum is second._space.spectrum
    assert second.charges == ("b(0) + spin(0)",)
    # The lowest state has no photon, and S_z = −1.
    assert second.levels.energy.min() == pytest.approx(-1.9, abs=1e-14)
    ermea.clear_cache()
    assert_allclose(
        ermea.solve(cavity_with_a_spin(1.7), "perlind").levels.energy, second.levels.energy
    )


def test_few_electrons_in_many_modes():
    sites = range(40)
    H = sum(Dagger(c(k)) * c(k + 1) + Dagger(c(k + 1)) * c(k) for k in sites[:-1])
    leads = [ermea.Lead("L", [0.01 * c(0)], ermea.Chain(6.0), mu=-1.9, beta=20.0)]
    model = ermea.Model(H, leads, constraints=[ermea.AtMost(sum(map(n, sites)), 1)])
    weights = np.exp(-20 * (2 * np.cos(np.arange(1, 41) * np.pi / 41) + 1.9)).sum()
    state = ermea.solve(model, "davies")
    assert len(state.levels.energy) == 41
    assert state.particles == pytest.approx(weights / (1 + weights), rel=1e-9)


@pytest.mark.parametrize(
    "modes",
    [
        [b(0, levels=10**12)],
        [b(k, levels=100) for k in range(6)],
        [b(k, levels=30) for k in range(40)],
        [spin(k, s=sympy.S.Half).minus for k in range(40)],
        [spin(0, s=10**11).minus],
    ],
)
def test_a_space_that_cannot_fit_is_refused(modes):
    H = sum(Dagger(x) * x + x + Dagger(x) for x in modes)
    baths = [ermea.Bosons("bath", modes[:1], ermea.Ohmic(0.01, 1.0), math.inf)]
    with pytest.raises(ermea.TooLargeError, match="fewer modes or levels"):
        ermea.solve(ermea.Model(H, baths=baths), "davies")
