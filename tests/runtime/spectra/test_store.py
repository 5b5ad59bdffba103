"""Spectra outlive a solve, within a bound in bytes, until they are cleared."""

import gc
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import sympy
from numpy.testing import assert_allclose

import ermea
from ermea.examples import chain_leads
from ermea.runtime.spectra.store import SPECTRA
from ermea.symbolic import Dagger, c, n

HOPPING = sum(Dagger(c(k)) * c(k + 1) for k in range(6))
HAMILTONIAN = sympy.Symbol("t", real=True) * (HOPPING + Dagger(HOPPING)) + n(0) * n(1)
MODEL = ermea.Model(HAMILTONIAN, chain_leads(0, 6, spins=(), coupling=0.01))


def spectrum_of(hopping, bias=1.0, **options):
    state = ermea.solve(MODEL, "perlind", {"t": hopping, "V": bias}, window=0.01, **options)
    return weakref.ref(state._space.spectrum)


def alive(*spectra):
    gc.collect()
    return [spectrum() is not None for spectrum in spectra]


@pytest.mark.parametrize("method", ["dense", "krylov"])
def test_a_spectrum_is_reused_until_it_is_cleared(method):
    first, other = spectrum_of(1.0, spectrum=method), spectrum_of(1.1, spectrum=method)
    assert alive(first, other) == [True, True]
    assert spectrum_of(1.0, bias=1.5, spectrum=method)() is first()
    ermea.clear_cache()
    assert alive(first, other) == [False, False]


def test_earlier_spectra_fit_in_the_bound(monkeypatch):
    ermea.clear_cache()
    first = spectrum_of(1.0)
    size = first().nbytes
    assert size > 8 * sum(count**2 for count in first().dimensions.values())
    monkeypatch.setattr(type(SPECTRA), "spare_bytes", 1.5 * size)
    later = [spectrum_of(hopping) for hopping in (1.01, 1.02)]
    assert alive(first, *later) == [False, True, True]
    monkeypatch.setattr(type(SPECTRA), "spare_bytes", 0)
    assert alive(spectrum_of(1.03), *later) == [True, False, False]


def test_the_bound_follows_the_memory_limit(monkeypatch):
    monkeypatch.setenv("ERMEA_MEMORY_GB", "2")
    assert SPECTRA.spare_bytes == 2**27


def test_a_result_outlives_the_clearing():
    params = {"t": 1.0, "V": 1.0}
    state, twin = (ermea.solve(MODEL, "crb", params, window=0.01) for _ in range(2))
    expected = twin.expect(n(3)), twin.conductance()["L"], twin.noise["L"]
    ermea.clear_cache()
    assert (state.expect(n(3)), state.conductance()["L"], state.noise["L"]) == pytest.approx(
        expected
    )


@pytest.mark.filterwarnings("ignore::ermea.ErmeaWarning")
def test_threads_that_share_a_growing_spectrum_get_the_serial_results():
    def answer(bias):
        options = {"window": 0.01, "spectrum": "krylov", "rtol": 1e-5}
        state = ermea.solve(MODEL, "perlind", {"t": 0.4, "V": bias}, **options)
        return state.current["L"], state.noise["L"]

    biases = [0.2 * k for k in range(2, 10)]
    serial = list(map(answer, biases))
    interval = sys.getswitchinterval()
    try:
        sys.setswitchinterval(1e-5)
        for _ in range(3):
            ermea.clear_cache()
            answer(0.1)
            with ThreadPoolExecutor(4) as pool:
                assert_allclose(list(pool.map(answer, biases)), serial, rtol=1e-4)
    finally:
        sys.setswitchinterval(interval)
