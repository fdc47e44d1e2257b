"""What a command found: a summary for programs, and sections of text, tables and pictures for people."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from reactorkit.core.results.settings import package_versions
from reactorkit.utils.json_values import plain

SUMMARY_FORMAT, SUMMARY_VERSION = "reactorkit-summary", 1


@dataclass(frozen=True)
class Table:
    """A table. It is saved as `name`.csv, and printed in the report if `shown`."""

    name: str
    caption: str
    frame: pd.DataFrame
    shown: bool = True

    def header(self) -> list[str]:
        return [str(column) for column in self.frame.columns]

    def rows(self) -> Iterator[list[str]]:
        return ([cell_text(cell) for cell in row] for row in self.frame.itertuples(index=False))


@dataclass(frozen=True)
class Figure:
    caption: str
    draw: Callable[[Any], object]  # fills a Matplotlib figure


Item = str | Table | Figure


@dataclass(frozen=True)
class Report:
    title: str
    summary: dict[str, Any]
    brief: list[str | Table]  # for the terminal, and the top of the report
    sections: dict[str, list[Item]] = field(default_factory=dict)
    failed: bool = False  # a solve or a check did, though there are results
    files: dict[str, Callable[[], str]] = field(default_factory=dict)  # more texts, by name
    interrupted: bool = False  # by Ctrl-C, so that they are incomplete

    def tables(self) -> dict[str, Table]:
        items = [*self.brief, *(item for section in self.sections.values() for item in section)]
        return {item.name: item for item in items if isinstance(item, Table)}

    def to_json(self, **more: Any) -> str:
        header = {"format": SUMMARY_FORMAT, "version": SUMMARY_VERSION, "packages": package_versions()}
        return json.dumps(plain(header | self.summary | more), indent=2, allow_nan=False)


def cell_text(cell: Any) -> str:
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    if pd.isna(cell):
        return ""
    return f"{cell:.5g}" if isinstance(cell, float) else str(cell)
