"""The functions of formulas against NumPy: on the host, in the kernels of each device, and in ensembles."""

import random
import re

import numpy as np
import pytest
from scipy import special, stats

import weylwalk as ww
from layered import hashed
from tiers import exhaustive
from weylwalk.client.prepare import prepare
from weylwalk.errors import WeylwalkWarning
from weylwalk.model.formulas.evaluation import evaluate
from weylwalk.model.formulas.functions import FUNCTIONS
from weylwalk.model.formulas.scope import Scope
from weylwalk_worker import evolve as in_process

INVERSES = ["arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"]
OF_COMPLEX = {
    **{name: getattr(np, name) for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh", *INVERSES]},
    **{name: getattr(np, name) for name in ["exp", "log", "log10", "sqrt", "abs", "sign"]},
    **{name: getattr(np, name) for name in ["conj", "real", "imag"]},
    **{name.replace("arc", "a"): getattr(np, name) for name in INVERSES},
    "ln": np.log,
    "sech": lambda z: 1 / np.cosh(z),
}
OF_ONE_REAL = {
    "floor": np.floor,
    "ceil": np.ceil,
    "round": np.round,
    "erf": special.erf,
    "heaviside": lambda x, at_zero=0.5: np.heaviside(x, at_zero),
}
OF_TWO_REALS = {
    "atan2": np.arctan2,
    "arctan2": np.arctan2,
    "mod": np.mod,
    "min": np.minimum,
    "max": np.maximum,
    "heaviside": OF_ONE_REAL["heaviside"],
}
NUMPY = OF_COMPLEX | OF_ONE_REAL | OF_TWO_REALS | {"where": np.where, "i": 1j, "pi": np.pi, "e": np.e}


def by_numpy(text, **names):
    with np.errstate(all="ignore"):
        return eval(text, NUMPY | names)


def on_host(text, parameters=(), seed=0, **variables):
    scope = Scope(2, dict(parameters), seed)
    value = scope.formula("key", text)
    parts = np.broadcast_arrays(*evaluate([value.re, value.im], scope.numbers | variables))
    return np.stack(parts, axis=-1).view(complex)[..., 0]


def assert_same(found, expected, text, tolerance=1e-13):
    """Where NumPy's value is not finite, ours is not either."""
    found, expected = np.broadcast_arrays(found, expected)
    finite = np.isfinite(expected)
    assert (np.isfinite(found) == finite).all(), text
    np.testing.assert_allclose(found[finite], expected[finite], tolerance, tolerance, err_msg=text)


def test_every_function_has_a_reference():
    assert FUNCTIONS.keys() - NUMPY.keys() == {"random", "normal"}


X, Y = np.meshgrid(*[[-30, -2.5, -1.5, -1, -0.5, -1e-9, 0, 1e-9, 0.3, 0.5, 1, 1.5, 2, 30]] * 2)


@pytest.mark.parametrize("name", OF_COMPLEX)
def test_complex_arguments_on_and_off_the_branch_cuts(name):
    for argument in (
        "x",
        "x + 0j",
        "x + i*y",
        "x - i*y",
        "-(x + i*y)",
        "conj(x + i*y)",
        "i*x",
        "-x - 1 + i*y",
    ):
        text = f"{name}({argument})"
        assert_same(on_host(text, x=X, y=Y), by_numpy(text, x=X, y=Y), text)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x)" for name in OF_ONE_REAL),
        *(f"{name}(x, y)" for name in OF_TWO_REALS),
        *(f"atan2({zero}, -1)" for zero in ("-x - 1", "0 - x", "-x + 0", "-0.5*x", "x % 2", "mod(x, -2)")),
        "atan2(x // -2, -1)",
        "(x + 0j)**y",
        "(x - i*y)**0.5",
        "x**(0.5 + i*y)",
        "sqrt(i*i*x*x)",
        "sqrt(where(x > i*i, y, 0*i + 1))",
        "sqrt(abs(i*x) - 1)",
        "e**(i*x)",
        "tanh(1000*x + i*y)",
        "tan(y + 1000*i*x)",
        "log(1e200*(x + i*y))",
        "log(1e-200*(x + i*y))",
        "1e-200/(1e-200*(x + i))",
        "1e200/(1e200*(x + i))",
    ],
)
def test_edge_cases(text):
    assert_same(on_host(text, x=X, y=Y), by_numpy(text, x=X, y=Y), text)


