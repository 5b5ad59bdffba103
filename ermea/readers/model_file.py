"""Model files: a model, an equation, parameters and options, in TOML. They never run code."""

from __future__ import annotations

import dataclasses
import keyword
import math
import tomllib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, product
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from ermea.model import Lead, Model
from ermea.readers.densities import Tabulated
from ermea.readers.expressions import RESERVED, parse_expression, suggestion
from ermea.readers.fcidump import SPINS, read_fcidump
from ermea.readers.table import read_table
from ermea.readers.text import MEGABYTE, UNDECODED, FilePath, read_text
from ermea.runtime.bands import Band, Chain, Flat
from ermea.runtime.errors import TooLargeError
from ermea.runtime.options import Options
from ermea.runtime.system import Array, Label
from ermea.symbolic import Hamiltonian, c, normal_order
from ermea.symbolic.equations import BUILT_IN

__all__ = ["ModelFile", "read_model_file"]

VERSION = 1
MAX_BYTES = MEGABYTE
MAX_SITES = 128
MAX_POINTS = 1_000_000

_KINDS = {str: "text in quotes", bool: "true or false", list: "a list", dict: "a table"}


@dataclass(frozen=True, eq=False)
class ModelFile:
    """What a model file holds. A parameter is a number, or a 1-d array if it is swept."""

    model: Model
    equation: str
    params: dict[str, float | Array]
    options: dict[str, Any]
    energy_unit: str | None


@contextmanager
def _at(place: object) -> Iterator[None]:
    """Put the place in front of the message of any error within."""
    try:
        yield
    except TooLargeError as error:
        raise TooLargeError(f"{place}: {error}") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{place}: {error}") from None
    except OSError as error:
        raise ValueError(f"{place}: cannot read {error.filename}: {error.strerror}") from None


def _typed(value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"must be {_KINDS[kind]}, not {value!r:.60}")
    if kind is str and UNDECODED in str(value):
        raise ValueError(f"{value!r} has a character that is not UTF-8; save the file as UTF-8")
    return value


def _check_keys(table: Any, required: Iterable[str], optional: Iterable[str] = ()) -> None:
    known = [*required, *optional]
    for key in _typed(table, dict):
        if key not in known:
            raise ValueError(f"unknown key {key!r}; {suggestion(key, known)}")
    for key in required:
        if key not in table:
            raise ValueError(f"the key {key!r} is missing")


def _get(table: dict[str, Any], key: str, read: Callable[..., Any], *arguments: Any) -> Any:
    """`read(table[key], *arguments)`, or None without that key."""
    with _at(key):
        return read(table[key], *arguments) if key in table else None


def _each(values: Any, read: Callable[..., Any], *arguments: Any) -> list[Any]:
    results = []
    for number, value in enumerate(_typed(values, list), 1):
        with _at(f"entry {number}"):
            results.append(read(value, *arguments))
    return results


def _choice(value: Any, known: Iterable[str]) -> str:
    if _typed(value, str) not in known:
        raise ValueError(f"{value!r} is not known; {suggestion(value, known)}")
    return str(value)


def _scalar(value: Any, names: Iterable[str] = ()) -> Any:
    """A number, or a formula in the parameters."""
    if isinstance(value, str):
        return parse_expression(value, names)
    if isinstance(value, bool) or not isinstance(value, int | float) or math.isnan(value):
        raise ValueError(f"must be a number or a formula in quotes, not {value!r:.60}")
    return sympy.Float(float(value))


def _real(value: Any) -> float:
    number = _scalar(value)
    if not number.is_extended_real:
        raise ValueError(f"must be real, not {value!r}")
    return float(number)


def _parameter(value: Any) -> float | Array:
    if isinstance(value, list):
        if not value:
            raise ValueError("the list of values is empty")
        return np.array(_each(value, _real))
    if not isinstance(value, dict):
        return _real(value)
    _check_keys(value, ("start", "stop", "points"))
    start, stop, points = (_get(value, key, _real) for key in ("start", "stop", "points"))
    if not math.isfinite(stop - start):
        raise ValueError("start and stop must be finite")
    if points > MAX_POINTS:
        raise TooLargeError(f"points is {points:g}, and the limit is {MAX_POINTS:,}")
    if not points.is_integer() or points < (1 if start == stop else 2):
        raise ValueError(f"points must be a whole number, 2 or more, not {value['points']!r}")
    return np.linspace(start, stop, int(points))


