"""Keeps machine code on disk between processes. Whatever is amiss with a file or its folder, the code is made anew."""

import hashlib
import os
import stat
from contextlib import suppress
from functools import cache
from pathlib import Path

from reactorkit.utils.files import write_whole

FOLDER_VARIABLE = "REACTORKIT_CACHE"
_MOST_BYTES, _BLOCK = 100_000_000, 4096
_PATTERN = "k" + "[0-9a-f]" * 64 + ".code"


def _folder() -> Path:
    from platformdirs import user_cache_path

    return Path(os.environ.get(FOLDER_VARIABLE) or user_cache_path("reactorkit", appauthor=False)) / "machine-code-1"


def _is_private(status: os.stat_result) -> bool:
    """The code will be run, so nobody else may be able to write it. Windows keeps a user's cache private by itself."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _seal(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def read(name: str) -> bytes | None:
    path = _folder() / f"{name}.code"
    with suppress(OSError):
        if _is_private(path.parent.stat()):
            with path.open("rb") as file:
                content = file.read() if _is_private(os.fstat(file.fileno())) else b""
            if content[:32] == _seal(name, content[32:]):
                return content[32:]
    return None


def write(name: str, code: bytes) -> None:
    folder = _folder()
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            _prune(folder)
            write_whole(path := folder / f"{name}.code", _seal(name, code) + code, is_durable=False)
            path.chmod(0o600)


@cache
def _prune(folder: Path) -> None:
    """Once in a process, deletes the oldest files beyond the limit."""
    size, files = 0, [(path.stat(), path) for path in folder.glob(_PATTERN)]
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        size += max(status.st_size, _BLOCK)
        if size > _MOST_BYTES:
            path.unlink(missing_ok=True)
