"""The table `[hamiltonian]` of a model file."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from itertools import combinations, combinations_with_replacement, product

import sympy
from sympy import Expr

from ermea.readers.fcidump import SPINS, read_fcidump
from ermea.readers.integral_symmetry import fold_of
from ermea.readers.table import read_table
from ermea.readers.text import MEGABYTE
from ermea.readers.toml_values import Section, at, each, flag, get, optional, section, typed
from ermea.readers.vocabulary import MAX_SITES, Vocabulary
from ermea.runtime.errors import TooLargeError
from ermea.runtime.system import Label
from ermea.symbolic import Hamiltonian
from ermea.symbolic.polynomials import Monomial

_KEYS = ("hopping", "interaction", "spin", "terms", "fcidump", "to_ev", "symmetry", "gate")

_Matrix = list[list[Expr]]
_Terms = list[tuple[Monomial, Expr]]


def read_hamiltonian(
    value: object, words: Vocabulary, in_ev: bool
) -> tuple[Hamiltonian, list[Label]]:
    """H, and its fermion modes. The matrices' sites are among them even if they have no term."""
    table = section(value, (), _KEYS)
    sites, terms = _matrix_terms(table, words)
    terms += _molecule(table, words, in_ev)
    for operator in optional(table, "terms", each, words.terms) or []:
        terms += operator.items()
    held = (mode for (made, gone), _ in terms for mode in (*made, *gone))
    fermions = list(dict.fromkeys([*sites, *(mode for mode in held if isinstance(mode, tuple))]))
    if "gate" in table:
        if not fermions:
            raise ValueError("gate multiplies the number of fermions, and there are none")
        gate = get(table, "gate", words.formula)
        terms += [(((mode,), (mode,)), gate) for mode in fermions]
    return Hamiltonian.from_terms(terms), fermions


def _matrix(value: object, words: Vocabulary) -> _Matrix:
    if isinstance(value, str):
        numbers = read_table(words.path(value), max_bytes=MEGABYTE).matrix().tolist()
        _check_square(numbers)
        return [[sympy.Float(x.real) + sympy.I * x.imag for x in row] for row in numbers]
    _check_square(each(value, lambda row: typed(row, list)))
    return each(value, lambda row: each(row, words.formula))


def _matrix_terms(table: Section, words: Vocabulary) -> tuple[list[Label], _Terms]:
    """The modes of the hopping and interaction matrices, and their terms."""
    hopping, repulsion = (
        optional(table, key, _matrix, words) for key in ("hopping", "interaction")
    )
    sizes = {len(matrix) for matrix in (hopping, repulsion) if matrix is not None}
    if sizes and "spin" not in table:
        raise ValueError("the matrices need `spin = true` or `spin = false`")
    if "spin" in table and not sizes:
        raise ValueError("`spin` applies to hopping and interaction, and there is neither")
    if hopping is not None and repulsion is not None and len(sizes) > 1:
        raise ValueError(f"hopping has {len(hopping)} rows, and interaction {len(repulsion)}")
    spins: list[Label] = [(spin,) for spin in SPINS] if flag(table, "spin") else [()]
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


def _molecule(table: Section, words: Vocabulary, in_ev: bool) -> _Terms:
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
    to_ev = flag(table, "to_ev")
    with at("fcidump"):
        path, symmetry = words.path(table["fcidump"]), fold_of(table.get("symmetry"))
        return list(read_fcidump(path, to_ev=to_ev, symmetry=symmetry).terms.items())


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
