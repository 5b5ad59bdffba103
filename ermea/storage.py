"""The atomic writer that all layers share, and where the user's cache is."""

from __future__ import annotations

import os
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import platformdirs


@contextmanager
def replacing(path: Path, *, durable: bool = False) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole, whatever else writes meanwhile.

    With `durable`, it is on the disk by then, and survives a power cut.
    """
    draft = path.with_name(f"{_draft_prefix(path)}{uuid.uuid4().hex}.draft")
    try:
        with draft.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        if draft.exists():
            draft.unlink()


def remove_drafts(path: Path) -> None:
    """Clear up after writers of `path` that were killed. Only its sole writer may call this."""
    with suppress(OSError):
        for draft in path.parent.glob(f"{_draft_prefix(path)}*.draft"):
            draft.unlink()


def _draft_prefix(path: Path) -> str:
    # The name itself may be too long to add to.
    return f".{zlib.crc32(os.fsencode(path.name)):08x}-"


def cache_folder() -> Path:
    """`ERMEA_CACHE_DIR`, or the platform's usual place."""
    if chosen := os.environ.get("ERMEA_CACHE_DIR"):
        return Path(chosen).expanduser()
    folder = platformdirs.user_cache_path("ermea", appauthor=False, opinion=False)
    if not folder.is_absolute():
        raise RuntimeError("there is no home folder to keep a cache in")
    return folder
