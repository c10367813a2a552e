"""Formulas: their values against Python's own, and what is refused."""

import cmath
import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import weylwalk as ww
from processes import cli
from weylwalk.client.prepare import make_request, prepare
from weylwalk.model.formulas.evaluation import evaluate as values_of
from weylwalk.model.formulas.scope import Scope
from weylwalk.model.job import Evolution

STEP = [ww.Coin("hadamard"), ww.Shift([1, -1])]


def value(text, x=0.0, t=0.0):
    scope = Scope(1, {"B": 0.75})
    found = scope.formula("key", text)
    return complex(*values_of([found.re, found.im], {**scope.numbers, "x": x, "t": t}))


def grown(inner):
    operators = st.sampled_from(["+", "-", "*", "/", "%", "//", "<", "<=", ">", "==", "!=", "and", "or"])
    return st.one_of(
        st.builds("({} {} {})".format, inner, operators, inner),
        st.builds("{}({})".format, st.sampled_from(["-", "abs", "floor", "sin", "cos", "tanh"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
        st.builds("where({}, {}, {})".format, inner, inner, inner),
        st.builds("(not {})".format, inner),
        st.builds("({})**{}".format, inner, st.integers(-2, 2)),
        st.builds("({} < {} <= {})".format, inner, inner, inner),
    )


@settings(max_examples=400)
@given(
    st.recursive(st.sampled_from(["x", "t", "B", "0", "1", "2", "0.5", "3"]), grown, max_leaves=8),
    st.integers(-4, 4),
)
def test_a_formula_means_what_it_does_in_python(text, x):
    names = vars(math) | {"x": x, "t": 3, "B": 0.75, "where": lambda c, a, b: a if c else b}
    try:
        expected = eval(text, names)
    except ZeroDivisionError:
        assume(False)
    assert value(text, x, 3) == pytest.approx(float(expected), rel=1e-13, abs=1e-13)


@pytest.mark.parametrize("name", ["sin", "cos", "tan", "exp", "log", "sqrt", "tanh"])
def test_complex_functions(name):
    assert value(f"{name}(x - 0.7*i)", -0.4) == pytest.approx(getattr(cmath, name)(-0.4 - 0.7j), rel=1e-14)
    assert value("(x + i)**(0.5 + 1j) / abs(x + 2j)", 2) == pytest.approx(
        (2 + 1j) ** (0.5 + 1j) / 8**0.5, rel=1e-14
    )


PIECES = [
    *"xyt()+-*/%<>=,.[]{}:;'\"\\#^&~@_ \n\0é−09j",
    "**",
    "sin",
    "random",
    "where",
    "lambda",
    "if",
    "else",
    "not",
]


@settings(max_examples=600)
@given(
    st.lists(st.sampled_from([*PIECES, "1e308", "__import__", "density", "pi", ":=", "for"]), max_size=9).map(
        "".join
    )
    | st.text()
)
def test_any_string_is_a_formula_or_a_short_error(text):
    try:
        spec, _ = prepare(
            ww.point(), {"t": 3, "walk": {"kind": "coined"}, "potential": {"kind": "formula", "phi": text}}
        )
    except ww.InputError as error:
        assert (
            str(error).startswith("potential") and "phi" in str(error) and len(str(error).splitlines()) == 1
        )
        assert len(str(error)) < 400
    else:
        assert Evolution.parse(spec.plain()).plain() == spec.plain()


def layered(*layers, **keys):
    return {"t": 20, "initial": ww.point(), "walk": {"kind": "layers", "layers": [*layers, *STEP]}, **keys}


REFUSED = [
    (layered({"phase": "sin(x"}), r"walk.layers\[0\].phase: 'sin\(x' is not a valid formula"),
    (layered({"phase": "x^2"}), r"with \*\*, not \^"),
    (layered({"phase": "np.sin(x)"}), "not np.sin"),
    (layered({"phase": "__import__('os')"}), "not a valid formula"),
    (layered({"phase": "sinn(x)"}), "did you mean 'sin'"),
    (
        layered({"phase": "thetta"}, parameters={"theta": 1}),
        r"layers\[0\].phase: unknown name 'thetta'; did you mean 'theta'",
    ),
    (layered({"phase": "y"}), "y has no meaning here"),
    (layered({"phase": "x+" * 1000 + "x"}), "may have 2000 characters"),
    (layered({"phase": "-" * 500 + "x"}), "deep"),
    (layered({"phase": "(" * 500 + "x" + ")" * 500}), "not a valid formula"),
    (layered({"phase": "9**9**9"}), r"phase: '9\*\*9\*\*9' is too large"),
    (layered({"phase": "x*9**9**9"}), "phase: must be finite"),
    (layered({"phase": "log(x + 7)"}), r"layers\[0\].phase: must be finite, found NaN at x = -18"),
    (layered({"phase": ["0", "1/(t - 13)"]}), r"phase\[1\]: must be finite, found inf at t = 13"),
    (layered({"phase": "x/B"}, parameters={"B": 0}), "must be finite"),
    (layered({"phase": "i*(x == 2)*t"}), r"must be real, found 0\+2j at x = 2, t = 2"),
    (layered({"phase": "x < i"}), "< needs real numbers"),
    (layered({"absorb": 1.5}), r"absorb: must be from 0 to 1, found 1.5$"),
    (layered({"absorb": "-0.1*(x == 3)"}), "must be from 0 to 1, found -0.1 at x = 3"),
    (layered({"absorb": 0, "name": "Norm"}), "already has a 'Norm'"),
    (layered({"absorb": 0, "name": "../x"}), "a name is an ASCII letter"),
    (layered({"absorb": 0, "name": "a"}, measure={"A": "x"}), "two variables named 'a'"),
    (layered({"coin": [[1, 1], [0, 1]]}), r"layers\[0\].coin: the coin is not unitary"),
    (layered({"coin": [["1 + (x == 5)", 0], [0, 1]]}), "not unitary.* found 3 at x = 5"),
    (layered({"coin": "rx"}), "needs an angle"),
    (layered({"coin": "hadamard", "on": [0, 2]}), "from 0 to 1, found"),
    (layered({"coin": [[1]]}), "is 1 × 1, and has 2 components"),
    (layered({"coin": "hadamard", "phase": 1}), "a layer each"),
    (layered({"con": "hadamard"}), "did you mean 'coin'"),
    (layered({"phase": [1, 2, 3]}), "needs 2 entries, one per component"),
    (layered({"shift": [[16], [0]]}), "add up to 17 along x"),
    (layered(walk=ww.Layers([ww.Coin("grover")] * 5, 1, 16)), "1280 non-zero entries"),
    (
        layered(*({"phase": "+".join(f"sin(x + {n}.{m})" for m in range(1, 90))} for n in range(30))),
        "operations in all",
    ),
    (layered(parameters={"a": "b", "b": "a + 1"}), "defined by each other"),
    (layered(parameters={"t": 1}), "already has a meaning"),
    (layered(parameters={"V": [1, np.nan]}), r"parameters.V: must be finite, found NaN at index \(1,\)"),
    (layered(parameters={"V": np.ones((2, 2))}), "parameters.V has 2 dimensions"),
    (layered(parameters={"V": "v.npy"}), "path = "),
    (layered(vector_potential=["density"]), r"vector_potential\[0\]: density has no meaning"),
    (layered(vector_potential=[0, 0]), "needs 1 entries"),
    (layered(measure={"m": "1/x"}), "measure.m: must be finite, found inf at x = 0"),
    (layered(initial={"kind": "formula", "spinor": ["x", 0]}), "initial.x is missing"),
    (
        layered(initial=ww.formula(["1/x", 0], x=[-1, 1])),
        r"initial.spinor\[0\]: must be finite, found inf at x = 0",
    ),
    (layered(initial=ww.formula(["x > 5", 0], x=[-1, 1])), "zero at every site"),
    (layered(t="x"), "t: must be a number.*depends on x"),
    (layered({"phase": "x"}, method="spectral"), "not the same at every site and time"),
    (layered(walk=ww.Dirac("x/9", dimension=1)), "walk.mass: must be from -1 to 1, found -"),
    (layered(walk=ww.Custom([ww.Hop([1], [[1]])]), vector_potential=[0]), "write a custom one as"),
]


@pytest.mark.parametrize(("job", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_is_refused_before_the_run(job, message):
    with pytest.raises(ww.InputError, match=message):
        prepare(job, {})


WIDE = {"lattice": {"period": [10**5]}, "initial": ww.plane_wave([0])}
FAILING = [
    (
        layered({"coin": [["1 + (x == 31234)", 0], [0, 1]]}, **WIDE),
        "coin: the coin is not unitary.* at x = 31234$",
    ),
    (
        layered({"coin": [["1 + (x == 3)*(t == 7)", 0], [0, 1]]}),
        "coin: the coin is not unitary.* at x = 3, t = 7$",
    ),
    (
        layered({"phase": "1/(t - 5000)"}, t=6000, lattice={"period": [8]}),
        "phase: must be finite, found inf at t = 5000$",
    ),
    (layered({"absorb": "1.5*density"}), "absorb: must be from 0 to 1 at x = 0, t = 0$"),
    (
        layered(measure={"m": "1/(abs(x - 1) + abs(t - 5))"}),
        "measure.m: must be finite, found inf at x = 1, t = 5$",
    ),
]


@pytest.mark.parametrize(("job", "message"), FAILING, ids=[message for _, message in FAILING])
def test_what_a_sample_misses_fails_the_job(evolve, job, message):
    prepare(job, {})
    with pytest.raises(ww.InputError, match=message):
        evolve(job)


def test_a_formula_may_fail_where_no_amplitude_comes(evolve):
    job = layered({"phase": "log(density) + sqrt(t - abs(x))"}, {"coin": "rx", "angle": "sqrt(19 - abs(x))"})
    assert evolve(job).snapshot().norm() == pytest.approx(1, abs=1e-13)


def test_any_number_may_be_a_constant_formula():
    initial = {"kind": "gaussian", "sigma": "2*N", "k0": ["pi/4"], "spinor": ["1/sqrt(2)", "i/sqrt(2)"]}
    spec, _ = prepare(
        layered(t="N**2", initial=initial, parameters={"N": 3}, lattice={"period": ["16*N"]}), {}
    )
    assert (spec.t, spec.period, spec.initial.sigma, spec.initial.k0) == (9, (48,), (6,), (math.pi / 4,))
    assert spec.initial.spinor == (1 / math.sqrt(2), 1j / math.sqrt(2))


def test_names_keep_their_case_in_a_sweep():
    job = layered({"phase": "B*x + b"}, parameters={"b": 5}, measure={"P": "x"})
    for sweep in ({"Parameters.B": [1, 2]}, {"parameters": {"B": [1, 2]}}):
        request = make_request(job, {"sweep": sweep})
        assert [job.spec.parameters for job in request.jobs] == [{"b": 5, "B": 1}, {"b": 5, "B": 2}]
        assert list(request.axes) == ["parameters.B"] and list(request.jobs[0].spec.measure) == ["P"]


@pytest.mark.parametrize(("device", "word"), [("cpu", "define void @row"), ("gpu", "__global__")])
def test_the_printed_source_holds_nothing_that_a_user_wrote(tmp_path, device, word):
    layers = '[{phase = "secret*x*t + 0.123456"}, {shift = [1, -1]}, {absorb = "x == 7", name = "hidden"}]'
    text = f't = 5\ndevice = "{device}"\nparameters.secret = 0.987654\ninitial.kind = "point"\n'
    (tmp_path / "job.toml").write_text(f'{text}[walk]\nkind = "layers"\nlayers = {layers}')
    source = cli("plan", tmp_path / "job.toml", "--source").stdout
    assert word in source and "psi0_re" in source
    assert not [text for text in ("secret", "hidden", "123456", "987654") if text in source]