def _parameters(table: Any) -> dict[str, float | Array]:
    for name in _typed(table, dict):
        if not name.isidentifier() or keyword.iskeyword(name) or name in RESERVED:
            raise ValueError(f"{name!r} cannot name a parameter: it is reserved, or not one word")
    return {name: _get(table, name, _parameter) for name in table}


def _check_version(document: dict[str, Any]) -> None:
    version = document.get("version")
    if type(version) is not int or version < 1:
        found = "none" if version is None else repr(version)
        raise ValueError(f"the file must start with `version = {VERSION}`, and has {found}")
    if version > VERSION:
        raise ValueError(f"the file has version {version}; upgrade ermea, which reads {VERSION}")


class _Reader:
    """The parts of a file that refer to its parameters or to its folder."""

    def __init__(self, folder: Path, names: Iterable[str]) -> None:
        self._folder, self._names = folder, tuple(names)

    def _path(self, value: Any) -> Path:
        return self._folder / str(_typed(value, str))

    def _operator(self, value: Any) -> Any:
        return parse_expression(_typed(value, str), self._names, operators=True)

    def options(self, table: Any) -> dict[str, Any]:
        _check_keys(table, (), [field.name for field in dataclasses.fields(Options)])
        options = dict(table)
        if "cache" in table:
            options["cache"] = str(_get(table, "cache", self._path))
        Options(**options)
        return options

    def _band(self, table: Any) -> Band:
        kinds: dict[str, Any] = {"chain": Chain, "flat": Flat, "tabulated": Tabulated}
        kind = kinds.get(_get(_typed(table, dict), "kind", _choice, kinds))
        if kind is None:
            raise ValueError(f"the key 'kind' is missing; the choices are {', '.join(kinds)}")
        follows_mu = bool(_get(table, "follows_mu", _typed, bool))
        if kind is Tabulated and not {"energy", "density"} & table.keys():
            _check_keys(table, ("kind", "file"), ("columns", "follows_mu"))
            path = _get(table, "file", self._path)
            return Tabulated.from_file(path, columns=table.get("columns"), follows_mu=follows_mu)
        fields = dataclasses.fields(kind)
        required = [field.name for field in fields if field.default is dataclasses.MISSING]
        _check_keys(table, ("kind", *required), [field.name for field in fields])
        read: tuple[Any, Any] = (_each, _real) if kind is Tabulated else (_scalar, self._names)
        values = {
            key: _get(table, key, *read) for key in table if key not in ("kind", "follows_mu")
        }
        band: Band = kind(**values, follows_mu=follows_mu)
        return band

    def lead(self, table: Any) -> Lead:
        _check_keys(table, ("name", "channels", "band", "mu", "beta"))
        return Lead(
            _get(table, "name", _typed, str),
            channels=_get(table, "channels", _each, self._operator),
            band=_get(table, "band", self._band),
            mu=_get(table, "mu", _scalar, self._names),
            beta=_get(table, "beta", _scalar, self._names),
        )

    def _matrix(self, value: Any) -> list[list[Any]]:
        in_file = isinstance(value, str)
        rows = read_table(self._path(value), max_bytes=MAX_BYTES).matrix() if in_file else value
        if not in_file:
            _each(rows, _typed, list)
        if len(rows) > MAX_SITES:
            raise TooLargeError(f"the matrix has {len(rows)} rows, and the limit is {MAX_SITES}")
        for number, row in enumerate(rows, 1):
            if len(row) != len(rows):
                raise ValueError(
                    f"the matrix must be square, but has {len(rows)} rows, "
                    f"and {len(row)} values in row {number}"
                )
        if in_file:
            return [[sympy.Float(x.real) + sympy.I * x.imag for x in row] for row in rows.tolist()]
        return _each(rows, _each, _scalar, self._names)

    def _matrix_terms(self, table: dict[str, Any]) -> tuple[list[Label], list[Any]]:
        """The modes of the hopping and interaction matrices, and their terms."""
        hopping, repulsion = (_get(table, key, self._matrix) for key in ("hopping", "interaction"))
        sizes = {len(matrix) for matrix in (hopping, repulsion) if matrix is not None}
        if sizes and "spin" not in table:
            raise ValueError("the matrices need `spin = true` or `spin = false`")
        if "spin" in table and not sizes:
            raise ValueError("`spin` applies to hopping and interaction, and there is neither")
        if len(sizes) > 1:
            raise ValueError(f"hopping has {len(hopping)} rows, and interaction {len(repulsion)}")
        spins = [(spin,) for spin in SPINS] if _get(table, "spin", _typed, bool) else [()]
        modes: list[Any] = [(i, *spin) for spin in spins for i in range(max(sizes, default=0))]
        terms: list[Any] = []
        if hopping:
            pairs = [(a, b) for a, b in product(modes, repeat=2) if a[1:] == b[1:]]
            terms += [(((a,), (b,)), hopping[a[0]][b[0]]) for a, b in pairs]
        if repulsion:
            _check_interaction(repulsion, spinless=len(spins) == 1)
            terms += [(((a, b), (b, a)), repulsion[a[0]][b[0]]) for a, b in combinations(modes, 2)]
        return modes, [term for term in terms if not term[1].is_zero]

    def _molecule(self, table: dict[str, Any], in_ev: bool) -> list[Any]:
        if "fcidump" not in table:
            if "to_ev" in table:
                raise ValueError("to_ev converts an fcidump file, and there is none")
            if "symmetry" in table:
                raise ValueError("symmetry is that of an fcidump file, and there is none")
            return []
        if in_ev and "to_ev" not in table:
            raise ValueError(
                "energy_unit is eV, so set to_ev: true if the fcidump file is in Hartree, "
                "false if it is in eV"
            )
        to_ev = bool(_get(table, "to_ev", _typed, bool))
        with _at("fcidump"):
            path, symmetry = self._path(table["fcidump"]), table.get("symmetry")
            return list(read_fcidump(path, to_ev=to_ev, symmetry=symmetry).terms.items())

    def hamiltonian(self, table: Any, leads: list[Lead], in_ev: bool) -> Hamiltonian:
        keys = ("hopping", "interaction", "spin", "terms", "fcidump", "to_ev", "symmetry", "gate")
        _check_keys(table, (), keys)
        sites, terms = self._matrix_terms(table)
        terms += self._molecule(table, in_ev)
        for term in _get(table, "terms", _each, lambda x: normal_order(self._operator(x))) or ():
            terms += term.items()
        modes = dict.fromkeys([*sites, *(mode for (a, b), _ in terms for mode in (*a, *b))])
        # A misspelt label would otherwise make a new level at zero energy.
        for lead in leads:
            for mode in (m for channel in lead.amplitudes for m in channel if m not in modes):
                hint = suggestion(str(c(*mode)), [str(c(*known)) for known in modes])
                raise ValueError(
                    f"it has no mode {c(*mode)}, which lead {lead.name!r} uses; {hint}"
                )
        if "gate" in table:
            gate = _get(table, "gate", _scalar, self._names)
            terms += [(((mode,), (mode,)), gate) for mode in modes]
        return Hamiltonian.from_terms(terms)