@pytest.mark.parametrize("name", ["asin", "atan", "asinh", "atanh", "sinh"])
def test_small_complex_arguments_keep_their_digits(name):
    assert on_host(f"1e12*{name}(1e-12*(x + 2*i))", x=1.0) == pytest.approx(1 + 2j, rel=1e-14)


def test_a_parameter_stands_for_its_formula():
    assert on_host("atan2(a, -1)", {"a": "b - 1", "b": "-x"}, x=-1.0) == np.pi
    assert on_host("sqrt(B)", {"B": "-4+0j"}) == on_host("sqrt(B)", {"B": "-4 + 0i"}) == 2j
    assert on_host("(x + i*y)**m", {"m": 0}, x=0.0, y=0.0) == 1
    assert on_host("sqrt(B) < x", {"B": "4+0j"}, x=3.0) == 1


def random_formula(rng, depth, *, real):
    """Its steps and cuts meet only numbers that are exact, or that rounding cannot move across them."""
    if depth == 0:
        return rng.choice(["x", "y", "(-x)", "B", "1", "2", "0.5"] + ([] if real else ["i", "(x - i*y)"]))

    def smooth(real=real):
        return random_formula(rng, depth - 1, real=real)

    def exact():
        a, b, c = (random_formula(rng, 0, real=True) for _ in range(3))
        return f"({a} {rng.choice('+-*')} {b} {rng.choice('+-*%')} {c})"

    def generic():
        return f"(0.37*{smooth()} + {'0.113' if real else '0.113 + 0.291j'})"

    return rng.choice(
        [
            lambda: f"({smooth()} {rng.choice('+-*')} {smooth()})",
            lambda: f"({smooth()} / {generic()})",
            lambda: f"{rng.choice([*OF_COMPLEX])}({generic()})",
            lambda: f"{rng.choice([*OF_COMPLEX])}({generic()})",
            lambda: f"{generic()}**{rng.choice(['2', '-1', '0.5', 'B'])}",
            lambda: f"{rng.choice([*OF_ONE_REAL])}({exact()})",
            lambda: f"{rng.choice([*OF_TWO_REALS])}({exact()}, {exact()})",
            lambda: f"where({exact()} > 0, {smooth()}, {smooth()})",
        ]
    )()


@pytest.mark.parametrize("seed", [0, 1, *exhaustive(*range(2, 10))])
def test_random_formulas_give_what_numpy_gives(seed):
    rng = random.Random(seed)
    x, y = np.meshgrid(np.arange(-3.0, 4), np.arange(-3.0, 4))
    compared = 0
    for _ in range(300):
        text = random_formula(rng, rng.randint(1, 3), real=rng.random() < 0.5)
        # With NumPy's own numbers, a division by zero or a negative base is no error and stays real.
        wrapped = re.sub(r"(?<![\w.])[\d.]+(?![\w.])", r"number(\g<0>)", text)
        expected = by_numpy(wrapped, x=x, y=y, B=np.float64(1.5), number=np.float64) + 0 * x
        usable = np.abs(expected) < 1e3
        if usable.any():
            found = np.broadcast_to(on_host(text, {"B": 1.5}, x=x, y=y), x.shape)
            assert_same(found[usable], expected[usable], text, 1e-10)
            compared += 1
    assert compared > 250


def sum_of_all_functions(u):
    """A real formula with every function of a real and of a complex argument, for 0 < u < 1."""
    once = [name for name in OF_COMPLEX if not name.startswith("arc")]
    terms = [f"{name}({u} + {int(name == 'acosh')})" for name in once]
    terms += [f"{name}(7*{u} - 3)" for name in OF_ONE_REAL]
    terms += [f"{name}({u}, 0.3)" for name in OF_TWO_REALS]
    terms += [f"imag((1 + 2*i)*{name}(3*{u} - 1 - i*{u}))" for name in once]
    terms += [f"imag(sqrt({u} - 0.5 + 0j))", "atan2(-x - t, -1)"]
    return " + ".join(terms)


