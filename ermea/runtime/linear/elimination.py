"""Gaussian elimination that keeps the relative accuracy of small populations.

In Coulomb blockade the rates span hundreds of orders of magnitude, and the diagonal of a Schur
complement is a difference of nearly equal numbers. Following Grassmann, Taksar and Heyman, it is
never computed so: each column carries the rate at which it loses trace, and the diagonal follows
from that and the other elements, by sums alone. LAPACK takes over wherever that loses nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from ermea.runtime.system import Array
from ermea.runtime.tolerances import EPSILON, RESOLUTION

# Plain LU loses as many digits as there are jumps inside a block before the system leaves it.
_MOST_JUMPS = 300.0


class Inverse(Protocol):
    def solve(self, b: Array) -> Array: ...


class Loss(NamedTuple):
    """For each column, minus its sum over the populations, and the size of that sum's terms."""

    rate: Array
    size: Array

    def of(self, columns: Array | slice) -> Loss:
        return Loss(self.rate[columns], self.size[columns])


class Layer(NamedTuple):
    """A diagonal block, and its couplings to the next one."""

    matrix: Array
    is_population: Array
    loss: Loss
    to_next: Array | None
    from_next: Array | None


class _Dense:
    def __init__(self, matrix: Array) -> None:
        self._lu, self._pivots, info = lapack.dgetrf(matrix)
        self.singular = info > 0

    def solve(self, b: Array, transposed: bool = False) -> Array:
        solution: Array = lapack.dgetrs(self._lu, self._pivots, b, trans=int(transposed))[0]
        return solution


class _Diagonal(NamedTuple):
    diagonal: Array

    def solve(self, b: Array) -> Array:
        solution: Array = (b.T / self.diagonal).T
        return solution


class _Reordered(NamedTuple):
    inner: Inverse
    order: Array

    def solve(self, b: Array) -> Array:
        x = np.empty(b.shape)
        x[self.order] = self.inner.solve(b[self.order])
        return x


@dataclass
class _Chain:
    spans: list[slice] = field(default_factory=list)
    inverses: list[Inverse] = field(default_factory=list)
    to_next: list[Array] = field(default_factory=list)
    response: list[Array] = field(default_factory=list)

    def solve(self, b: Array) -> Array:
        parts = [self.inverses[0].solve(b[self.spans[0]])]
        for k, to_next in enumerate(self.to_next, 1):
            parts.append(self.inverses[k].solve(b[self.spans[k]] - to_next @ parts[-1]))
        for k in reversed(range(len(self.response))):
            parts[k] += self.response[k] @ parts[k + 1]
        return np.concatenate(parts)


class Elimination:
    """The inverse of a block tridiagonal generator in which every population loses trace.

    `cancelled` tells that some loss may be lost in rounding. That hints at a dark state: a
    superposition that does not decay, though the states it is made of do.
    """

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.cancelled = False
        with np.errstate(all="ignore"):
            self._inverse = self._chain(layers)

    def solve(self, b: Array) -> Array:
        return self._inverse.solve(b)

    def _chain(self, layers: Sequence[Layer]) -> Inverse:
        chain = _Chain()
        matrix, loss, start = layers[0].matrix, layers[0].loss, 0
        for layer, following in zip(layers, [*layers[1:], None], strict=True):
            chain.spans.append(slice(start, start + len(matrix)))
            start += len(matrix)
            if following is None:
                chain.inverses.append(self._block(matrix, layer.is_population, loss))
                break
            assert layer.to_next is not None
            assert layer.from_next is not None
            weights = following.is_population.astype(float)
            onward = Loss(
                loss.rate + weights @ layer.to_next, loss.size + weights @ np.abs(layer.to_next)
            )
            inverse = self._block(matrix, layer.is_population, onward)
            response = inverse.solve(layer.from_next)
            np.negative(response, out=response)
            matrix = following.matrix + layer.to_next @ response
            loss = Loss(
                following.loss.rate + loss.rate @ response,
                following.loss.size + loss.size @ np.abs(response),
            )
            chain.inverses.append(inverse)
            chain.to_next.append(layer.to_next)
            chain.response.append(response)
        return chain

    def _block(self, matrix: Array, is_population: Array, loss: Loss) -> Inverse:
        if not is_population.any():
            dense = _Dense(matrix)
            if dense.singular:
                self.cancelled = True
                dense = _Dense(matrix - 4 * EPSILON * np.abs(matrix).max() * np.eye(len(matrix)))
            return dense
        if not is_population.all():
            order = np.argsort(is_population, kind="stable")
            reordered = matrix.take(order, axis=0).take(order, axis=1)
            coherences = len(order) - int(is_population.sum())
            inverse = self._halves(reordered, is_population[order], loss.of(order), coherences)
            return _Reordered(inverse, order)
        matrix = matrix.copy()
        np.fill_diagonal(matrix, 0)
        outflow = matrix.sum(axis=0) + loss.rate
        if not matrix.any():
            self.cancelled |= bool((np.abs(outflow) < RESOLUTION * loss.size).any())
            least = RESOLUTION**2 * loss.size
            return _Diagonal(-np.where(np.abs(outflow) < least, least, outflow))
        np.fill_diagonal(matrix, -outflow)
        dense = _Dense(matrix)
        if not dense.singular:
            jumps = dense.solve(np.abs(outflow) + loss.size, transposed=True)
            if np.abs(jumps).max() < _MOST_JUMPS:
                return dense
        return self._halves(matrix, is_population, loss, len(matrix) // 2)

    def _halves(self, matrix: Array, is_population: Array, loss: Loss, cut: int) -> Inverse:
        head, tail = slice(cut), slice(cut, None)
        return self._chain(
            [
                Layer(
                    matrix[head, head],
                    is_population[head],
                    loss.of(head),
                    matrix[tail, head],
                    matrix[head, tail],
                ),
                Layer(matrix[tail, tail], is_population[tail], loss.of(tail), None, None),
            ]
        )
