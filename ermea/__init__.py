"""ermea: quantum master equations, from sympy to steady states and currents.

Names load on first use, so that a generated module imports neither sympy nor jinja2.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from ermea.runtime.operators import set_reader as _set_reader

__version__ = "0.1.0"

# A clone without links has plain files in their place, and the folders lie beside this one.
if os.path.isfile(os.path.join(__path__[0], "symbolic")):
    __path__.append(os.path.dirname(__path__[0]))

if TYPE_CHECKING:
    from ermea import examples as examples
    from ermea import molecules as molecules
    from ermea import plots as plots
    from ermea import symbolic as symbolic
    from ermea import testing as testing
    from ermea.interop import qutip_basis as qutip_basis
    from ermea.interop import to_qutip as to_qutip
    from ermea.model import AtMost as AtMost
    from ermea.model import Bosons as Bosons
    from ermea.model import Collapse as Collapse
    from ermea.model import Lead as Lead
    from ermea.model import Model as Model
    from ermea.readers.densities import Tabulated as Tabulated
    from ermea.readers.fcidump import read_fcidump as read_fcidump
    from ermea.readers.model_file import read_model_file as read_model_file
    from ermea.runtime.bands import Chain as Chain
    from ermea.runtime.bands import Flat as Flat
    from ermea.runtime.bands import Lorentzian as Lorentzian
    from ermea.runtime.bands import WideBand as WideBand
    from ermea.runtime.errors import ConvergenceError as ConvergenceError
    from ermea.runtime.errors import ConvergenceWarning as ConvergenceWarning
    from ermea.runtime.errors import CutoffWarning as CutoffWarning
    from ermea.runtime.errors import ErmeaWarning as ErmeaWarning
    from ermea.runtime.errors import FailedPointsWarning as FailedPointsWarning
    from ermea.runtime.errors import KondoWarning as KondoWarning
    from ermea.runtime.errors import NarrowWindowWarning as NarrowWindowWarning
    from ermea.runtime.errors import NegativePopulationWarning as NegativePopulationWarning
    from ermea.runtime.errors import SeveralSteadyStatesWarning as SeveralSteadyStatesWarning
    from ermea.runtime.errors import StrongCouplingWarning as StrongCouplingWarning
    from ermea.runtime.errors import TooLargeError as TooLargeError
    from ermea.runtime.evolution.initial import Thermal as Thermal
    from ermea.runtime.landauer import landauer as landauer
    from ermea.runtime.spectra.store import clear_cache as clear_cache
    from ermea.runtime.spectral_densities import DampedMode as DampedMode
    from ermea.runtime.spectral_densities import DrudeLorentz as DrudeLorentz
    from ermea.runtime.spectral_densities import Ohmic as Ohmic
    from ermea.runtime.state import SteadyState as SteadyState
    from ermea.solving import evolve as evolve
    from ermea.solving import solve as solve
    from ermea.sweeps.files import load as load
    from ermea.sweeps.files import write_csv as write_csv
    from ermea.sweeps.sweep import sweep as sweep

_HOMES = {
    "Model": "model",
    "Lead": "model",
    "Bosons": "model",
    "Collapse": "model",
    "AtMost": "model",
    "Chain": "runtime.bands",
    "Flat": "runtime.bands",
    "Lorentzian": "runtime.bands",
    "WideBand": "runtime.bands",
    "Tabulated": "readers.densities",
    "Ohmic": "runtime.spectral_densities",
    "DrudeLorentz": "runtime.spectral_densities",
    "DampedMode": "runtime.spectral_densities",
    "read_fcidump": "readers.fcidump",
    "read_model_file": "readers.model_file",
    "solve": "solving",
    "evolve": "solving",
    "Thermal": "runtime.evolution.initial",
    "clear_cache": "runtime.spectra.store",
    "qutip_basis": "interop",
    "to_qutip": "interop",
    "sweep": "sweeps.sweep",
    "load": "sweeps.files",
    "write_csv": "sweeps.files",
    "landauer": "runtime.landauer",
    "SteadyState": "runtime.state",
    "ConvergenceError": "runtime.errors",
    "TooLargeError": "runtime.errors",
    "ErmeaWarning": "runtime.errors",
    "ConvergenceWarning": "runtime.errors",
    "CutoffWarning": "runtime.errors",
    "FailedPointsWarning": "runtime.errors",
    "KondoWarning": "runtime.errors",
    "NarrowWindowWarning": "runtime.errors",
    "NegativePopulationWarning": "runtime.errors",
    "SeveralSteadyStatesWarning": "runtime.errors",
    "StrongCouplingWarning": "runtime.errors",
}
_MODULES = ("examples", "molecules", "plots", "symbolic", "testing")

__all__ = list(_HOMES)

_set_reader(lambda *arguments: import_module("ermea.operators").read_operator(*arguments))


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(import_module(f"ermea.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"ermea.{name}")
    raise AttributeError(f"module 'ermea' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*_HOMES, *_MODULES]
