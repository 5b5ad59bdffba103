"""What the caller of a sweep is told about the failures and the warnings of its points."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from ermea.runtime.errors import ErmeaWarning, FailedPointsWarning
from ermea.sweeps.plan import Grid
from ermea.sweeps.remarks import Messages, Remark, message_text


def total_failure(failures: Messages, grid: Grid) -> Exception:
    """The error of a sweep whose points have all failed: that of the first."""
    (cause, *_), first, _ = next(failures.distinct())
    kind = cause.kind or RuntimeError
    return kind(f"every point failed; at {grid.label(first)}: {cause.text}")


def summary(failures: Messages, warnings: Messages, grid: Grid) -> Iterator[Warning]:
    """One warning for each class among those of the points, and one for the failed points."""
    counts: Counter[type[Warning]] = Counter()
    examples: dict[type[Warning], str] = {}
    for message, first, count in warnings.distinct():
        for category, text in {_category(remark): remark.text for remark in message}.items():
            counts[category] += count
            if category not in examples:
                examples[category] = f"first at {grid.label(first)}: {text}"
    for category, count in counts.items():
        yield category(f"at {count} of {grid.size} points, {examples[category]}")
    if failed := failures.count():
        message, first, _ = next(failures.distinct())
        yield FailedPointsWarning(
            f"{failed} of {grid.size} points failed and are NaN (the variable 'failure' "
            f"holds each reason), first at {grid.label(first)}: {message_text(message)}"
        )


def _category(remark: Remark) -> type[Warning]:
    return remark.kind if remark.kind and issubclass(remark.kind, Warning) else ErmeaWarning
