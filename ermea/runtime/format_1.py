"""What kernels of the first release state in their text, where later ones have a field."""

from __future__ import annotations

import re

from ermea.runtime.kernel import Kernel

_JUMP = re.compile(r"\n\s+jump = (.*?)\n\s+left = ", re.DOTALL)


def shift_in_gain(kernel: Kernel) -> bool:
    """`Kernel.shift_in_gain` of any kernel. True is always safe, and only costs time."""
    if kernel.shift_in_gain is not None:
        return kernel.shift_in_gain
    module = getattr(kernel.filters, "__globals__", {})
    stated = _JUMP.findall(module.get("__doc__") or "")
    return not kernel.secular and (not stated or "shift(" in stated[-1])
