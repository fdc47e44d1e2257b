"""Controllers that worker processes can import, and that misbehave on demand."""

import os
import threading
from pathlib import Path


class Constant:
    """Holds `u`, and calls `on_upset` with the upset that it measures at the start of each run."""

    sample_time = 1.0

    def __init__(self, u, on_upset=None):
        self.u, self.on_upset, self.track = u, on_upset, {"x": 0.0}

    def reset(self):
        pass

    def step(self, measurements, time=None):
        if self.on_upset and time == 0:
            self.on_upset(measurements["upset"])
        return {"u": self.u}


class Echo(Constant):
    """Sets `u` to the measured `x`."""

    def step(self, measurements, time=None):
        return {"u": measurements["x"]}


class CountsCopies(Constant):
    """`u` is a folder here, which gets a file for each copy that is unpickled."""

    def __setstate__(self, state):
        vars(self).update(state, u=0.0)
        with Path(state["u"], str(os.getpid())).open("a") as file:
            file.write("x")


def die_once(marker, upset):
    if not Path(marker).exists():
        Path(marker).touch()
        os._exit(1)


def die_at(fatal, upset):
    if upset == fatal:
        os._exit(1)


def hang_or_die(log, hanging, fatal, upset):
    if upset in (hanging, fatal):
        with Path(log).open("a") as file:
            file.write("hang " if upset == hanging else "die ")
        threading.Event().wait() if upset == hanging else os._exit(1)


RARITY = 0.99


def rare_upset(rng):
    return {"upset": float(rng.uniform() > RARITY)}
