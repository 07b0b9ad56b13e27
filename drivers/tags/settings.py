"""The keys that time taggers share in a bench file."""

from collections.abc import Collection
from typing import Annotated

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, WrapValidator

from drivers.errors import SettingsError

_LONGEST_DELAY_NS = 1e12  # keeps sums of picoseconds far from overflowing

Delays = Annotated[
    dict[int, Annotated[float, Field(ge=-_LONGEST_DELAY_NS, le=_LONGEST_DELAY_NS)]],
    Field(description="Delays to add, by channel; `labctl delays` finds them", examples=[{1: 12.5}]),
]
"""The key `delay_ns`."""


def _one_message(value: object, validate: ValidatorFunctionWrapHandler) -> object:
    try:
        return validate(value)
    except ValidationError:
        raise ValueError("must be a voltage, or one for each channel as { 1 = 0.5, 2 = -0.1 }") from None


Thresholds = Annotated[
    float | dict[int, float],
    WrapValidator(_one_message),
    Field(description="Trigger level, negative for negative pulses; or by channel, as { 1 = 0.5, 2 = -0.1 }"),
]
"""The key `threshold_v`."""


def thresholds_by_channel(
    threshold_v: float | dict[int, float],
    channels: Collection[int],
    range_v: tuple[float, float] | None = None,
) -> dict[int, float]:
    """Return each channel's trigger level, or raise `SettingsError` if one is missing or out of range."""
    given = threshold_v if isinstance(threshold_v, dict) else dict.fromkeys(channels, threshold_v)
    for channel in channels:
        if channel not in given:
            raise SettingsError(f"threshold_v has no level for channel {channel}. Add one.")
        if range_v and not range_v[0] <= given[channel] <= range_v[1]:
            raise SettingsError(
                f"threshold_v must be from {range_v[0]:g} to {range_v[1]:g} V, not {given[channel]:g}."
            )
    return {channel: given[channel] for channel in channels}
