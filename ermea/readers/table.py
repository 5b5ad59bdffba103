"""Tables of numbers, as programs, spreadsheets and people save them."""

from __future__ import annotations

import cmath
import csv
import re
from typing import NamedTuple

import numpy as np

from ermea.readers.text import MEGABYTE, FilePath, line_error, parse_number, quoted, read_text
from ermea.runtime.bands import MAX_ROWS
from ermea.runtime.errors import TooLargeError
from ermea.runtime.system import Array

MAX_BYTES = 64 * MEGABYTE

# A spreadsheet's error value is a broken cell, not a comment.
_HASH = r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)"
_COMMENT = re.compile(rf"(?:{_HASH}|(?<!\S)!|//|^[ \t]*[%@]).*", re.MULTILINE)
_CONTENT = re.compile(r"[^\s,;|\"=*_`-]")
_WORD = re.compile(r"[^\W\d_]{2}|^\D*$")
_BARE_SPACE = re.compile(r"[^\s,]\s+[^\s,]")
_DECIMAL = re.compile("[.,eE]")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class NumberRows(NamedTuple):
    """The numbers of a file, and the line that each row came from."""

    values: Array
    lines: list[int]

    numbered: bool = False
    """The first row may be a header that numbers the columns, as pandas writes by default."""

    decimal: tuple[bool, ...] = ()
    """If so: for each column, whether every other row has a decimal mark or an exponent."""

    row_numbers: bool = False
    """A header left the first column without a name, and that column counts the rows."""

    def below_header(self) -> NumberRows:
        return NumberRows(self.values[1:], self.lines[1:])

    def matrix(self) -> Array:
        """The values, without any numbers of rows and columns that keep them from being square."""
        rows, columns = self.values.shape
        if self.numbered and rows == columns + 1:
            return self.values[1:]
        return self.values[:, 1:] if self.row_numbers and columns == rows + 1 else self.values


def _is_heading(line: str) -> bool:
    """Whether a line is words. A row of data with one broken cell must not pass for that."""
    numeric = [parse_number(field) is not None for field in re.findall(r'[^\s,;|"]+', line)]
    setting = "=" in line or ":" in line
    if numeric[0] or (2 * sum(numeric) >= len(numeric) and not setting):
        return False
    return bool(_WORD.search(line))


def _separator(line: str) -> str:
    for separator in ";|":
        if separator in line:
            return separator
    unquoted = re.sub(r'"[^"]*"', "0", line).strip()
    return "," if "," in unquoted and not _BARE_SPACE.search(unquoted) else " "


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        # Two tabs in a row may be alignment; a missing value shows in the count of columns.
        return line.replace('"', " ").split()
    if '"' in line and len(line) < csv.field_size_limit():
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        fields = line.split(separator)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _data_lines(path: FilePath, max_bytes: int) -> list[tuple[int, str]]:
    text = _COMMENT.sub("", read_text(path, max_bytes=max_bytes))
    if text.count("\n") > 2 * MAX_ROWS + 1000:
        raise TooLargeError(f"{path} has more lines than a table may have rows ({MAX_ROWS:,})")
    lines = [row for row in enumerate(text.split("\n"), 1) if _CONTENT.search(row[1])]
    start = next((k for k, (_, line) in enumerate(lines) if not _is_heading(line)), None)
    if start is None:
        raise ValueError(f"{path} holds no line that starts with a number")
    if len(lines) - start > MAX_ROWS:
        raise TooLargeError(f"{path} has more than {MAX_ROWS:,} rows, the limit for a table")
    return lines[start:]


def _check_decimal_commas(path: FilePath, fields: list[tuple[int, str]], separator: str) -> None:
    """Refuse commas within numbers unless they can only be decimal marks."""
    commas = [(line, field) for line, field in fields if "," in field]
    if not commas:
        return
    line, field = commas[0]
    if any("." in field for _, field in fields):
        problem = f"{quoted(field)} has a comma, and the table has decimal points too"
    elif separator != ";" and all(_THOUSANDS.fullmatch(field) for _, field in commas):
        problem = f"the comma in {quoted(field)} may be a decimal mark or group thousands"
    else:
        return
    raise line_error(path, line, f"{problem}; use decimal points, and one separator throughout")


def _counts(fields: list[str]) -> bool:
    """Whether these are the whole numbers from 0 or from 1."""
    return any(fields == [str(start + k) for k in range(len(fields))] for start in (0, 1))


def _numbers_columns(row: list[str], decimal: tuple[bool, ...], separator: str) -> bool:
    # Columns that were picked from a wider table keep their numbers.
    picked = all(re.fullmatch(r"\d\d?", field) for field in row) and len(set(row)) == len(row)
    return _counts(row) or (picked and all(decimal) and separator != " ")


def _heads_an_index(rows: list[list[str]]) -> bool:
    """Whether the first row numbers all columns but the first, which labels the rows."""
    first, *rest = rows
    names = first[1:] if first and not first[0] else first
    if not names or not rest or len(rest[0]) != len(names) + 1 or not _counts(names):
        return False
    if len(names) == 1:
        # A series, whose index is the energy. Otherwise this is a row that lacks its energy.
        return not first[0] and all(row and _DECIMAL.search(row[-1]) for row in rest)
    return not first[0] or _counts([row[0] for row in rest if row])


def read_table(path: FilePath, *, max_bytes: int = MAX_BYTES) -> NumberRows:
    """Read rows of equally many finite numbers, below any title or header."""
    lines = _data_lines(path, max_bytes)
    separator = _separator(lines[0][1])
    rows = [_split(text, separator) for _, text in lines]
    numbers = [line for line, _ in lines]
    # A spreadsheet whose table starts in a later column leaves the first ones empty.
    while all(row and not row[0] for row in rows):
        rows = [row[1:] for row in rows]
    if indexed := _heads_an_index(rows):
        rows, numbers = rows[1:], numbers[1:]
    fields = [(line, field) for line, row in zip(numbers, rows, strict=True) for field in row]
    _check_decimal_commas(path, fields, separator)

    values = []
    for line, field in fields:
        value = parse_number(field.replace(",", "."))
        if value is None or not cmath.isfinite(value):
            problem = f"{quoted(field)} is not a finite number (a remark must start with #)"
            raise line_error(path, line, problem if field else "a value is missing")
        values.append(value)
    for line, row in zip(numbers, rows, strict=True):
        if len(row) != len(rows[0]):
            raise line_error(
                path, line, f"{len(row)} columns, where line {numbers[0]} has {len(rows[0])}"
            )
    table = NumberRows(np.array(values).reshape(len(rows), -1), numbers)
    if indexed:
        return table._replace(row_numbers=_counts([row[0] for row in rows]))
    if not all(field.isdecimal() for field in rows[0]):
        return table
    decimal = tuple(all(map(_DECIMAL.search, column[1:])) for column in zip(*rows, strict=True))
    return table._replace(numbered=_numbers_columns(rows[0], decimal, separator), decimal=decimal)
