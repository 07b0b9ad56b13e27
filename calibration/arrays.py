"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def plain(value: Any) -> Any:
    """Return a number as a float, which is quick and can be stored, and an array as it is."""
    return value if isinstance(value, np.ndarray) else float(value)
