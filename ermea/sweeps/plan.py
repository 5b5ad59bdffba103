"""What a sweep computes: its grid of parameters, and the record of what it was asked for."""

from __future__ import annotations

import hashlib
import json
import math
import platform
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING

import numpy as np
import scipy
import xarray
from numpy.typing import ArrayLike

import ermea
from ermea.runtime.compiled import CompiledModel
from ermea.runtime.kernel import Kernel
from ermea.runtime.options import Options
from ermea.runtime.parameters import parameter_value
from ermea.runtime.system import Array
from ermea.sources import kernel_text
from ermea.sweeps.columns import Columns, reservoir_dimensions

if TYPE_CHECKING:
    from ermea.sweeps.means import Mean
    from ermea.sweeps.roles import Roles

ELECTRONVOLTS = {"eV": 1.0, "meV": 1e-3, "ueV": 1e-6, "hartree": 27.211386245981}
"""The energy units from which currents convert to amperes."""

_NO_EFFECT_ON_RESULTS = ("cache", "progress")
_IDENTITY = {
    "equation": "another equation",
    "equation_hash": "another equation",
    "options": "other options",
    "energy_unit": "another energy unit",
    "expect": "other means",
}


class Grid:
    """Parameters by name. The arrays among them are the axes; a point is a flat index."""

    def __init__(self, params: Mapping[str, object]) -> None:
        self.values = {name: _axis_or_scalar(name, value) for name, value in params.items()}
        self.axes = tuple(name for name, value in self.values.items() if value.ndim)
        self.shape = tuple(self.values[name].size for name in self.axes)
        self.size = math.prod(self.shape)

    def points(self, indices: Array) -> dict[str, Array]:
        """Every parameter's value at each of these points."""
        places = np.unravel_index(indices, self.shape) if self.axes else ()
        along = dict(zip(self.axes, places, strict=True))
        return {
            name: value[along[name]] if value.ndim else np.full(len(indices), value)
            for name, value in self.values.items()
        }

    def order(self, slowest: Sequence[str], falling: Sequence[str] = ()) -> Array:
        """All points: `slowest` change least often; `falling` start at the largest modulus."""
        names = dict.fromkeys(name for name in (*slowest, *self.axes) if name in self.axes)
        indices = np.arange(self.size).reshape(self.shape)
        for name in set(falling).intersection(self.axes):
            indices = indices.take(np.argsort(-np.abs(self.values[name])), self.axes.index(name))
        return indices.transpose([self.axes.index(name) for name in names]).ravel()

    def label(self, index: int) -> str:
        """A point as a message names it."""
        point = self.points(np.array([index]))
        return ", ".join(f"{name} = {point[name][0]:g}" for name in self.axes) or "the only point"

    def matches(self, other: Grid) -> bool:
        return (
            self.axes == other.axes
            and self.values.keys() == other.values.keys()
            and all(np.array_equal(value, other.values[k]) for k, value in self.values.items())
        )


def _axis_or_scalar(name: str, value: object) -> Array:
    array = np.array(parameter_value(name, value))
    if array.ndim > 1:
        raise ValueError(
            f"parameter {name!r} has the shape {array.shape}: give a number or a 1-d array, "
            "since the sweep forms every combination itself"
        )
    if not array.size:
        raise ValueError(f"parameter {name!r} is an empty array")
    return array


