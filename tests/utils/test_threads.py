"""What one thread mutes, the others still hear; and nothing stays muted, in whichever order they end."""

import gc
import logging
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from example_controllers import Constant
from example_models import lag

import reactorkit as rk
from reactorkit.utils.muting import ignoring, without_pyomo_log
from reactorkit.utils.streams import silenced


@contextmanager
def in_another_thread(context):
    """Gives the function that ends it."""
    entered, may_leave = threading.Event(), threading.Event()

    def stay():
        with context:
            entered.set()
            may_leave.wait()

    def leave():
        may_leave.set()
        thread.join()

    (thread := threading.Thread(target=stay)).start()
    entered.wait()
    try:
        yield leave
    finally:
        leave()


@pytest.mark.parametrize(
    ("muted", "say"),
    [
        (silenced, print),
        (silenced, lambda text: sys.stderr.writelines([text, "\n"])),
        (lambda: ignoring(UserWarning), lambda text: warnings.warn(text, rk.SolveWarning, stacklevel=1)),
        (without_pyomo_log, logging.getLogger("pyomo.core").error),
    ],
)
def test_muting_is_by_thread(muted, say, capsys, caplog, recwarn):
    warnings.simplefilter("always")
    before = sys.stdout, sys.stderr, list(warnings.filters)
    with in_another_thread(muted()) as leave:
        say("first")
        with muted():
            with muted():
                say("nested")
            leave()
            say("muted")
    say("last")
    heard = [*caplog.messages, *(str(warning.message) for warning in recwarn)] or "".join(capsys.readouterr()).split()
    assert heard == ["first", "last"]
    assert (sys.stdout, sys.stderr, warnings.filters) == before


def test_a_program_without_a_console(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    with silenced():
        print("to nowhere")
    assert sys.stdout is None


def test_jobs_in_threads_agree_and_leave_the_process_as_it_was():
    def settings():
        pyomo = logging.getLogger("pyomo")
        return sys.getrecursionlimit(), gc.isenabled(), list(pyomo.handlers), pyomo.propagate

    def job(u):
        model = lag()
        rk.closed_loop(plant=model, controller=Constant(u), duration=3)
        return rk.steady_state(model.with_values(u=u))["x"]

    job(0)
    before, interval, streams = settings(), sys.getswitchinterval(), (sys.stdout, sys.stderr)
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(job, [n / 12 for n in range(12)]))
    finally:
        sys.setswitchinterval(interval)
        sys.stdout, sys.stderr = streams
    assert found == pytest.approx([n / 6 for n in range(12)], abs=1e-6)
    assert settings() == before
    with pytest.raises(rk.SolveWarning):  # the filters themselves may differ, since pandas is not as careful
        warnings.warn("still an error in these tests", rk.SolveWarning, stacklevel=1)


def test_mutings_that_end_out_of_order_leave_none_behind():
    first, second = ignoring(rk.SolveWarning), ignoring(rk.SolveWarning)
    for context in (first, second):
        context.__enter__()
    for context in (first, second):
        context.__exit__(None, None, None)
    with pytest.warns(rk.SolveWarning), ignoring(DeprecationWarning):
        warnings.warn("heard", rk.SolveWarning, stacklevel=1)
