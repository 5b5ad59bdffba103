"""A sweep's output file: when it may be reused, resumed or replaced."""

from __future__ import annotations

import errno
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Self

import xarray

from ermea.runtime.errors import TooLargeError
from ermea.storage import remove_drafts
from ermea.sweeps.files import LARGEST_VARIABLE, output_path, read_netcdf, write_netcdf
from ermea.sweeps.journal import ForeignFileError, Journal, journal_path
from ermea.sweeps.plan import Plan
from ermea.sweeps.results import Chunk, Results

_log = logging.getLogger(__name__)

_WAY_OUT = "Choose another output, or replace it with overwrite=True (--overwrite)."


class Output:
    """The file of one plan. As a context manager it holds the journal, and its lock."""

    def __init__(self, path: str | PathLike[str], plan: Plan, *, overwrite: bool) -> None:
        self._name, self._path = path, output_path(path)
        self._plan, self._overwrite = plan, overwrite
        self._journal_matters = True
        if 8 * plan.grid.size * len(plan.columns.leads + plan.columns.baths) > LARGEST_VARIABLE:
            raise TooLargeError(
                f"the currents of {plan.grid.size:,} points are past netCDF's limit of 2 GB for "
                "a variable: split an axis over several sweeps"
            )

    def stored(self) -> xarray.Dataset | None:
        """The finished result, if it is there. Raises if anything else is in the way."""
        if self._overwrite or not self._path.exists() or not self._path.stat().st_size:
            return None
        try:
            dataset = read_netcdf(self._path)
        except ForeignFileError as error:
            raise FileExistsError(f"{error}. {_WAY_OUT}") from None
        if difference := self._plan.difference(Plan.from_dataset(dataset)):
            raise FileExistsError(f"{self._name} holds a sweep with {difference}. {_WAY_OUT}")
        return dataset

    def __enter__(self) -> Self:
        try:
            self._journal = Journal(journal_path(self._path))
        except BlockingIOError:
            raise BlockingIOError(f"another sweep is writing {self._name} right now") from None
        except OSError as error:
            reason = error.strerror or error
            raise OSError(error.errno, f"cannot write {self._name}: {reason}") from None
        return self

    def __exit__(self, *error: object) -> None:
        self._journal.close(remove=not self._journal_matters)

    def start(self, empty: Results) -> Results:
        """The results of the interrupted sweep, or else the empty ones."""
        try:
            earlier = self._journal.read()
        except ForeignFileError as error:
            if not self._overwrite:
                raise FileExistsError(f"{error}. {_WAY_OUT}") from None
            earlier = None
        if earlier is not None:
            difference = self._plan.difference(earlier.plan)
            if not difference:
                self._journal.resume()
                earlier.plan = self._plan
                _log.info("resuming %s after %d points", self._name, earlier.done.sum())
                return earlier
            if not self._overwrite:
                raise FileExistsError(
                    f"{self._name} belongs to an unfinished sweep with {difference}. {_WAY_OUT}"
                )
        self._journal_matters = False
        with self._explaining():
            self._journal.restart(self._plan)
        return empty

    def append(self, chunk: Chunk) -> None:
        self._journal_matters = True
        with self._explaining():
            self._journal.append(chunk)

    def finish(self, dataset: xarray.Dataset) -> None:
        # Another file may have taken the name while the sweep ran.
        if self.stored() is None:
            remove_drafts(self._path)
            with self._explaining():
                write_netcdf(dataset, self._path)
            _log.info("wrote %s", self._name)
        self.discard()

    def discard(self) -> None:
        self._journal_matters = False

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot write {self._name}: {os.strerror(error.errno or errno.EIO)}. The points "
                "stored so far are safe: make room, and the same command resumes the sweep",
            ) from None
