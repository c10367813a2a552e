"""Each observable against a direct calculation over the list of sites."""

import numpy as np
import pytest

import weylwalk as ww
import weylwalk_worker
from reference import SX, SY, SZ, dense, random_sites

WALKS = [
    ({}, (9, 7, 10)),
    ({"kind": "dirac", "mass": 0.3}, (4, 3, 5)),
    ({"kind": "coined", "dimension": 3, "coin": "grover"}, (3, 2, 2)),
    ({"kind": "coined", "dimension": 2, "coin": "fourier"}, (6, 5)),
    ({"kind": "coined"}, (9,)),
]


def start(walk, extent):
    size = {"weyl": 2, "dirac": 4, "coined": 2 * len(extent)}[walk.get("kind", "weyl")]
    return ww.from_sites(*random_sites(np.random.default_rng(2), extent, size, walk.get("kind") != "coined"))


def directly(state):
    x, psi = state.sites()
    psi = psi.astype(complex)
    p, weights = (np.abs(psi) ** 2).sum(axis=1), np.linalg.svd(psi, compute_uv=False) ** 2
    values = {
        "norm": p.sum(),
        "mean": p @ x,
        "covariance": np.atleast_2d(np.cov(x.T, aweights=p, bias=True)),
        "entropy": -weights @ np.log2(weights),
        "participation_ratio": 1 / (p @ p),
        "return_probability": p[~x.any(axis=1)].sum(),
    }
    if state.components in (2, 4):
        values["spin"] = [np.vdot(psi.reshape(-1, 2), psi.reshape(-1, 2) @ s.T).real for s in (SX, SY, SZ)]
    return values


@pytest.mark.parametrize("method", ["step", "spectral"])
@pytest.mark.parametrize(
    ("walk", "extent", "precision", "tolerance"),
    [(*walk, "double", 1e-11) for walk in WALKS] + [(*walk, "single", 1e-4) for walk in WALKS[:2]],
    ids=str,
)
def test_snapshots_and_series(evolve, walk, extent, method, precision, tolerance):
    result = evolve(
        start(walk, extent),
        t=7,
        snapshot_every=3,
        observe_every=3,
        walk=walk,
        method=method,
        precision=precision,
    )
    for dataset in (result.observe(), result.observe(snapshots=True)):
        assert dataset["t"].values.tolist() == [0, 3, 6, 7]
        for t in result.times:
            expected = directly(result.snapshot(t))
            for name in set(dataset.data_vars):
                assert np.allclose(dataset[name].sel(t=t), expected[name], rtol=tolerance, atol=tolerance), (
                    name
                )
    assert set(dataset.data_vars) == set(expected)


@pytest.mark.parametrize("method", ["step", "spectral"])
def test_a_packet_that_straddles_the_edge(evolve, method):
    packet = ww.gaussian([2, 3, 2], center=[30, -32, 0], k0=[0.5, 0.3, 0.2], spinor=[1, 1j])
    free = evolve(packet, t=7, observe_every=7, method=method).observe()
    result = evolve(
        packet.model_copy(update={"cutoff": 6.0}),
        t=7,
        snapshots=[0],
        observe_every=7,
        method=method,
        lattice={"period": [64] * 3},
    )
    for wrapped in (result.observe(), result.observe(snapshots=True)):
        assert np.abs((wrapped["mean"] - free["mean"] + 32) % 64 - 32).max() < 1e-9
        assert np.abs(wrapped["covariance"] - free["covariance"]).max() < 1e-8
        assert np.abs(wrapped["mean"]).max() <= 32 + 1e-9


def test_two_fronts_near_the_edge_are_not_taken_for_one_packet():
    keys = {"t": 100, "walk": {"kind": "coined"}, "lattice": {"period": [204]}}
    values = ww.observe(weylwalk_worker.evolve(ww.point(spinor=[1, 1j]), **keys).snapshot())
    assert (values["mean"][0], values["covariance"][0, 0] ** 0.5) == pytest.approx(
        (0, 54.1241381529), abs=1e-9
    )


def test_distributions_and_overlap():
    state, other = (weylwalk_worker.evolve(start(*WALKS[0]), t=t).snapshot() for t in (64, 61))
    x, psi = state.sites()
    p = (np.abs(psi) ** 2).sum(axis=1)
    assert ww.marginal(state, "xz").sel(x=3, z=-5) == pytest.approx(p[(x[:, 0] == 3) & (x[:, 2] == -5)].sum())
    assert np.allclose(
        ww.radial_distribution(state),
        np.bincount((np.linalg.norm(x, axis=1) // 2).astype(int), p),
        atol=1e-15,
    )
    assert ww.overlap(state, other) == pytest.approx(
        np.vdot(dense(state, (150,) * 3), dense(other, (150,) * 3)), abs=1e-15
    )


@pytest.mark.parametrize("axes", ["x", "z", "xy", "xyz"])
@pytest.mark.parametrize("walk", WALKS[:3], ids=str)
def test_momentum_against_a_plain_transform(walk, axes):
    period = (12, 8, 16)
    state = weylwalk_worker.evolve(
        start(walk[0], period), t=2, walk=walk[0], lattice={"period": period}
    ).snapshot()
    power = (np.abs(np.fft.fftn(dense(state, period), axes=(1, 2, 3), norm="ortho")) ** 2).sum(axis=0)
    power = power.sum(axis=tuple(a for a in range(3) if "xyz"[a] not in axes))
    found = np.fft.ifftshift(ww.momentum_distribution(state, axes).values)
    assert np.allclose(found, power[tuple(map(slice, found.shape))] * power.size / found.size, atol=1e-15)


def test_a_packet_has_its_momentum():
    found = ww.momentum_distribution(
        weylwalk_worker.evolve(ww.gaussian(8, k0=[0.2, -0.6, 0]), t=3).snapshot(), "y"
    )
    assert float(found @ found["ky"]) == pytest.approx(-0.6, abs=1e-6)
