"""Keeps a user's text harmless in a file name or a spreadsheet."""

import re
from typing import Any


def file_stem(text: str) -> str:
    """Of a user's label."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")[:60] or "unnamed"


def as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
