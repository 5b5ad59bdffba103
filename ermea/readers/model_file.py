"""Model files: a model, an equation, parameters and options, in TOML. They never run code."""

from __future__ import annotations

import dataclasses
import keyword
import math
import tomllib
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, product
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
import sympy
from sympy import Expr

from ermea.model import Lead, Model
from ermea.readers.densities import Tabulated
from ermea.readers.expressions import RESERVED, parse_expression, suggestion
from ermea.readers.fcidump import SPINS, read_fcidump
from ermea.readers.integral_symmetry import fold_of
from ermea.readers.table import read_table
from ermea.readers.text import MEGABYTE, UNDECODED, FilePath, read_text
from ermea.runtime.bands import Band, Chain, Flat
from ermea.runtime.errors import TooLargeError
from ermea.runtime.options import Options, SolveOptions
from ermea.runtime.system import Array, Label
from ermea.symbolic import Hamiltonian, c, normal_order
from ermea.symbolic.equations import BUILT_IN
from ermea.symbolic.polynomials import Monomial

__all__ = ["ModelFile", "read_model_file"]

VERSION = 1
MAX_BYTES = MEGABYTE
MAX_SITES = 128
MAX_POINTS = 1_000_000

_KINDS = {str: "text in quotes", bool: "true or false", list: "a list", dict: "a table"}
_BANDS: dict[str, type[Band]] = {"chain": Chain, "flat": Flat, "tabulated": Tabulated}

_Read = TypeVar("_Read")
_Section = dict[str, object]
_Matrix = list[list[Expr]]
_Terms = list[tuple[Monomial, Expr]]


@dataclass(frozen=True, eq=False)
class ModelFile:
    """What a model file holds. A parameter is a number, or a 1-d array if it is swept."""

    model: Model
    equation: str
    params: dict[str, float | Array]
    options: SolveOptions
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


def _typed(value: object, kind: type[_Read]) -> _Read:
    if not isinstance(value, kind):
        raise ValueError(f"must be {_KINDS[kind]}, not {value!r:.60}")
    return value


def _text(value: object) -> str:
    if UNDECODED in (text := _typed(value, str)):
        raise ValueError(f"{text!r} has a character that is not UTF-8; save the file as UTF-8")
    return text


def _section(value: object, required: Iterable[str], optional: Iterable[str] = ()) -> _Section:
    """A table of TOML, with all the required keys and no unknown one."""
    table: _Section = _typed(value, dict)
    known = [*required, *optional]
    for key in table:
        if key not in known:
            raise ValueError(f"unknown key {key!r}; {suggestion(key, known)}")
    for key in required:
        if key not in table:
            raise ValueError(f"the key {key!r} is missing")
    return table


def _get(table: _Section, key: str, read: Callable[..., _Read], *arguments: object) -> _Read:
    with _at(key):
        return read(table[key], *arguments)


def _optional(
    table: _Section, key: str, read: Callable[..., _Read], *arguments: object
) -> _Read | None:
    return _get(table, key, read, *arguments) if key in table else None


def _flag(table: _Section, key: str) -> bool:
    return key in table and _get(table, key, lambda value: _typed(value, bool))


def _each(values: object, read: Callable[..., _Read], *arguments: object) -> list[_Read]:
    results = []
    for number, value in enumerate(_typed(values, list), 1):
        with _at(f"entry {number}"):
            results.append(read(value, *arguments))
    return results


def _choice(value: object, known: Iterable[str]) -> str:
    if (word := _text(value)) not in known:
        raise ValueError(f"{word!r} is not known; {suggestion(word, known)}")
    return word


def _scalar(value: object, names: Iterable[str] = ()) -> Expr:
    """A number, or a formula in the parameters."""
    if isinstance(value, str):
        return parse_expression(value, names)
    if isinstance(value, bool) or not isinstance(value, int | float) or math.isnan(value):
        raise ValueError(f"must be a number or a formula in quotes, not {value!r:.60}")
    return sympy.Float(float(value))


