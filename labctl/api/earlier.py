"""The earlier measurement from which a new one takes its settings."""

from typing import Any

from labctl.analysis.measurement import Measurement
from labctl.api.loading import load
from labctl.base.display import Displayed


def earlier_result(source: Any) -> tuple[Displayed, str]:
    """Return a result and a name for it, given that result, its measurement or anything that `load` reads."""
    if isinstance(source, Measurement):
        source = source.result
    result: Displayed = source if isinstance(source, Displayed) else load(source).result
    paths = result.measurement.paths if result.measurement else ()
    return result, ", ".join(map(str, paths)) or "the earlier result"
