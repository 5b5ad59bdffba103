"""What `ermea check` and `ermea generate` do.

Both return an exit code: 0 if all is well, 1 if a proof or the check of a module fails, and 2 if
the request cannot be carried out.
"""

from __future__ import annotations

import keyword
import runpy
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path

from ermea import generated
from ermea.codegen.compiler import kernel_source
from ermea.codegen.layout import identifier, literal
from ermea.codegen.models import model_source
from ermea.codegen.rendering import MARKER
from ermea.model import Model
from ermea.model_plan import UnwritableError, plan_model
from ermea.storage import replacing
from ermea.symbolic.expansion import Equation
from ermea.symbolic.lookup import BUILT_IN_EQUATIONS, listing, named_equations

__all__ = ["check", "generate"]


class _RequestError(Exception):
    """The command cannot do what it was asked."""


def check(target: str) -> int:
    """Print the verdicts on a named equation, or on every one that a Python file defines."""
    try:
        equations = _equations(target)
    except _RequestError as error:
        return _fail(error, 2)
    reports = [equation.check() for equation in equations]
    print(*reports, sep="\n\n")
    return 0 if all(reports) else 1


def generate(file: Path | None, output: Path | None, check: bool) -> int:
    """Write a module for each equation and model of a file or, with none, for the built-in ones.

    The modules go to `output`, or to the folder `generated` beside the file. With `check` nothing
    is written, and a stale, missing or left-over module is a failure.
    """
    if output is None:
        output = Path(generated.__file__).parent if file is None else file.parent / "generated"
    # The heading names the source, so that several files can share a folder.
    heading = MARKER + ("\n" if file is None else f"\n# Source: {literal(file.name)}\n")
    try:
        sources = _modules(_built_in() if file is None else _definitions(file))
        texts = {output / name: heading + text.partition("\n")[2] for name, text in sources.items()}
        problems = {path: "left over" for path in _written(output, heading) if path not in texts}
        if check:
            problems |= _outdated(texts)
        else:
            _write(texts, output)
    except ValueError as error:
        return _fail(error, 1)
    except (_RequestError, UnwritableError, OSError) as error:
        return _fail(error, 2)
    for path, problem in sorted(problems.items()):
        advice = "delete it" if problem == "left over" else "run `ermea generate`"
        print(f"{path} is {problem}: {advice}", file=sys.stderr)
    if check and not problems:
        print(f"{output} is up to date")
    return 1 if check and problems else 0


def _fail(error: Exception, code: int) -> int:
    print(f"ermea: {error}", file=sys.stderr)
    return code


def _equations(target: str) -> list[Equation]:
    if target in (named := named_equations()):
        return [named[target]]
    if not target.endswith(".py"):
        raise _RequestError(f"{target!r} is neither a .py file nor an equation ({listing()})")
    equations = [x for x in _definitions(Path(target)).values() if isinstance(x, Equation)]
    if not equations:
        raise _RequestError(f"{target} defines no Variant")
    return equations


def _built_in() -> dict[str, Equation | Model]:
    from ermea.examples import benzene

    return {**BUILT_IN_EQUATIONS, "benzene": benzene()}


def _definitions(file: Path) -> dict[str, Equation | Model]:
    """Run a Python file, and return its public equations and models by their variables."""
    if not file.is_file():
        raise _RequestError(f"there is no file {file}")
    folder = str(file.resolve().parent)
    sys.path.insert(0, folder)
    try:
        variables = runpy.run_path(str(file), run_name="__ermea__")
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(file)]
        where = f"{file}{lines[-1] if lines else ''}"
        raise _RequestError(f"{where}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    found: dict[str, Equation | Model] = {}
    imported = [x for x in named_equations().values() if any(x is y for y in variables.values())]
    for name, value in variables.items():
        known = any(value is other for other in (*imported, *found.values()))
        if isinstance(value, Equation | Model) and not known and not name.startswith("_"):
            found[name] = value
    if not found:
        hints = (
            f"; to count {x.name}, write {type(x).__name__}({x.name!r}, {x.name})" for x in imported
        )
        raise _RequestError(
            f"{file} defines no Variant and no Model at its top level{next(hints, '')}"
        )
    return found


def _modules(definitions: Mapping[str, Equation | Model]) -> dict[str, str]:
    """The text of each module, by its file name."""
    texts: dict[str, str] = {}
    owners: dict[str, str] = {}
    for variable, value in definitions.items():
        # Operations on equations make up names with brackets, which would make poor file names.
        named = isinstance(value, Equation) and not value.name.startswith(("(", "secular("))
        stem = identifier(
            value.name if isinstance(value, Equation) and named else variable, longest=60
        )
        name = f"{stem}_.py" if keyword.iskeyword(stem) else f"{stem}.py"
        # Some file systems ignore case.
        if (owner := owners.setdefault(name.lower(), variable)) != variable:
            raise _RequestError(f"{owner} and {variable} would both go to {name}: rename one")
        if isinstance(value, Equation):
            texts[name] = kernel_source(value)
        else:
            texts[name] = model_source(plan_model(variable, value))
    return texts


def _content(path: Path) -> str:
    """With line ends translated, since version control may have changed them."""
    return path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""


def _written(folder: Path, heading: str) -> list[Path]:
    """The modules in a folder that came from one source."""
    return [path for path in folder.glob("*.py") if _content(path).startswith(heading + '"""')]


def _outdated(texts: Mapping[Path, str]) -> dict[Path, str]:
    return {
        path: "stale" if path.exists() else "missing"
        for path, text in texts.items()
        if _content(path) != text
    }


def _write(texts: Mapping[Path, str], folder: Path) -> None:
    for path in texts:
        if (path.exists() or path.is_symlink()) and not _content(path).startswith(MARKER):
            raise _RequestError(
                f"{path} was not generated by ermea, so nothing is written: move it away, "
                "or choose another folder with -o"
            )
    folder.mkdir(parents=True, exist_ok=True)
    outdated = _outdated(texts)
    for path, text in texts.items():
        if path in outdated:
            with replacing(path) as file:
                file.write(text.encode())
        print(f"wrote {path}" if path in outdated else f"{path} is up to date")
