"""Superoperators as explicit sympy matrices.

Columns are stacked: element (a, b) of an n × n matrix has the index a + n b.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import TypeAlias

import sympy
from sympy import Expr, Matrix

from ermea.symbolic.identities import prove_zero
from ermea.symbolic.language import ExprLike

__all__ = [
    "canonical_form",
    "canonical_generator",
    "choi",
    "from_choi",
    "jump_operators",
    "kraus_operators",
    "partial_trace",
    "sandwich",
    "superoperator",
    "unvectorize",
    "vectorize",
]

MatrixLike: TypeAlias = sympy.MatrixBase | Iterable[ExprLike] | Iterable[Iterable[ExprLike]]
"""What `sympy.Matrix` takes: a matrix, a column of entries, or rows of them."""

_ROUNDING = 1e-12


def vectorize(matrix: MatrixLike) -> Matrix:
    """The columns of a matrix, stacked."""
    return Matrix(matrix).vec()


def unvectorize(vector: MatrixLike) -> Matrix:
    """The square matrix with these stacked columns."""
    vector = Matrix(vector)
    size = _root(len(vector))
    return vector.reshape(size, size).T


def sandwich(left: MatrixLike, right: MatrixLike) -> Matrix:
    """The matrix of σ ↦ left σ right."""
    return sympy.kronecker_product(Matrix(right).T, Matrix(left))


def superoperator(action: Callable[[Matrix], MatrixLike], size: int) -> Matrix:
    """The matrix of a linear function of size × size matrices."""
    units = sympy.eye(size**2)
    images = (action(unvectorize(units[:, k])) for k in range(size**2))
    return Matrix.hstack(*map(vectorize, images))


def choi(matrix: MatrixLike) -> Matrix:
    """The Choi matrix Σ_bd |b⟩⟨d| ⊗ K(|b⟩⟨d|) of a superoperator K."""
    matrix = _square(matrix)
    n = _root(matrix.rows)
    return Matrix(n**2, n**2, lambda i, j: matrix[i % n + n * (j % n), i // n + n * (j // n)])


def from_choi(matrix: MatrixLike) -> Matrix:
    """The superoperator with this Choi matrix. The swap of indices is its own inverse."""
    return choi(matrix)


def partial_trace(matrix: MatrixLike, *, over: int, sizes: Sequence[int] | None = None) -> Matrix:
    """The trace over one factor, counted from 0, of a Kronecker product of spaces.

    Without `sizes` there are two equal factors. In a Choi matrix, 0 is the input and 1 the output.
    """
    matrix = _square(matrix)
    sizes = [_root(matrix.rows)] * 2 if sizes is None else list(sizes)
    if math.prod(sizes) != matrix.rows:
        raise ValueError(f"spaces of sizes {sizes} do not make a matrix with {matrix.rows} rows")
    if over not in range(len(sizes)):
        raise ValueError(f"over must be one of {list(range(len(sizes)))}, not {over!r}")
    size, inner = sizes[over], math.prod(sizes[over + 1 :])

    def index(rest: int, k: int) -> int:
        return (rest // inner * size + k) * inner + rest % inner

    rows = matrix.rows // size
    return Matrix(
        rows, rows, lambda i, j: sum(matrix[index(i, k), index(j, k)] for k in range(size))
    )


def canonical_generator(hamiltonian: MatrixLike, gamma: MatrixLike) -> Matrix:
    """The matrix of −i[H, σ] + Σ_ij Γ_ij (A_i σ A_j† − {A_j† A_i, σ}/2), with A_(a,b) = |a⟩⟨b|."""
    hamiltonian, gamma = _square(hamiltonian), _square(gamma)
    if gamma.rows != hamiltonian.rows**2:
        raise ValueError(f"gamma must have {hamiltonian.rows**2} rows, not {gamma.rows}")
    one = sympy.eye(hamiltonian.rows)
    decay, rotation = partial_trace(gamma, over=1).T / 2, sympy.I * hamiltonian
    return from_choi(gamma) - sandwich(decay + rotation, one) - sandwich(one, decay - rotation)


def canonical_form(generator: MatrixLike) -> tuple[Matrix, Matrix]:
    """(H, Γ) of a generator that preserves trace and hermiticity: see `canonical_generator`.

    They are unique, since H is traceless and so are the operators on which Γ is nonzero.
    """
    matrix = choi(generator)
    n = _root(matrix.rows)
    _require_zero(matrix - matrix.H, matrix, "the generator does not preserve hermiticity")
    _require_zero(partial_trace(matrix, over=1), matrix, "the generator does not preserve trace")
    one = vectorize(sympy.eye(n))
    traceless = sympy.eye(n**2) - one * one.T / n
    drift, drift_adjoint = unvectorize(matrix * one), unvectorize(one.T * matrix).T
    hamiltonian = sympy.I * (drift - drift_adjoint) / (2 * n)
    return hamiltonian.expand(), (traceless * matrix * traceless).expand()


def jump_operators(gamma: MatrixLike) -> list[tuple[Expr, Matrix]]:
    """Pairs (γ, A) with Γ = Σ γ vec(A) vec(A)†, as many as the rank of Γ.

    The dissipator is then Σ γ (AσA† − {A†A, σ}/2). As many γ are negative as Γ has negative
    eigenvalues. No eigenvalue is computed, so the A are not orthogonal.
    """
    gamma = _square(gamma)
    _root(gamma.rows)
    _require_zero(gamma - gamma.H, gamma, "the matrix is not Hermitian")
    return [(weight, unvectorize(vector)) for weight, vector in rank_one_terms(gamma)]


def kraus_operators(channel: MatrixLike) -> list[Matrix]:
    """Operators A with channel(σ) = Σ AσA†, for the matrix of a completely positive map.

    With symbols, they hold wherever their square roots are real.
    """
    terms = jump_operators(choi(channel))
    for weight, _ in terms:
        if weight.is_negative:
            raise ValueError(f"the map is not completely positive: it has the weight {weight}")
    return [sympy.sqrt(weight) * operator for weight, operator in terms]


def rank_one_terms(matrix: Matrix) -> Iterator[tuple[Expr, Matrix]]:
    """Pairs (d, v) with Σ d v v† equal to a Hermitian matrix, by Wedderburn's rank reduction."""
    noise = _noise(matrix)
    for _ in range(matrix.rows):
        probes = (probe for probe in _probes(matrix) if not _is_zero(_value(matrix, probe), noise))
        probe = next(probes, None)
        if probe is None:
            return
        weight = _value(matrix, probe)
        vector = (matrix * probe / weight).applyfunc(_simplify)
        # The row is v†, in a form that cancels against the matrix.
        matrix = (matrix - vector * (probe.H * matrix)).applyfunc(_simplify)
        yield (sympy.re(weight) if weight.is_number else weight), vector


