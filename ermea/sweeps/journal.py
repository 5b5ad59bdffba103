"""The journal of an unfinished sweep: a file that only grows, so that a crash loses its tail only.

After one line that names the format come records: the payload's length, its CRC-32, the payload.
The first payload is the plan as JSON. Each further one is a chunk: a line of JSON with the
messages, then the indices and the numbers as little-endian 64-bit values.
"""

from __future__ import annotations

import json
import os
import struct
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ermea.sweeps.plan import SWEEP_FORMAT, Plan
from ermea.sweeps.table import Chunk, Table

_SIGNATURE = b"ermea sweep journal, format "
_FIRST_LINE = b"%s%d\n" % (_SIGNATURE, SWEEP_FORMAT)
_FRAME = struct.Struct("<QI")
_SECONDS_BETWEEN_SYNCS = 1.0


class ForeignFileError(ValueError):
    """A file is not what ermea writes, or is damaged."""


def journal_path(output: Path) -> Path:
    return output.with_name(output.name + ".journal")


def check_format(version: int, path: Path) -> None:
    if version > SWEEP_FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this ermea reads up to {SWEEP_FORMAT}: upgrade it"
        )


def read_journal(file: BinaryIO, path: Path) -> tuple[Table | None, int]:
    """The table so far, or None if no point is done; and where the last whole record ends."""
    line = file.readline(2 * len(_FIRST_LINE))
    if line != _FIRST_LINE and _FIRST_LINE.startswith(line):
        return None, 0
    version = line.removeprefix(_SIGNATURE).strip()
    if not line.startswith(_SIGNATURE) or not version.isdigit():
        raise ForeignFileError(f"{path} is not the journal of a sweep")
    check_format(int(version), path)
    table, end = None, 0
    try:
        for payload in _payloads(file):
            if table is None:
                table = Table(Plan.from_json(payload))
            else:
                table.add(_decode(payload))
            end = file.tell()
    except MemoryError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ForeignFileError(f"the journal {path} is damaged ({error})") from None
    return (table, end) if table is not None and table.done.any() else (None, 0)


def _payloads(file: BinaryIO) -> Iterator[bytes]:
    size = os.fstat(file.fileno()).st_size
    while len(frame := file.read(_FRAME.size)) == _FRAME.size:
        length, checksum = _FRAME.unpack(frame)
        # After a power cut a file may end in zeros, which would pass as empty records.
        if not 0 < length <= size - file.tell():
            return
        payload = file.read(length)
        if zlib.crc32(payload) != checksum:
            return
        yield payload


def _record(payload: bytes) -> bytes:
    return _FRAME.pack(len(payload), zlib.crc32(payload)) + payload


def _encode(chunk: Chunk) -> bytes:
    messages = json.dumps([chunk.failure, chunk.warning]).encode()
    arrays = chunk.indices.astype("<i8"), chunk.numbers.astype("<f8")
    return b"".join([messages, b"\n", *(array.tobytes() for array in arrays)])


def _decode(payload: bytes) -> Chunk:
    messages, _, arrays = payload.partition(b"\n")
    failure, warning = json.loads(messages)
    indices = np.frombuffer(arrays, "<i8", len(failure))
    numbers = np.frombuffer(arrays, "<f8", offset=indices.nbytes).reshape(len(indices), -1)
    return Chunk(indices, numbers, failure, warning)


class Journal:
    """A journal that is open for writing, and locked against other writers until it is closed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._descriptor = _open_locked(path)
        self._synced = time.monotonic()

    def read(self) -> Table | None:
        with open(self._descriptor, "rb", closefd=False) as file:
            table, self._end = read_journal(file, self.path)
        return table

    def resume(self) -> None:
        """Go on after the last whole record that `read` found."""
        os.ftruncate(self._descriptor, self._end)

    def restart(self, plan: Plan) -> None:
        os.ftruncate(self._descriptor, 0)
        self._write(_FIRST_LINE + _record(plan.to_json().encode()))

    def append(self, chunk: Chunk) -> None:
        self._write(_record(_encode(chunk)))

    def close(self, *, remove: bool) -> None:
        try:
            if remove:
                self.path.unlink(missing_ok=True)
        finally:
            os.close(self._descriptor)

    def _write(self, content: bytes) -> None:
        rest = memoryview(content)
        while rest:
            rest = rest[os.write(self._descriptor, rest) :]
        if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
            os.fsync(self._descriptor)
            self._synced = time.monotonic()


def _open_locked(path: Path) -> int:
    if sys.platform == "win32":
        raise OSError("a sweep with an output file needs POSIX file locks: use WSL on Windows")
    import fcntl

    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise
        except OSError:
            pass  # Some cluster file systems have no locks, which is no reason not to compute.
        # A writer that has just finished has removed the file that we opened.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)