@dataclass(frozen=True, eq=False)
class Plan:
    """All of a sweep's result but the numbers. `attributes` become the dataset's."""

    grid: Grid
    columns: Columns
    attributes: Mapping[str, str | int]

    def __post_init__(self) -> None:
        unit = self.attributes.get("energy_unit")
        if unit is not None and (not isinstance(unit, str) or unit not in ELECTRONVOLTS):
            known = ", ".join(map(repr, ELECTRONVOLTS))
            raise ValueError(f"energy_unit must be one of {known}, not {unit!r}")

    @property
    def energy_unit(self) -> str | None:
        unit = self.attributes.get("energy_unit")
        return None if unit is None else str(unit)

    @property
    def _model_hash(self) -> str:
        """The same for a model and for the module that was generated from it."""
        text = str(self.attributes.get("model"))
        stated = re.fullmatch(r'{"source_hash": "(\w+)"}', text)
        return stated[1] if stated else hashlib.sha256(text.encode()).hexdigest()

    def difference(self, other: Plan) -> str | None:
        """What keeps two plans from giving the same result, as the object of a sentence."""
        if self._model_hash != other._model_hash:
            return "another model"
        for key, phrase in _IDENTITY.items():
            if self.attributes.get(key) != other.attributes.get(key):
                return phrase
        return None if self.grid.matches(other.grid) else "other parameter values"

    def to_json(self) -> str:
        values = {k: [v.real.tolist(), v.imag.tolist()] for k, v in self.grid.values.items()}
        names = {kind: names for kind, names in asdict(self.columns).items() if names}
        return json.dumps({"values": values, **names, "attributes": self.attributes})

    @classmethod
    def from_json(cls, text: bytes) -> Plan:
        content = json.loads(text)
        values = {k: join_complex(*parts) for k, parts in content["values"].items()}
        columns = Columns(*(tuple(content.get(field.name, ())) for field in fields(Columns)))
        return cls(Grid(values), columns, content["attributes"])

    @classmethod
    def from_dataset(cls, dataset: xarray.Dataset) -> Plan:
        values = {name: dataset[name].values for name in json.loads(dataset.attrs["parameters"])}
        names = {x: tuple(dataset[x].values.tolist()) for x in reservoir_dimensions(dataset)}
        leads = names.get("lead", ())
        baths = tuple(name for name in names.get("reservoir", ()) if name not in leads)
        return cls(Grid(values), Columns(leads, baths, mean_names(dataset)), dataset.attrs)


def mean_names(dataset: xarray.Dataset) -> tuple[str, ...]:
    return tuple(json.loads(dataset.attrs.get("expect", "{}")))


def join_complex(real: ArrayLike, imaginary: ArrayLike) -> Array:
    """Unlike `real + 1j * imaginary`, this keeps an infinite part apart from the other."""
    number = np.array(real, complex)
    number.imag = np.reshape(imaginary, number.shape)
    return number


def make_plan(
    model: CompiledModel,
    roles: Roles,
    kernel: Kernel,
    means: Mapping[str, Mean],
    grid: Grid,
    options: Options,
    energy_unit: str | None,
) -> Plan:
    """The record of a call of `sweep`. A generated model is known by its hash alone."""
    description = model.description or json.dumps({"source_hash": model.source_hash})
    settings = {k: v for k, v in vars(options).items() if k not in _NO_EFFECT_ON_RESULTS}
    if options.delta is None and options.threshold is None:
        settings["rtol"] = options.tolerance
    versions = {module.__name__: module.__version__ for module in (ermea, np, scipy, xarray)}
    columns = Columns(roles.leads, roles.baths, tuple(means))
    own = {name: _record(equation) for name, equation in model.equations.items()}
    attributes: dict[str, str | int | None] = {
        "ermea_format": columns.format,
        "model": description,
        **_record(kernel),
        "reservoir_equations": json.dumps(own) if own else None,
        "expect": json.dumps({name: mean.text for name, mean in means.items()}) if means else None,
        "options": json.dumps(settings | {"lamb_shift": bool(options.lamb_shift)}),
        "parameters": json.dumps(list(grid.values)),
        "bias_parameters": json.dumps(roles.biases),
        "energy_unit": energy_unit,
        "versions": json.dumps(versions | {"python": platform.python_version()}),
    }
    given = {key: value for key, value in attributes.items() if value is not None}
    return Plan(grid, columns, given)


def _record(kernel: Kernel) -> dict[str, str]:
    text = kernel_text(kernel)
    record = {"equation": kernel.name, "equation_hash": kernel.source_hash}
    return record if text is None else record | {"equation_text": text}
