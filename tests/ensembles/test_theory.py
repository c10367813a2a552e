"""The ensembles of configs/ against theory."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import binom

from layered import hashed
from processes import ROOT
from weylwalk_worker import evolve

HADAMARD, SPINOR = np.array([[1, 1], [1, -1]]) / np.sqrt(2), np.array([1, 1j]) / np.sqrt(2)


def study(name, **keys):
    return evolve(ROOT / f"configs/{name}.toml", **keys)


def require_within_errors(distribution, exact):
    """No site is further off than chance allows, and the errors are not inflated either."""
    found, error = distribution.values, distribution["standard_error"].values
    assert (np.abs(found - exact) <= 5 * error + 1e-14).all()
    random = error > 1e-12
    assert 0.05 < np.mean(((found - exact)[random] / error[random]) ** 2) < 4


def averaged_over_disorder(t, strength):
    """A sum over pairs of paths. If one visits a site n more times, its phase averages to sinc(n·W/2)."""
    paths = np.array(list(product((0, 1), repeat=t)))
    amplitudes = (HADAMARD @ SPINOR)[paths[:, 0]] * HADAMARD[paths[:, 1:], paths[:, :-1]].prod(axis=1)
    sites = np.cumsum(1 - 2 * paths, axis=1)
    visits = (sites[..., None] == np.arange(-t, t + 1)).sum(axis=1)
    weights = np.sinc((visits[:, None] - visits) * strength / (2 * np.pi)).prod(axis=2)
    ends = [
        np.where((sites[:, -1] == x) & (paths[:, -1] == c), amplitudes, 0)
        for x in range(-t, t + 1, 2)
        for c in (0, 1)
    ]
    return np.array([(end.conj() @ weights @ end).real for end in ends]).reshape(-1, 2).sum(axis=1)


def test_the_disorder_average_is_the_sum_over_pairs_of_paths():
    found = study(
        "localisation", t=8, ensemble={"realisations": 20_000, "over": {"W": [1, 3, 6]}}
    ).distribution()
    for strength in (1, 3, 6):
        require_within_errors(found.sel(W=strength), averaged_over_disorder(8, strength))


def eigenstate_variance(strength, realisation, period):
    """What ⟨x²⟩ is on average over all time: each eigenstate's own, weighed by its share of the start."""
    x = np.arange(period) - period // 2
    phase = np.exp(-1j * strength * (np.array([hashed(-8, realisation, site) for site in x]) - 0.5))
    moves = [phase[:, None] * np.roll(np.eye(period), by, axis=0) for by in (1, -1)]
    step = np.block([[moves[c] * HADAMARD[c, d] for d in (0, 1)] for c in (0, 1)])
    states = np.linalg.eig(step)[1]
    shares = np.abs(np.linalg.solve(states, np.kron(SPINOR, x == 0))) ** 2
    return np.tile(x**2, 2) @ np.abs(states) ** 2 @ shares


def test_the_walk_stays_within_its_localised_eigenstates():
    strengths, count = [2.5, 4, 6], 4
    keys = {"t": 60_000, "observe_every": 37, "lattice": {"period": [101]}, "measure": {"square": "x**2"}}
    series = study(
        "localisation", ensemble={"realisations": count, "over": {"W": strengths}}, **keys
    ).observe()
    exact = [np.mean([eigenstate_variance(w, r, 101) for r in range(count)]) for w in strengths]
    assert series["square"].mean(["realisation", "t"]).values == pytest.approx(exact, rel=0.03)
    assert max(exact) < 101**2 / 12 / 5, "a walk that spread over the ring would have that variance"


def test_stronger_disorder_stops_the_walk_sooner():
    variance = study("localisation").observe(mean=True)["covariance"].squeeze()
    exponents = np.log2(variance.sel(t=1000) / variance.sel(t=500)).values
    assert (np.diff(variance.sel(t=1000, W=[1, 2, 3, 4, 5])) < 0).all()
    assert exponents[0] > 0.7 and np.abs(exponents[2:]).max() < 0.3


