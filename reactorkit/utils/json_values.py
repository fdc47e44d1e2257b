"""Python and NumPy values in the form that JSON can hold."""

import math
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """JSON has no NaN, and knows no NumPy number."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
