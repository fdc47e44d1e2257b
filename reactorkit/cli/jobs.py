"""Carries out a command's job, and prints and writes its results."""

import contextlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from reactorkit.io.results import Results
    from reactorkit.io.terminal import Reporter


def carry_out(
    job: Callable[["Reporter"], "Results"], out: Path | None, solver: str, solvers: Path | None, as_json: bool
) -> None:
    from reactorkit.io.terminal import progress_display, show

    # Whatever a user's model or the solver prints must not mix with the results.
    with progress_display() as progress, contextlib.redirect_stdout(sys.stderr):
        from reactorkit.core.nlp.profiles import USER_FILE_VARIABLE, load_profile
        from reactorkit.io.folder import check_writable, write_results

        if solvers:
            os.environ[USER_FILE_VARIABLE] = str(solvers)
        load_profile(solver)
        if out:
            check_writable(out)
        results = job(progress)
        progress("Writing the report", 0.95)
        earlier = write_results(results, out) if out else None
    if as_json:
        print(results.to_json())
    else:
        show(results)
    if earlier:
        print(f"Files that were in the way have moved to {earlier}", file=sys.stderr)
    if out and not as_json:
        print(f"Report: {out / 'report.html'}")
    if results.failed:
        raise typer.Exit(1)
