"""The `[simulation]` table of a bench file. Every default describes an ideal bench."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator

_Number = Annotated[float, Field(strict=True)]
_Positive = Annotated[float, Field(strict=True, gt=0)]
_NotNegative = Annotated[float, Field(strict=True, ge=0)]
_Share = Annotated[float, Field(strict=True, ge=0, le=1)]


def _has_direction(axis: tuple[float, float, float]) -> tuple[float, float, float]:
    if not any(axis):
        raise ValueError("the axis has no direction; give a Bloch vector such as [0, 1, 0]")
    return axis


_Axis = Annotated[tuple[_Number, _Number, _Number], AfterValidator(_has_direction)]


class _Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class _Wave(_Settings):
    """Something that goes as ``amplitude × cos(per_turn × mount angle − phase)``."""

    per_turn: Annotated[int, Field(strict=True, ge=1)] = 1
    phase_deg: _Number = 0.0


class AngleWave(_Wave):
    """One harmonic of the difference between a mount's true angle and its reading."""

    amplitude_deg: _Number


class CouplingWave(_Wave):
    """One harmonic of the relative change in the light that reaches a detector as a mount turns."""

    amplitude: _Share


class MountFlaws(_Settings):
    """How an element in its mount differs from what the bench file declares: true minus declared."""

    zero_error_deg: _Number = 0.0
    zero_creep_deg_s: _Number = 0.0
    angle_error: tuple[AngleWave, ...] = ()
    transmitted_coupling: tuple[CouplingWave, ...] = ()
    """Only an analyser's elements steer the beam."""
    reflected_coupling: tuple[CouplingWave, ...] = ()
    backlash_deg: _NotNegative | None = None
    """By default that of `[simulation]`."""
    landing_scatter_deg: _NotNegative | None = None
    """By default that of `[simulation]`."""


class PlateFlaws(MountFlaws):
    """The same for a waveplate."""

    retardance_error_deg: _Number = 0.0
    ellipticity_deg: Annotated[float, Field(strict=True, ge=-45, le=45)] = 0.0
    """The ellipticity angle of the fast eigenmode, positive towards R."""


class RetarderFlaws(_Settings):
    """How a variable retarder differs from what the bench file declares."""

    axis_error_deg: _Number = 0.0
    ellipticity_deg: Annotated[float, Field(strict=True, ge=-45, le=45)] = 0.0
    retardance_change: Annotated[float, Field(strict=True, gt=-1, lt=1)] = 0.0
    """The relative change of the whole retardance, as with temperature."""
    settle_s: tuple[_NotNegative, _NotNegative] | None = None
    """The true settling times for a rising and a falling voltage; by default the declared ones."""
    peak_retardance_deg: _Positive = 500.0
    """This and the next two keys make a cell's curve, unless the bench file declares one."""
    threshold_v: _Positive = 2.0
    curve_seed: Annotated[int, Field(strict=True, ge=0)] | None = None
    """By default each cell has its own."""


class SqueezerFlaws(_Settings):
    """What a fibre squeezer does."""

    axis_error_deg: _Number = 0.0
    stroke_deg: _Positive = 900.0
    """The change of retardance over the whole range of voltages."""
    hysteresis: Annotated[float, Field(strict=True, ge=0, lt=0.5)] = 0.12
    """The width of the loop over that range, as a share of the stroke."""


class FibreFlaws(_Settings):
    """The piece of fibre before an element of a compensator."""

    fibre_deg: _Number = 0.0
    """How far it turns the sphere, about an axis that follows from the seed."""
    fibre_seed: Annotated[int, Field(strict=True, ge=0)] | None = None
    """By default each piece has its own."""


class ElementFlaws(PlateFlaws, RetarderFlaws, SqueezerFlaws, FibreFlaws):
    """The flaws of an entry in a list of elements. Only the keys of its own kind may be given."""


class DetectorFlaws(_Settings):
    """How a fixed detector differs from what the bench file declares."""

    efficiency: _Positive = 1.0
    """Relative to an equal share of the arm's light."""
    leak: Annotated[_Share, Field(le=0.5)] = 0.0
    """The share of the opposite polarization that it passes."""
    axis_error_deg: tuple[_Number, _Number, _Number] = (0.0, 0.0, 0.0)
    """A right-handed turn of its axis on the sphere, about this Bloch vector and by its length."""


class ArmFlaws(_Settings):
    """One `[[simulation.arm]]` table. Pairs of numbers are (transmitted, reflected)."""

    qwp: PlateFlaws = PlateFlaws()
    hwp: PlateFlaws = PlateFlaws()
    polarizer: MountFlaws = MountFlaws()
    """Each element's flaws."""
    analyser: tuple[ElementFlaws, ...] = ()
    compensator: tuple[ElementFlaws, ...] = ()
    """Lists of them, as the light meets the elements. An element that is left out has those of the keys
    above."""
    leak_h: _Share = 0.0
    leak_v: _Share = 0.0
    """The share of H that is reflected, and of V, or a polarizer's crossed light, that is transmitted."""
    efficiency_ratio: _Positive = 1.0
    """The reflected detector's efficiency over the transmitted one's."""
    detectors: dict[str, DetectorFlaws] = {}
    """A table for each fixed detector, by name."""
    dark_hz: tuple[_NotNegative, ...] = (0.0, 0.0)
    dead_time_ns: tuple[_NotNegative, ...] = (0.0, 0.0)
    """The true values of these keys of the arm."""

    @field_validator("dark_hz", "dead_time_ns", mode="before")
    @classmethod
    def _one_for_both(cls, value: object) -> object:
        return value if isinstance(value, list | tuple) else (value, value)


