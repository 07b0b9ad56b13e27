"""What a user can ask of state tomography."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from labctl.records.options import Options

DEFAULT_PHOTONS = 100_000
CUSTOM_DESIGN = "custom"
"""What `run.json` calls a design that was given as a Python object."""


class TomographyOptions(Options):
    """The options of `labctl run`."""

    limits: ClassVar[tuple[str, ...]] = (*Options.limits, "target_infidelity")
    default_limit: ClassVar[dict[str, float]] = {"photons": DEFAULT_PHOTONS}

    target_infidelity: Annotated[float, Field(gt=0, lt=1)] | None = None
    design: str = "aif"
    estimator: Literal["mle", "hedged", "bayes"] = "mle"
    per_trial: Annotated[int, Field(gt=0)] | None = None
    """Photons per trial, each at a new setting; by default the planner decides."""
    target: Any = None
    """A state in any form; once planned, its name or its Bloch vector."""
