"""A table of sites that lacks a column is refused for that, and not for what another kind of file needs."""

import pytest

import weylwalk as ww
from weylwalk.files.states import read_potential
from weylwalk.model.inputs import File


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,V\n0,0.5\n", r"no column 'phi': line 1 names \['x', 'V'\]"),
        ("site,phi\n0,0.5\n", "no column 'x'"),
        ("0,0.5\n", "no header such as x,y,z,phi"),
        ("0,0,0,1,0,0,0\n", "no header such as x,y,z,phi"),
    ],
)
def test_a_potential(tmp_path, text, message):
    (tmp_path / "v.csv").write_text(text)
    with pytest.raises(ww.InputError, match=message) as refusal:
        read_potential(File(path=str(tmp_path / "v.csv")), None)
    assert "re0" not in str(refusal.value)


def test_a_state(tmp_path):
    (tmp_path / "s.csv").write_text("x,up,down\n0,1,0\n")
    with pytest.raises(ww.InputError, match="no column 're0' or 'psi0': line 1"):
        ww.read_state(tmp_path / "s.csv")
