"""What is known of how an estimate's trials were measured, beyond their observations."""

from collections.abc import Sequence
from typing import NamedTuple

from calibration.analyser import Analyser
from calibration.file import Calibration
from calibration.window import Window
from labctl.base.arrays import Floats


class Setup(NamedTuple):
    """The analysers, and for a run the time and the mount readings of each trial."""

    analysers: Sequence[Analyser]
    times_s: Floats | None = None
    angles_deg: Sequence[Sequence[Floats]] | None = None
    """For each arm, the readings of each of its mounts."""
    window: Window | None = None
    """What gave the background, if that is accidental coincidences worked out from the singles."""
    calibration: Calibration | None = None
