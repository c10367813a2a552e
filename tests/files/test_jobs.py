"""Job files, and the one line that bad input gets."""

import itertools

import numpy as np
import pytest

import weylwalk as ww
from processes import cli, job_file
from weylwalk.client.prepare import make_request, prepare
from weylwalk_worker import evolve

TEXT = """# Dispersão
T = 1e6
Method = "Spectral"
[Lattice]
Period = [4, 4, 4]
[INITIAL]
kind = "Point"
at = [−2, 0, 0]
spinor = [1, "0.6−0.8i"]
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_job_files_as_people_save_them(tmp_path, encoding, newline):
    (tmp_path / "job.toml").write_text(TEXT, encoding, newline=newline)
    expected = prepare(
        ww.point([-2, 0, 0], [1, 0.6 - 0.8j]),
        {"t": 10**6, "method": "spectral", "lattice": {"period": [4] * 3}},
    )
    assert prepare(tmp_path / "job.toml", {}) == expected


def test_a_guessed_code_page_is_reported_only_where_it_matters(tmp_path):
    path = tmp_path / "job.toml"
    path.write_text('# é\nt = 1\ninitial.kind = "point"\n', "cp1252")
    assert prepare(path, {})[0].t == 1
    path.write_text('name = "é"\nt = 1\ninitial.kind = "point"\n', "cp1252")
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert prepare(path, {})[0].name == "é"


def test_a_narrow_terminal_encoding_is_no_error(tmp_path):
    path = job_file(tmp_path, t=1, region={"z": [3, 1]}, name="👩\u200d🎨")
    assert "first \\u2264 last" in cli("plan", path, status=2, env={"PYTHONIOENCODING": "cp1252"}).stderr


def test_paths_are_relative_to_the_job_file(tmp_path):
    (tmp_path / "Ψ 1.csv").write_text("x,y,z,re0,im0,re1,im1\n1,1,1,1,0,0,0\n")
    path = job_file(tmp_path, t=1, initial={"kind": "file"}, sweep={"initial.path": ["Ψ 1.csv"]})
    assert make_request(path, {}).jobs[0].spec.initial.grids[0].origin == (1, 1, 1)


def test_an_array_may_be_a_key_of_a_whole_job():
    assert prepare({"T": 1, "Initial": np.full((2, 2, 2, 2), 0.25)}, {})[0].initial.grids[0].shape == (
        2,
        2,
        2,
    )


@pytest.mark.parametrize("key", ["t", "walk", "lattice", "name", "sweep"])
def test_an_error_stays_short_whatever_it_quotes(key):
    with pytest.raises(ww.InputError) as error:
        make_request(ww.point(), {"t": 1, key: np.ones((9, 9, 9, 9)) / 3})
    assert len(str(error.value)) < 200


GAUSSIAN = {"kind": "gaussian", "sigma": 3}
BAD = [
    ({"initial": {"kind": "point", "at": [1, 0, 0]}}, r"initial.at = \(1, 0, 0\) is not on the BCC lattice"),
    ({"t": -1}, "t: must be greater than or equal to 0, found -1"),
    ({"t": 1.5}, "t: must be a whole number"),
    ({"t": True}, "t: must be a number"),
    ({"lattice": {"period": [4, 5, 4]}}, "needs even periods"),
    ({"lattice": {"period": [4, 4]}}, "lattice.period needs 3 entries"),
    ({"initial": {"kind": "point", "spinor": [0, 0]}}, "initial.spinor: must not be zero"),
    (
        {"initial": {"kind": "point", "spinor": [1, float("nan")]}},
        r"initial.spinor\[1\]: must be a finite number",
    ),
    ({"initial": {"kind": "point", "spinor": [1, 0, 0]}}, "needs 2 entries"),
    ({"snapshot": [1]}, "unknown key 'snapshot'; did you mean 'snapshots'"),
    (
        {"initial": {"kind": "point", "spinnor": [1, 0]}},
        "initial: unknown key 'spinnor'; did you mean 'spinor'",
    ),
    ({"initial": {"kind": "gausian"}}, "did you mean 'gaussian'"),
    ({"snapshots": [5]}, "the time 5 is past t = 4"),
    ({"t": 10**9, "snapshot_every": 1}, "the limit is 10000"),
    ({"initial": GAUSSIAN | {"sigma": 0}}, "sigma must be positive"),
    ({"initial": GAUSSIAN | {"band": "+"}}, "the bands touch"),
    ({"initial": {"kind": "plane_wave"}}, "needs a torus"),
    (
        {"initial": {"kind": "plane_wave", "k0": [0.3, 0, 0]}, "lattice": {"period": [8] * 3}},
        "does not fit the torus",
    ),
    ({"region": {"z": [3, 1]}}, "first ≤ last"),
    ({"walk": {"kind": "dirac", "mass": 2}}, "walk.mass: must be less than or equal to 1"),
    ({"walk": {"kind": "coined", "coin": [[1, 1], [1, -1]]}}, "not unitary: the defect .* is 1,"),
    (
        {"walk": {"kind": "custom", "hops": [{"h": [1], "matrix": [[0.6]]}, {"h": [0], "matrix": [[0.8]]}]}},
        "defect .* is 0.48,",
    ),
    ({"walk": {"kind": "custom", "hops": [{"h": ["import os"], "matrix": [[1]]}]}}, "must be a number"),
    (
        {"method": "spectral", "potential": {"kind": "step", "height": 1}},
        "a potential breaks translation invariance",
    ),
    ({"method": "pathsum", "walk": {"kind": "dirac", "mass": 0.1}}, r"Weyl walk in 3\+1"),
    ({"sweep": {"t": list(range(200)), "name": ["a"] * 200}}, "40000 jobs; the limit is 10000"),
    ({"walk": {"kind": "coined", "coin": [[0.71, 0.71], [0.71, -0.71]]}}, "not unitary.*16 digits"),
    ({"walk": {"kind": "coined", "coin": [[[1, 0], [0, 1]]] * 2}}, "walk.coin: must be one matrix"),
    ({"walk": {"kind": "coined", "coin": [[1, "x"], [0, 1]]}}, r"walk.coin\[0\]\[1\]: must be a finite"),
    ({"period": [8]}, "did you mean 'lattice.period'"),
    ({"mass": 0.1}, "did you mean 'walk.mass'"),
    ({"sigmas": 3}, "did you mean 'initial.sigma'"),
    ({"walk": {"coin": "hadamard"}}, "'coin' is a key of kind = .coined., and the kind here is .weyl."),
    ({"initial": {"kind": "point", "sigma": 3}}, "'sigma' is a key of kind = .gaussian."),
    ({"initial": GAUSSIAN | {"k0": [1e200, 0, 0]}}, "k0 must be at most"),
    ({"sweep": {"walk.mas": [1]}}, "sweep at .*unknown key 'mas'"),
]


@pytest.mark.parametrize(("keys", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_jobs_name_their_fault(tmp_path, keys, message):
    with pytest.raises(ww.InputError, match=message):
        make_request(job_file(tmp_path, **{"t": 4} | keys), {})


@pytest.mark.parametrize(
    "arguments",
    ["run job.json --out out", "run none.toml --out out", "run broken.toml --out out", "info out",
     "list", "amplitude --t=3 --at=1,1",
     "amplitude --t=1e9 --at=0,0,0", "table --t=9000 --out out", "run job.json", "plan job.json"],
)  # fmt: skip
def test_the_command_line_answers_in_one_line(tmp_path, arguments):
    job_file(tmp_path, t=-1)
    (tmp_path / "broken.toml").write_text("t = = 3")
    done = cli(*arguments.split(), status=2, cwd=tmp_path)
    assert (
        done.stderr.startswith("error: ") and done.stderr.count("\n") == 1 and not (tmp_path / "out").exists()
    )


@pytest.mark.timeout(30)
@pytest.mark.parametrize(
    "keys",
    [
        {"snapshots": range(10**9)},
        {"snapshots": itertools.count()},
        {"snapshots": np.broadcast_to(1, 10**10)},
        {"snapshots": [[1] * 10**5] * 10**5},
        {"sweep": {"t": range(10**30)}},
        {"sweep": {"a." * 100_000: [1]}},
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_what_is_endless_is_refused_before_it_is_read(keys):
    with pytest.raises(ww.InputError, match=r"(more than|at most) (1000000 values|32 parts)"):
        make_request(ww.point(), {"t": 1} | keys)


@pytest.mark.timeout(30)
@pytest.mark.parametrize(
    "text",
    ["a." * 100_000 + "a = 1", "[" + '"a" . ' * 100_000 + "a]", "t = " + "[" * 10**5, '"\\' * 400_000],
    ids=len,
)
def test_a_job_file_that_would_take_minutes_to_parse(tmp_path, text):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(ww.InputError, match="is not valid TOML"):
        make_request(tmp_path / "job.toml", {})


@pytest.mark.parametrize(
    "walk",
    [
        {"kind": "coined", "coin": [[0.7071, 0.7071], [0.7071, -0.7071]]},
        {
            "kind": "custom",
            "hops": [
                {"h": -1, "matrix": [[0.707, 0.707], [0, 0]]},
                {"h": 1, "matrix": [[0, 0], [0.707, -0.707]]},
            ],
        },
    ],
    ids=["coin", "hops"],
)
def test_a_walk_typed_to_four_digits_is_made_unitary_and_recorded(walk):
    with pytest.warns(UserWarning, match="nearest unitary"):
        result = evolve(ww.point(), t=500, walk=walk)
    assert ww.overlap(result, evolve(ww.point(), t=500, walk={"kind": "coined"})) == pytest.approx(
        1, abs=1e-12
    )
    assert "0.70710678118654" in str(result.record["job"]["walk"])
    assert evolve(result.record["job"]).record["job"] == result.record["job"]