def _real(value: object) -> float:
    number = _scalar(value)
    if not number.is_extended_real:
        raise ValueError(f"must be real, not {value!r}")
    return float(number)


def _reals(value: object) -> list[float]:
    return _each(value, _real)


def _parameter(value: object) -> float | Array:
    if isinstance(value, list):
        if not value:
            raise ValueError("the list of values is empty")
        return np.array(_reals(value))
    if not isinstance(value, dict):
        return _real(value)
    _section(value, ("start", "stop", "points"))
    start, stop, points = (_get(value, key, _real) for key in ("start", "stop", "points"))
    if not math.isfinite(stop - start):
        raise ValueError("start and stop must be finite")
    if points > MAX_POINTS:
        raise TooLargeError(f"points is {points:g}, and the limit is {MAX_POINTS:,}")
    if not points.is_integer() or points < (1 if start == stop else 2):
        raise ValueError(f"points must be a whole number, 2 or more, not {value['points']!r}")
    return np.linspace(start, stop, int(points))


def _parameters(value: object) -> dict[str, float | Array]:
    table: _Section = _typed(value, dict)
    for name in table:
        if not name.isidentifier() or keyword.iskeyword(name) or name in RESERVED:
            raise ValueError(f"{name!r} cannot name a parameter: it is reserved, or not one word")
    return {name: _get(table, name, _parameter) for name in table}


