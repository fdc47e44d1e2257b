"""IPOPT's options as its executable takes them: by their AMPL names too, and from a file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from reactorkit.errors import InputError

OPTION_FILE = "option_file_name"
_AMPL_NAMES = {"maxit": "max_iter", "outlev": "print_level"}
# These concern the executable's files and messages. A failure here always names what could not be evaluated.
_OF_THE_EXECUTABLE = "wantsol", "halt_on_ampl_error"


def for_embedded(options: Mapping[str, Any]) -> dict[str, Any]:
    """With the file's options laid over the others, as IPOPT does. Read here, they are checked like any other."""
    named = {_AMPL_NAMES.get(key, key.removeprefix("OF_")): value for key, value in options.items()}
    if path := named.get(OPTION_FILE):
        named |= read_option_file(path) | {OPTION_FILE: ""}
    if named.get("nlp_scaling_method") == "user-scaling":  # the compiled problem has those factors in it already
        named["nlp_scaling_method"] = "none"
    return {key: value for key, value in named.items() if key not in _OF_THE_EXECUTABLE}


def read_option_file(path: Any) -> dict[str, Any]:
    try:
        text = Path(str(path)).read_text("utf-8-sig", errors="replace")
    except OSError as error:  # IPOPT would go on without it
        raise InputError(f"Cannot read {path}, the {OPTION_FILE}: {error.strerror}. Check the path.") from None
    words = [word.strip('"') for word in re.findall(r'"[^"]*"|#.*|\S+', text) if not word.startswith("#")]
    if len(words) % 2:
        raise InputError(f"An option in {path} has no value. Write a name and a value on each line, as in: tol 1e-6")
    return {name: _value(word) for name, word in zip(words[::2], words[1::2], strict=True)}


def _value(word: str) -> int | float | str:
    try:
        return int(word) if word.lstrip("+-").isdigit() else float(word.lower().replace("d", "e"))  # Fortran's 1d-8
    except ValueError:
        return word
