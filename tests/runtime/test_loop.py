"""The loop of solver.py: what it logs, and what it hands to a result."""

import dataclasses
import logging

import numpy as np
import pytest

import ermea
from ermea.examples import benzene
from ermea.runtime import solver

MODEL, PARAMS = benzene(), {"V": 3.6}


def test_each_stage_logs_a_line(caplog, capsys):
    ermea.clear_cache()
    with caplog.at_level(logging.INFO, "ermea"):
        state = ermea.solve(MODEL, "crb", PARAMS, window=0.1)
    stages = [record.getMessage().partition(":")[0] for record in caplog.records]
    order = ["spectrum", "pose", "choose", "assemble", "solve", "estimate", "grow", "report"]
    assert list(dict.fromkeys(stages)) == order
    assert stages.count("solve") == stages.count("grow") + 1 == len(state.history)
    assert capsys.readouterr() == ("", "")


def test_a_pass_that_is_too_large_leaves_the_one_before(monkeypatch):
    first = ermea.solve(MODEL, "crb", PARAMS, window=0.1).history[0]
    estimate = solver.estimate_error

    def refusing(problem, threshold, *arguments):
        if threshold > first.threshold:
            raise ermea.TooLargeError("no room")
        return estimate(problem, threshold, *arguments)

    monkeypatch.setattr(solver, "estimate_error", refusing)
    with pytest.warns(ermea.ConvergenceWarning, match="next step is too large: no room"):
        state = ermea.solve(MODEL, "crb", PARAMS, window=0.1)
    assert len(state.history) == 1
    assert (state.threshold, state.dimension) == (first.threshold, first.dimension)
    assert state.error == pytest.approx(first.error, rel=1e-3)


def test_questions_to_a_result_leave_its_outcome_alone():
    state = ermea.solve(MODEL, "crb", PARAMS, window=0.1, threshold=-108.0)
    outcome, x = state._outcome, state._outcome.solution.x.copy()
    assert np.isnan(state.history[-1].error)
    assert state.error > 0
    assert state.noise["L"] > 0
    assert state.history[-1].error == state.error
    assert outcome.estimate is None
    assert np.array_equal(outcome.solution.x, x)
    with pytest.raises(dataclasses.FrozenInstanceError):
        outcome.threshold = 0.0


def test_a_leak_that_memory_cannot_lower_gives_the_last_answer(monkeypatch):
    monkeypatch.setenv("ERMEA_MEMORY_GB", "0.03")
    with pytest.warns(ermea.ConvergenceWarning, match="not below delta.*too large"):
        state = ermea.solve(MODEL, "crb", PARAMS, window=0.1, delta=1e-13)
    assert 1e-13 < state.quality.nu_c < state.history[0].nu_c
