"""The cache of compiled variants."""

import os
import subprocess
import sys

import pytest
from places import SUPPORT

from ermea.codegen import cache, compile_variant, variant_source
from ermea.symbolic import Variant
from ermea.symbolic.equations import crb, k1


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ERMEA_CACHE_DIR", str(tmp_path / "cache"))
    cache._source.cache_clear()
    return tmp_path / "cache"


def test_cache_is_keyed_by_content_and_generator(folder, monkeypatch):
    text = variant_source(Variant("x", k1))
    assert variant_source(Variant("x", crb)) != text
    assert compile_variant(Variant("x", k1)) is compile_variant(Variant("x", k1))
    cache._source.cache_clear()
    monkeypatch.setattr(cache, "kernel_source", lambda variant: "compiled anew")
    assert variant_source(Variant("x", k1)) == text
    cache._source.cache_clear()
    monkeypatch.setattr(cache, "_generator_version", lambda: "another")
    assert variant_source(Variant("x", k1)) == "compiled anew"
    cache._source.cache_clear()


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-300], lambda x: x.replace(b"/ 2", b"/ 3")]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    text = variant_source(crb)
    (entry,) = (folder / "kernels").iterdir()
    intact = entry.read_bytes()
    entry.write_bytes(damage(intact))
    cache._source.cache_clear()
    assert variant_source(crb) == text
    assert entry.read_bytes() == intact


def test_a_cache_that_cannot_be_written_is_skipped(folder):
    folder.write_text("a file, where the folder should be")
    assert compile_variant(crb).KERNEL.name == "crb"


def test_processes_share_a_cache_and_emit_the_same_text(folder, tmp_path):
    code = (
        "import sys; from variants import ZOO; from ermea.codegen import variant_source\n"
        "names = 'mixture', 'lorentzian', 'slope', 'minimum'\n"
        "sys.stdout.buffer.write(''.join(variant_source(ZOO[x]()) for x in names).encode())"
    )
    caches = {"1": folder, "2": folder, "3": tmp_path / "apart"}
    runs = [
        python(code, PYTHONHASHSEED=seed, PYTHONPATH=str(SUPPORT), ERMEA_CACHE_DIR=str(path))
        for seed, path in caches.items()
    ]
    (text,) = {run.communicate()[0] for run in runs}
    assert text.count(b"KERNEL = ") == len(list((folder / "kernels").iterdir())) == 4
