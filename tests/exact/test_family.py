"""The closed forms of the whole family, against stored vectors, plain stepping and each other."""

import json
from decimal import Decimal
from fractions import Fraction
from itertools import product

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import weylwalk as ww
from reference import DATA
from weylwalk.model.exact import TableJob
from weylwalk.model.family import exact_mass
from weylwalk.model.surds import Scale
from weylwalk.store.family import FamilyTable, write_table
from weylwalk.store.group import Group
from weylwalk.store.memory import MemoryStore
from weylwalk_worker import amplitude, evolve
from weylwalk_worker.exact.family_tables import Tabulation

VECTORS = json.loads((DATA / "family.json").read_text())["cases"]
TABLES = [
    *({"kind": "weyl", "dimension": 2, "chirality": sign} for sign in "+-"),
    *(
        {"kind": "dirac", "dimension": 1, "mass": mass}
        for mass in ("0.3", "-0.6", "1", "0", "0.123456789012")
    ),
]
WALKS = [
    *TABLES,
    *({"kind": "dirac", "dimension": d, "mass": "0.35", "chirality": s} for d in (2, 3) for s in "+-"),
]


def named(walk):
    return "-".join(map(str, walk.values()))


@pytest.mark.parametrize("case", VECTORS, ids=lambda case: f"{named(case['walk'])}-{case['t']}")
def test_stored_vectors(case):
    found = amplitude(case["t"], case["at"], **case["walk"])
    assert found.decimal() == case["propagator"]
    assert found.from_json(json.loads(json.dumps(found.to_json()))) == found


@pytest.mark.parametrize("walk", WALKS, ids=named)
@pytest.mark.parametrize("t", [0, 1, 2, 4])
def test_every_site_against_stepping(walk, t):
    sites = list(product(range(-t - 1, t + 2), repeat=walk["dimension"]))[
        :: 1 + 4 * (walk["dimension"] + t == 7)
    ]
    found = np.array([one.propagator for one in amplitude(t, sites, **walk)])
    keys = walk | ({"mass": float(walk["mass"])} if "mass" in walk else {})
    for column, spinor in enumerate(np.eye(found.shape[1])):
        state = evolve(ww.point(spinor=spinor), t=t, walk=keys, method="step").snapshot()
        assert np.abs(found[:, :, column] - [state.at(site) for site in sites]).max() < 1e-15


def test_a_massless_dirac_walk_has_the_weyl_walk_in_its_corner():
    found = amplitude(61, (7, -21, 3), kind="dirac", mass=0, chirality="-").decimal(200)
    assert [row[:2] for row in found[:2]] == amplitude(61, (7, -21, 3), chirality="-").decimal(200)


def table_of(backend, walk, t, **keys):
    spec, store = TableJob.parse({"t": t, "exact": True, **walk, **keys}), MemoryStore()
    write_table(store, "t", spec, *Tabulation(backend, spec.family, t, spec.grid, abs).compute(exact=True))
    return FamilyTable(Group(store, "t"))