def _check_interaction(matrix: list[list[Any]], *, spinless: bool) -> None:
    for i, j in combinations_with_replacement(range(len(matrix)), 2):
        value = matrix[i][j]
        difference = sympy.expand(value - matrix[j][i])
        if not difference.is_zero and (
            difference.free_symbols or value.free_symbols or abs(difference) > 1e-12 * abs(value)
        ):
            raise ValueError(f"interaction must be symmetric, and is not for sites {i} and {j}")
        if spinless and i == j and not value.is_zero:
            raise ValueError(
                f"interaction of site {i} with itself must be 0 without spin; "
                "on-site energies go on the diagonal of hopping"
            )


def _read(document: dict[str, Any], folder: Path) -> ModelFile:
    _check_version(document)
    required = ("version", "equation", "hamiltonian", "leads")
    _check_keys(document, required, ("energy_unit", "parameters", "options"))
    equation = _get(document, "equation", _choice, BUILT_IN)
    unit = _get(document, "energy_unit", _choice, ["eV"])
    params = _get(document, "parameters", _parameters) or {}
    reader = _Reader(folder, params)
    options = _get(document, "options", reader.options) or {}
    leads = _get(document, "leads", _each, reader.lead)
    model = Model(_get(document, "hamiltonian", reader.hamiltonian, leads, unit == "eV"), leads)
    for name in params:
        if name not in model.parameters:
            raise ValueError(f"parameters: nothing in the model depends on {name!r}")
    return ModelFile(model, equation, params, options, unit)


def read_model_file(path: FilePath) -> ModelFile:
    """Read a model file. The paths in it are relative to its folder."""
    text = read_text(path, max_bytes=MAX_BYTES)
    with _at(path):
        try:
            document = tomllib.loads(text)
        except RecursionError:
            raise ValueError("its lists or tables are nested too deeply") from None
        except tomllib.TOMLDecodeError as error:
            raise ValueError(
                f"not valid TOML: {error}. Words and formulas take straight quotes, "
                "decimals a point with digits on both sides, and paths forward slashes."
            ) from None
        return _read(document, Path(path).absolute().parent)
