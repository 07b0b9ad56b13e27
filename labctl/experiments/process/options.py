"""What a user can ask of process tomography."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from labctl.records.options import Options, Seconds

DEFAULT_PHOTONS = 1_000_000


class ProcessOptions(Options):
    """The options of `labctl process`."""

    limits: ClassVar[tuple[str, ...]] = (*Options.limits, "target_infidelity")
    default_limit: ClassVar[dict[str, float]] = {"photons": DEFAULT_PHOTONS}

    target: Any = Field(
        "identity",
        title="CHANNEL",
        description="Report the fidelity to this channel: identity (the default), a gate such as X or "
        "hadamard, a plate such as hwp:22.5, a rotation such as rz:90, or a Jones or Pauli "
        "transfer matrix, row by row.",
    )
    design: Literal["adaptive", "standard"] = Field(
        "adaptive",
        title="NAME",
        description="The rule that chooses the settings: adaptive (the default) follows the counts so far, "
        "and standard measures six inputs in three bases.",
    )
    loss: Literal["auto", "none", "fit"] = Field(
        "auto",
        title="MODEL",
        description="How to treat polarization-dependent loss: auto fits it if the data show it (the "
        "default), none assumes that there is none, and fit always fits it.",
    )
    dwell: Seconds | None = Field(
        None,
        title="T",
        description="The time to count at each setting. By default it follows from the limit.",
    )
    target_infidelity: Annotated[float, Field(gt=0, lt=1)] | None = None
