"""Silences one thread. `contextlib.redirect_stdout` acts on all, and two that overlap leave the wrong stream behind."""

import sys
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_NAMES = "stdout", "stderr"
_silent: set[int] = set()  # threads
_lock = threading.Lock()


class _Gate:
    """Stands in for a stream while any thread is silent, and lets the others through."""

    def __init__(self, stream: Any) -> None:
        self._gated = stream

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() in _silent else self._gated.write(text)

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_gated"), name)


# Kept alive, since `print` in another thread may still use one without owning a reference to it.
_gates: deque[_Gate] = deque(maxlen=8)


def _gate_for(stream: Any) -> _Gate:
    for gate in _gates:
        if gate._gated is stream:
            return gate
    _gates.appendleft(_Gate(stream))
    return _gates[0]


@contextmanager
def silenced() -> Iterator[None]:
    """Discards what this thread writes to `sys.stdout` and `sys.stderr`, as CasADi's solvers do."""
    thread = threading.get_ident()
    is_outermost = thread not in _silent
    try:
        with _lock:
            _silent.add(thread)
            for name in _NAMES:
                if (stream := getattr(sys, name)) is not None and type(stream) is not _Gate:
                    setattr(sys, name, _gate_for(stream))
        yield
    finally:
        if is_outermost:
            _silent.discard(thread)
        with _lock:
            for name in () if _silent else _NAMES:
                if type(stream := getattr(sys, name)) is _Gate:
                    setattr(sys, name, stream._gated)
