"""The assertions of `ermea.testing` pass on what is true, and fail on what is not."""

import pytest
import sympy
from variants import canonical, example, r1

from ermea import testing
from ermea.codegen import load_source, variant_source
from ermea.symbolic import Dagger, L, Variant, sigma, w1, w2
from ermea.symbolic.equations import crb, k0, k1, k2, perlind


def test_true_claims_pass():
    testing.assert_trace_preserving(crb)
    testing.assert_hermiticity_preserving("k0")
    testing.assert_completely_positive("perlind")
    testing.assert_equivalent(k1 + k2, 2 * crb)


@pytest.mark.parametrize(
    ("assertion", "arguments"),
    [
        (testing.assert_trace_preserving, [Variant("leaky", L * sigma * Dagger(L))]),
        (testing.assert_hermiticity_preserving, [canonical(r1)]),
        (testing.assert_completely_positive, [crb]),
        (testing.assert_equivalent, [k1, k2]),
        (testing.assert_matches_direct_evaluation, [k1, "k2"]),
    ],
)
def test_false_claims_fail_with_the_residual(assertion, arguments):
    with pytest.raises(AssertionError, match="residual"):
        assertion(*arguments)


@pytest.mark.parametrize(
    ("variant", "right", "wrong", "quantity"),
    [
        (crb, "products.times(f.half_rate_L", "products.times(f.shift_L", "by matrix products"),
        (crb, "0.5j * ", "-0.5j * ", "by matrix products"),
        (crb, "at.second(f.L)", "at.first(f.L)", "by elements"),
        (k0, "-at.first(f.L)", "at.first(f.L)", "by elements"),
        (crb, "flux=flux,", "flux=drift,", "the flux"),
        (crb, "products.splitting", "-products.splitting", "the energy flux"),
    ],
)
def test_a_fault_in_any_function_of_a_module_is_caught(variant, right, wrong, quantity):
    text = variant_source(variant)
    assert right in text
    with pytest.raises(AssertionError, match=quantity):
        testing.assert_matches_direct_evaluation(variant, load_source(text.replace(right, wrong)))


def test_bad_arguments():
    with pytest.raises(ValueError, match="unknown parameter 'tua'"):
        testing.assert_matches_direct_evaluation(example("coarse_grained"), params={"tua": 1})
    with pytest.raises(ValueError, match="at least 1"):
        testing.assert_matches_direct_evaluation(crb, systems=0)
    with pytest.raises(ValueError, match="unknown equation"):
        testing.assert_trace_preserving("crbb")
    with pytest.raises(TypeError, match="expected a Variant"):
        testing.assert_trace_preserving(L * sigma)


@pytest.mark.parametrize("kernel", [sympy.besselj(0, w1 - w2), sympy.jn(0, w1 - w2)])
def test_bessel_kernels_match_their_direct_evaluation(kernel):
    testing.assert_matches_direct_evaluation(Variant("bessel", perlind * kernel))
