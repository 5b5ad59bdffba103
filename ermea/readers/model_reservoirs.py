"""The leads and the baths of a model file."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeVar, cast

from ermea.readers.densities import Tabulated
from ermea.readers.toml_values import (
    Section,
    choice,
    each,
    flag,
    get,
    kind_of,
    optional,
    reals,
    section,
    text,
)
from ermea.readers.vocabulary import Vocabulary
from ermea.reservoirs import Bosons, Collapse, Density, Lead
from ermea.runtime.bands import Band, Chain, Flat, Lorentzian, WideBand
from ermea.runtime.spectral_densities import DampedMode, DrudeLorentz, Ohmic, SpectralDensityLike
from ermea.symbolic.lookup import BUILT_IN_EQUATIONS, named_equations

_BANDS: dict[str, type[Band]] = {
    "chain": Chain,
    "flat": Flat,
    "lorentzian": Lorentzian,
    "wide_band": WideBand,
    "tabulated": Tabulated,
}
_SPECTRA: dict[str, type[SpectralDensityLike]] = {
    "ohmic": Ohmic,
    "drude_lorentz": DrudeLorentz,
    "damped_mode": DampedMode,
    "tabulated": Tabulated,
}

_Density = TypeVar("_Density", bound=Density)


def read_equation(value: object) -> str:
    built_in = text(value) in BUILT_IN_EQUATIONS
    return choice(value, BUILT_IN_EQUATIONS if built_in else named_equations())


def read_lead(value: object, words: Vocabulary) -> Lead:
    table = section(value, ("name", "channels", "band", "mu", "beta"), ("equation",))
    return Lead(
        get(table, "name", text),
        channels=get(table, "channels", each, words.operator),
        band=get(table, "band", lambda band: _density(band, words, _BANDS, "follows_mu")),
        mu=get(table, "mu", words.formula),
        beta=get(table, "beta", words.formula),
        equation=optional(table, "equation", read_equation),
    )


def read_bath(value: object, words: Vocabulary) -> Bosons | Collapse:
    readers: dict[str, Callable[[object, Vocabulary], Bosons | Collapse]]
    readers = {"bosons": _bosons, "collapse": _collapse}
    return kind_of(value, readers)(value, words)


def _bosons(value: object, words: Vocabulary) -> Bosons:
    table = section(value, ("name", "kind", "couplings", "spectrum", "beta"), ("equation",))
    return Bosons(
        get(table, "name", text),
        couplings=get(table, "couplings", each, words.operator),
        spectrum=get(table, "spectrum", lambda spectrum: _density(spectrum, words, _SPECTRA)),
        beta=get(table, "beta", words.formula),
        equation=optional(table, "equation", read_equation),
    )


def _collapse(value: object, words: Vocabulary) -> Collapse:
    table = section(value, ("name", "kind", "operator", "rate"), ("equation",))
    return Collapse(
        get(table, "name", text),
        operator=get(table, "operator", words.operator),
        rate=get(table, "rate", words.formula),
        equation=optional(table, "equation", read_equation),
    )


def _density(
    value: object, words: Vocabulary, kinds: Mapping[str, type[_Density]], *flags: str
) -> _Density:
    """A band or a spectrum. Its keys are the arguments of its class."""
    kind, table = kind_of(value, kinds), cast(Section, value)
    settings = {name: flag(table, name) for name in flags}
    if kind is Tabulated and not {"energy", "density"} & table.keys():
        section(table, ("kind", "file"), ("columns", *flags))
        columns = cast(tuple[int, int] | None, table.get("columns"))  # `from_file` checks them.
        path = get(table, "file", words.path)
        return cast(_Density, Tabulated.from_file(path, columns=columns, **settings))
    fields = [field for field in dataclasses.fields(kind) if not field.kw_only]
    required = [field.name for field in fields if field.default is dataclasses.MISSING]
    section(table, ("kind", *required), [*(field.name for field in fields), *flags])
    read = reals if kind is Tabulated else words.formula
    numbers = {key: get(table, key, read) for key in table if key not in ("kind", *flags)}
    return cast(Callable[..., _Density], kind)(**numbers, **settings)
