"""Finished sweeps on disk: netCDF and CSV."""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path

import numpy as np
import xarray

from ermea.storage import replacing
from ermea.sweeps.columns import BY_POINT, MESSAGES, reservoir_dimensions
from ermea.sweeps.journal import ForeignFileError, check_format, journal_path, read_journal
from ermea.sweeps.plan import Plan, join_complex, mean_names

LARGEST_VARIABLE = 2**31 - 4
"""Bytes, in netCDF 3."""

# SciPy writes names in Latin-1 where netCDF reads UTF-8, so only ASCII is safe. The words are
# netCDF's types, and xarray calls the character axis of a text variable string<length>.
_PORTABLE_NAME = re.compile(
    r"(?!(byte|char|u?short|u?int(64)?|float|real|double|bool|string\d*|parameter_\d+)$)"
    r"[A-Za-z][A-Za-z0-9_]*"
)
_IMAGINARY = "{}.imag"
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
    """The stand-ins for those names of parameters and means that netCDF cannot hold."""
    parameters = json.loads(dataset.attrs["parameters"])
    return {
        name: f"{stem}{k}"
        for stem, names in (("parameter_", parameters), ("mean.", mean_names(dataset)))
        for k, name in enumerate(names)
        if not _PORTABLE_NAME.fullmatch(name)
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
    texts = (*MESSAGES, *reservoir_dimensions(dataset))
    encoded = {name: _as_bytes(dataset[name].variable) for name in texts}
    stored = dataset.assign_coords(coordinates).assign(encoded).rename(stand_ins)
    for name in (stand_ins.get(name, name) for name in mean_names(dataset)):
        if np.iscomplexobj(mean := stored[name].variable):
            stored = stored.assign({name: mean.real, _IMAGINARY.format(name): mean.imag})
    return stored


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
    stand_ins = _stored_names(stored)
    for name in (stand_ins.get(name, name) for name in mean_names(stored)):
        if (part := _IMAGINARY.format(name)) in stored:
            whole = stored[name].copy(data=join_complex(stored[name], stored[part]))
            stored = stored.drop_vars(part).assign({name: whole})
    dataset = stored.rename({stand_in: name for name, stand_in in stand_ins.items()})
    coordinates: dict[str, object] = {}
    for name in json.loads(dataset.attrs["parameters"]):
        values, imaginary = dataset[name].values, dataset[name].attrs.get("imaginary_part")
        values = values if imaginary is None else join_complex(values, imaginary)
        coordinates[name] = dataset[name].dims, values
    coordinates |= {name: dataset[name].values.tolist() for name in reservoir_dimensions(dataset)}
    dataset = dataset.assign_coords(coordinates)
    columns = Plan.from_dataset(dataset).columns
    if not columns.dimensions:
        raise LookupError("no reservoir")
    amperes = {"current_amperes"}.intersection(dataset.data_vars)
    return dataset[[*columns.currents, *amperes, *columns.means, *BY_POINT, *MESSAGES]]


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
    """Write a row for each point, and a column for each parameter, quantity and reservoir.

    A file with other content is replaced only with `overwrite=True`.
    """
    target = output_path(path)
    order = (name for array in dataset.data_vars.values() for name in array.dims)
    across = reservoir_dimensions(dataset)
    sizes = {name: dataset.sizes[name] for name in order if name not in across}
    fixed = sorted(map(str, dataset.coords.keys() - {*sizes, *across}))
    columns = [(str(k), dataset[k].variable) for k in (*sizes, *fixed)]
    for name, array in dataset.data_vars.items():
        columns += _columns(str(name), array, across, split=name in mean_names(dataset))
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


def _columns(
    name: str, array: xarray.DataArray, across: list[str], *, split: bool
) -> Iterator[tuple[str, xarray.Variable]]:
    """One for each name along the dimensions `across` and, with `split`, for each complex part."""
    if dimension := next((x for x in across if x in array.dims), None):
        for k, reservoir in enumerate(array[dimension].values):
            part = array.isel({dimension: k})
            yield from _columns(f"{name}[{reservoir}]", part, across, split=split)
    elif split and np.iscomplexobj(array):
        yield from ((f"{name}.real", array.variable.real), (f"{name}.imag", array.variable.imag))
    else:
        yield name, array.variable


def _cells(values: Iterable[object]) -> list[object]:
    """A leading apostrophe keeps a spreadsheet from running a text as a formula."""
    return [
        f"'{value}"
        if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
        else value
        for value in values
    ]
