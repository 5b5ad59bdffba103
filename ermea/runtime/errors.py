"""What ermea raises and warns with. Bad input is a plain `ValueError` or `TypeError`."""

import sys
import warnings
from collections.abc import Iterable


class ConvergenceError(RuntimeError):
    """A solver gave up without an answer."""


class TooLargeError(MemoryError, ValueError):
    """A request is past a size limit, and was refused before allocating."""


class ErmeaWarning(UserWarning):
    """The base of every warning that ermea gives."""


class ConvergenceWarning(ErmeaWarning):
    """The answer is less accurate than was asked for; `state.error` says by how much."""


class SeveralSteadyStatesWarning(ErmeaWarning):
    """The answer depends on the initial state."""


class NegativePopulationWarning(ErmeaWarning):
    """The density matrix is not positive."""


class NarrowWindowWarning(ErmeaWarning):
    """The window drops coherences that the coupling to the leads builds up."""


class StrongCouplingWarning(ErmeaWarning):
    """Levels near a chemical potential are broadened by more than the temperature."""


class KondoWarning(StrongCouplingWarning):
    """Leads flip a degenerate level so often that the series in the coupling fails."""


class CutoffWarning(ErmeaWarning):
    """An oscillator's top level holds enough weight to change the answer."""


class FailedPointsWarning(ErmeaWarning):
    """Some points of a sweep have no result; the variable `failure` says why."""


def warn(remarks: Iterable[Warning]) -> None:
    """Give warnings in the name of the first caller outside ermea."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "ermea":
        frame, level = frame.f_back, level + 1
    for remark in remarks:
        warnings.warn(remark, stacklevel=level)
