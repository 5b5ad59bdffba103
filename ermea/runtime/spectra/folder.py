"""A folder of named arrays that belong to one Hamiltonian."""

from __future__ import annotations

import hashlib
import os
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ermea.runtime.errors import ErmeaWarning
from ermea.runtime.system import Array
from ermea.storage import replacing

FORMAT = 1


class SpectrumFolder:
    """Files are named by a hash of `content` and of an item. Without a folder, nothing is kept."""

    def __init__(self, folder: str | os.PathLike[str] | None, content: object) -> None:
        self._folder = None if folder is None else Path(folder).expanduser()
        self._content = _hash(content)
        if self._folder is not None:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise ValueError(f"cache must be a folder that can be made: {error}") from None

    def load(self, item: object, names: Iterable[str]) -> dict[str, Array] | None:
        path = self._path(item)
        if path is None or not path.exists():
            return None
        try:
            with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as file:
                version = int(file["format"])
                if version == FORMAT:
                    if str(file["name"]) != path.name:
                        raise ValueError("it was written under another name")
                    return {name: file[name] for name in names}
        except (
            OSError,
            EOFError,
            KeyError,
            TypeError,
            ValueError,
            RuntimeError,
            zipfile.BadZipFile,
        ) as error:
            message = f"the cache file {path} is damaged ({error}), and will be computed again"
            warnings.warn(message, ErmeaWarning, stacklevel=2)
            return None
        if version > FORMAT:
            raise ValueError(
                f"the cache file {path} has format {version}, and this ermea reads up to {FORMAT}: "
                "upgrade ermea, or choose another cache folder"
            )
        return None

    def save(self, item: object, **arrays: ArrayLike) -> None:
        path = self._path(item)
        if path is None:
            return
        try:
            with replacing(path) as stream:
                np.savez(stream, format=FORMAT, name=path.name, **arrays)  # type: ignore[arg-type]
        except OSError as error:
            warnings.warn(f"the spectrum was not cached: {error}", ErmeaWarning, stacklevel=2)

    def _path(self, item: object) -> Path | None:
        return self._folder and self._folder / f"{self._content}-{_hash(item)}.npz"


def _hash(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:24]
