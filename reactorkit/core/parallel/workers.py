"""What a pool needs of local processes and of a Dask cluster alike."""

from collections.abc import Callable, Collection
from typing import Any, Literal, Protocol

Polled = tuple[Literal["running", "done", "lost"], Any]


class Workers(Protocol):
    """Each runs one call at a time."""

    def idle(self, busy: Collection[Any]) -> list[Any]:
        """Those that can take a call now. If none is busy, at least one."""

    def submit(self, worker: Any, call: Callable[[], Any]) -> Any:
        """Returns a future."""

    def poll(self, worker: Any, future: Any) -> Polled:
        """How the call stands, and its result once it is done. Raises what the call raised."""

    def stop(self, worker: Any, future: Any) -> None:
        """Ends a call that hangs."""

    def close(self) -> None: ...
