"""Steady states on a grid of parameters."""

from __future__ import annotations

import builtins
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from numbers import Integral
from os import PathLike
from typing import Any, TypeVar

import xarray
from tqdm import tqdm

from ermea.runtime import errors
from ermea.runtime.compiled import CompiledModel, model_of
from ermea.runtime.kernel import Kernel
from ermea.runtime.options import Options
from ermea.runtime.parameters import check_names, named
from ermea.runtime.system import Array
from ermea.solving import kernel_of
from ermea.sweeps.chunks import solve_chunks
from ermea.sweeps.executors import Cluster, Executor, InProcess, LocalProcesses
from ermea.sweeps.output import Output
from ermea.sweeps.plan import Grid, make_plan
from ermea.sweeps.roles import Roles, find_roles
from ermea.sweeps.table import Table
from ermea.sweeps.worker import Job, module_source

_LARGE_MODES = 15
_Kind = TypeVar("_Kind", bound=Exception)


def sweep(
    model: Any,
    equation: Any,
    params: Mapping[Any, Any] | None = None,
    *,
    output: str | PathLike[str] | None = None,
    overwrite: bool = False,
    jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
    energy_unit: str | None = None,
    **options: Any,
) -> xarray.Dataset:
    """Solve at every combination of the values in `params`. Arrays become dimensions, in order.

    output: a netCDF file. The same call resumes an interrupted sweep, and returns a finished one.
    overwrite: replace whatever else has that name, and compute a finished sweep again.
    jobs: the number of local processes. client: a Dask client, instead.
    progress: show a progress bar; by default, in a terminal or a notebook.
    energy_unit: "eV", "meV", "ueV" or "hartree". Adds the variable `current_amperes`.
    options: those of `solve`.
    """
    model, params = model_of(model), named(params)
    _check_arguments(jobs, client)
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    in_process = jobs == 1 and client is None
    settings = Options.from_keywords(**options, progress=progress and in_process)
    job = Job(kernel_of(equation), model, settings)
    check_names(params, sorted({*model.parameters, *job.kernel.parameters}))
    source = _source(equation, job.kernel)
    grid = Grid(params)
    roles = find_roles(model, grid)
    plan = make_plan(model, roles, job.kernel, source, grid, settings, energy_unit)
    table = Table(plan)

    with ExitStack() as stack:
        file = None if output is None else Output(output, plan, overwrite=overwrite)
        dataset = file.stored() if file else None
        if dataset is None:
            if file:
                table = stack.enter_context(file).start(table)
            executor = stack.enter_context(closing(_executor(job, source, jobs, client)))
            _fill(table, _order(model, roles, grid), executor, file, progress=progress)
            if all(table.failure):
                if file:
                    file.discard()
                raise _cause(table)
            dataset = table.to_dataset()
            if file:
                file.finish(dataset)
    errors.warn(_remarks(dataset, plan.grid))
    return dataset


def _check_arguments(jobs: Any, client: Any) -> None:
    if isinstance(jobs, bool) or not isinstance(jobs, Integral):
        raise TypeError(f"jobs must be a whole number, not {jobs!r}")
    if int(jobs) < 1:
        raise ValueError(f"jobs must be at least 1, not {jobs}")
    if client is not None and not hasattr(client, "get_executor"):
        raise TypeError(f"client must be a distributed.Client, not {client!r}")
    if client is not None and jobs != 1:
        raise ValueError("jobs and a Dask client each say where to compute: give only one")


def _source(equation: Any, kernel: Kernel) -> str | None:
    """The generated code of an equation, unless it is a built-in one."""
    if kernel.filters.__module__ == f"ermea.generated.{kernel.name}":
        return None
    if kernel is getattr(equation, "KERNEL", equation):
        return module_source(kernel.filters)
    from ermea.codegen import variant_source  # Not above, since it loads sympy.

    return variant_source(equation)


def _executor(job: Job, source: str | None, jobs: int, client: Any) -> Executor:
    if client is not None:
        return Cluster(job.pack(source), client)
    return InProcess(job) if jobs == 1 else LocalProcesses(job.pack(source), jobs)


def _order(model: CompiledModel, roles: Roles, grid: Grid) -> Array:
    """A new coupling ends a batch, and a new Hamiltonian needs a new spectrum."""
    # The highest bias needs the most eigenstates, which cost less at once than in many steps.
    falling = roles.biases if len(model.labels) >= _LARGE_MODES else ()
    return grid.order([*model.coupling_parameters, *roles.hamiltonian], falling)


def _fill(
    table: Table, order: Array, executor: Executor, file: Output | None, *, progress: bool
) -> None:
    pending = order[~table.done[order]]
    done = order.size - pending.size
    with ExitStack() as stack:
        if progress:
            bar = stack.enter_context(tqdm(total=order.size, initial=done, unit="point"))
        for chunk in solve_chunks(table.plan, pending, executor):
            if file:
                file.append(chunk)
            table.add(chunk)
            if progress:
                bar.update(chunk.indices.size)


def _cause(table: Table) -> Exception:
    """The first point's failure as an exception, of its own class where that is a known one."""
    name, _, text = table.failure[0].partition(": ")
    place = f"every point failed; at {table.plan.grid.label(0)}"
    kind = _class_named(name, Exception)
    return kind(f"{place}: {text}") if kind else RuntimeError(f"{place}: {name}: {text}")


def _remarks(dataset: xarray.Dataset, grid: Grid) -> Iterator[Warning]:
    """One warning for each class among those of the points, and one for the failed points."""
    entries = dataset["warning"].values.ravel().tolist()
    counts: Counter[str] = Counter()
    examples: dict[str, str] = {}
    for entry, count in Counter(filter(None, entries)).items():
        for name, text in dict(line.partition(": ")[::2] for line in entry.split("\n")).items():
            counts[name] += count
            if name not in examples:
                examples[name] = f"first at {grid.label(entries.index(entry))}: {text}"
    for name, count in counts.items():
        kind = _class_named(name, Warning) or errors.ErmeaWarning
        yield kind(f"at {count} of {grid.size} points, {examples[name]}")
    reasons = dataset["failure"].values.ravel()
    if (failed := reasons.nonzero()[0]).size:
        yield errors.FailedPointsWarning(
            f"{failed.size} of {grid.size} points failed and are NaN (the variable 'failure' "
            f"holds each reason), first at {grid.label(failed[0])}: {reasons[failed[0]]}"
        )


def _class_named(name: str, base: type[_Kind]) -> type[_Kind] | None:
    kind = getattr(errors, name, None) or getattr(builtins, name, None)
    return kind if isinstance(kind, type) and issubclass(kind, base) else None
