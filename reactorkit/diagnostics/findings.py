"""`Diagnosis`: what the checks of a model have found."""

from dataclasses import asdict, dataclass
from typing import Literal

import pandas as pd

from reactorkit.utils.display import as_html

SEVERITIES = "error", "warning", "note"


@dataclass(frozen=True)
class Finding:
    severity: Literal["error", "warning", "note"]
    check: str
    message: str  # with the remedy


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """What `check` has found.

    An error keeps the model from giving right results. A warning may, and a note is only for information.

    Attributes:
        findings: Each has a `severity`, the name of its `check` and a `message`. Errors come first.
        checks: By name, what each check measured, or why it was not made.
        degrees_of_freedom: With the inputs given, so zero in a sound model; None if the block was refused.
    """

    findings: list[Finding]
    checks: dict[str, str]
    degrees_of_freedom: int | None

    @property
    def ok(self) -> bool:
        """Whether there is no error."""
        return all(finding.severity != "error" for finding in self.findings)

    @property
    def verdict(self) -> str:
        """The outcome in one sentence."""
        counts = {severity: sum(f.severity == severity for f in self.findings) for severity in SEVERITIES}
        told = ", ".join(f"{count} {severity}{'s' * (count > 1)}" for severity, count in counts.items() if count)
        return f"The model {'passes' if self.ok else 'fails'}, with {told or 'no finding'}."

    def to_frame(self) -> pd.DataFrame:
        """Returns a table of the findings."""
        return pd.DataFrame(map(asdict, self.findings), columns=["severity", "check", "message"])

    def overview(self) -> pd.DataFrame:
        """Returns a table of the checks."""
        return pd.DataFrame({"result": self.checks}).rename_axis("check")

    def lines(self) -> list[str]:
        """Returns a line of text for each finding."""
        return [f"{finding.severity.capitalize()} ({finding.check}): {finding.message}" for finding in self.findings]

    def __repr__(self) -> str:
        return "\n".join([*(f"{name}: {text}" for name, text in self.checks.items()), *self.lines(), self.verdict])

    def _repr_html_(self) -> str:
        return as_html(self.verdict, [self.overview(), *self.lines()])


class DiagnosisBuilder:
    """Gathers the parts of a `Diagnosis`."""

    def __init__(self) -> None:
        self.findings: list[Finding] = []
        self.checks: dict[str, str] = {}
        self.degrees_of_freedom: int | None = None

    def add(self, severity: Literal["error", "warning", "note"], check: str, message: str) -> None:
        self.findings.append(Finding(severity, check, message))

    def diagnosis(self) -> Diagnosis:
        findings = sorted(self.findings, key=lambda finding: SEVERITIES.index(finding.severity))
        return Diagnosis(findings, self.checks, self.degrees_of_freedom)
