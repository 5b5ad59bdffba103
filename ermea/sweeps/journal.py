"""The journal of an unfinished sweep: a file that only grows, so that a crash loses its tail only.

After one line that names the format come records: the payload's length, its CRC-32, the payload.
The first payload is the plan as JSON. Each further one is a chunk: a line of JSON with the
messages, then the indices and the numbers as little-endian 64-bit values.
"""

from __future__ import annotations

import json
import logging
import os
import struct
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from io import FileIO
from pathlib import Path
from typing import BinaryIO

import filelock
import numpy as np

from ermea.sweeps.columns import SWEEP_FORMAT
from ermea.sweeps.plan import Plan
from ermea.sweeps.points import Answers
from ermea.sweeps.remarks import Message, message_text, read_message
from ermea.sweeps.results import Chunk, Results

_log = logging.getLogger(__name__)

_SIGNATURE = b"ermea sweep journal, format "
_FRAME = struct.Struct("<QI")
_SECONDS_BETWEEN_SYNCS = 1.0
_REMOVAL_ATTEMPTS, _SECONDS_BETWEEN_ATTEMPTS = 20, 0.1


class ForeignFileError(ValueError):
    """A file is not what ermea writes, or is damaged."""


def journal_path(output: Path) -> Path:
    return output.with_name(output.name + ".journal")


def check_format(version: int, path: Path) -> None:
    if version > SWEEP_FORMAT:
        raise ValueError(
            f"{path} has format {version}, and this ermea reads up to {SWEEP_FORMAT}: upgrade it"
        )


def read_journal(file: BinaryIO, path: Path) -> tuple[Results | None, int]:
    """The results so far, or None if no point is done; and where the last whole record ends."""
    line = _first_line(file)
    if _SIGNATURE.startswith(line):
        return None, 0
    version = line.removeprefix(_SIGNATURE).strip()
    if not line.startswith(_SIGNATURE) or not version.isdigit():
        raise ForeignFileError(f"{path} is not the journal of a sweep")
    check_format(int(version), path)
    results, end = None, 0
    try:
        for payload in _payloads(file):
            if results is None:
                results = Results(Plan.from_json(payload))
            else:
                results.add(_decode(payload))
            end = file.tell()
    except MemoryError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ForeignFileError(f"the journal {path} is damaged ({error})") from None
    return (results, end) if results is not None and results.done.any() else (None, 0)


def _first_line(file: BinaryIO) -> bytes:
    longest = 2 * len(_SIGNATURE)
    try:
        return file.readline(longest)
    except PermissionError:
        # On Windows, the lock of a running sweep keeps others from reading the first byte.
        file.seek(1)
        return _SIGNATURE[:1] + file.readline(longest)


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
    indices, (numbers, failures, warnings) = chunk
    messages = json.dumps([_texts(failures, len(indices)), _texts(warnings, len(indices))]).encode()
    arrays = indices.astype("<i8"), numbers.astype("<f8")
    return b"".join([messages, b"\n", *(array.tobytes() for array in arrays)])


def _decode(payload: bytes) -> Chunk:
    messages, _, arrays = payload.partition(b"\n")
    failure, warning = json.loads(messages)
    indices = np.frombuffer(arrays, "<i8", len(failure))
    numbers = np.frombuffer(arrays, "<f8", offset=indices.nbytes).reshape(len(indices), -1)
    return Chunk(indices, Answers(numbers, _messages(failure), _messages(warning)))


def _texts(messages: Mapping[int, Message], count: int) -> list[str]:
    texts = [""] * count
    distinct = {message: message_text(message) for message in set(messages.values())}
    for row, message in messages.items():
        texts[row] = distinct[message]
    return texts


def _messages(texts: list[str]) -> dict[int, Message]:
    distinct = {text: read_message(text) for text in set(texts)}
    return {row: distinct[text] for row, text in enumerate(texts) if text}


class Journal:
    """A journal that is open for writing, and locked against other writers until it is closed.

    The lock is the system's, on the journal itself: it ends with the process, and leaves no file.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = _open_locked(path)
        self._end = 0
        self._synced = time.monotonic()

    def read(self) -> Results | None:
        self._file.seek(0)
        with open(self._file.fileno(), "rb", closefd=False) as buffered:
            results, self._end = read_journal(buffered, self.path)
        return results

    def resume(self) -> None:
        """Go on after the last whole record that `read` found."""
        self._file.truncate(self._end)

    def restart(self, plan: Plan) -> None:
        self._file.truncate(0)
        line = b"%s%d\n" % (_SIGNATURE, plan.columns.format)
        self._write(line + _record(plan.to_json().encode()))

    def append(self, chunk: Chunk) -> None:
        self._write(_record(_encode(chunk)))

    def close(self, *, remove: bool) -> None:
        # Removing it under the lock keeps the next writer from losing its journal. Windows does
        # not remove an open file, ours or that writer's, so there it is safe after closing.
        with self._file:
            if not remove or _removed(self.path):
                return
        for _ in range(_REMOVAL_ATTEMPTS):
            if _removed(self.path):
                return
            time.sleep(_SECONDS_BETWEEN_ATTEMPTS)  # A reader may have it open.

    def _write(self, content: bytes) -> None:
        rest = memoryview(content)
        while rest:
            rest = rest[self._file.write(rest) :]
        if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()


def _removed(path: Path) -> bool:
    try:
        path.unlink(missing_ok=True)
    except PermissionError:
        return False
    return True


def _open_locked(path: Path) -> FileIO:
    """Raises `BlockingIOError` if another writer has the file."""
    while True:
        with ExitStack() as stack:
            file = stack.enter_context(FileIO(path, "a+"))
            if _is_taken(file):
                raise BlockingIOError
            # A writer that has just finished has removed the file that we opened.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    stack.pop_all()
                    return file


def _is_taken(file: FileIO) -> bool:
    """Lock the file, unless another writer has."""
    try:
        return not filelock.lock_descriptor(file.fileno(), blocking=False)
    except OSError as error:
        # Some cluster file systems have no locks, which is no reason not to compute.
        _log.info("%s cannot be locked against other writers: %s", file.name, error)
        return False
