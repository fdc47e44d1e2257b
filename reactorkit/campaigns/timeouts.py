"""When a run of a campaign counts as hanging."""

import math
from collections.abc import Callable

from reactorkit.campaigns.records import Record
from reactorkit.campaigns.worker import Task
from reactorkit.utils.validation import positive

# In seconds. They are generous, since to stop a sound run is worse than to wait for one that hangs.
_AT_LEAST, _WITHOUT_EXAMPLE = 600.0, 12 * 3600.0
_TIMES_THE_LONGEST = 20


def check_timeout(timeout: float | None) -> None:
    if timeout not in (None, math.inf):
        positive("timeout", timeout)


class Timeouts:
    """The given timeout or, without one, a multiple of the controller's longest finished run."""

    def __init__(self, timeout: float | None, get_ready: Callable[[], None]) -> None:
        self._timeout = timeout
        self._longest: dict[str, float] = {}
        self.get_ready = None if timeout is None else get_ready  # beside the default, a worker's start is brief

    def allowed(self, task: Task) -> float:
        if self._timeout is not None:
            return self._timeout
        if task.controller not in self._longest:
            return _WITHOUT_EXAMPLE
        return max(_AT_LEAST, _TIMES_THE_LONGEST * self._longest[task.controller])

    def note(self, task: Task, result: Record, seconds: float) -> None:
        if not result.failure:
            self._longest[task.controller] = max(seconds, self._longest.get(task.controller, 0.0))
