"""The `ermea` command. Each subcommand imports what it needs, so that `--help` answers at once."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import ermea

if TYPE_CHECKING:
    from distributed import Client
    from xarray import Dataset

_INTERRUPTED = 130
_EXPLAINED_ERRORS = (ImportError, MemoryError, OSError, RuntimeError, TypeError, ValueError)
_KINDS = ("current", "conductance", "coherence", "stability")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("always", ermea.ErmeaWarning)
        try:
            code: int = arguments.run(arguments)
        except KeyboardInterrupt:
            advice = " The same command resumes the sweep." if arguments.run is _run else ""
            print(f"\nermea: interrupted.{advice}", file=sys.stderr)
            return _INTERRUPTED
        except _EXPLAINED_ERRORS as error:
            if os.environ.get("ERMEA_TRACEBACK"):
                raise
            print(f"ermea: error: {_explanation(error)}", file=sys.stderr)
            return 1
    return code


def _show_warning(
    message: Warning | str, category: type[Warning], *_: object, **__: object
) -> None:
    print(f"ermea: {category.__name__}: {message}", file=sys.stderr)


def _explanation(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ermea", description="Prove, compile and solve quantum master equations."
    )
    parser.add_argument("--version", action="version", version=f"ermea {ermea.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(run: Callable[[argparse.Namespace], int], text: str) -> Callable[..., object]:
        subparser = commands.add_parser(run.__name__.lstrip("_"), help=text, description=text)
        subparser.set_defaults(run=run)
        return subparser.add_argument

    def output(
        add: Callable[..., object], metavar: str, text: str, default: str | None = None
    ) -> None:
        add("-o", "--output", type=Path, metavar=metavar, help=text, default=default)

    add = command(_demo, "compute and draw the current-voltage curves of benzene")
    output(add, "DIR", "where to write (default: output)", "output")

    add = command(_check, "prove or refute the properties of an equation")
    add("target", metavar="NAME|FILE.py", help="an equation's name, or a file with equations")

    add = command(_generate, "write the Python modules of equations and models")
    add("file", nargs="?", type=Path, metavar="FILE.py", help="(default: the built-in ones)")
    output(add, "DIR", "where to write")
    add("--check", action="store_true", help="write nothing, and fail if a module is stale")

    add = command(_run, "solve or sweep a model file; the same command resumes a sweep")
    add("model", type=Path, metavar="MODEL.toml")
    output(add, "OUT.nc", "the result (default for a sweep: MODEL.nc, beside the model)")
    add("-j", "--jobs", type=int, default=1, metavar="N", help="use N local processes")
    add("--scheduler", metavar="ADDRESS", help="use the Dask cluster at this address")
    add("--overwrite", action="store_true", help="replace files that are in the way")
    add("--csv", type=Path, metavar="FILE", help="also write the result as a table")

    add = command(_plot, "draw a sweep, finished or not")
    add("result", type=Path, metavar="OUT.nc")
    output(add, "PICTURE", "a .png, .pdf or .svg file (default: OUT.png)")
    add("--kind", choices=_KINDS, help="(default: current on one axis, stability on two)")
    add("--variable", metavar="NAME", help="instead, draw this: heat_current, a mean, ...")
    add("--lead", "--reservoir", metavar="NAME", help="whose current to draw")
    add("--bias", metavar="NAME", help="the upward axis of a map")
    add(
        "--at",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="fix an axis at its nearest value; may be repeated",
    )

    add = command(_reproduce, "redraw the figures of the paper")
    output(add, "DIR", "where to write (default: output)", "output")
    return parser


def _demo(arguments: argparse.Namespace) -> int:
    from ermea.demo import demo

    demo(arguments.output)
    return 0


def _check(arguments: argparse.Namespace) -> int:
    from ermea.generation import check

    return check(arguments.target)


def _generate(arguments: argparse.Namespace) -> int:
    from ermea.generation import generate

    return generate(arguments.file, arguments.output, arguments.check)


def _reproduce(arguments: argparse.Namespace) -> int:
    from ermea.paper.reproduce import reproduce

    reproduce(arguments.output)
    return 0


def _run(arguments: argparse.Namespace) -> int:
    import numpy as np

    from ermea.readers.model_file import read_model_file
    from ermea.runtime.parameters import named
    from ermea.sweeps.files import output_path, write_csv
    from ermea.sweeps.sweep import sweep

    task = read_model_file(arguments.model)
    swept = any(isinstance(value, np.ndarray) for value in named(task.params).values())
    output = arguments.output or (arguments.model.with_suffix(".nc") if swept else None)
    written = [path for path in (output, arguments.csv) if path]
    if len({arguments.model.resolve(), *map(output_path, written)}) <= len(written):
        raise ValueError("the model, the output and the CSV file must be different files")
    with ExitStack() as stack:
        dataset = sweep(
            task.model,
            task.equation,
            task.params,
            expect=task.expect,
            output=output,
            overwrite=arguments.overwrite,
            jobs=arguments.jobs,
            client=arguments.scheduler and stack.enter_context(_client(arguments.scheduler)),
            energy_unit=task.energy_unit,
            **(task.options if swept else {"progress": False, **task.options}),
        )
    if not swept:
        _print_state(dataset)
    if arguments.csv:
        write_csv(dataset, arguments.csv, overwrite=arguments.overwrite)
    if written:
        print("The result is in", " and ".join(map(str, written)))
    return 0


def _client(address: str) -> Client:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask: pip install 'ermea[cluster]'") from None
    return Client(address, set_as_default=False)


def _print_state(dataset: Dataset) -> None:
    from ermea.sweeps.columns import reservoir_dimensions

    print(f"Steady state of {dataset.attrs['equation']}")
    for name, values in dataset.data_vars.items():
        if across := reservoir_dimensions(values):
            pairs = zip(values[across[0]].values, values.values, strict=True)
            print(f"  {name:16}", ", ".join(f"{owner}: {value:.9g}" for owner, value in pairs))
        elif values.dtype.kind in "fc":
            print(f"  {name:16} {values.item():.9g}")


def _plot(arguments: argparse.Namespace) -> int:
    from matplotlib.figure import Figure

    from ermea import plots
    from ermea.sweeps.columns import NOT_COMPUTED
    from ermea.sweeps.files import load
    from ermea.sweeps.plan import mean_names

    if arguments.kind and arguments.variable:
        raise ValueError("--kind and --variable each say what to draw: give only one")
    picture = arguments.output or arguments.result.with_suffix(".png")
    if not picture.suffix or picture.resolve() == arguments.result.resolve():
        raise ValueError(f"the picture needs a name of its own, such as {picture.stem}_plot.png")
    dataset = load(arguments.result, partial=True)
    done = dataset["failure"] != NOT_COMPUTED
    title = dataset.attrs["equation"]
    if not done.all():
        title += f", unfinished: {done.sum().item()} of {done.size} points"
        print(f"The sweep is unfinished: {done.sum().item()} of {done.size} points are there")
    for assignment in arguments.at:
        dataset, place = _fixed(dataset, assignment)
        title += f", {place}"
    axes = [name for name, size in dataset["error"].sizes.items() if size > 1]
    if len(axes) > 2:
        raise ValueError(f"the sweep has the axes {axes}: fix all but two with --at NAME=VALUE")
    kind = arguments.kind or ("stability" if len(axes) == 2 else "current")
    variable = arguments.variable
    if not (variable or arguments.kind or "current" in dataset):
        means = () if arguments.lead else mean_names(dataset)
        variable = (*means, "heat_current")[0]
    figure = Figure(layout="constrained")
    ax = figure.subplots()
    if variable:
        plots.variable(dataset, variable, reservoir=arguments.lead, bias=arguments.bias, ax=ax)
    elif kind == "stability" or (len(axes) == 2 and kind != "coherence"):
        quantity = "current" if kind == "current" else "conductance"
        plots.stability_diagram(
            dataset, bias=arguments.bias, lead=arguments.lead, quantity=quantity, ax=ax
        )
    elif kind == "coherence":
        plots.coherence(dataset, ax=ax)
    else:
        getattr(plots, kind)(dataset, lead=arguments.lead, ax=ax)
    ax.set_title(title, parse_math=False)
    figure.savefig(picture, dpi=150)
    print(f"Wrote {picture}")
    return 0


def _fixed(dataset: Dataset, assignment: str) -> tuple[Dataset, str]:
    """The cut through a sweep that NAME=VALUE asks for, and where it really lies."""
    name, _, text = assignment.rpartition("=")
    axes = list(dataset["error"].dims)
    try:
        if name not in axes or text.strip().lower().lstrip("+-") == "nan":
            raise ValueError
        value = float(text)
    except ValueError:
        raise ValueError(
            f"--at needs NAME=NUMBER with one of the axes {axes}, not {assignment!r}"
        ) from None
    places = dataset[name].values.tolist()
    nearest = min(places, key=lambda place: 0 if place == value else abs(place - value))
    return dataset.isel({name: places.index(nearest)}), f"{name} = {nearest:g}"
