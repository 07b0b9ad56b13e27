"""What a user can ask of state tomography."""

from typing import Any, ClassVar, Literal

from labctl.base.options import OpticsOptions, OptionalCount, Parsed, option
from labctl.designs.protocol import Design
from labctl.records.options import LIMITS, OptionalInfidelity, Options

DEFAULT_PHOTONS = 100_000
CUSTOM_DESIGN = "custom"
"""What `run.json` calls a design that was given as a Python object."""


class TomographyOptions(Options, OpticsOptions):
    """The options of `labctl run`."""

    limits: ClassVar[tuple[str, ...]] = (*Options.limits, "target_infidelity")
    default_limit: ClassVar[dict[str, float]] = {"photons": DEFAULT_PHOTONS}

    target: Any = option(
        "STATE",
        "Report the fidelity to this state: a name such as R or phi+, or a Bloch vector such as 0.6,0,0.8.",
        default=None,
    )
    design: Parsed[str | Design, str] = option(
        "NAME",
        "The rule that chooses the settings: aif (the default) adapts them to the counts so far, xyz uses "
        "the bases H/V, D/A and R/L, and my.py:Name is a rule of your own.",
        default="aif",
    )
    estimator: Parsed[str, Literal["mle", "hedged", "bayes"]] = option(
        "NAME",
        "How to estimate the state: mle (maximum likelihood, the default), hedged (the same, but never "
        "exactly pure) or bayes (the Bayesian estimate).",
        default="mle",
    )
    per_trial: OptionalCount = option(
        "N", "Choose a new setting after every N photons, however long the moves take.", default=None
    )
    target_infidelity: OptionalInfidelity = option(
        "X",
        "The precision to reach, as the expected infidelity (1 - fidelity) between the result and the true "
        "state, such as 1e-4.",
        default=None,
        panel=LIMITS,
    )
