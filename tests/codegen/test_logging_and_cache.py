"""What the compiler logs, and where it keeps its texts."""

import logging
import os
import sys

import pytest

from ermea.codegen import cache, variant_source
from ermea.symbolic import Variant
from ermea.symbolic.equations import k1

STAGES = ["lower", "prove", "optimise", "emit", "render"]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="other systems have other folders")


@pytest.fixture
def compiled(tmp_path, monkeypatch, caplog):
    """Compile as a new process would, with an empty home, and return the stages that it logs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("ERMEA_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    caplog.set_level(logging.INFO, logger="ermea.codegen")

    def stages():
        cache._source.cache_clear()
        caplog.clear()
        assert "KERNEL" in variant_source(Variant("100%s", k1))
        assert {record.levelno for record in caplog.records} == {logging.INFO}
        return [message.partition(" '100%s': ")[0] for message in caplog.messages]

    return stages


def test_each_stage_logs_a_line_and_so_does_the_cache(compiled, tmp_path, monkeypatch):
    monkeypatch.setenv("ERMEA_CACHE_DIR", str(tmp_path))
    assert compiled() == STAGES
    assert compiled() == ["cache hit"]


@on_linux
@pytest.mark.parametrize(
    ("environment", "folder"),
    [
        ({}, "home/.cache/ermea"),
        ({"XDG_CACHE_HOME": "", "ERMEA_CACHE_DIR": ""}, "home/.cache/ermea"),
        ({"XDG_CACHE_HOME": "{}/xdg"}, "xdg/ermea"),
        ({"XDG_CACHE_HOME": "{}/xdg", "ERMEA_CACHE_DIR": "{}/own"}, "own"),
        ({"ERMEA_CACHE_DIR": "~/own"}, "home/own"),
    ],
)
def test_the_folder_of_the_cache(environment, folder, compiled, tmp_path, monkeypatch):
    for name, value in environment.items():
        monkeypatch.setenv(name, value.format(tmp_path))
    compiled()
    (entry,) = (path for path in tmp_path.rglob("*") if path.is_file())
    assert entry.parent == tmp_path / folder / "kernels"
    assert entry.parent.stat().st_mode & 0o777 == 0o700


@on_linux
def test_a_user_without_a_home_compiles_and_leaves_nothing(compiled, tmp_path, monkeypatch):
    monkeypatch.delenv("HOME")
    monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    assert compiled() == [*STAGES, "cache skipped"]
    assert not os.listdir(tmp_path)
