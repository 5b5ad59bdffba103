"""An equation's module as a function, so that a model's module can hold it and stand alone."""

from __future__ import annotations

import ast
import textwrap

from ermea.codegen.layout import INDENT


def embedded_kernel(name: str, text: str) -> str:
    """A function of this name that returns the `KERNEL` of an emitted module.

    Its names are local, so they clash neither with the model's nor with another equation's.
    """
    lines, (docstring, *rest) = text.split("\n"), ast.parse(text).body
    imports = [x for x in rest if isinstance(x, ast.Import | ast.ImportFrom)]
    kept = [x for x in rest if x not in imports and not _is_interface(x)]
    used = {x.id for statement in kept for x in ast.walk(statement) if isinstance(x, ast.Name)}

    def source(statement: ast.stmt) -> str:
        first = min(x.lineno for x in (statement, *getattr(statement, "decorator_list", ())))
        return "\n".join(lines[first - 1 : statement.end_lineno])

    *definitions, kernel = map(source, kept)
    needed = [x for x in (_import(x, used) for x in imports) if x]
    # The standard library, NumPy and ermea each have a paragraph.
    packages = [x.split()[1].partition(".")[0] for x in needed]
    paragraphs = [
        "\n".join(x for x, own in zip(needed, packages, strict=True) if own == package)
        for package in dict.fromkeys(packages)
    ]
    ending = "return " + kernel.removeprefix("KERNEL = ")
    body = source(docstring) + "\n" + "\n\n".join([*paragraphs, *definitions, ending])
    return f"def {name}() -> Kernel:\n{textwrap.indent(body, INDENT)}"


def _is_interface(statement: ast.stmt) -> bool:
    match statement:
        case ast.FunctionDef(name="solve") | ast.Assign(targets=[ast.Name(id="__all__")]):
            return True
    return False


def _import(statement: ast.Import | ast.ImportFrom, used: set[str]) -> str:
    statement.names = [x for x in statement.names if (x.asname or x.name) in used]
    return ast.unparse(statement) if statement.names else ""
