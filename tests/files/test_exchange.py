"""Exports, and state files as people really save them."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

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
    "pandas as printed": FRAME.to_string().encode(),
    "r with row names": b'"x","y","z","re0","im0","re1","im1"\n'
    b'"1",0,0,0,0.5,0,0,-0.5\n"2",-1,1,3,0,0.5,-0.5,0\n',
    "r with no quotes": f"{HEADER}\n1,0,0,0,0.5,0,0,-0.5\n2,-1,1,3,0,0.5,-0.5,0\n".encode(),
    "comment under the header": PLAIN.replace("im1\n", "im1\n# note: x re0 is real\n% hello\n").encode(),
    "two comments": ("# " + PLAIN.replace("im1\n", "im1\n# here x y z re0 is real too\n")).encode(),
    "fortran": PLAIN.replace("0.5", "5.0D-1").encode(),
    "mathematica": b"x,y,z,psi0,psi1\n0,0,0,5.*^-1,-0.5*I\n-1,1,3,0. + 0.5*I,-0.5\n",
    "matlab": b"x,y,z,psi0,psi1\n0+0i,0+0i,0+0i,0.5+0i,0-0.5i\n-1+0i,1+0i,3+0i,0+0.5i,-0.5+0i\n",
    "matlab as printed": b"x y z psi0 psi1\n 0 0 0  0.5 + 0.0i  0.0 - 0.5i\n-1 1 3  0 + 0.5i  -0.5 + 0i\n",
    "fortran pairs": b"x y z psi_0 psi_1\n0 0 0 (0.5,0.) (0.,-0.5)\n-1 1 3 (0.,5.D-1) (-0.5, 0.)\n",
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
        ("#N/A,0,0,1,0,0,0", "line 4: x is '#N/A'"),
        ("2,0,0,1+2i,0,0,0", "line 4: re0 .* not real"),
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


COMPLEX = TABLE[:, 3::2] + 1j * TABLE[:, 4::2]


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_savetxt_of_complex_numbers(tmp_path, delimiter):
    table = np.hstack([TABLE[:, :3], COMPLEX])
    np.savetxt(tmp_path / "s.txt", table, header="x,y,z,psi0,psi1", delimiter=delimiter)
    assert_plain(tmp_path / "s.txt")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x re0 im0 re1 im1\n0 1 0 0 0 1\n", "line 2: .*either the first or the last"),
        ("x,re0,im0\n0,3,0,7\n1,4,0,7\n", "either the first or the last"),
        ("# x re0 im0\n# x im0 re0\n0 1 0\n", "lines 1 and 2 both name the columns"),
        ("x,psi0,re1,im1\n0,1,0,0\n", "'re1', which does not belong"),
    ],
)
def test_what_has_two_readings_is_refused(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(ww.InputError, match=message):
        ww.read_state(tmp_path / "s.csv")


def test_sites_in_npy_and_mat_files(tmp_path):
    np.save(tmp_path / "table.npy", TABLE)
    np.save(tmp_path / "records.npy", FRAME.to_records(index=False))
    savemat(tmp_path / "table.mat", {"state": TABLE})
    savemat(tmp_path / "sites.mat", {"positions": TABLE[:, :3], "amplitudes": COMPLEX}, do_compression=True)
    for path in tmp_path.iterdir():
        assert_plain(path)
    savemat(tmp_path / "line.mat", {"positions": [4, 5], "amplitudes": COMPLEX})
    assert ww.read_state(tmp_path / "line.mat").at([5]).tolist() == [0.5j, -0.5]


@pytest.mark.parametrize(
    "save", [np.save, lambda path, array: savemat(path, {"psi": array})], ids=["npy", "mat"]
)
def test_bare_arrays_are_placed_by_origin_and_spacing(tmp_path, save):
    def saved(name, array):
        with (tmp_path / name).open("wb") as file:
            save(file, array)
        return {"kind": "file", "path": tmp_path / name, "origin": [-1], "spacing": 1}

    keys = {"t": 3, "walk": {"kind": "coined"}}
    found = evolve(saved("psi", COMPLEX), potential=saved("phi", np.array([0.2, 0, 0.7])), **keys)
    (tmp_path / "phi.csv").write_text("x,phi\n-1,0.2\n1,0.7\n")
    clean = {"kind": "file", "path": tmp_path / "phi.csv"}
    assert ww.overlap(
        found, evolve(ww.from_array(COMPLEX, [-1], 1), potential=clean, **keys)
    ) == pytest.approx(1)


def test_other_formats_get_the_list_of_those_that_are_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "s.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "<x/>")
    (tmp_path / "s.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(999))
    (tmp_path / "s.yaml").write_text("psi: [1, 0]")
    for path in tmp_path.iterdir():
        with pytest.raises(ww.InputError, match=r"CSV.*\.npz, \.npy, \.mat"):
            ww.read_state(path)
    (tmp_path / "s.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400))
    with pytest.raises(ww.InputError, match="save it with -v7"):
        ww.read_state(tmp_path / "s.mat")


def test_an_array_on_every_other_site_is_warned_of_where_the_walk_uses_all():
    array, keys = np.zeros((2, 8)), {"t": 0, "walk": {"kind": "coined"}}
    array[0, 3] = 1
    for start in (array, ww.from_array(array)):
        with pytest.warns(WeylwalkWarning, match="spacing=1"):
            assert evolve(start, **keys).snapshot().at([6])[0] == 1
    assert evolve(ww.from_array(array, spacing=2), **keys).snapshot().at([6])[0] == 1
    assert evolve(array.reshape(2, 2, 2, 2), t=0).snapshot().at([0, 2, 2])[0] == 1