def dephased(t, p):
    """The density matrix (c, x, c', x'), whose coherences between components shrink by 1 − p each step."""
    start = np.outer(SPINOR, np.arange(-t, t + 1) == 0)
    rho = np.multiply.outer(start, start.conj())
    for _ in range(t):
        rho = np.einsum("ab,bxcy,dc->axdy", HADAMARD, rho, HADAMARD, optimize=True)
        for a, b in product((0, 1), repeat=2):
            rho[a, :, b] = np.roll(rho[a, :, b], (1 - 2 * a, 1 - 2 * b), (0, 1)) * (1 - p * (a != b))
    return np.einsum("axax->x", rho).real[::2]


@pytest.mark.parametrize(("p", "variance"), [(0, 732.82), (0.1, 327.73), (1, 50)])
def test_noise_averages_give_decoherence(p, variance):
    result = study("noise", t=50, observe_every=50, ensemble={"realisations": 50_000, "over": {"p": [p]}})
    found, exact = result.distribution().sel(p=p), dephased(50, p)
    assert exact @ found["x"].values ** 2 == pytest.approx(variance, abs=0.005)
    error = result.observe(50, mean=True)["covariance_error"].item()
    assert error < 0.003 * variance
    assert float((found * found["x"] ** 2).sum()) == pytest.approx(variance, abs=0.005 + 4 * error)
    if p:
        require_within_errors(found.sel(x=slice(-20, 20)), exact[15:-15])


def test_the_other_channels_of_the_manual():
    """Measuring the position in every step gives a binomial too, and flips shrink ⟨σ_z⟩ by 1 − 2p."""
    keys = {"t": 6, "ensemble": {"realisations": 20_000}, "parameters": {"p": 1}}
    layers = [{"coin": "hadamard"}, {"shift": [1, -1]}, {"phase": "2*pi*random(x, t)*(random(t) < p)"}]
    found = study("noise", walk={"kind": "layers", "layers": layers}, **keys).distribution()
    require_within_errors(found, binom.pmf(range(7), 6, 0.5))
    layers = [{"coin": [[0, 1], [1, 0]], "where": "random(t) < p/10"}, {"shift": [0, 0]}]
    last = study(
        "noise", walk={"kind": "layers", "layers": layers}, initial={"kind": "point"}, **keys
    ).observe(6, mean=True)
    assert last["spin"][0, 2].item() == pytest.approx(0.8**6, abs=4 * last["spin_error"][0, 2].item())


def test_at_full_noise_the_mean_is_exactly_binomial(evolve):
    """The members are all the histories of the noise, so there is no sampling error."""
    layers = [{"coin": "hadamard"}, {"shift": [1, -1]}, {"phase": [0, "pi*(floor(n/2**t) % 2)"]}]
    keys = {"walk": {"kind": "layers", "layers": layers}, "parameters": {"n": 0}}
    result = evolve(ROOT / "configs/noise.toml", t=7, ensemble={"over": {"n": list(range(2**7))}}, **keys)
    assert np.abs(result.distribution().mean("n") - binom.pmf(range(8), 7, 0.5)).max() < 1e-15


def winding_and_gap(a, b):
    """The step is cos ω − i·(n_y σ_y + n_z σ_z), and n goes round the origin so many times."""
    k = np.linspace(0, 2 * np.pi, 257)

    def rotation(angle):
        return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    right, left = (
        np.exp(1j * np.multiply.outer(k, hops))[..., None] * np.eye(2) for hops in ([-1, 0], [0, 1])
    )
    step = rotation(a / 2) @ left @ rotation(b) @ right @ rotation(a / 2)
    n = step[:, 1, 0].real + 1j * step[:, 1, 1].imag
    return round(np.ptp(np.unwrap(np.angle(n))[[0, -1]]) / (2 * np.pi)), np.abs(n).min()


def test_twice_the_mean_displacement_is_the_winding_number():
    mean = study("winding").observe()["mean"].squeeze()[1::4, 2::4]
    theory = np.array([[winding_and_gap(a, b) for b in mean["b"].values] for a in mean["a"].values])
    winding, gapped = theory[..., 0] * -np.sign(mean["a"].values)[:, None], theory[..., 1] > 0.2
    assert {*winding[gapped]} == {-1, 0, 1} and gapped.mean() > 0.7
    assert np.array_equal(np.round(2 * mean.values[gapped]), winding[gapped])
    assert np.abs(2 * mean.values - winding)[gapped].mean() < 0.05
