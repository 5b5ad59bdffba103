"""What the paper's figures compute beside the solver."""

import dataclasses

import numpy as np
import pytest
import sympy

import ermea
from ermea.examples import three_sites
from ermea.paper.reproduce import table
from ermea.paper.superoperator import whole_superoperator
from ermea.symbolic import Dagger, c
from ermea.symbolic.equations import crb, k0


def test_table_1_has_the_papers_counts_before_the_threshold():
    assert [ours for _, _, ours in table()[:5]] == [16_777_216, 853_776, 43_572, 17_050, 4096]


@pytest.mark.parametrize(
    ("variant", "band"), [(crb, ermea.Chain(6.0)), (k0, ermea.Chain(2.0, 1.0, follows_mu=True))]
)
def test_the_whole_superoperator_extends_the_solvers(variant, band):
    plain, flux = three_sites(), 0.2 * sympy.I * Dagger(c(0)) * c(2)
    leads = [dataclasses.replace(lead, band=band) for lead in plain.leads]
    model, params = ermea.Model(plain.hamiltonian + (flux + Dagger(flux)), leads), {"V": 2.0}
    whole = whole_superoperator(model, variant, params)
    solvers = ermea.solve(model, variant, params, threshold=np.inf).generator
    kept = 8 * solvers.rows + solvers.columns
    # The phases of the eigenstates are free, and change neither of these.
    for invariant in (np.abs, lambda K: K * K.T):
        found, expected = (
            invariant(whole[np.ix_(kept, kept)]),
            invariant(solvers.sparse().toarray()),
        )
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-12)
    # Between sectors too, it preserves the trace and hermiticity.
    whole = whole.reshape(8, 8, 8, 8)
    np.testing.assert_allclose(np.trace(whole), 0, atol=1e-8)
    np.testing.assert_allclose(whole, whole.transpose(1, 0, 3, 2).conj(), rtol=1e-6, atol=1e-9)
