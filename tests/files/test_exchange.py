"""Exports, and state files as people really save them."""

import numpy as np
import pandas as pd
import pytest

import weylwalk as ww
from reference import dense
from weylwalk.errors import WeylwalkWarning
from weylwalk.files import delimited
from weylwalk_worker import evolve

HEADER = "x,y,z,re0,im0,re1,im1"
PLAIN = f"{HEADER}\n0,0,0,0.5,0,0,-0.5\n-1,1,3,0,0.5,-0.5,0\n"
TABLE = np.array([[0, 0, 0, 0.5, 0, 0, -0.5], [-1, 1, 3, 0, 0.5, -0.5, 0]])
FRAME = pd.DataFrame(TABLE, columns=HEADER.split(","))
SAVED = {
    "plain": PLAIN.encode(),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": f"État initial, à t = 0\n{PLAIN}".encode("cp1252"),
    "crlf": PLAIN.replace("\n", "\r\n").encode(),
    "tabs": PLAIN.replace(",", "\t").encode(),
    "spaces": PLAIN.replace(",", "   ").encode(),
    "comma and space": PLAIN.replace(",", ", ").encode(),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ",").encode(),
    "title and comments": f"2026 run, packet 3\n# columns: x re0 and so on\n{PLAIN}# end\n".encode(),
    "empty rows": PLAIN.replace("\n", "\n\n,,,,,,\n").encode(),
    "order and case": FRAME.iloc[:, ::-1].rename(columns=str.upper).to_csv(index=False).encode(),
    "quoted": FRAME.to_csv(index=False, quoting=1).encode(),
    "pandas index": FRAME.to_csv().encode(),
    "pandas index with tabs": FRAME.to_csv(sep="\t").encode(),
    "pandas index with spaces": FRAME.to_csv(sep=" ").encode(),
    "unicode minus": PLAIN.replace("-", "−").encode(),
}


def assert_plain(path):
    positions, amplitudes = ww.read_state(path).sites()
    assert positions.tolist() == [[0, 0, 0], [-1, 1, 3]] and amplitudes.tolist() == [
        [0.5, -0.5j],
        [0.5j, -0.5],
    ]


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_state(tmp_path, form):
    (tmp_path / "s.csv").write_bytes(SAVED[form])
    assert_plain(tmp_path / "s.csv")


@pytest.mark.parametrize(
    "options",
    [{}, {"header": HEADER}, {"header": HEADER, "delimiter": ","}, {"header": HEADER.replace(",", " ")}],
)
def test_savetxt(tmp_path, options):
    np.savetxt(tmp_path / "s.txt", TABLE, **options)
    assert_plain(tmp_path / "s.txt")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("0,0,0,1,0,0,0", "line 4: .* repeats the site of line 2"),
        ("2,0,0,1,,0,0", "line 4: im0 is missing"),
        ("2,0,0,1,0,0", "line 4: 6 values for 7 columns"),
        ("2,0,0,0,5,0,0,0", "line 4: .*semicolons"),
        ("1,0,0,1,0,0,0", "line 4: .*all even or all odd"),
        ("0.5,0,0,1,0,0,0", "line 4: .*whole coordinates"),
        ("2,0,0,nan,0,0,0", "line 4: re0 is 'nan'"),
        ('2,0,0,"0,5",0,0,0', "line 4: .*other decimal mark"),
        ('"2,000",0,0,1,0,0,0', "line 4: .*thousands"),
        ("9000000,9000000,0,1,0,0,0", "too far apart"),
    ],
)
def test_wrong_rows_are_named(tmp_path, row, message):
    (tmp_path / "s.csv").write_text(PLAIN + row)
    with pytest.raises(ww.InputError, match=message):
        evolve(tmp_path / "s.csv", t=1)


def test_bad_files_are_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(delimited.MAX_BYTES + 1)
    np.savez(tmp_path / "pickled.npz", positions=np.array([{}]), amplitudes=[1])
    np.savez(tmp_path / "other.npz", psi=[1])
    (tmp_path / "cut.npz").write_bytes((tmp_path / "other.npz").read_bytes()[:50])
    messages = {
        "huge.csv": "limit",
        "pickled.npz": "pickle",
        "other.npz": "must hold",
        "cut.npz": "not a readable",
        "none.csv": "No such",
    }
    for name, message in messages.items():
        with pytest.raises(ww.InputError, match=message):
            ww.read_state(tmp_path / name)


def test_a_state_is_taken_as_it_is_with_a_warning():
    with pytest.warns(WeylwalkWarning, match="= 4, not 1"):
        assert evolve(ww.from_sites([[0, 0, 0]], [[2, 0]]), t=3).snapshot().norm() == pytest.approx(4)


JOBS = [
    {},
    {"walk": {"kind": "dirac", "mass": 0.3}, "lattice": {"period": [6, 8, 4]}},
    {"walk": {"kind": "coined", "dimension": 2, "coin": "grover"}, "lattice": {"period": [5, 8]}},
    {"walk": {"kind": "coined"}, "precision": "single"},
]


@pytest.mark.parametrize("suffix", ["npz", "csv"])
@pytest.mark.parametrize("job", JOBS, ids=str)
def test_exports_start_jobs(tmp_path, job, suffix):
    state = evolve(ww.point(), t=5, **job).snapshot()
    ww.export(state, tmp_path / f"s.{suffix}")
    again, box = (
        evolve(tmp_path / f"s.{suffix}", t=0, method="step", **job).snapshot(),
        (12,) * state.dimension,
    )
    assert np.array_equal(dense(again, box), dense(state, box))


@pytest.mark.parametrize("suffix", ["npz", "csv"])
def test_an_exported_window_says_so(tmp_path, suffix):
    ww.export(evolve(ww.point(), t=4, region={"z": 0}).snapshot(), tmp_path / f"s.{suffix}")
    with pytest.warns(WeylwalkWarning, match="only a window"):
        assert ww.read_state(tmp_path / f"s.{suffix}").size == 25


@pytest.mark.parametrize("job", [*JOBS, {"t": 70}], ids=str)
def test_vtk_reads_the_image(tmp_path, job):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    state = evolve(ww.point(), **{"t": 5} | job).snapshot()
    ww.export(state, tmp_path / "s.vti")
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(tmp_path / "s.vti"))
    reader.Update()
    image, (positions, amplitudes) = reader.GetOutput(), (part[::7] for part in state.sites())
    points = [image.FindPoint(*site, *[0] * (3 - len(site))) for site in positions.tolist()]
    assert np.array_equal(
        vtk_to_numpy(image.GetPointData().GetArray("psi")).view(complex)[points], amplitudes
    )
    assert vtk_to_numpy(image.GetPointData().GetArray("probability")).sum() == pytest.approx(state.norm())


def test_further_columns_are_ignored_with_a_warning(tmp_path):
    (tmp_path / "s.csv").write_text('x,remarks,re0,im0\n3,"left, slow",0.6,0.8\n')
    with pytest.warns(UserWarning, match="line 1: ignoring the columns .'remarks'"):
        assert ww.read_state(tmp_path / "s.csv").at([3]) == [0.6 + 0.8j]


def test_a_warning_points_at_the_users_line():
    with pytest.warns(WeylwalkWarning) as caught:
        evolve(ww.from_sites([[0, 0, 0]], [[2, 0]]), t=0)
    assert [warning.filename for warning in caught] == [__file__]