@pytest.mark.parametrize("walk", TABLES, ids=named)
def test_tables_have_the_integers_of_single_sites(backend, walk):
    for t, region in [(0, None), (1, None), (2, None), (7, None), (8, {"x": [-6, -2]}), (90, {"x": [0, 3]})]:
        table = table_of(backend, walk, t, region=region)
        values = table.to_xarray()
        sites = list(product(*(values[axis].values.tolist()[:: 1 + t // 9] for axis in values.dims[2:])))
        for site, expected in zip(sites, amplitude(t, sites, **walk), strict=True):
            assert table.amplitude(site) == expected
            assert table.propagator(site).tobytes() == expected.propagator.tobytes()
    assert not table.propagator([99] * walk["dimension"]).any()


def test_a_long_table_is_unitary_and_keeps_its_tails(backend):
    table = table_of(backend, {"kind": "dirac", "dimension": 1, "mass": "0.9"}, 2000)
    assert np.abs((np.abs(table.propagator()) ** 2).sum(axis=(0, 2)) - 1).max() < 1e-15
    assert table.amplitude([1900]).decimal() == VECTORS[3]["propagator"]


@pytest.mark.parametrize(
    "walk", [ww.Weyl("-", 2), ww.Dirac(0.3, dimension=1), ww.Dirac("pi/9", dimension=1)], ids=str
)
@pytest.mark.parametrize("period", [None, 14, 15])
def test_pathsum_equals_step(evolve, walk, period):
    d = walk.axes
    lattice = {"period": period and [period + period % 2 * (d - 1)] * d}
    for initial, region in (
        (ww.point([1] * d, [0.6, 0.8j]), None),
        (ww.gaussian(3, k0=[0.4] * d), {"x": [-3, 5]}),
    ):
        keys = {"t": 23, "snapshots": [0, 4], "walk": walk, "lattice": lattice, "region": region}
        found, expected = (evolve(initial, method=method, **keys) for method in ("pathsum", "step"))
        for t in found.times:
            assert np.abs(found.snapshot(t).to_xarray() - expected.snapshot(t).to_xarray()).max() < 3e-15
            assert found.snapshot(t).size == expected.snapshot(t).size


@given(st.integers(-(10**40), 10**40), st.integers(0, 10**9), st.integers(1, 10**400), st.integers(1, 60))
def test_rounding_against_mpmath(numerator, radicand, denominator, digits):
    scale = Scale(denominator, radicand)
    with mpmath.workdps(600):
        value, text = numerator * mpmath.sqrt(radicand) / denominator, scale.decimal(numerator, digits)
        assert scale.double(numerator) == float(Fraction(Decimal(mpmath.nstr(value, 500))))
        if value:
            mantissa, exponent = text.lstrip("-").split("e")
            assert len(mantissa.replace(".", "")) == digits and mantissa[0] != "0"
            assert abs(mpmath.mpf(text) - value) <= mpmath.mpf("0.5000001") * mpmath.mpf(10) ** (
                int(exponent) + 1 - digits
            )
            assert scale.log10(numerator**2) == pytest.approx(float(mpmath.log10(abs(value))), abs=1e-12)
        else:
            assert text == "0"


def test_ties_go_to_even_and_nines_carry():
    assert [Scale(1000).decimal(n, 2) for n in (125, 135, 995, -1000)] == [
        "1.2e-1",
        "1.4e-1",
        "1.0e+0",
        "-1.0e+0",
    ]


@pytest.mark.parametrize(
    ("given_as", "mass"),
    [(0.3, "0.3"), (" −.250 ", "-0.25"), ("1e-3", "0.001"), (1, "1"), ("-0.0", "0"), (Decimal("1.0"), "1")],
)
def test_a_mass_is_the_decimal_that_was_written(given_as, mass):
    assert exact_mass(given_as) == mass


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "dirac"}, "needs a mass"),
        ({"mass": 0.3}, 'needs kind = "dirac"'),
        ({"dimension": 1}, "2 or 3 dimensions"),
        ({"dimension": 2}, "needs 2 entries"),
        *(
            ({"kind": "dirac", "mass": m}, "a decimal from -1 to 1")
            for m in ("pi/9", "1.01", "nan", "0,3", True)
        ),
        *(
            ({"kind": "dirac", "mass": m}, "at most 30 decimal places")
            for m in ("1e-999999999", "0." + "3" * 31)
        ),
        ({"kind": "dirac", "mass": 0.3, "t": 2001}, r"limit of 2000 for exact amplitudes in 3\+1"),
        ({"kind": "dirac", "mass": 1 / 3, "dimension": 1, "t": 50_000, "at": [0]}, "give it at most 10"),
    ],
)
def test_what_is_refused(keys, message):
    with pytest.raises(ww.InputError, match=message):
        amplitude(**{"t": 4, "at": [0, 0, 0]} | keys)


def test_through_the_queue_and_the_command_line(shared, tmp_path):
    case, walk = VECTORS[3], ("--kind=dirac", "--dimension=1", "--mass=0.9")
    found = json.loads(
        shared.cli("amplitude", *walk, "--t=2000", "--at=1900", "--json", "--digits=40").stdout
    )
    assert (
        found["decimal"][0][0][0].startswith(case["propagator"][0][0][0][:20])
        and len(found["decimal"][0][0][0]) == 46
    )
    assert "+1.8217757415714834e-592" in shared.cli("amplitude", *walk, "--t=2000", "--at=1900").stdout
    shared.cli("table", "--dimension=2", "--t=8", "--x=0,8", "--exact", "--out", tmp_path / "table")
    table = ww.open_result(tmp_path / "table").table()
    assert table.amplitude((2, -4)).decimal() == VECTORS[4]["propagator"]
    with pytest.raises(ww.InputError, match="outside the table's window"):
        table.propagator((-2, 4))
    assert (
        "Dirac walk in 1+1"
        in shared.cli("table", *walk[::2], "--t=3", "--out", tmp_path / "no", status=2).stderr
    )
    result = shared.client.submit(ww.point(), t=9, walk=ww.Dirac(0.3, dimension=1), method="pathsum").result(
        60
    )
    assert result.snapshot().at([2])[1] == -0.041093052j


def test_the_stored_samples():
    (found,) = ww.open_result(DATA / "family1/amplitudes").amplitudes()
    assert found.decimal() == VECTORS[8]["propagator"]
    assert ww.open_result(DATA / "family1/table").table().amplitude([2]).decimal() == VECTORS[0]["propagator"]
