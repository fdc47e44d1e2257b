"""Writes results to a folder without losing what was there."""

import itertools
import shutil
import tempfile
from pathlib import Path

from reactorkit.errors import InputError
from reactorkit.reports.report import Report, Table
from reactorkit.utils.text import as_text


def check_writable(folder: Path) -> None:
    """Fails before a long computation does its work for nothing. Creates nothing."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        with tempfile.TemporaryFile(dir=existing):
            pass
    except OSError as error:
        raise _cannot_write(folder, error) from None


def write_report(report: Report, folder: Path) -> Path | None:
    """Files that are in the way move to a new subfolder, which is returned."""
    from reactorkit.reports.page import render

    files = {f"{name}.csv": _csv(table) for name, table in report.tables().items()}
    files |= {name: text() for name, text in report.files.items()}
    files["report.html"] = render(report)
    files["summary.json"] = report.to_json(files=list(files)) + "\n"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        earlier = _set_aside([folder / name for name in files if (folder / name).exists()], folder)
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8", newline="")
    except OSError as error:
        raise _cannot_write(folder, error) from None
    return earlier


def _cannot_write(folder: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out.")


def _set_aside(paths: list[Path], folder: Path) -> Path | None:
    if not paths:
        return None
    earlier = _unused(folder, "earlier")
    earlier.mkdir()
    for path in paths:
        path.rename(earlier / path.name)
    return earlier


def keep_samples(journal: Path, folder: Path) -> Path | None:
    """Moves the tables of a job that has stopped to a new subfolder, which is returned."""
    if not (tables := sorted(journal.glob("*.csv"))):
        return None
    kept = _unused(folder, "stopped")
    try:
        kept.mkdir(parents=True)
        for table in tables:
            shutil.copy(table, kept)
    except OSError as error:
        raise _cannot_write(folder, error) from None
    return kept


def _unused(folder: Path, stem: str) -> Path:
    return next(path for n in itertools.count(1) if not (path := folder / f"{stem}-{n}").exists())


def _csv(table: Table) -> str:
    frame = table.frame.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(as_text))
    return frame.rename(columns=as_text).to_csv(index=False, lineterminator="\n")
