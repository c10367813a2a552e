"""Numbers as Python, Fortran, MATLAB, Julia and Mathematica write them. Anything else is None."""

import re

_UNSIGNED = r"(?:\d++\.?\d*+|\.\d++)(?:(?:[ed]|\*\^)[+-]?\d++)?"
_IMAGINARY = rf"(?P<imaginary>{_UNSIGNED})? *+\*? *+(?:im|[ij])"
_FORMS = tuple(
    re.compile(form, re.ASCII)
    for form in (
        rf"(?P<real_sign>[+-]?) *+(?P<real>{_UNSIGNED})(?: *+(?P<sign>\+-|[+-]) *+{_IMAGINARY})?",
        rf"(?P<sign>[+-]?) *+{_IMAGINARY}",
    )
)


def _value(sign: str, digits: str) -> float:
    size = float(digits.replace("d", "e").replace("*^", "e"))
    return -size if "-" in sign else size


def parse_complex(text: str) -> complex | None:
    """Such as `0.6`, `6.0D-1`, `1.*^-3`, `0.6 - 0.8i`, `(0.6+0.8j)` or `1+2*I`. Spaces join no digits."""
    text = text.replace("−", "-").strip().lower()
    # Python puts complex numbers in brackets. Around a real one, a spreadsheet means a minus sign by them.
    if text.startswith("(") and text.endswith(")") and re.search("[ij]", text):
        text = text[1:-1].strip()
    for form in _FORMS:
        if match := form.fullmatch(text):
            parts = match.groupdict()
            real = _value(parts["real_sign"], parts["real"]) if "real" in parts else 0.0
            return complex(
                real, 0.0 if parts["sign"] is None else _value(parts["sign"], parts["imaginary"] or "1")
            )
    return None
