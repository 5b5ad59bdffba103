"""Molecular Hamiltonians from FCIDUMP files, as PySCF, Psi4, Molpro, NECI and HANDE use them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from itertools import product

from scipy.constants import physical_constants

from ermea.readers.integral_symmetry import (
    Indices,
    Labels,
    Reading,
    canonical,
    complete,
    fold_of,
    partner,
    same_value,
    unequal_partners,
)
from ermea.readers.text import MEGABYTE, FilePath, line_error, parse_number, quoted, read_text
from ermea.runtime.errors import ErmeaWarning, TooLargeError, warn
from ermea.runtime.system import Label
from ermea.symbolic import Hamiltonian

__all__ = ["read_fcidump"]

MAX_BYTES = 16 * MEGABYTE
MAX_ORBITALS = 20
HARTREE_IN_EV: float = physical_constants["Hartree energy in eV"][0]
SPINS = ("up", "down")

_CORE = (0, 0, 0, 0)
_UNSUPPORTED = {
    "UHF": "unrestricted",
    "IUHF": "unrestricted",
    "TUHF": "unrestricted",
    "TREL": "relativistic",
    "IGENERAL": "spin-orbital",
}


def _integers(header: str, key: str) -> list[int]:
    """The values of a key in a Fortran namelist, where 3*0 is three zeros."""
    found = re.search(rf"\b{key}\s*=([-+\d\s,;*]*)", header)
    runs = re.findall(r"(?:(\d{1,3})\*)?([-+]?\d{1,9})", found[1] if found else "")
    return [int(value) for count, value in runs[:MAX_ORBITALS] for _ in range(int(count or 1))]


def _read_header(path: FilePath, text: str) -> tuple[Labels, int]:
    """What is known of the orbitals, and where in the text the integrals start."""
    start = re.search(r"[&$][ \t]*FCI\b", text, re.IGNORECASE)
    if not start:
        raise ValueError(f"{path} is not an FCIDUMP file: it has no header that starts with &FCI")
    line = text.count("\n", 0, start.start()) + 1
    end = re.compile(r"[&$][ \t]*END\b|/|[&$][ \t]*$", re.I | re.M).search(text, start.end())
    if not end:
        raise line_error(path, line, "the header has no end: &END or /")
    header = text[start.end() : end.start()].upper()
    keys = dict(re.findall(r"\b(\w+)\s*=\s*([^\s,;]*)", header))
    for key, kind in _UNSUPPORTED.items():
        if keys.get(key, "0").strip(".") not in ("0", "F", "FALSE"):
            problem = f"{kind} integrals ({key}={keys[key]}) are not supported"
            raise line_error(path, line, f"{problem}; write them for restricted orbitals")
    if not re.fullmatch(r"0*[1-9][0-9]{0,8}", keys.get("NORB", "")):
        raise line_error(path, line, "the header needs NORB, a positive number of orbitals")
    orbitals = int(keys["NORB"])
    if orbitals > MAX_ORBITALS:
        raise TooLargeError(
            f"{path} has {orbitals} orbitals, and the limit is {MAX_ORBITALS}; "
            "write the integrals of an active space"
        )
    # With up to two k-points in each direction, every orbital can be real.
    has_k_points = max(_integers(header, "NPROP"), default=0) > 2
    return Labels(orbitals, _integers(header, "SYMLZ"), has_k_points), end.end()


def _parse_line(line: str) -> tuple[float, Indices] | None:
    fields = re.findall(r"[^\s,;]+", line)
    number, indices = fields[:-4], fields[-4:]
    # Only a decimal comma splits the value in two, and leaves the indices without commas.
    if len(number) == 2 and ",".join(number) in line and line.count(",") == 1:
        number = [".".join(number)]
    value = parse_number(number[0]) if len(number) == 1 else None
    if not isinstance(value, float) or not math.isfinite(value):
        return None
    if not all(re.fullmatch(r"[0-9]{1,9}", index) for index in indices):
        return None
    return value, tuple(map(int, indices))


def _read_integrals(path: FilePath, fold: int | None) -> Reading:
    text = re.sub(r"[#!].*", "", read_text(path, max_bytes=MAX_BYTES))
    labels, start = _read_header(path, text)
    found: dict[Indices, tuple[float, int]] = {}
    for number, line in enumerate(text[start:].split("\n"), text.count("\n", 0, start) + 1):
        if not line.strip(" \t,;"):
            continue
        parsed = _parse_line(line)
        if parsed is None:
            problem = f"expected a real number and four indices, not {quoted(line.strip())}"
            raise line_error(path, number, problem)
        value, indices = parsed
        if max(indices) > labels.orbitals:
            raise line_error(path, number, f"index {max(indices)} is above NORB={labels.orbitals}")
        used = 4 - indices.count(0)
        if used == 3 or 0 in indices[:used]:
            problem = f"the indices {indices} name no integral; orbitals count from 1"
            raise line_error(path, number, problem)
        if used == 1:
            continue  # An orbital energy is not part of H.
        earlier, where = found.setdefault(canonical(indices), (value, number))
        if not same_value(value, earlier):
            raise line_error(
                path,
                number,
                f"{value} differs from {earlier}, the same integral on line {where}; unrestricted "
                "files, and integrals without fourfold or eightfold symmetry, are not supported",
            )
    if not found:
        raise ValueError(f"{path} holds no integrals")
    listed = {indices: value for indices, (value, _) in found.items()}
    if fold == 8 and (unequal := unequal_partners(listed)):
        (earlier, where), (value, number) = found[unequal[0]], found[partner(unequal[0])]
        problem = (
            f"{value} differs from {earlier} on line {where}, so the symmetry is not eightfold"
        )
        raise line_error(path, number, problem)
    return complete(listed, labels, fold)


def _terms(indices: Indices) -> Iterator[tuple[tuple[Label, ...], tuple[Label, ...], float]]:
    """Creators, annihilators and weight of the terms of an integral and its fourfold equals."""
    i, j, k, m = (index - 1 for index in indices)
    if indices == _CORE:
        yield (), (), 1.0
    elif k < 0:
        for (p, q), spin in product(sorted({(i, j), (j, i)}), SPINS):
            yield ((p, spin),), ((q, spin),), 1.0
    else:
        # Swapping the two electrons gives the same operator, which cancels the ½ of the sum.
        weight = 0.5 if {i, j} == {k, m} else 1.0
        pairs = sorted({((i, j), (k, m)), ((j, i), (m, k))})
        for ((p, q), (r, s)), one, other in product(pairs, SPINS, SPINS):
            if one != other or (p != r and q != s):
                yield ((p, one), (r, other)), ((s, other), (q, one)), weight


def read_fcidump(
    path: FilePath, *, to_ev: bool = False, symmetry: int | str | None = None
) -> Hamiltonian:
    """The Hamiltonian of an FCIDUMP file, in `c(orbital, "up" | "down")`, orbitals from 0.

    It includes the core energy. Values are in the file's unit; `to_ev` converts from Hartree.
    `symmetry` is 8 or "eightfold" for real orbitals, and 4 or "fourfold" for those of definite
    momentum or angular momentum. By default the file decides.
    """
    if not isinstance(to_ev, bool):
        raise TypeError(f"to_ev must be True or False, not {to_ev!r}")
    integrals, doubt = _read_integrals(path, fold_of(symmetry))
    if doubt:
        warn([ErmeaWarning(f"{path} {doubt}. Set `symmetry` to 4 (fourfold) or 8 (eightfold).")])
    if _CORE not in integrals:
        text = f"{path} may be cut short: it has no core energy, which programs write last."
        warn([ErmeaWarning(f"{text} If it is complete, add the line '0.0 0 0 0 0'.")])
    unit = HARTREE_IN_EV if to_ev else 1.0
    return Hamiltonian.from_terms(
        ((creators, annihilators), unit * weight * value)
        for indices, value in sorted(integrals.items())
        for creators, annihilators, weight in _terms(indices)
    )