class PreparationFlaws(_Settings):
    """The `[simulation.preparation]` table."""

    qwp: PlateFlaws = PlateFlaws()
    hwp: PlateFlaws = PlateFlaws()
    elements: tuple[ElementFlaws, ...] = ()


class ChannelSettings(_Settings):
    """A `[simulation.channel]` table: what lies between the preparation and the compensator."""

    loss_db: Annotated[float, Field(strict=True, ge=0, le=100)] = 0.0
    loss_axis: _Axis = (0.0, 0.0, 1.0)
    """The loss of the polarization opposite to that Bloch vector."""
    amplitude_damping: _Share = 0.0
    """The share of V that turns into H."""
    depolarization: _Share = 0.0
    """The share by which every Bloch vector shrinks."""
    rotation_deg: _Number | Literal["random"] = 0.0
    rotation_axis: _Axis = (0.0, 1.0, 0.0)
    """A right-handed rotation of the sphere. With the angle `"random"`, the seed draws one."""
    walk_deg_per_root_s: _NotNegative = 0.0
    """A random walk of that rotation about each axis."""
    jump_times_s: tuple[_NotNegative, ...] = ()
    jump_deg: _Number = 90.0
    """When and how far it jumps, about a random axis."""

    @field_validator("rotation_deg", mode="before")
    @classmethod
    def _angle_or_random(cls, value: object) -> object:
        if value != "random" and (isinstance(value, bool) or not isinstance(value, int | float)):
            raise ValueError(f'must be an angle in degrees or "random", not {value!r}')
        return value


class SimulationSettings(_Settings):
    """The source and the flaws of a simulated bench. Times count from when the bench was made."""

    state: str | list[Any] | None = None
    """The source's state, as for `--state`. With a preparation, the default is its `input`."""
    rate_hz: _NotNegative = 100_000.0
    """Photons or coincidences per second, over all ports of an ideal analyser."""
    heralding_efficiency: Annotated[float, Field(strict=True, gt=0, le=1)] = 1.0
    """The share of either side's singles that are coincidences. With more arms, each loses as much."""
    retardance_spread: _Share = 0.0
    """Broad light: with 0.02, two colours that are retarded by 2 % more and less. The photons of a pair have
    opposite colours."""
    input_extinction: Annotated[float, Field(strict=True, ge=1)] | None = None
    """The extinction ratio of the polarizer that makes the light of `calibrate --input`."""
    brightness_drift: _Share = 0.0
    brightness_period_s: _Positive = 60.0
    """The relative amplitude and the period of a sinusoidal change in brightness."""
    flicker: Annotated[float, Field(strict=True, ge=0, le=0.3)] = 0.0
    flicker_time_s: _Positive = 5.0
    """Random relative changes in brightness, up to 0.3, and their correlation time."""
    state_drift_deg_s: _Number = 0.0
    state_drift_axis: _Axis = (0.0, 1.0, 0.0)
    """A steady right-handed rotation of the first photon's Bloch sphere."""
    beam_blocked_s: tuple[tuple[_NotNegative, _NotNegative], ...] = ()
    """`[start, end]` of an interval without light, or a list of them."""
    pump_rate_hz: _NotNegative | None = None
    window_ns: _Positive | None = None
    """The true pump and coincidence window, by default as declared. Time tags ignore this window."""
    delayed_window: bool | None = None
    """Whether accidentals are also counted in a delayed window; by default if the counter would."""
    cable_delay_ns: dict[int, _Number] | None = None
    """How late each channel's tags are, such as `{ 3 = 37.4 }`; by default what `delay_ns` makes up for."""
    jitter_ns: _NotNegative = 0.15
    """Each tag's random error."""
    move_seconds: _NotNegative | None = None
    speed_deg_s: _Positive | None = None
    """The overhead and the speed of a move; by default the driver's."""
    backlash_deg: _NotNegative = 0.0
    """Play that the reading does not show. The plate lags by half of it."""
    landing_error_deg: _NotNegative = 0.0
    landing_scatter_deg: _NotNegative = 0.0
    """Random errors of a move. The reading shows only the first."""
    power_w: _NotNegative = 1e-3
    power_noise_w: _Positive = 1e-6
    """What a power meter sees, and its noise in 1 s."""
    arm: Annotated[tuple[ArmFlaws, ...], Field(max_length=4)] = ()
    preparation: PreparationFlaws | None = None
    channel: Annotated[tuple[ChannelSettings, ...], Field(max_length=4)] = ()
    """The tables that follow."""

    @field_validator("channel", mode="before")
    @classmethod
    def _first_photon_alone(cls, value: object) -> object:
        return value if isinstance(value, list | tuple) else (value,)

    @field_validator("beam_blocked_s", mode="before")
    @classmethod
    def _one_or_several(cls, value: object) -> object:
        is_one = isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple)
        return (value,) if is_one else () if value is None else value

    @field_validator("beam_blocked_s")
    @classmethod
    def _in_order(cls, intervals: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
        if any(end_s <= start_s for start_s, end_s in intervals):
            raise ValueError("give [start, end] in seconds, with the end after the start")
        return intervals
