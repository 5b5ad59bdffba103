"""The error covers what a gain without rates feeds, as the compiler or a stored module states."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
from error_study import true_error
from models import model_of
from places import DATA
from random_models import random_model
from variants import ZOO

import ermea
from ermea.runtime.format_1 import shift_in_gain
from ermea.solving import kernel_of
from ermea.symbolic import Variant, rate, shift, w1, w2


@pytest.mark.filterwarnings("ignore::ermea.NegativePopulationWarning")
def test_a_gain_that_vanishes_for_a_linear_shift():
    curvature = shift(w1) + shift(w2) - 2 * shift((w1 + w2) / 2)
    variant = Variant.canonical(
        "curved",
        gamma=(rate(w1) + rate(w2)) / 2 + 20 * curvature,
        lamb_shift=(shift(w1) + shift(w2)) / 2,
    )
    model = model_of(random_model(1, 9, "blockade"))
    state, full = (ermea.solve(model, variant, window=0.03, threshold=t) for t in (None, np.inf))
    assert state.dimension < full.dimension
    assert true_error(state, full) <= state.error <= 1e-6


@pytest.mark.parametrize(
    ("module", "expected"), [("products", False), ("elements", False), ("no_drift", True)]
)
def test_modules_of_the_first_release(module, expected):
    kernel = runpy.run_path(DATA / "format_1" / f"{module}.py")["KERNEL"]
    assert kernel.shift_in_gain is None
    assert shift_in_gain(kernel) is expected


@pytest.mark.parametrize("equation", ["k0", "k1", "k2", "crb", "perlind", "davies"])
def test_the_text_of_a_built_in_says_what_its_field_does(equation):
    kernel = kernel_of(equation)
    assert shift_in_gain(replace(kernel, shift_in_gain=None)) is kernel.shift_in_gain


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_the_text_never_hides_a_feed(name):
    kernel = kernel_of(ZOO[name]())
    assert shift_in_gain(replace(kernel, shift_in_gain=None)) >= kernel.shift_in_gain
