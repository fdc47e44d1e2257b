"""Keeps a user's text harmless in a file name, a command or a spreadsheet."""

import re
import shlex
import sys
from typing import Any


def file_stem(text: str) -> str:
    """Of a user's label."""
    return re.sub(r"[^A-Za-z0-9_]+", "-", text).strip("-")[:60] or "unnamed"


def shell_word(text: str) -> str:
    """For a command that is printed to be copied. Double quotes are the only ones that every shell knows."""
    is_windows = sys.platform == "win32"
    if re.fullmatch(r"[\w./:\\-]+" if is_windows else r"[\w./:-]+", text):
        return text
    return f'"{text}"' if is_windows or not re.search(r'["$`!\\]', text) else shlex.quote(text)


def as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
