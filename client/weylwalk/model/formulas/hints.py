"""What to tell a user whose formula is written in another notation, or has an unknown name."""

import ast
import re
from collections.abc import Sequence

from weylwalk.model.formulas.functions import FUNCTIONS, MAIN_SPELLINGS
from weylwalk.model.messages import brief, misspelt

_CHOICE = "write where(condition, a, b)"

_SYNTAX_HINTS: dict[type[ast.AST], str] = {
    ast.BitXor: "write a power with **, not ^",
    ast.BitAnd: "write `and`, not &",
    ast.BitOr: "write `or`, not |",
    ast.Invert: "write `not`, not ~",
    ast.IfExp: f"{_CHOICE}, not if and else",
    ast.Attribute: "a name has no dot; write sin, not np.sin",
    ast.Subscript: "a function takes round brackets, as in sin(x), and an array is named with no index",
    ast.In: "write x == 1 or x == 2, not `in`",
    ast.NotIn: "write x != 1 and x != 2, not `not in`",
}

_NUMBER = r"(?<![\w.])(?>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)"
_NOT_A_KEYWORD = r"(?!(?:and|or|not|if|else|in|is|for)\b)"
_NAME = rf"{_NOT_A_KEYWORD}\b[^\W\d]\w*"

_NOTATION_HINTS = {
    r"&&": "write `and`, not &&",
    r"\|\|": "write `or`, not ||",
    r"~=|<>|≠": "write != for 'is not equal to'",
    r"=<|≤": "write <= for 'is at most'",
    r"=>|≥": "write >= for 'is at least'",
    r"(?<![=<>!])=(?!=)": "write == to compare, as in x == 0; a formula has no =",
    r"!(?=[ ]*[\w(])": "write `not`, not !",
    r"\?.*:": f"{_CHOICE}, not ? and :",
    r"[×·⋅]": "write a product with *",
    r"[⁰¹²³⁴⁵⁶⁷⁸⁹]": "write a power with **, as in x**2",
    r"√": "write a root as sqrt(...)",
    r"(?:^|[-+*/(,<>=] ?)\|[^|]+\|": "write abs(x), not |x|",
    rf"(?P<number>{_NUMBER})(?![jJ]\b) ?(?:im?|I)\b": "write {number}*i or {number}j for an imaginary number",
    rf"(?P<number>{_NUMBER})(?![jJ]\b) ?{_NOT_A_KEYWORD}(?P<name>[^\W\d_]\w*)": (
        "a product needs a *, as in {number}*{name}"
    ),
    rf"(?:{_NUMBER}|\)) ?\(|\) ?{_NOT_A_KEYWORD}\w": "a product needs a *, as in 2*(x + 1)*y",
    rf"{_NAME} {_NOT_A_KEYWORD}\w": "a product needs a *, as in B*x, and a function brackets, as in sin(x)",
}
"""By a pattern in the text of a formula that is not valid. The first that matches is used."""

_FUNCTION_SYNONYMS = {
    "sgn": "sign",
    "signum": "sign",
    "fabs": "abs",
    "absolute": "abs",
    "conjugate": "conj",
    "re": "real",
    "im": "imag",
    "ceiling": "ceil",
    "rint": "round",
    "minimum": "min",
    "maximum": "max",
    "arsinh": "asinh",
    "arcosh": "acosh",
    "artanh": "atanh",
}
"""Names that other languages have for exactly these functions."""


def syntax_hint(part: ast.AST) -> str:
    """Why a formula may not have this piece of Python's syntax."""
    return _SYNTAX_HINTS.get(type(part), "only numbers, names, arithmetic and functions are allowed")


def notation_hint(text: str) -> str | None:
    """How to write a formula that is not valid, if it has a notation that is known from elsewhere."""
    for pattern, hint in _NOTATION_HINTS.items():
        if found := re.search(pattern, text):
            return hint.format(**{group: value[:30] for group, value in found.groupdict().items()})
    return None


def unknown_function(name: str) -> str:
    """The error for a call of something that is no function."""
    problem = f"unknown function {brief(name)}"
    if meant := _FUNCTION_SYNONYMS.get(name.lower()) or misspelt(name, FUNCTIONS):
        return f"{problem}; did you mean {meant!r}?"
    return f"{problem}; a product needs a *, and the functions are {', '.join(MAIN_SPELLINGS)}"


def unknown_name(name: str, known: Sequence[str]) -> str:
    """The error for a name that is none of the `known` variables, parameters and constants."""
    problem = f"unknown name {brief(name)}"
    # In physics, Delta and delta are two quantities. So only the built-in words are matched in any case.
    meant = misspelt(name, known, any_case=name.lower() in ("pi", "density"))
    if meant:
        return f"{problem}; did you mean {meant!r}?"
    return f"{problem}; give it a value in [parameters], or use one of {', '.join(known)}"
