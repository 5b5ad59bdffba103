"""What the rates of leads and of bosons share: their arguments, and a way through long arrays."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ermea.runtime.system import Array

# The temporaries of a block stay in the processor's cache.
_BLOCK = 8000


def real_row(name: str, value: ArrayLike) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not array.size:
        raise TypeError(f"{name} must be a real number or a 1-d array of them, not {value!r}")
    return array.astype(float)


def in_blocks(function: Callable[[Array], Array], w: ArrayLike, batch: tuple[int, ...]) -> Array:
    """function(w) without floating-point warnings. It gets rows of the batch's shape."""
    w = np.asarray(w, dtype=float)
    if batch:
        w = np.broadcast_to(w, np.broadcast_shapes(w.shape, batch))
    rows = w.reshape(-1, *batch)
    result = np.empty(rows.shape)
    step = max(1, _BLOCK // batch[0]) if batch else _BLOCK
    with np.errstate(all="ignore"):
        for start in range(0, len(rows), step):
            result[start : start + step] = function(rows[start : start + step])
    return result.reshape(w.shape)
