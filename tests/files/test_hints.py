"""An error's hint corrects a slip of the fingers or a notation, and never offers other physics."""

import re

import pytest

import weylwalk as ww
from weylwalk.client.prepare import prepare

PARAMETERS = dict.fromkeys(["theta1", "kx", "B", "delta", "omega"], 1)


def error_of(**keys):
    with pytest.raises(ww.InputError) as caught:
        prepare({"t": 2, "initial": ww.point(), "walk": ww.Coined(), "parameters": PARAMETERS}, keys)
    return str(caught.value)


def error_of_formula(text):
    return error_of(potential={"kind": "formula", "phi": text})


@pytest.mark.parametrize(
    "name",
    ["sinc", "cot", "coth", "sec", "csch", "arccot", "arccoth", "asech", "log2", "log1p", "exp2", "erfc"],
)
def test_another_function_is_not_offered(name):
    message = error_of_formula(f"{name}(x)")
    assert "did you mean" not in message
    assert "the functions are sin, cos" in message and message.endswith("random, normal")


@pytest.mark.parametrize(
    "name", ["theta2", "theta", "theta11", "ky", "k", "b", "E", "T", "Delta", "omega0", "phi"]
)
def test_another_quantity_is_not_offered(name):
    message = error_of_formula(f"{name}*x")
    assert "did you mean" not in message and "give it a value in [parameters]" in message


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("Pi*x", "did you mean 'pi'"),
        ("omgea*x", "did you mean 'omega'"),
        ("theta_1*x", "did you mean 'theta1'"),
        ("Cosh(x)", "did you mean 'cosh'"),
        ("heavyside(x)", "heaviside"),
        ("sgn(x)", "did you mean 'sign'"),
        ("2pi", "as in 2*pi"),
        ("0.5 x", "as in 0.5*x"),
        ("1e-3x", "as in 1e-3*x"),
        ("2(x + 1)", "a product needs a *"),
        ("(x + 1)(x - 1)", "a product needs a *"),
        ("B(x + 1)", "a product needs a *"),
        ("B x", "a product needs a *"),
        ("x=0", "write == to compare"),
        ("where(x=0, 1, 2)", "write == to compare"),
        ("x > 0 && x < 5", "write `and`"),
        ("x < 0 || x > 5", "write `or`"),
        ("!(x > 0)", "write `not`"),
        ("x ~= 0", "write !="),
        ("x ≥ 0", "write >="),
        ("x²", "write a power with **"),
        ("2*|x|", "write abs(x)"),
        ("x > 0 ? 1 : 2", "write where("),
        ("x in (1, 2)", "x == 1 or x == 2"),
        ("1i*x", "write 1*i or 1j"),
        ("2j*x + (1", "was never closed"),
        ("x > 0 and not (x > 1", "was never closed"),
    ],
)
def test_hints_for_formulas(text, hint):
    assert hint in error_of_formula(text)


@pytest.mark.parametrize("kind", ["continuous", "classical", "coinless", "szegedy", "grover"])
def test_an_unknown_kind_of_walk_lists_them_all(kind):
    assert error_of(walk={"kind": kind}).endswith("weyl, dirac, coined, custom, layers, graph, cayley")


@pytest.mark.parametrize(
    "keys",
    [
        {"walk": {"kind": "coined", "coin": "ru"}},
        {"walk": {"kind": "coined", "coin": "random"}},
        {"potential": {"kind": "nonlinear"}},
        {"initial": {"kind": "gaussian", "sigma_k": 1}},
        {"ensemble": {"over": {"theta2": [1, 2]}}},
        {"phase": 1},
    ],
    ids=str,
)
def test_other_words_that_look_alike_are_not_offered(keys):
    message = error_of(**keys)
    assert "did you mean" not in message and "the choices are" in message


def test_a_key_of_several_tables_names_them_all():
    assert re.search("'absorber.strength' or 'potential.strength'", error_of(strength=1))


@pytest.mark.parametrize("key", ["parameters", "ensemble.over"])
def test_two_forms_of_one_letter_are_refused_as_names(key):
    both = {"ϕ": 1, "φ": 2}
    keys = (
        {"parameters": both} if key == "parameters" else {"parameters": {"φ": 0}, "ensemble": {"over": both}}
    )
    assert error_of(**keys).startswith(f"{key}: 'ϕ' and 'φ' are one name")
