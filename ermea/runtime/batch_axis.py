"""The axis along which many parameter points are solved at once.

It is the last one of an array, and a single point has none. What is the same at every point gets
an axis of length 1 as it leaves the spectrum, so the code after that needs only broadcasting.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ermea.runtime.system import Array


@dataclass(frozen=True)
class BatchAxis:
    shape: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_present(self) -> bool:
        return bool(self.shape)

    def zeros(self, *shape: int, dtype: DTypeLike = float) -> Array:
        """An array of this shape at each point."""
        return np.zeros((*shape, *self.shape), dtype)

    def lift(self, values: Array) -> Array:
        """Give the axis to values that all points share."""
        return values[..., None] if self.shape else values

    def first(self, values: Array) -> Array:
        """The values at one of the points."""
        return values[..., 0] if self.shape else values

    def any(self, flags: Array) -> Array:
        """What holds at any point."""
        return np.asarray(flags.any(axis=-1)) if self.shape else flags

    def dot(self, functionals: Array, x: Array) -> Array:
        """functionals @ x, point by point."""
        values: Array = np.einsum("kjp,jp->kp", functionals, x) if self.shape else functionals @ x
        return values


ONE_POINT = BatchAxis()
