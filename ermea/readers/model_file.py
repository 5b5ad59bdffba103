"""Model files: a model, an equation, parameters and options, in TOML. They never run code."""

from __future__ import annotations

import dataclasses
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

from sympy import Expr

from ermea.model import Model
from ermea.readers.expressions import suggestion
from ermea.readers.model_hamiltonian import read_hamiltonian
from ermea.readers.model_reservoirs import read_bath, read_equation, read_lead
from ermea.readers.text import MEGABYTE, FilePath, read_text
from ermea.readers.toml_values import (
    Section,
    at,
    check_count,
    choice,
    each,
    get,
    optional,
    real,
    section,
    text,
    typed,
)
from ermea.readers.vocabulary import Parameter, Vocabulary
from ermea.reservoirs import Bosons, Collapse, Lead
from ermea.runtime.bands import Chain, Flat, Tabulated
from ermea.runtime.options import Options, SolveOptions
from ermea.runtime.system import Label
from ermea.sweeps.means import read_means
from ermea.symbolic import Hamiltonian
from ermea.symbolic.constraints import AtMost
from ermea.symbolic.expansion import second_order_of
from ermea.symbolic.jumps import is_annihilator
from ermea.symbolic.lookup import as_equation
from ermea.symbolic.modes import is_fermion, mode_order, mode_text
from ermea.symbolic.polynomials import fermions_added, modes_of, term_text

__all__ = ["ModelFile", "read_model_file"]

VERSION = 2
MAX_BYTES = MEGABYTE
MAX_MODES = 128

_SINCE_VERSION_2 = ("oscillators", "spins", "baths", "constraints", "expect")


@dataclass(frozen=True, eq=False)
class ModelFile:
    """What a model file holds. A parameter is a number, or a 1-d array if it is swept."""

    model: Model
    equation: str
    params: dict[str, Parameter]
    options: SolveOptions
    energy_unit: str | None

    expect: dict[str, Expr] = field(default_factory=dict)
    """The operators whose means are wanted, as `sweep` takes them."""


def _check_version(document: Section) -> None:
    version = document.get("version")
    if type(version) is not int or version < 1:
        found = "none" if version is None else repr(version)
        raise ValueError(
            f"the file must start with `version = 1` or `version = 2`, and has {found}"
        )
    if version > VERSION:
        raise ValueError(f"the file has version {version}; upgrade ermea, which reads {VERSION}")
    for key in _SINCE_VERSION_2:
        if version == 1 and key in document:
            raise ValueError(f"the key {key!r} needs `version = 2`")


def _check_version_1(hamiltonian: Hamiltonian, leads: Sequence[Lead]) -> None:
    for term in filter(fermions_added, hamiltonian.terms):
        raise ValueError(f"hamiltonian: the pairing term {term_text(term)} needs `version = 2`")
    for lead in leads:
        terms = (term for channel in lead.operator_terms for term in channel)
        for what, is_new in (
            ("its own equation", lead.equation is not None),
            ("this kind of band", not isinstance(lead.band, Chain | Flat | Tabulated)),
            ("a channel that is not linear in annihilators", not all(map(is_annihilator, terms))),
        ):
            if is_new:
                raise ValueError(f"{lead.title}: {what} needs `version = 2`")


def _options(value: object, words: Vocabulary) -> SolveOptions:
    table = section(value, (), [option.name for option in dataclasses.fields(Options)])
    options = cast(SolveOptions, dict(table))
    if "cache" in table:
        options["cache"] = str(get(table, "cache", words.path))
    Options(**options)  # This checks the values.
    return options


def _constraint(value: object, words: Vocabulary) -> AtMost:
    table = section(value, ("occupations", "at_most"))
    return AtMost(get(table, "occupations", words.operator), get(table, "at_most", real))


def _expect(value: object, words: Vocabulary) -> dict[str, Expr]:
    table: Section = typed(value, dict)
    return {text(name): get(table, name, words.operator) for name in table}


def _check_fermions(reservoirs: Sequence[Lead | Bosons | Collapse], known: list[Label]) -> None:
    """A misspelt label would otherwise make a new level at zero energy."""
    for reservoir in reservoirs:
        used = modes_of(term for terms in reservoir.operator_terms for term in terms)
        for mode in sorted(filter(is_fermion, used.difference(known)), key=mode_order):
            hint = suggestion(mode_text(mode), list(map(mode_text, known)))
            raise ValueError(
                f"hamiltonian: it has no mode {mode_text(mode)}, which {reservoir.title} uses; "
                + hint
            )


def _model(document: Section, words: Vocabulary, *, in_ev: bool) -> Model:
    leads = optional(document, "leads", each, read_lead, words) or []
    baths = optional(document, "baths", each, read_bath, words) or []
    if not leads and not baths:
        raise ValueError("the model needs a reservoir: add [[leads]] or [[baths]]")
    constraints = optional(document, "constraints", each, _constraint, words) or []
    hamiltonian, fermions = get(document, "hamiltonian", read_hamiltonian, words, in_ev)
    _check_fermions([*leads, *baths], fermions)
    if document["version"] == 1:
        _check_version_1(hamiltonian, leads)
    else:
        # Finding the charges takes a time that grows with the cube of this.
        declared = sum(len(x) if isinstance(x, list) else 1 for x in words.modes.values())
        check_count(len(fermions) + declared, MAX_MODES, "modes")
    return Model(hamiltonian, leads, baths, constraints)


def _read(document: Section, folder: Path) -> ModelFile:
    _check_version(document)
    others = ("leads", "energy_unit", "parameters", "options", *_SINCE_VERSION_2)
    section(document, ("version", "equation", "hamiltonian"), others)
    equation = get(document, "equation", read_equation)
    unit = optional(document, "energy_unit", choice, ["eV"])
    words = Vocabulary(document, folder)
    options = optional(document, "options", _options, words) or {}
    model = _model(document, words, in_ev=unit == "eV")
    words.check_used(model, second_order_of(as_equation(equation)))
    expect = optional(document, "expect", _expect, words) or {}
    read_means(expect, model.compiled, words.params)  # This checks their modes.
    return ModelFile(model, equation, words.params, options, unit, expect)


def read_model_file(path: FilePath) -> ModelFile:
    """Read a model file. The paths in it are relative to its folder."""
    content = read_text(path, max_bytes=MAX_BYTES)
    with at(path):
        try:
            document = tomllib.loads(content)
        except RecursionError:
            raise ValueError("its lists or tables are nested too deeply") from None
        except tomllib.TOMLDecodeError as error:
            raise ValueError(
                f"not valid TOML: {error}. Words and formulas take straight quotes, "
                "decimals a point with digits on both sides, and paths forward slashes."
            ) from None
        return _read(document, Path(path).absolute().parent)
