"""Ranges of values, in sweeps."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weylwalk as ww
from weylwalk.model.sweep import sweep_axes


def values(**table):
    return sweep_axes({"walk": {"mass": {key.rstrip("_"): value for key, value in table.items()}}})[
        "walk.mass"
    ]


def test_values_are_those_that_one_would_type():
    assert (
        values(from_=0, to=0.5, step=0.1) == [0, 0.1, 0.2, 0.3, 0.4, 0.5] == values(From=0, TO=0.5, count=6)
    )
    assert values(from_=1, to=0, step=-0.4) == [1, 0.6, 0.2]
    assert values(from_=2, to=2, count=1) == [2] == values(from_=2, to=2, step=5)
    assert repr(values(from_=10, to=35, step=10)) == "[10, 20, 30]"
    assert values(from_="-pi", to="pi", step="pi/7")[::7] == [-np.pi, 0, np.pi]


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e3), st.integers(2, 200))
def test_both_forms_give_linspace(first, step, count):
    last = first + step * (count - 1)
    found = values(from_=first, to=last, count=count)
    assert (found[0], found[-1]) == (first, last) and all(a < b for a, b in pairwise(found))
    assert np.allclose(found, np.linspace(first, last, count), rtol=0, atol=1e-9)
    assert np.allclose(values(from_=first, to=last + step / 2, step=step), found, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"from_": 0, "to": 1}, "either count or step"),
        ({"from_": 0, "to": 1, "count": 2, "step": 1}, "either count or step"),
        ({"from_": 0, "to": 1, "count": 1}, "at least 2"),
        ({"from_": 0, "to": 1, "count": 2.5}, "whole number"),
        ({"from_": 0, "to": 1, "step": 0}, "does not lead from 0 to 1"),
        ({"from_": 0, "to": 1, "step": -1}, "does not lead"),
        ({"from_": 0, "to": 1e200, "step": 1e-200}, "the limit is 10000"),
        ({"from_": "nought", "to": 1, "count": 2}, "from: must be a number"),
    ],
)
def test_a_wrong_range_is_named(table, message):
    with pytest.raises(ww.InputError, match=f"^sweep.walk.mass: .*{message}"):
        values(**table)
