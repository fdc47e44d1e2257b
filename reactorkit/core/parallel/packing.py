"""Sends what all tasks have in common to the workers, each of which unpacks it once."""

import io
import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle

from reactorkit._version import __version__
from reactorkit.core.model.declaration import Model
from reactorkit.errors import InputError

_unpacked: dict[bytes, Any] = {}
_one_at_a_time = threading.Lock()  # a Dask worker may have threads, which would share what is unpacked


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Model):  # its equations suffice, and a Pyomo block may not pickle
            return object.__new__, (type(value),), vars(value) | dict.fromkeys(["block", "factory", "origin"])
        return super().reducer_override(value)


def pack(shared: Any) -> bytes:
    packed = io.BytesIO()
    _Packer(packed).dump(shared)
    return packed.getvalue()


@contextmanager
def unpacked(version: str, packed: bytes) -> Iterator[Any]:
    """On a worker: the same object for each task."""
    if version != __version__:
        raise InputError(f"A worker has reactorkit {__version__}. Install {version} on all of them.")
    with _one_at_a_time:
        if packed not in _unpacked:
            _unpacked.clear()
            try:
                _unpacked[packed] = pickle.loads(packed)
            except Exception as error:
                raise InputError(f"A worker cannot load its work ({error!r}). Install the modules there.") from None
        yield _unpacked[packed]
