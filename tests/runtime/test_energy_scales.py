"""Low levels stay as sharp as their own energies allow, however large other energies are."""

import numpy as np
import pytest
import sympy

import ermea
from ermea.symbolic import Dagger, c, n

T, WIDTH, BETA = 2e-5, 1e-5, 1 / 8.6e-5
SPECTRA = ["dense", "krylov"]


def hop(first, second):
    return Dagger(first) * second + Dagger(second) * first


def leads(left, right, bias=4e-3):
    amplitude = (WIDTH / 2 / np.pi) ** 0.5
    return [
        ermea.Lead(name, [amplitude * x for x in modes], ermea.Flat(1, 1), sign * bias / 2, BETA)
        for name, modes, sign in (("L", left, 1), ("R", right, -1))
    ]


def resonant_current(t, filling=1):
    """Stoof and Nazarov's double dot at a high bias, which one electron at most can enter."""
    return t * t * WIDTH / (WIDTH**2 / 4 + t * t * (2 + 1 / filling))


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("repulsion", [1e3, 1e9, 1e15])
def test_spinless_double_dot(repulsion, spectrum):
    model = ermea.Model(T * hop(c(0), c(1)) + repulsion * n(0) * n(1), leads([c(0)], [c(1)]))
    state = ermea.solve(model, "perlind", lamb_shift=False, spectrum=spectrum)
    assert state.current["L"] == pytest.approx(resonant_current(T), rel=1e-8)


def spinful_chain(sites, repulsion, between=0.0, field=0.0):
    H = sum(T * hop(c(k, s), c(k + 1, s)) for k in range(sites - 1) for s in "ud")
    H += sum(between * n(k, s) * n(k + 1, r) for k in range(sites - 1) for s in "ud" for r in "ud")
    H += sum(repulsion * n(k, "u") * n(k, "d") for k in range(sites))
    H += field * (n(1, "u") - n(1, "d"))
    return ermea.Model(H, leads(*([c(k, s) for s in "ud"] for k in (0, sites - 1))))


@pytest.mark.parametrize("repulsion", [1e3, 1e9])
def test_spinful_double_dot(repulsion):
    state = ermea.solve(spinful_chain(2, repulsion, repulsion), "k1", lamb_shift=False)
    assert state.current["L"] == pytest.approx(resonant_current(T, filling=2), rel=1e-8)


@pytest.mark.filterwarnings("ignore::ermea.NarrowWindowWarning")
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("equation", ["perlind", "crb"])
@pytest.mark.parametrize("field", [0.0, 3e-6])
def test_low_and_high_levels_in_one_sector(equation, spectrum, field):
    """Beyond the band, the size of the repulsion matters only by t²/U."""
    first, *others = (
        ermea.solve(spinful_chain(3, repulsion, field=field), equation, spectrum=spectrum)
        for repulsion in (1e3, 1e6, 1e9, 1e12)
    )
    for state in others:
        assert state.current == pytest.approx(first.current, rel=1e-5)
        assert state.expect(n(1, "u")) == pytest.approx(first.expect(n(1, "u")), rel=1e-5)


@pytest.mark.parametrize("far", range(3))
def test_a_level_far_above_the_others(far):
    a, b = (k for k in range(3) if k != far)
    H = 1e9 * n(far) + T * (hop(c(a), c(b)) + hop(c(a), c(far))) + 5 * n(a) * n(b)
    H += 1e-4 * (n(a) + n(b))
    state = ermea.solve(ermea.Model(H, leads([c(a)], [c(b)], 8e-3)), "perlind", lamb_shift=False)
    assert state.current["L"] == pytest.approx(resonant_current(T), rel=1e-8)


def test_a_huge_constant_changes_nothing():
    H = T * hop(c(0), c(1)) + 5 * n(0) * n(1) + 1e-4 * (n(0) + n(1))
    plain, raised = (
        ermea.solve(ermea.Model(H + constant, leads([c(0)], [c(1)], 2e-4)), "perlind")
        for constant in (0, 1e9)
    )
    assert raised.current == pytest.approx(plain.current, rel=1e-12, abs=0)


def test_a_swept_hopping_is_not_lost_beside_the_repulsion():
    t, V = sympy.symbols("t V", real=True)
    model = ermea.Model(t * hop(c(0), c(1)) + 1e9 * n(0) * n(1), leads([c(0)], [c(1)], V))
    hoppings = np.linspace(2e-6, 3e-6, 4)
    grid = ermea.sweep(model, "k1", {t: hoppings, V: [5e-3, 6e-3, 7e-3]}, lamb_shift=False)
    for curve in grid["current"].sel(lead="L").transpose("V", "t").values:
        assert curve == pytest.approx(resonant_current(hoppings), rel=1e-8)


def test_levels_that_rounding_does_blur_give_a_warning():
    """A level so low that it is always filled leaves the sum of energies no digit for T."""
    H = -1e12 * n(2) + T * (hop(c(0), c(1)) + hop(c(1), c(2))) + 5 * n(0) * n(1)
    with pytest.warns(ermea.ErmeaWarning) as caught:
        ermea.solve(ermea.Model(H, leads([c(0)], [c(1)])), "perlind", lamb_shift=False)
    assert ermea.ConvergenceWarning in {remark.category for remark in caught}
