"""Errors and warnings keep their class on the way to the caller, and through files."""

import numpy as np
import pytest
from sweep_models import level

import ermea
from ermea.runtime import errors
from ermea.sweeps import points
from ermea.sweeps.plan import Grid
from ermea.sweeps.remarks import KNOWN_KINDS, Messages, Remark, message_text, read_message
from ermea.sweeps.summary import summary


def test_every_class_of_the_package_is_known():
    own = {x for x in vars(errors).values() if isinstance(x, type) and issubclass(x, Exception)}
    assert own <= KNOWN_KINDS


def test_a_failed_allocation_is_a_memory_error():
    with pytest.raises(MemoryError) as caught:
        np.empty(2**60, np.uint8)
    assert Remark.of(caught.value).kind is MemoryError


@pytest.mark.parametrize(
    ("raised", "stored"),
    [
        ([], ""),
        ([MemoryError()], "MemoryError: "),
        ([ValueError("lead 'a': b\nValueError: c")], "ValueError: lead 'a': b\nValueError: c"),
        ([np.linalg.LinAlgError("singular")], "LinAlgError: singular"),
        (
            [errors.ConvergenceWarning("two\nlines: yes"), errors.NarrowWindowWarning("one")],
            "ConvergenceWarning: two\nlines: yes\nNarrowWindowWarning: one",
        ),
    ],
)
def test_a_message_survives_as_text(raised, stored):
    message = tuple(map(Remark.of, raised))
    assert message_text(message) == stored
    assert read_message(stored) == message


@pytest.mark.parametrize("stored", ["SystemExit: 0", "warn: x", "FutureWarning: x", "ValueError"])
def test_other_stored_names_stay_text(stored):
    assert read_message(stored) == (Remark(None, stored),)
    (warning,) = summary(Messages(1), Messages.read([stored]), Grid({}))
    assert type(warning) is ermea.ErmeaWarning
    assert str(warning).endswith(stored)


def test_a_later_message_replaces_the_earlier_one():
    first, second = (Remark(ValueError, "a"),), (Remark(ValueError, "b"),)
    messages = Messages(5, first)
    messages.put(np.array([4, 0, 1]), {0: second, 2: second})
    assert list(messages.distinct()) == [(second, 1, 2), (first, 2, 2)]
    assert messages.count() == 4


@pytest.mark.parametrize(
    ("error", "kind", "text"),
    [
        (ermea.ConvergenceError("stalled"), ermea.ConvergenceError, "stalled"),
        (ZeroDivisionError("by: zero"), ZeroDivisionError, "by: zero"),
        (np.linalg.LinAlgError("singular"), RuntimeError, "LinAlgError: singular"),
    ],
)
def test_the_class_of_a_total_failure(monkeypatch, error, kind, text):
    def fail(*_):
        raise error

    monkeypatch.setattr(points, "solve_quietly", fail)
    with pytest.raises(kind) as caught:
        ermea.sweep(level(), "crb", {"V": [1, 2], "Vg": 0})
    assert (caught.type, str(caught.value)) == (kind, f"every point failed; at V = 1: {text}")
