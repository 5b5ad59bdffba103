"""The values of a TOML document, checked. An error gathers its place on the way up."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

import sympy
from sympy import Expr

from ermea.readers.expressions import parse_expression, suggestion
from ermea.readers.text import UNDECODED
from ermea.runtime.errors import TooLargeError

Section = dict[str, object]

_KINDS = {str: "text in quotes", bool: "true or false", list: "a list", dict: "a table"}

_Read = TypeVar("_Read")


@contextmanager
def at(place: object) -> Iterator[None]:
    """Put the place in front of the message of any error within."""
    try:
        yield
    except TooLargeError as error:
        raise TooLargeError(f"{place}: {error}") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{place}: {error}") from None
    except OSError as error:
        raise ValueError(f"{place}: cannot read {error.filename}: {error.strerror}") from None


def typed(value: object, kind: type[_Read]) -> _Read:
    if not isinstance(value, kind):
        raise ValueError(f"must be {_KINDS[kind]}, not {value!r:.60}")
    return value


def text(value: object) -> str:
    if UNDECODED in (words := typed(value, str)):
        raise ValueError(f"{words!r} has a character that is not UTF-8; save the file as UTF-8")
    return words


def section(value: object, required: Iterable[str], others: Iterable[str] = ()) -> Section:
    """A table of TOML, with all the required keys and no unknown one."""
    table: Section = typed(value, dict)
    known = [*required, *others]
    for key in table:
        if key not in known:
            raise ValueError(f"unknown key {key!r}; {suggestion(key, known)}")
    for key in required:
        if key not in table:
            raise ValueError(f"the key {key!r} is missing")
    return table


def get(table: Section, key: str, read: Callable[..., _Read], *arguments: object) -> _Read:
    with at(key):
        return read(table[key], *arguments)


def optional(
    table: Section, key: str, read: Callable[..., _Read], *arguments: object
) -> _Read | None:
    return get(table, key, read, *arguments) if key in table else None


def flag(table: Section, key: str) -> bool:
    return key in table and get(table, key, lambda value: typed(value, bool))


def each(values: object, read: Callable[..., _Read], *arguments: object) -> list[_Read]:
    results = []
    for number, value in enumerate(typed(values, list), 1):
        with at(f"entry {number}"):
            results.append(read(value, *arguments))
    return results


def choice(value: object, known: Iterable[str]) -> str:
    if (word := text(value)) not in known:
        raise ValueError(f"{word!r} is not known; {suggestion(word, known)}")
    return word


def kind_of(value: object, kinds: Mapping[str, _Read]) -> _Read:
    """What the key `kind` of a table stands for."""
    table: Section = typed(value, dict)
    if "kind" not in table:
        raise ValueError(f"the key 'kind' is missing; the choices are {', '.join(kinds)}")
    return kinds[get(table, "kind", choice, kinds)]


def scalar(value: object, names: Iterable[str] = ()) -> Expr:
    """A number, or a formula in the parameters."""
    if isinstance(value, str):
        return parse_expression(value, names)
    if isinstance(value, bool) or not isinstance(value, int | float) or math.isnan(value):
        raise ValueError(f"must be a number or a formula in quotes, not {value!r:.60}")
    return sympy.Float(float(value))


def real(value: object) -> float:
    number = scalar(value)
    if not number.is_extended_real:
        raise ValueError(f"must be real, not {value!r}")
    return float(number)


def whole(value: object, least: int, most: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is not int or value < least:
        raise ValueError(f"must be a whole number, {least} or more, not {value!r:.60}")
    if value > most:
        raise TooLargeError(f"is past the limit of {most:,}")
    return value


def check_count(count: int, most: int, what: str = "entries") -> None:
    if count > most:
        raise TooLargeError(f"there are {count:,} {what}, and the limit is {most:,}")


def reals(value: object) -> list[float]:
    return each(value, real)
