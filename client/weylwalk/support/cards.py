"""How a notebook shows an object: a title, a small table, and perhaps a bar or a picture."""

from base64 import b64encode
from collections.abc import Mapping
from html import escape


def card(
    title: str, rows: Mapping[str, object], *, progress: float | None = None, png: bytes | None = None
) -> str:
    """All text stays text, to MathJax too. Rows that are empty are left out."""
    left = 'style="text-align: left"'
    lines = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(str(value))}</td></tr>"
        for name, value in rows.items()
        if value not in (None, "")
    )
    bar = "" if progress is None else f' <progress value="{progress:.4f}"></progress>'
    picture = (
        f'<img alt="its probability" src="data:image/png;base64,{b64encode(png).decode()}">' if png else ""
    )
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{escape(title)}</strong>{bar}'
        f'<div style="display: flex; gap: 1em; align-items: flex-start">'
        f"<table>{lines}</table>{picture}</div></div>"
    )
