"""Peak memory, which one process cannot tell apart for several tools. Needs Linux."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def megabytes(field: str) -> float:
    """`VmRSS` is this process's resident memory, and `VmHWM` its peak."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1024


def _measured(job: Callable[[], Any]) -> tuple[Any, float]:
    return job(), megabytes("VmHWM")


def in_own_process(job: Callable[[], Any]) -> tuple[Any, float]:
    """What `job` returns, and the peak megabytes of a new process that does nothing else, imports included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, job).result()
