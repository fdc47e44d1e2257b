"""How a result shows itself in a notebook."""

from collections.abc import Iterable
from html import escape

import pandas as pd


def as_html(title: str, parts: Iterable[str | pd.DataFrame]) -> str:
    """All text is escaped, and kept from being read as mathematics."""
    shown = [
        f"<p>{escape(part)}</p>"
        if isinstance(part, str)
        else part.to_html(float_format="{:.5g}".format, na_rep="", max_rows=40, max_cols=20, border=0)
        for part in parts
        if len(part)
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}</b></p>{"".join(shown)}</div>'
