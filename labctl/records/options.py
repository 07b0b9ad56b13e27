"""What a user asks of a run, as `run.json` keeps it."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from labctl.base.errors import InputError
from labctl.base.validation import problems

DEFAULT_PHOTONS = 100_000
LIMITS = ("photons", "trials", "seconds", "target_infidelity")


class Options(BaseModel):
    """A run stops at the first limit that it reaches."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    photons: Annotated[int, Field(gt=0, le=10**15)] | None = None
    trials: Annotated[int, Field(gt=0)] | None = None
    seconds: Annotated[float, Field(gt=0)] | None = None
    target_infidelity: Annotated[float, Field(gt=0, lt=1)] | None = None
    design: str = "aif"
    estimator: Literal["mle", "hedged", "bayes"] = "mle"
    per_trial: Annotated[int, Field(gt=0)] | None = None
    """Photons per trial, each at a new setting; by default the planner decides."""
    target: str | list[float] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0


def checked_options(**values: Any) -> Options:
    """Return options, ignoring values of None. With no limit given, the run counts 100,000 photons."""
    given = {name: value for name, value in values.items() if value is not None}
    if not given.keys() & set(LIMITS):
        given["photons"] = DEFAULT_PHOTONS
    try:
        return Options(**given)
    except ValidationError as error:
        faults = [
            f"--{str(place[0]).replace('_', '-')}: {fault}" for place, fault in problems(error, Options)
        ]
        raise InputError("\n".join(faults)) from None
