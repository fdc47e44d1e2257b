"""IDAES, which takes seconds to import, and so is loaded only for a check."""

import os
import tempfile
from typing import Any


def idaes_tools() -> tuple[Any, Any]:
    """`DiagnosticsToolbox` and `degrees_of_freedom`. Neither needs the binaries of IDAES."""
    try:
        import idaes
    except OSError:  # it makes a folder in the user's home, which may be read-only
        os.environ["IDAES_DATA"] = tempfile.mkdtemp(prefix="idaes-")
        import idaes  # noqa: F401
    from idaes.core.util import DiagnosticsToolbox
    from idaes.core.util.model_statistics import degrees_of_freedom

    return DiagnosticsToolbox, degrees_of_freedom
