"""Compilation on the spot, remembered in the process and on disk."""

from __future__ import annotations

import hashlib
import linecache
import logging
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType

import sympy

from ermea import symbolic
from ermea.codegen.compiler import kernel_source
from ermea.codegen.lowering import source_hash
from ermea.storage import cache_folder, replacing
from ermea.symbolic.expansion import Equation

logger = logging.getLogger(__name__)

_REMEMBERED = 256
# The cache only saves time: a read-only folder, or a user without a home, is no reason to fail.
_NO_CACHE = (OSError, RuntimeError)


def compile_variant(variant: Equation) -> ModuleType:
    """The module of an equation, with `KERNEL` and `solve`. It raises if a proof fails."""
    return load_source(variant_source(variant))


def variant_source(variant: Equation) -> str:
    """The text of an equation's module."""
    if not isinstance(variant, Equation):
        raise TypeError(f"only a Variant or an Expansion can be compiled, not {variant!r}")
    return _source(variant)


@lru_cache(maxsize=_REMEMBERED)
def load_source(text: str) -> ModuleType:
    """Run the text of an emitted module. It is code: pass only what `variant_source` gave."""
    module = ModuleType(f"ermea_compiled_{_digest(text.encode())[:16]}")
    vars(module)["__source__"] = text
    filename = f"<{module.__name__}>"
    # So that a traceback shows the emitted lines.
    linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
    exec(compile(text, filename, "exec", dont_inherit=True), vars(module))
    return module


@lru_cache(maxsize=_REMEMBERED)
def _source(variant: Equation) -> str:
    key = _digest(f"{source_hash(variant)} {_generator_version()}".encode())
    with suppress(*_NO_CACHE):
        entry = _entry(key)
        checksum, _, content = entry.read_bytes().partition(b"\n")
        if checksum == _checksum(key, content):
            logger.info("cache hit %r: %s", variant.name, entry)
            return content.decode()
    text = kernel_source(variant)
    try:
        _store(key, text.encode())
    except _NO_CACHE as error:
        logger.info("cache skipped %r: %s", variant.name, error)
    return text


def _store(key: str, content: bytes) -> None:
    entry = _entry(key)
    entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with replacing(entry) as file:
        file.write(_checksum(key, content) + b"\n" + content)


def _entry(key: str) -> Path:
    return cache_folder() / "kernels" / key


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
