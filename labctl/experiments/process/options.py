"""What a user can ask of process tomography."""

from typing import Any, ClassVar, Literal

from labctl.base.options import OpticsOptions, OptionalSeconds, Parsed, option
from labctl.records.options import LIMITS, OptionalInfidelity, Options

DEFAULT_PHOTONS = 1_000_000


class ProcessOptions(Options, OpticsOptions):
    """The options of `labctl process`."""

    limits: ClassVar[tuple[str, ...]] = (*Options.limits, "target_infidelity")
    default_limit: ClassVar[dict[str, float]] = {"photons": DEFAULT_PHOTONS}

    target: Any = option(
        "CHANNEL",
        "Report the fidelity to this channel: identity (the default), a gate such as X or hadamard, a plate "
        "such as hwp:22.5, a rotation such as rz:90, or a Jones or Pauli transfer matrix, row by row.",
        default="identity",
    )
    design: Parsed[str, Literal["adaptive", "standard"]] = option(
        "NAME",
        "The rule that chooses the settings: adaptive (the default) follows the counts so far, and standard "
        "measures the inputs H, V, D, A, R and L, each in three bases.",
        default="adaptive",
    )
    loss: Parsed[str, Literal["auto", "none", "fit"]] = option(
        "MODEL",
        "How to treat polarization-dependent loss: auto fits it if the data show it (the default), none "
        "assumes that there is none, and fit always fits it.",
        default="auto",
    )
    dwell: OptionalSeconds = option(
        "T", "The time to count at each setting. By default it follows from the limit.", default=None
    )
    target_infidelity: OptionalInfidelity = option(
        "X",
        "The precision to reach, as the expected infidelity of the channel's Choi state.",
        default=None,
        panel=LIMITS,
    )