def _probes(matrix: Matrix) -> Iterator[Matrix]:
    """Vectors x such that x†Mx = 0 for all of them only if M = 0. Large pivots come first."""
    diagonal, units = list(matrix.diagonal()), sympy.eye(matrix.rows)
    order = sorted(range(matrix.rows), key=lambda k: -_size(diagonal[k]))
    yield from (units[:, k] for k in order)
    for i, j in combinations(order, 2):
        if matrix[i, j] != 0:
            yield from (units[:, i] + phase * units[:, j] for phase in (1, sympy.I))


def _value(matrix: Matrix, probe: Matrix) -> Expr:
    return _simplify((probe.H * matrix * probe)[0])


def _simplify(value: Expr) -> Expr:
    # Factoring floats would invent fractions with huge denominators.
    return sympy.expand(value) if value.has(sympy.Float) else sympy.factor(sympy.expand(value))


def _size(value: Expr) -> float:
    """The largest number that multiplies a term."""
    terms = map(sympy.Mul.make_args, sympy.Add.make_args(value))
    return max(abs(math.prod(complex(x) for x in factors if x.is_number)) for factors in terms)


def _noise(matrix: Matrix) -> float:
    return _ROUNDING * max(map(_size, matrix.expand())) if matrix.has(sympy.Float) else 0.0


def _is_zero(value: Expr, noise: float) -> bool:
    value = sympy.expand(value)
    return value == 0 or (noise > 0 and _size(value) <= noise) or bool(prove_zero(value))


def _require_zero(residual: Matrix, source: Matrix, fault: str) -> None:
    noise = _noise(source)
    for value in residual.values():
        if not _is_zero(value, noise):
            hint = " (declare real symbols with real=True)" if value.has(sympy.conjugate) else ""
            raise ValueError(f"{fault}: {sympy.expand(value)} is not 0{hint}")


def _square(matrix: MatrixLike) -> Matrix:
    matrix = Matrix(matrix)
    if not matrix.is_square:
        raise ValueError(f"the matrix must be square, not {matrix.rows} × {matrix.cols}")
    return matrix


def _root(count: int) -> int:
    if not count or math.isqrt(count) ** 2 != count:
        raise ValueError(f"the size {count} is not the square of a dimension")
    return math.isqrt(count)
