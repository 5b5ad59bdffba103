"""Linear algebra on tall blocks of vectors, held as columns."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ermea.runtime.system import Array

Matrix: TypeAlias = sparse.csr_array | LinearOperator
"""Something that multiplies blocks of vectors."""

_CHUNK = 64


def random_vectors(rng: np.random.Generator, size: int, count: int, dtype: DTypeLike) -> Array:
    if np.issubdtype(dtype, np.complexfloating):
        return rng.standard_normal((size, 2 * count)).view(complex)
    return rng.standard_normal((size, count))


def inner(left: Array, right: Array) -> Array:
    """left† right."""
    product: Array = (left.conj() if np.iscomplexobj(left) else left).T @ right
    return product


def project_out(known: Array, vectors: Array) -> Array:
    """Remove from `vectors`, in place, their parts along the orthonormal columns of `known`."""
    if known.shape[1]:
        if np.iscomplexobj(known):
            # Conjugating the narrow factor spares a copy of the wide one.
            vectors -= known @ inner(vectors, known).conj().T
        else:
            vectors -= known @ inner(known, vectors)
    return vectors


def orthonormalise(vectors: Array, smallest: float, *others: Array) -> tuple[Array, Array]:
    """Q and R with vectors = Q R, less the directions with singular values up to `smallest`.

    The vectors are orthogonal to the columns of `others`, and Q is kept so.
    """
    squares, rotation = np.linalg.eigh(inner(vectors, vectors))
    kept = squares > smallest**2
    lengths, rotation = np.sqrt(squares[kept]), rotation[:, kept]
    basis, factor = vectors @ (rotation / lengths), (rotation * lengths).conj().T
    if len(lengths) and lengths[0] < 1e-2 * lengths[-1]:
        # The Gram matrix squares the condition number, so once more.
        for other in others:
            project_out(other, basis)
        squares, rotation = np.linalg.eigh(inner(basis, basis))
        lengths, rotation = np.sqrt(squares[squares > 0.01]), rotation[:, squares > 0.01]
        basis, factor = basis @ (rotation / lengths), (rotation * lengths).conj().T @ factor
    return basis, factor


def rescaled(matrix: Matrix, origin: float, unit: float) -> Matrix:
    """(matrix − origin)/unit."""
    shift = origin * sparse.eye_array(matrix.shape[0], format="csr")
    return (matrix - (shift if sparse.issparse(matrix) else aslinearoperator(shift))) / unit


def in_chunks(function: Callable[[Array], Array], vectors: Array) -> Array:
    """Apply a function to a few columns at a time, so that they stay in the processor's cache."""
    result = np.empty(vectors.shape, vectors.dtype)
    step = math.ceil(vectors.shape[1] / math.ceil(vectors.shape[1] / _CHUNK))
    for start in range(0, vectors.shape[1], step):
        columns = slice(start, start + step)
        result[:, columns] = function(np.array(vectors[:, columns], order="C"))
    return result
