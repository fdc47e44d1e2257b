"""Carries out a command's job, and prints and writes its report."""

import contextlib
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from reactorkit.errors import SolveError
from reactorkit.studies.request import Request

if TYPE_CHECKING:
    from reactorkit.reports.report import Report


def carry_out(
    job: Callable[[Request], "Report"], request: Request, out: Path | None, solvers: Path | None, as_json: bool
) -> None:
    from reactorkit.reports.terminal import printable, progress_display, show

    # Whatever a user's model or the solver prints must not mix with the report.
    with progress_display() as progress, contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
        from reactorkit.core.nlp.profiles import USER_FILE_VARIABLE, load_profile
        from reactorkit.reports.folder import check_writable, write_report
        from reactorkit.utils.interrupts import interruptible

        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {printable(str(message))}", file=sys.stderr)
        if solvers:
            os.environ[USER_FILE_VARIABLE] = str(solvers)
        load_profile(request.solver)
        if out:
            check_writable(out)
        with _keeping_samples(out) if out else contextlib.nullcontext(), interruptible():
            report = job(replace(request, progress=progress))
            progress("Writing the report", 0.95)
            earlier = write_report(report, out) if out else None
    if as_json:
        print(report.to_json())
    else:
        show(report)
    if earlier:
        print(f"Files that were in the way have moved to {earlier}", file=sys.stderr)
    if out and not as_json:
        print(f"Report: {out / 'report.html'}")
    if report.interrupted or report.failed:
        raise typer.Exit(130 if report.interrupted else 1)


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
