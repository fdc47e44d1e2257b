"""Makes Ctrl-C arrive as itself. Within CasADi it can turn into a failed solve, or into a SystemError."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

KEYBOARD_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGBREAK") if hasattr(signal, name)]  # Ctrl-Break
STOP_SIGNALS = *KEYBOARD_SIGNALS, signal.SIGTERM


class _Watch(threading.local):
    is_on = False
    was_pressed = False


_watch = _Watch()


def _note(number: int, frame: Any) -> None:
    _watch.was_pressed = True
    raise KeyboardInterrupt


def raise_if_interrupted() -> None:
    if _watch.was_pressed:
        _watch.was_pressed = False
        raise KeyboardInterrupt from None


@contextmanager
def interruptible() -> Iterator[None]:
    """However the body ends, a Ctrl-C within it comes out. A handler of the user's own is left alone."""
    is_outermost = not _watch.is_on and threading.current_thread() is threading.main_thread()
    taken = [n for n in STOP_SIGNALS if signal.getsignal(n) is signal.default_int_handler] if is_outermost else []
    try:
        for number in taken:
            signal.signal(number, _note)
        _watch.is_on |= is_outermost
        yield
    except KeyboardInterrupt:
        _watch.was_pressed = False
        raise
    finally:
        for number in taken:
            signal.signal(number, signal.default_int_handler)
        _watch.is_on &= not is_outermost
        raise_if_interrupted()
