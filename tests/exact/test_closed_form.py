"""The modular closed form, on every back end."""

import json
import math
from decimal import Decimal
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import weylwalk as ww
import weylwalk_worker
from reference import PROPAGATORS
from weylwalk.model.coefficients import Amplitude, counts, entries, from_limbs, scale_exponent
from weylwalk.model.exact import TableJob
from weylwalk.model.layout import require_disk
from weylwalk.store.group import Group
from weylwalk.store.local import LocalStore
from weylwalk.store.table import Table, write_table
from weylwalk_worker import amplitude
from weylwalk_worker.exact import reference
from weylwalk_worker.exact.moduli import Moduli
from weylwalk_worker.exact.site import site_limbs
from weylwalk_worker.exact.table import Planes


def amplitudes(backend, t, sites, chirality="+"):
    values = from_limbs(site_limbs(backend, t, sites), t)
    return [Amplitude(t, site, chirality, tuple(r)) for site, r in zip(sites, values, strict=True)]


def stored_table(backend, directory, **keys):
    spec = TableJob.parse({"exact": True, **keys})
    planes = Planes(backend, spec.t, spec.grid, exact=True)
    held = dict(zip(planes.k1, planes.get(planes.k1), strict=True))
    sign, store = int(spec.chirality + "1"), LocalStore(directory)
    write_table(
        store,
        "table",
        spec,
        lambda z: planes.propagator(held[(spec.t - abs(z)) // 2], z, sign),
        lambda k1: held[k1].limbs,
    )
    return Table(Group(store, "table"))


@pytest.mark.parametrize("case", PROPAGATORS, ids=lambda case: case["t"])
def test_vectors_digit_for_digit(backend, tmp_path, case):
    t, at = case["t"], case["at"]
    found = amplitudes(backend, t, [at], case["chirality"])[0].to_json()
    assert {key: found[key] for key in case} == case
    if t <= 500:
        region = {axis: [x - 2, x + 2] for axis, x in zip("xyz", at, strict=True)}
        table = stored_table(backend, tmp_path, t=t, chirality=case["chirality"], region=region)
        assert table.amplitude(at).to_json() == found
        assert np.array_equal(table.propagator(at), np.array(case["propagator"]) @ [1, 1j])


@pytest.mark.parametrize("chirality", "+-")
@pytest.mark.parametrize("t", [1, 2, 3, 6, 7])
def test_whole_cones_against_the_reference(backend, tmp_path, t, chirality):
    sites = list(product(range(-t, t + 1, 2), repeat=3))
    table = stored_table(backend, tmp_path, t=t, chirality=chirality)
    integers, rounded = table.integers().reshape(4, -1), table.propagator().reshape(2, 2, -1)
    for n, found in enumerate(amplitudes(backend, t, sites, chirality)):
        assert found.c == {
            f"{a}{b}": reference.c(t, *counts(t, found.at), a, b, int(chirality + "1"))
            for a, b in reference.B
        }
        assert tuple(integers[:, n]) == found.r and np.array_equal(rounded[..., n], found.propagator)


def test_t_0_is_the_identity(backend, tmp_path):
    origin, other = amplitudes(backend, 0, [(0, 0, 0), (2, 0, 0)])
    table = stored_table(backend, tmp_path, t=0)
    for matrix in (origin.propagator, table.propagator((0, 0, 0)), table.amplitude((0, 0, 0)).propagator):
        assert np.array_equal(matrix, np.eye(2))
    assert origin.to_json()["c"]["00"] == ["0.5", "0"] and not other.propagator.any()


def test_sites_off_the_cone_or_its_sublattice_are_0():
    for found in amplitude(9, [(11, 1, 1), (0, 0, 0), (1, 1, 2)]):
        assert found.r == (0, 0, 0, 0) and found.log10_magnitude == -math.inf
        json.dumps(found.to_json(), allow_nan=False)


def test_unitarity_at_t_64_in_integers(backend, tmp_path):
    m = np.array(entries(stored_table(backend, tmp_path, t=64).integers())).reshape(2, 2, 65, 65, 65)
    for left, right in product(range(2), repeat=2):
        assert (m[:, left] * m[:, right]).sum() == 8**64 * (left == right)
        assert (m[:, left, 1:] * m[:, right, :-1]).sum() == 0
        assert (m[:, left, :, 2:, :-1] * m[:, right, :, :-2, 1:]).sum() == 0


def test_the_logarithm_survives_where_floats_underflow():
    corner = amplitude(2000, (2000, 2000, -2000))
    assert not corner.propagator.any()
    assert corner.log10_abs[0, 0] == pytest.approx(-3000 * math.log10(2), rel=1e-15)
    assert corner.log10_magnitude == pytest.approx(-2999.5 * math.log10(2), rel=1e-15)


def test_sums_longer_than_one_reduction_keep_their_symmetry():
    """At t = 2100 the kernel reduces its sums on the way. Mirrored sites use different sums."""
    first, second = amplitude(2100, [(1900, 30, 10), (1900, 30, -10)])
    assert first.r[0] and first.r == tuple(
        (-1) ** sum(counts(2100, first.at)[1:]) * r for r in (*second.r[2:], *second.r[:2])
    )


def test_integers_of_over_4300_digits_print_and_parse():
    huge = Amplitude(10_000, (0, 2, 0), "-", (10**4400 + 1, -(10**4400), 0, 7))
    data = json.loads(json.dumps(huge.to_json()))
    assert max(map(len, data["c"]["00"])) > 4400 and Amplitude.from_json(data) == huge


def test_rounding_is_correct_at_ties_and_below_the_normal_range(backend):
    t, rng = 800, np.random.default_rng(0)
    edge = scale_exponent(t) - 1074
    values = [
        (2**53 + odd) * 2**shift + tail for odd in (1, 3) for shift in (0, 7, 300) for tail in (0, 1, -1)
    ]
    values += [n * 2 ** (edge - 2) + tail for n in range(12) for tail in (0, 1)]
    values += [int.from_bytes(rng.bytes(n)) for n in range(1, 148)]
    values += [-v for v in values]
    moduli = Moduli(backend, t)
    y = np.zeros((len(moduli.primes), 4, len(values)))
    for row, p, weight in zip(y, moduli.primes.tolist(), moduli.weights.tolist(), strict=True):
        row[0] = [(v * weight + p // 2) % p - p // 2 for v in values]
    limbs, rounded = moduli.rebuild(backend.xp.asarray(y))
    assert from_limbs(limbs, t)[0].tolist() == values
    assert rounded[0].tolist() == [float(Fraction(v, 2 ** scale_exponent(t))) for v in values]


def test_a_t_past_the_limit_is_refused_with_its_cost():
    with pytest.raises(ww.InputError, match=r"limit of 50000.*about [\d.]+ (days|years)"):
        amplitude(10**6, (0, 0, 0))
    with pytest.raises(ww.InputError, match=r"limit of 2000.*about .* on one core and [\d.]+ TB"):
        TableJob.parse({"t": 5000})


@pytest.mark.parametrize(("t", "at"), [(0, (0, 0, 0)), (7, (1, -3, 5)), (40, (2, 0, 8))])
def test_the_decimal_digits_are_those_of_the_propagator(t, at):
    found = weylwalk_worker.amplitude(t, at)
    digits = np.array(found.to_json()["decimal"]).astype(float) @ [1, 1j]
    assert np.array_equal(digits, found.propagator)


def test_an_amplitude_below_the_range_of_doubles_is_printed(shared):
    """One path leads to the corner, and each of its steps has the weight |ζ| = 2^(−3/2)."""
    printed = shared.cli("amplitude", "--t", 3000, "--at=3000,3000,3000").stdout
    size = format(Decimal(2) ** -4500, ".16e")
    assert size.endswith("e-1355") and size in printed


def test_a_table_that_does_not_fit_is_told_what_a_table_can_do():
    with pytest.raises(ww.InputError, match="try a smaller window, or `weylwalk amplitude` for single sites"):
        require_disk(2e9, 1e9, TableJob(t=300))
