"""The text of the generated module that a kernel or a model came from."""

from __future__ import annotations

import inspect
import linecache
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

from ermea.runtime.kernel import Kernel
from ermea.solving import kernel_of


def module_source(function: Callable[..., object]) -> str:
    """That of the module that defines a function; empty if it is gone."""
    kept: str | None = getattr(function, "__globals__", {}).get("__source__")
    return kept or "".join(linecache.getlines(inspect.getfile(function)))


def kernel_text(kernel: Kernel) -> str | None:
    """None for a built-in equation, which every installation has by its name."""
    if kernel.filters.__module__ == f"ermea.generated.{kernel.name}":
        return None
    return module_source(kernel.filters)


def load_module(text: str) -> ModuleType:
    from ermea.codegen import load_source  # Not above, since it loads sympy.

    return load_source(text)


@dataclass(frozen=True)
class PortableKernel:
    """Unpickles as the kernel, even in a process that cannot import its module."""

    kernel: Kernel

    def __reduce__(self) -> tuple[Callable[..., Kernel], tuple[str, str, str | None]]:
        return _load_kernel, (self.kernel.name, self.kernel.source_hash, kernel_text(self.kernel))


def _load_kernel(name: str, source_hash: str, text: str | None) -> Kernel:
    if text == "":
        raise RuntimeError(f"the module of the equation {name!r} is gone")
    kernel = kernel_of(name if text is None else load_module(text))
    if kernel.source_hash != source_hash:
        raise RuntimeError(f"this process has another version of the equation {name!r}")
    return kernel
