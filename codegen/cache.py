"""Compilation on the spot, remembered in the process and on disk."""

from __future__ import annotations

import hashlib
import linecache
import os
import sys
import uuid
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType

import sympy

from ermea import symbolic
from ermea.codegen.compiler import kernel_source
from ermea.codegen.lowering import source_hash
from ermea.symbolic import Variant

_REMEMBERED = 256


def compile_variant(variant: Variant) -> ModuleType:
    """The module of a variant, with `KERNEL` and `solve`. It raises if a proof fails."""
    return load_source(variant_source(variant))


def variant_source(variant: Variant) -> str:
    """The text of a variant's module."""
    if not isinstance(variant, Variant):
        raise TypeError(f"only a Variant can be compiled, not {variant!r}")
    return _source(variant)


@lru_cache(maxsize=_REMEMBERED)
def load_source(text: str) -> ModuleType:
    """Run the text of an emitted module. It is code: pass only what `variant_source` gave."""
    module = ModuleType(f"ermea_compiled_{_digest(text.encode())[:16]}")
    filename = f"<{module.__name__}>"
    # So that a traceback shows the emitted lines.
    linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
    exec(compile(text, filename, "exec", dont_inherit=True), vars(module))
    return module


def write_atomically(path: Path, content: bytes) -> None:
    """A reader sees the old file or the new one, whatever else writes at the same time."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@lru_cache(maxsize=_REMEMBERED)
def _source(variant: Variant) -> str:
    key = _digest(f"{source_hash(variant)} {_generator_version()}".encode())
    # The cache only saves time: a folder that is missing or read-only is no reason to fail.
    with suppress(OSError, RuntimeError):
        checksum, _, content = (_folder() / key).read_bytes().partition(b"\n")
        if checksum == _checksum(key, content):
            return content.decode()
    text = kernel_source(variant)
    with suppress(OSError, RuntimeError):
        _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(_folder() / key, _checksum(key, text.encode()) + b"\n" + text.encode())
    return text


def _folder() -> Path:
    if chosen := os.environ.get("ERMEA_CACHE_DIR"):
        return Path(chosen).expanduser() / "kernels"
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual) / "ermea" / "kernels"


@cache
def _generator_version() -> str:
    """A digest of the code that proves and emits, so that no entry outlives a change to it."""
    folders = (Path(__file__).parent, Path(symbolic.__file__).parent)
    files = [x for folder in folders for kind in ("py", "j2") for x in folder.rglob(f"*.{kind}")]
    return _digest(b"".join(map(Path.read_bytes, sorted(files))) + sympy.__version__.encode())


def _checksum(key: str, content: bytes) -> bytes:
    return _digest(key.encode() + content).encode()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
