"""The options of `solve` and `sweep`."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from difflib import get_close_matches
from os import PathLike
from typing import Literal, TypedDict, TypeVar

from ermea.runtime.tolerances import DEFAULT_RTOL, MOST_NOISE

_Function = TypeVar("_Function", bound=Callable[..., object])


class _SharedOptions(TypedDict, total=False):
    window: float | None
    threshold: float | None
    virtual_threshold: float | None
    lamb_shift: bool
    spectrum: Literal["auto", "dense", "krylov"]
    cache: str | PathLike[str] | None


class SweepOptions(_SharedOptions, total=False):
    """The keywords of `sweep` that become `Options`."""

    rtol: float | None
    delta: float | None


class EvolveOptions(_SharedOptions, total=False):
    """Those of `evolve`."""

    progress: bool


class SolveOptions(SweepOptions, EvolveOptions, total=False):
    """Those of `solve`."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to solve. `rtol`, `delta` and `threshold` are three ways to stop: give at most one."""

    window: float | None = None
    """The partial-secular gap ΔE. None keeps every coherence within a sector."""

    rtol: float | None = None
    """Raise the threshold until the estimated relative error is below this; 1e-6 by default."""

    delta: float | None = None
    """Raise the threshold until ν_c is below this."""

    threshold: float | None = None
    """Keep the states whose cost χ = E − μ̄N is below this."""

    virtual_threshold: float | None = None
    """Loss terms and Lamb shifts sum over the states whose cost is below this. None: over all."""

    lamb_shift: bool = True
    """False sets S(ω) = 0."""

    spectrum: Literal["auto", "dense", "krylov"] = "auto"
    """Diagonalise H in full, or find its low states iteratively."""

    cache: str | PathLike[str] | None = None
    """A folder that keeps iteratively found spectra between runs."""

    progress: bool = False
    """Show a progress bar while a large spectrum is found."""

    def __post_init__(self) -> None:
        for name in ("window", "rtol", "delta", "threshold", "virtual_threshold"):
            object.__setattr__(self, name, _real(name, getattr(self, name)))
        if self.window is not None and self.window < 0:
            raise ValueError(f"window must not be negative, but is {self.window}")
        if self.rtol is not None and not 0 < self.rtol < 1:
            raise ValueError(f"rtol must lie between 0 and 1, but is {self.rtol}")
        if self.delta is not None and self.delta <= 0:
            raise ValueError(f"delta must be positive, but is {self.delta}")
        rules = [name for name in ("rtol", "delta", "threshold") if getattr(self, name) is not None]
        if len(rules) > 1:
            raise ValueError(f"{' and '.join(rules)} each set the threshold: give only one")
        low, high = self.threshold, self.virtual_threshold
        if low is not None and high is not None and high < low:
            raise ValueError(f"virtual_threshold ({high}) must not be below threshold ({low})")
        if self.lamb_shift not in (True, False):
            raise TypeError(f"lamb_shift must be True or False, not {self.lamb_shift!r}")
        if self.spectrum not in ("auto", "dense", "krylov"):
            raise ValueError(f"spectrum must be 'auto', 'dense' or 'krylov', not {self.spectrum!r}")

    @classmethod
    def from_keywords(cls, **options: object) -> Options:
        """Like the constructor, with a suggestion for a misspelt option."""
        known = [field.name for field in fields(cls)]
        for name in options.keys() - known:
            close = get_close_matches(name, known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else "a parameter belongs in `params`"
            raise TypeError(f"unknown option {name!r}; {hint}")
        return cls(**options)  # type: ignore[arg-type]  # The constructor checks them.

    @property
    def gap(self) -> float:
        """The window. A splitting that equals it, but for rounding, lies inside it."""
        return math.inf if self.window is None else self.window * (1 + MOST_NOISE)

    @property
    def tolerance(self) -> float:
        """The relative error to aim at."""
        return DEFAULT_RTOL if self.rtol is None else self.rtol


def lists_options(keywords: type[_SharedOptions]) -> Callable[[_Function], _Function]:
    """Spell `**options` out in the signature that `help` and notebooks show."""
    options = inspect.signature(Options).parameters.values()
    taken = [option for option in options if option.name in keywords.__annotations__]

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        *named, _ = signature.parameters.values()
        vars(function)["__signature__"] = signature.replace(parameters=[*named, *taken])
        return function

    return decorate


def _real(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    try:
        if isinstance(value, str | bytes | bool):
            raise TypeError
        number = float(value)
    except TypeError:
        raise TypeError(f"{name} must be a real number, not {value!r}") from None
    if math.isnan(number):
        raise ValueError(f"{name} is NaN")
    return number
