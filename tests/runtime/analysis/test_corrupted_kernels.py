"""The quality numbers measure the kernel that runs, and not the equation that was proved."""

from dataclasses import replace

import numpy as np
import pytest
from models import model_of
from random_models import random_model
from variants import ZOO

import ermea
from ermea.examples import benzene
from ermea.runtime.analysis.quality import Quality
from ermea.runtime.assembly.assemble import assemble
from ermea.runtime.assembly.problem import pose
from ermea.runtime.assembly.space import KeptSpace
from ermea.runtime.options import Options
from ermea.solving import kernel_of
from ermea.symbolic import c, n

pytestmark = pytest.mark.filterwarnings("ignore::ermea.ErmeaWarning")
EQUATIONS = ["k0", "k1", "k2", "crb", "perlind", "davies"]
MODEL = model_of(random_model(7, 4, "high bias"))
LEVEL = ermea.Model(n(0), [ermea.Lead("L", [c(0)], ermea.Flat(5, 1 / (2 * np.pi)), 1, 1)])
TERMS = ["gain", "gain_elements", "drift", "loss", "loss_elements", "flux"]


def quality(kernel, model=MODEL, **options):
    """Of K on every state. A corrupted kernel need not have a steady state."""
    params = dict.fromkeys(kernel.parameters, 0.7)
    problem = pose(kernel, model.bind(params), Options(**options))
    space = KeptSpace(problem.ranking, problem.ranking.all_states, problem.gap)
    return Quality(assemble(problem, space), 0.0)


def corrupted(equation, change, *names):
    def wrapped(function):
        return function and (lambda *arguments: change(function(*arguments)))

    kernel = kernel_of(equation)
    return replace(kernel, **{name: wrapped(getattr(kernel, name)) for name in names})


@pytest.mark.parametrize("factor", [1j, np.exp(0.1j), -1])
@pytest.mark.parametrize("equation", EQUATIONS)
def test_a_wrong_phase_in_any_term(equation, factor):
    present = [[name] for name in TERMS if getattr(kernel_of(equation), name)]
    for names in [*present, TERMS[:2], TERMS[2:5]]:
        assert quality(corrupted(equation, lambda x: factor * x, *names)).nu_h > 1e-6, names


@pytest.mark.parametrize("equation", EQUATIONS[:5])
def test_a_lost_conjugate_in_any_term(equation):
    for name in TERMS:
        if getattr(kernel_of(equation), name):
            assert quality(corrupted(equation, np.conj, name)).nu_h > 1e-5, name


def test_a_filter_that_only_some_terms_use():
    k0 = corrupted("k0", lambda f: f._replace(complex_rate=f.complex_rate.conj()), "filters")
    assert quality(k0).nu_h > 1e-4


def test_the_size_is_that_of_the_definition():
    """Both rates are ½, so that each population's own entry in K has an imaginary part of 0.05."""
    kernel = corrupted("davies", lambda x: (1 + 0.1j) * x, "flux")
    assert quality(kernel, LEVEL).nu_h == pytest.approx(np.hypot(0.05, 0.05))


def test_trace_numbers_see_a_gain_that_outweighs_the_loss():
    found = quality(corrupted("davies", lambda x: 1.1 * x, "gain", "gain_elements"), LEVEL)
    assert found.nu_t == pytest.approx(0.05 / 2)
    assert found.nu_tc == pytest.approx(-0.1)
    assert found.nu_tc == pytest.approx(found.nu_m - found.nu_mt)


@pytest.mark.parametrize("equation", [pytest.param("k0", marks=pytest.mark.slow), "crb"])
def test_a_solve_whose_sectors_are_sampled(equation):
    options = {"params": {"V": 3.0}, "threshold": -104.0}
    assert ermea.solve(benzene(), equation, **options).quality.nu_h < 1e-14
    kernel = corrupted(equation, lambda x: np.exp(0.01j) * x, "gain", "gain_elements")
    assert ermea.solve(benzene(), kernel, **options).quality.nu_h > 1e-6


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in ("phase", "memory") else pytest.mark.slow)
        for name in ZOO
    ],
)
def test_sound_kernels_give_rounding(name):
    kernel = kernel_of(ZOO[name]())
    for options in ({}, {"window": 0.3, "lamb_shift": False}):
        found = quality(kernel, **options)
        assert found.nu_h <= 1e-10 * np.abs(found._generator.drift).max()
        assert found.nu_t == 0
