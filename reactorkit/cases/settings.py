"""What the settings of the built-in studies have in common."""

import math

from pydantic import BaseModel, BeforeValidator, ConfigDict


class StudySettings(BaseModel):
    """What `--set` can change in a study, besides the values of its model."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


CommaSeparated = BeforeValidator(
    lambda given: list(dict.fromkeys(map(str.strip, given.split(",") if isinstance(given, str) else given)))
)
OrNone = BeforeValidator(lambda text: None if str(text).lower() == "none" else text)


def standard_deviations(**variances: float) -> dict[str, float]:
    """Publications tune filters by variances."""
    return {name: math.sqrt(variance) for name, variance in variances.items()}
