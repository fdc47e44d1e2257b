"""IDAES, which takes seconds to import, and so is loaded only for a check."""

import os
import sys
import threading
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

_lock = threading.Lock()


def _import_idaes() -> None:
    """On import it makes three folders in the user's home, and obeys any idaes.conf in the working folder.

    It has no setting against either, so its `config` module is loaded first, and changed for that moment. Moving its
    data folder instead would hide the user's IDAES binaries from their own model.
    """
    package: Any = find_spec("idaes")
    spec: Any = spec_from_file_location("idaes.config", Path(package.origin).with_name("config.py"))
    config: Any = module_from_spec(spec)
    spec.loader.exec_module(config)
    own = {name: getattr(config, name) for name in ("create_dir", "read_config", "get_data_directory")}

    def folders() -> tuple[str, ...]:
        """Without a home it would fail."""
        home = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "HOME", "")
        if "IDAES_DATA" in os.environ or (home and Path(home).is_dir()):
            return own["get_data_directory"]()
        return (str(Path(package.origin).with_name("no-data")),) * 3

    config.create_dir = lambda folder: None
    config.read_config = lambda val, cfg: None if val == "idaes.conf" else own["read_config"](val, cfg)
    config.get_data_directory = folders
    sys.modules[spec.name] = config
    try:
        import idaes

        idaes.config = config
    finally:
        vars(config).update(own)


def idaes_tools() -> tuple[Any, Any]:
    """`DiagnosticsToolbox` and `degrees_of_freedom`. Neither needs the binaries of IDAES."""
    with _lock:
        if "idaes" not in sys.modules:
            _import_idaes()
    from idaes.core.util import DiagnosticsToolbox
    from idaes.core.util.model_statistics import degrees_of_freedom

    return DiagnosticsToolbox, degrees_of_freedom
