"""Carries out a command's job, and prints and writes its results."""

import contextlib
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from reactorkit.errors import SolveError

if TYPE_CHECKING:
    from reactorkit.reports.report import Report
    from reactorkit.reports.terminal import Reporter


def carry_out(
    job: Callable[["Reporter"], "Report"], out: Path | None, solver: str, solvers: Path | None, as_json: bool
) -> None:
    from reactorkit.reports.terminal import printable, progress_display, show

    # Whatever a user's model or the solver prints must not mix with the results.
    with progress_display() as progress, contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
        from reactorkit.core.nlp.profiles import USER_FILE_VARIABLE, load_profile
        from reactorkit.reports.folder import check_writable, write_report
        from reactorkit.utils.interrupts import interruptible

        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {printable(str(message))}", file=sys.stderr)
        if solvers:
            os.environ[USER_FILE_VARIABLE] = str(solvers)
        load_profile(solver)
        if out:
            check_writable(out)
        with _keeping_samples(out) if out else contextlib.nullcontext(), interruptible():
            results = job(progress)
            progress("Writing the report", 0.95)
            earlier = write_report(results, out) if out else None
    if as_json:
        print(results.to_json())
    else:
        show(results)
    if earlier:
        print(f"Files that were in the way have moved to {earlier}", file=sys.stderr)
    if out and not as_json:
        print(f"Report: {out / 'report.html'}")
    if results.interrupted or results.failed:
        raise typer.Exit(130 if results.interrupted else 1)


@contextlib.contextmanager
def _keeping_samples(out: Path) -> Iterator[None]:
    from reactorkit.loops.journal import journalling
    from reactorkit.reports.folder import keep_samples

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as journal, journalling(Path(journal)):
        try:
            yield
        except (KeyboardInterrupt, SolveError):
            if kept := keep_samples(Path(journal), out):
                print(f"Stopped. The samples of the closed loops so far are in {kept}", file=sys.stderr)
            raise
