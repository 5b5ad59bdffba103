"""An evolution says what the coherences across its threshold would add to the currents."""

import re
import warnings

import numpy as np
import pytest
from models import model_of
from random_models import random_model

import ermea

TIMES = np.linspace(0, 3, 4)


def currents(run):
    return np.array(list(run.current.values()))


def stated_and_true(seed, equation, **options):
    model = model_of(random_model(seed, 6, "blockade"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = ermea.evolve(model, equation, TIMES, **options)
        full = currents(ermea.evolve(model, equation, TIMES, threshold=np.inf, **options))
    stated = re.findall(r"currents by about (\S+)", " ".join(str(w.message) for w in caught))
    return [float(x) for x in stated], np.abs(currents(run) - full).max() / np.abs(full).max()


@pytest.mark.parametrize(("seed", "equation"), [(0, "crb"), (1, "k1"), (2, "k0"), (3, "k2")])
def test_the_warning_states_the_true_error(seed, equation):
    stated, true = stated_and_true(seed, equation)
    assert stated == [pytest.approx(true, rel=0.3)]


def test_a_window_that_leaves_clusters_whole_needs_none():
    stated, true = stated_and_true(0, "crb", window=0.01)
    assert stated == []
    assert true < 1e-3
