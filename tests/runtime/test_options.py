"""Options show where a user looks for them."""

import inspect
from dataclasses import fields
from typing import get_type_hints

import pytest

import ermea
from ermea.generated import crb
from ermea.runtime.options import Options, SolveOptions

DEFAULTS = {field.name: field.default for field in fields(Options)}


def test_editors_see_the_options_that_exist():
    assert get_type_hints(SolveOptions) == get_type_hints(Options)


@pytest.mark.parametrize(
    ("function", "absent"),
    [(ermea.solve, ()), (crb.solve, ()), (ermea.sweep, ()), (ermea.evolve, ("rtol", "delta"))],
)
def test_signatures_spell_them_out(function, absent):
    parameters = inspect.signature(function).parameters
    assert DEFAULTS.keys() - parameters.keys() == set(absent)
    for name in DEFAULTS.keys() - {"progress", *absent}:
        assert parameters[name].default == DEFAULTS[name]
        assert parameters[name].kind is inspect.Parameter.KEYWORD_ONLY
