import pytest
from hypothesis import given
from hypothesis import strategies as st

import weylwalk as ww
from weylwalk.model.numerals import parse_complex

SPELLINGS = {
    "6.0D-1": 0.6,
    "1.*^-3": 1e-3,
    "1+2*I": 1 + 2j,
    "0. - 1.5*^2*I": -150j,
    "-I": -1j,
    "1 + i": 1 + 1j,
    "0.6 − 0.8 i": 0.6 - 0.8j,
    " (6e-1+-8e-1j)": 0.6 - 0.8j,
    "1.0 + 2.0im": 1 + 2j,
    "- 2": -2,
}


@pytest.mark.parametrize("text", SPELLINGS)
def test_spellings(text):
    assert ww.point(spinor=[text, 1]).spinor[0] == SPELLINGS[text]


@pytest.mark.parametrize(
    "text", ["1 2", "1 .5", "1e 3", "1e -3", "1 2i", "1_2", "1+", "1,5", "", "*", "1e999"]
)
def test_what_is_not_one_number(text):
    with pytest.raises(ww.InputError, match=r"spinor\[1\]: must be a finite number"):
        ww.point(spinor=[1, text])


@given(st.complex_numbers(allow_nan=False, allow_infinity=False))
def test_python_reads_back_exactly(number):
    assert parse_complex(repr(number)) == parse_complex(f"{number.real:.17E} {number.imag:+.17E}i") == number


@given(st.text("0123456789.+-ej() ", max_size=8))
def test_nothing_is_read_differently_from_python(text):
    if (found := parse_complex(text)) is not None:
        assert found == complex(text.replace(" ", "").replace("+-", "-"))


def test_a_real_number_in_brackets_is_not_guessed_at(tmp_path):
    (tmp_path / "state.csv").write_text("x,re0,im0\n0,(0.6),0.8\n")
    with pytest.raises(ww.InputError, match=r"line 2: re0 is '\(0.6\)'"):
        ww.read_state(tmp_path / "state.csv")
