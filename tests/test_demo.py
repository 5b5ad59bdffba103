"""The demo shows the paper's interference in benzene."""

import numpy as np
import pytest

from ermea.cli import main
from ermea.demo import demo


def assert_interference_suppresses_the_current(folder):
    table = np.genfromtxt(folder / "benzene.csv", delimiter=",", names=True)
    (row,) = np.flatnonzero(np.isclose(table["V"], 2.4))
    for name in ("crb", "perlind"):
        assert 0 < table[f"current_{name}"][row] < table["current_davies"][row] / 3
        assert table[f"coherence_{name}"][row] > 0.1
    assert (folder / "benzene.png").read_bytes().startswith(b"\x89PNG")
    return len(table["V"])


def test_the_demo_on_two_points(tmp_path):
    demo(tmp_path, np.array([1.0, 2.4]))
    assert assert_interference_suppresses_the_current(tmp_path) == 2


@pytest.mark.slow
def test_the_whole_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    assert capsys.readouterr().err == ""
    assert assert_interference_suppresses_the_current(tmp_path / "output") == 101