@pytest.mark.parametrize("ensemble", [None, {"over": {"B": [0.7, 1.1]}}], ids=["single", "ensemble"])
@pytest.mark.parametrize("place", ["kernel", "table"])
def test_every_function_on_each_device(evolve, place, ensemble):
    """Phases between two coins, so that the distribution shows them. A formula of place alone is a table."""
    u = f"(0.5 + 0.45*sin(B*x + y{' + t' if place == 'kernel' else ''}))"
    text = sum_of_all_functions("u")
    hadamard = ww.Coin("hadamard")
    result = evolve(
        ww.formula([1, 0]),
        t=2,
        walk=ww.Layers([hadamard, ww.Phase([text, 0]), hadamard], dimension=2, components=2),
        lattice={"period": [5, 5]},
        parameters={"B": 0.7, "u": u},
        measure={"first": ["x + 3 + y/7", 0]},
        ensemble=ensemble,
    )
    x, y = np.meshgrid(np.arange(-2.0, 3), np.arange(-2.0, 3))
    expected = []
    for strength in [0.7, 1.1] if ensemble else [0.7]:
        names = [{"x": x, "y": y, "t": t, "B": strength} for t in (0.0, 1.0)]
        phase = sum(by_numpy(text, u=by_numpy(u, **own), **own) for own in names)
        expected.append(np.mean(np.cos(phase / 2) ** 2 * (x + 3 + y / 7)))
    assert result.observe()["first"].sel(t=2).values.ravel() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    "call", ["asin(x)", "acosh(x)", "atanh(x)", "log10(x)", "cosh(1000*x)", "sinh(1000*x)"]
)
def test_a_value_outside_the_domain_is_refused(call):
    with pytest.raises(ww.InputError, match="phi: must be finite"):
        prepare(ww.point(), {"t": 4, "walk": ww.Coined(), "potential": {"kind": "formula", "phi": call}})


def box_muller(*words):
    radius = np.sqrt(-2 * np.log(1 - hashed(0.25, *words)))
    return radius * np.cos(2 * np.pi * hashed(0.75, *words))


def test_normal_is_gaussian_and_independent():
    x = np.arange(50_000.0)
    drawn = on_host("normal(x)", x=x).real
    assert stats.kstest(drawn, "norm").pvalue > 1e-4
    others = [on_host(text, x=x) for text in ("random(x)", "normal(x + 1)", "normal(x, 1)")]
    for other in (*others, on_host("normal(x)", seed=1, x=x)):
        for own in (drawn, np.abs(drawn)):
            assert abs(np.corrcoef(own, other.real)[0, 1]) < 4.5 / len(x) ** 0.5


def test_normal_is_fixed_by_the_seed_and_the_realisation(evolve):
    """A walker that only moves right stands at x = t, so a measure reads the number there."""
    job = {"t": 4, "observe_every": 1, "seed": 3, "walk": ww.Layers([ww.Shift([1])])}
    job["measure"] = {"drawn": "normal(x, t)"}
    expected = np.array([[box_muller(-4, r, t, t) for t in range(5)] for r in range(3)])
    members = evolve(ww.point(), ensemble={"realisations": 3}, **job).observe()["drawn"]
    assert members.values == pytest.approx(expected, abs=1e-14)
    alone = evolve(ww.point(), realisation=2, **job).observe()["drawn"]
    assert alone.values == pytest.approx(expected[2], abs=1e-14)


@pytest.mark.parametrize("name", ["e", "sign", "normal", "real", "mod", "ln", "cosh"])
def test_a_parameter_hides_a_function_or_a_constant_of_its_name(name):
    def job(name):
        coin = [[f"cos({name})", f"sin({name})"], [f"sin({name})", f"-cos({name})"]]
        return {
            "t": f"10*{name}",
            "initial": {"kind": "point", "spinor": [name, 1]},
            "walk": ww.Layers([ww.Coin(coin), ww.Shift([1, -1]), ww.Phase("field*x")]),
            "parameters": {"field": f"{name}/3", name: 0.5},
        }

    assert (in_process(job(name)).snapshot().sites()[1] == in_process(job("a")).snapshot().sites()[1]).all()
    with pytest.raises(ww.InputError, match=r"hides the function|unknown function 'e'"):
        prepare(job(name), {"measure": {"m": f"{name}(x, 1)" if name == "mod" else f"{name}(x)"}})


def test_through_the_queue(shared):
    """A walker that only moves right stands at x = t, so a measure reads the formula there."""
    text = "e*sech(x) + imag(asin(B + x)) + erf(x - sign)"
    parameters = {"B": 0.5 + 0j, "sign": 2}
    keys = {"t": 4, "observe_every": 1, "walk": ww.Layers([ww.Shift([1])]), "parameters": parameters}
    result = shared.client.submit(ww.point(), measure={"m": text}, **keys).result(120)
    expected = by_numpy(text, x=np.arange(5.0), **parameters)
    assert result.observe()["m"].values == pytest.approx(expected, abs=1e-14)
    with pytest.warns(WeylwalkWarning, match=r"differs from this one in nonlinearity \(added\)"):
        shared.client.submit(result, nonlinearity=1, **keys).wait(120)
