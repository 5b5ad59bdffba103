"""Finished sweeps on disk: netCDF and CSV."""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import numpy as np
import xarray

from ermea.storage import replacing
from ermea.sweeps.columns import MESSAGES, NAMES
from ermea.sweeps.journal import ForeignFileError, check_format, journal_path, read_journal
from ermea.sweeps.plan import Plan, join_complex

LARGEST_VARIABLE = 2**31 - 4
"""Bytes, in netCDF 3."""

# SciPy writes names in Latin-1 where netCDF reads UTF-8, so only ASCII is safe. The words are
# netCDF's types, and xarray calls the character axis of a text variable string<length>.
_PORTABLE_NAME = re.compile(
    r"(?!(byte|char|u?short|u?int(64)?|float|real|double|bool|string\d*|parameter_\d+)$)"
    r"[A-Za-z][A-Za-z0-9_]*"
)
_FORMULA_STARTS = ("=", "+", "-", "@")


def load(path: str | PathLike[str], *, partial: bool = False) -> xarray.Dataset:
    """Read the result of a sweep into memory.

    With `partial=True`, an interrupted or running sweep gives the points that it has, and NaN
    for the others.
    """
    path = Path(path)
    journal = journal_path(path.resolve())
    if partial and journal.is_file():
        with journal.open("rb") as file:
            results, _ = read_journal(file, journal)
        if results is not None:
            return results.to_dataset()
    if journal.is_file() and not path.exists():
        advice = "it has no points yet" if partial else "resume it, or load it with partial=True"
        raise FileNotFoundError(f"the sweep of {path} is not finished: {advice}")
    return read_netcdf(path)


def read_netcdf(path: Path) -> xarray.Dataset:
    problem = f"{path} is not the result of an ermea sweep"
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            raise ForeignFileError(problem)
        file.seek(0)
        try:
            stored = xarray.load_dataset(file, engine="scipy", decode_times=False)
            version = int(stored.attrs["ermea_format"])
        except Exception:  # SciPy's reader meets a damaged file with any kind of error.
            raise ForeignFileError(f"{problem}, or is damaged") from None
    check_format(version, path)
    try:
        return _restored(stored.drop_encoding().assign_attrs(ermea_format=version))
    except (LookupError, TypeError, ValueError):
        raise ForeignFileError(f"{problem}, or has been edited") from None


def write_netcdf(dataset: xarray.Dataset, path: Path) -> None:
    _write(path, _portable(dataset).to_netcdf(engine="scipy"))


def _stored_names(dataset: xarray.Dataset) -> dict[str, str]:
    """The stand-ins for those parameter names that netCDF cannot hold."""
    names = json.loads(dataset.attrs["parameters"])
    return {
        name: f"parameter_{k}" for k, name in enumerate(names) if not _PORTABLE_NAME.fullmatch(name)
    }


def _portable(dataset: xarray.Dataset) -> xarray.Dataset:
    coordinates = {}
    stand_ins = _stored_names(dataset)
    for name in json.loads(dataset.attrs["parameters"]):
        values = dataset[name].values
        attributes: dict[str, object] = {"long_name": name} if name in stand_ins else {}
        if np.iscomplexobj(values):
            attributes["imaginary_part"] = values.imag.copy()
        coordinates[name] = dataset[name].dims, values.real, attributes
    texts = {name: _as_bytes(dataset[name].variable) for name in (*MESSAGES, "lead")}
    return dataset.assign_coords(coordinates).assign(texts).rename(stand_ins)


def _as_bytes(texts: xarray.Variable) -> xarray.Variable:
    """netCDF pads every text to the longest, so on a vast grid they are cut to fit."""
    room = LARGEST_VARIABLE // (4 * texts.size)
    entries = texts.values.ravel().tolist()
    encoded = {
        text: text.encode(errors="replace")[:room].decode(errors="ignore").encode()
        for text in set(entries)
    }
    values = np.array([encoded[text] for text in entries]).reshape(texts.shape)
    return xarray.Variable(texts.dims, values, texts.attrs | {"_Encoding": "utf-8"})


def _restored(stored: xarray.Dataset) -> xarray.Dataset:
    dataset = stored.rename({stand_in: name for name, stand_in in _stored_names(stored).items()})
    coordinates: dict[str, object] = {}
    for name in json.loads(dataset.attrs["parameters"]):
        values, imaginary = dataset[name].values, dataset[name].attrs.get("imaginary_part")
        values = values if imaginary is None else join_complex(values, imaginary)
        coordinates[name] = dataset[name].dims, values
    coordinates["lead"] = dataset["lead"].values.tolist()
    dataset = dataset.assign_coords(coordinates)
    Plan.from_dataset(dataset)
    optional = {"current_amperes", "lead"}.difference(dataset.data_vars)
    return dataset[[name for name in NAMES if name not in optional]]


def _write(path: Path, content: bytes | memoryview) -> None:
    try:
        with replacing(path, durable=True) as file:
            file.write(content)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None


def output_path(path: str | PathLike[str]) -> Path:
    """The file that a name stands for, if a file can be there."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is a folder or a device, not a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    return target


def write_csv(
    dataset: xarray.Dataset, path: str | PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a row for each point, and a column for each parameter, quantity and lead.

    A file with other content is replaced only with `overwrite=True`.
    """
    target = output_path(path)
    order = (name for array in dataset.data_vars.values() for name in array.dims)
    sizes = {name: dataset.sizes[name] for name in order if name != "lead"}
    fixed = sorted(map(str, dataset.coords.keys() - {*sizes, "lead"}))
    columns = [(str(k), dataset[k].variable) for k in (*sizes, *fixed)]
    for name, array in dataset.data_vars.items():
        if "lead" in array.dims:
            for k, lead in enumerate(array["lead"].values):
                columns.append((f"{name}[{lead}]", array.variable.isel(lead=k)))
        else:
            columns.append((str(name), array.variable))
    spread = (variable.set_dims(sizes) for _, variable in columns)  # type: ignore[no-untyped-call]
    cells = [_cells(variable.values.ravel().tolist()) for variable in spread]
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_cells(name for name, _ in columns))
    writer.writerows(zip(*cells, strict=True))
    content = text.getvalue().encode(errors="replace")
    if not overwrite and target.exists() and target.read_bytes() not in (b"", content):
        raise FileExistsError(f"{path} holds something else: choose another name, or overwrite it")
    _write(target, content)


def _cells(values: Iterable[object]) -> list[object]:
    """A leading apostrophe keeps a spreadsheet from running a text as a formula."""
    return [
        f"'{value}"
        if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
        else value
        for value in values
    ]