def _check_version(document: _Section) -> None:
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

    def _path(self, value: object) -> Path:
        return self._folder / _text(value)

    def _formula(self, value: object) -> Expr:
        return _scalar(value, self._names)

    def _operator(self, value: object) -> Expr:
        return parse_expression(_text(value), self._names, operators=True)

    def options(self, value: object) -> SolveOptions:
        table = _section(value, (), [field.name for field in dataclasses.fields(Options)])
        options = cast(SolveOptions, dict(table))
        if "cache" in table:
            options["cache"] = str(_get(table, "cache", self._path))
        Options(**options)  # This checks the values.
        return options

    def _band(self, value: object) -> Band:
        table: _Section = _typed(value, dict)
        if "kind" not in table:
            raise ValueError(f"the key 'kind' is missing; the choices are {', '.join(_BANDS)}")
        kind = _BANDS[_get(table, "kind", _choice, _BANDS)]
        follows_mu = _flag(table, "follows_mu")
        if kind is Tabulated and not {"energy", "density"} & table.keys():
            _section(table, ("kind", "file"), ("columns", "follows_mu"))
            path = _get(table, "file", self._path)
            columns = cast(tuple[int, int] | None, table.get("columns"))  # `from_file` checks them.
            return Tabulated.from_file(path, columns=columns, follows_mu=follows_mu)
        fields = dataclasses.fields(kind)
        required = [field.name for field in fields if field.default is dataclasses.MISSING]
        _section(table, ("kind", *required), [field.name for field in fields])
        read = _reals if kind is Tabulated else self._formula
        values = {key: _get(table, key, read) for key in table if key not in ("kind", "follows_mu")}
        return kind(**values, follows_mu=follows_mu)

    def lead(self, value: object) -> Lead:
        table = _section(value, ("name", "channels", "band", "mu", "beta"))
        return Lead(
            _get(table, "name", _text),
            channels=_get(table, "channels", _each, self._operator),
            band=_get(table, "band", self._band),
            mu=_get(table, "mu", self._formula),
            beta=_get(table, "beta", self._formula),
        )

    def _matrix(self, value: object) -> _Matrix:
        if isinstance(value, str):
            numbers = read_table(self._path(value), max_bytes=MAX_BYTES).matrix().tolist()
            _check_square(numbers)
            return [[sympy.Float(x.real) + sympy.I * x.imag for x in row] for row in numbers]
        _check_square(_each(value, lambda row: _typed(row, list)))
        return _each(value, lambda row: _each(row, self._formula))

    def _matrix_terms(self, table: _Section) -> tuple[list[Label], _Terms]:
        """The modes of the hopping and interaction matrices, and their terms."""
        hopping, repulsion = (
            _optional(table, key, self._matrix) for key in ("hopping", "interaction")
        )
        sizes = {len(matrix) for matrix in (hopping, repulsion) if matrix is not None}
        if sizes and "spin" not in table:
            raise ValueError("the matrices need `spin = true` or `spin = false`")
        if "spin" in table and not sizes:
            raise ValueError("`spin` applies to hopping and interaction, and there is neither")
        if hopping is not None and repulsion is not None and len(sizes) > 1:
            raise ValueError(f"hopping has {len(hopping)} rows, and interaction {len(repulsion)}")
        spins: list[Label] = [(spin,) for spin in SPINS] if _flag(table, "spin") else [()]
        site = {(i, *spin): i for spin in spins for i in range(max(sizes, default=0))}
        terms: _Terms = []
        if hopping:
            pairs = [(a, b) for a, b in product(site, repeat=2) if a[1:] == b[1:]]
            terms += [(((a,), (b,)), hopping[site[a]][site[b]]) for a, b in pairs]
        if repulsion:
            _check_interaction(repulsion, spinless=len(spins) == 1)
            pairs = list(combinations(site, 2))
            terms += [(((a, b), (b, a)), repulsion[site[a]][site[b]]) for a, b in pairs]
        return list(site), [term for term in terms if not term[1].is_zero]

    def _molecule(self, table: _Section, in_ev: bool) -> _Terms:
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
        to_ev = _flag(table, "to_ev")
        with _at("fcidump"):
            path, symmetry = self._path(table["fcidump"]), fold_of(table.get("symmetry"))
            return list(read_fcidump(path, to_ev=to_ev, symmetry=symmetry).terms.items())

    def _terms(self, value: object) -> _Terms:
        operators = _each(value, lambda text: normal_order(self._operator(text)))
        return [term for operator in operators for term in operator.items()]

    def hamiltonian(self, value: object, leads: list[Lead], in_ev: bool) -> Hamiltonian:
        keys = ("hopping", "interaction", "spin", "terms", "fcidump", "to_ev", "symmetry", "gate")
        table = _section(value, (), keys)
        sites, terms = self._matrix_terms(table)
        terms += self._molecule(table, in_ev)
        terms += _optional(table, "terms", self._terms) or []
        modes = dict.fromkeys([*sites, *(mode for (a, b), _ in terms for mode in (*a, *b))])
        # A misspelt label would otherwise make a new level at zero energy.
        for lead in leads:
            for mode in (m for channel in lead.amplitudes for m in channel if m not in modes):
                hint = suggestion(str(c(*mode)), [str(c(*known)) for known in modes])
                raise ValueError(
                    f"it has no mode {c(*mode)}, which lead {lead.name!r} uses; {hint}"
                )
        if "gate" in table:
            gate = _get(table, "gate", self._formula)
            terms += [(((mode,), (mode,)), gate) for mode in modes]
        return Hamiltonian.from_terms(terms)


def _check_square(rows: Sequence[Sized]) -> None:
    if len(rows) > MAX_SITES:
        raise TooLargeError(f"the matrix has {len(rows)} rows, and the limit is {MAX_SITES}")
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows):
            raise ValueError(
                f"the matrix must be square, but has {len(rows)} rows, "
                f"and {len(row)} values in row {number}"
            )


def _check_interaction(matrix: _Matrix, *, spinless: bool) -> None:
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


def _read(document: _Section, folder: Path) -> ModelFile:
    _check_version(document)
    required = ("version", "equation", "hamiltonian", "leads")
    _section(document, required, ("energy_unit", "parameters", "options"))
    equation = _get(document, "equation", _choice, BUILT_IN)
    unit = _optional(document, "energy_unit", _choice, ["eV"])
    params = _optional(document, "parameters", _parameters) or {}
    reader = _Reader(folder, params)
    options = _optional(document, "options", reader.options) or {}
    leads = _get(document, "leads", lambda value: _each(value, reader.lead))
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
