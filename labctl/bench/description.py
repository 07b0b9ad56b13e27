"""What a bench file says. It holds no driver's own checks, so old runs open without their drivers."""

import itertools
import json
import math
from typing import Annotated, Any, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from calibration.analyser import KINDS, Analyser
from calibration.elements import (
    ELEMENTS,
    ORDINALS,
    AnyElement,
    Vector,
    element_fields,
    element_names,
    kind_of,
    label,
    listed,
)
from calibration.fixed_detectors import BARE, FixedDetector, FixedDetectors
from calibration.preparation import PREPARED, Preparation
from calibration.tolerances import Tolerances
from calibration.window import Window
from drivers.protocols import Wiring
from labctl.base.errors import InputError
from labctl.base.states import NAMED_AXES, parse_axis, parse_state
from labctl.bench.devices import (
    BenchTable,
    ChannelNumber,
    CounterTable,
    DarkHookTable,
    ElementEntry,
    HookTable,
    Mount,
    NotNegative,
    Positive,
    Variable,
    lower_case,
)
from simulators.settings import SimulationSettings

MOST_ARMS = 4
_MOST_DETECTORS = 8
_LEAST_POLARIZED = 0.5


def _one_for_both(value: object) -> object:
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not value >= 0:
        raise ValueError(f"must be a number of 0 or more, or one for each detector, not {value!r}")
    return value, value


def _in_hertz(rate: float) -> float:
    if 0 < rate < 1000:
        raise ValueError(
            f"must be in hertz, such as 80e6 for 80 MHz or 0 for a continuous pump, not {rate:g}"
        )
    return rate


def _axis_of(detector: str) -> Vector:
    x, y, z = (0.0, 0.0, 0.0) if detector == BARE else parse_axis(detector).tolist()
    return x, y, z


def _named_by_axis(detectors: dict[str, int]) -> dict[str, int]:
    names = [BARE if name.lower() == BARE else name for name in detectors]
    if not 0 < len(names) <= _MOST_DETECTORS:
        raise ValueError(f"give 1 to {_MOST_DETECTORS} detectors, such as {{ H = 1, V = 2 }}")
    if BARE in names and len(names) > 1:
        raise ValueError("a detector with no analyser has its arm to itself. Give each its own [[arm]]")
    try:
        axes = [tuple(round(each, 6) for each in _axis_of(name)) for name in names]
    except InputError as error:
        raise ValueError(f"{error} A detector with no analyser is called {BARE}") from None
    if len(set(axes)) < len(names):
        raise ValueError("two detectors are given the same polarization. Correct one")
    letters: dict[tuple[float, ...], str] = {axis: name for name, axis in NAMED_AXES.items()}
    return {letters.get(axis, name): c for axis, name, c in zip(axes, names, detectors.values(), strict=True)}


_PerDetector = Annotated[tuple[NotNegative, ...], BeforeValidator(_one_for_both)]


class _Optics(BenchTable):
    """A table with a list of elements or, for short, with mounts under the keys qwp, hwp and polarizer."""

    elements: tuple[ElementEntry, ...] = ()
    """In place of the mounts, a list of elements."""
    order: tuple[Annotated[str, BeforeValidator(lower_case)], ...] = ()
    """The names of the elements as the light meets them, such as `["hwp", "qwp"]`."""

    @property
    def mounts(self) -> dict[str, Mount]:
        """The mounts by element, in the order of their readings, whichever the light meets first."""
        found = self._short_form or dict(zip(self._listed_names, self.elements, strict=True))
        return {name: found[name] for name in listed(found)}

    def keys_of(self, name: str) -> tuple[str | int, ...]:
        """Return the way from this table to one of its `mounts`."""
        return (self._list_key, self.order.index(name)) if self.elements else (name,)

    @property
    def _list_key(self) -> str:
        return type(self).model_fields["elements"].alias or "elements"

    @property
    def _listed_names(self) -> tuple[str, ...]:
        return element_names([entry.plate for entry in self.elements])

    @property
    def _short_form(self) -> dict[str, Mount]:
        return {name: mount for name in ELEMENTS if (mount := getattr(self, name, None)) is not None}

    @model_serializer(mode="wrap")
    def _with_the_users_keys(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        content: dict[str, Any] = dump(self)
        return {self._list_key: entries, **content} if (entries := content.pop("elements", ())) else content

    def _elements(self) -> dict[str, Any]:
        return element_fields({name: mount.holding(kind_of(name)) for name, mount in self.mounts.items()})

    def _check_list(self, kinds: tuple[str, ...]) -> None:
        """Check a list of elements, which may be of these kinds."""
        key = self._list_key
        if short := list(self._short_form):
            raise ValueError(f"{key} lists all the elements. Move the {short[0]} into it")
        if len(self.elements) > len(ORDINALS):
            raise ValueError(f"{key} has {len(self.elements)} elements, and the limit is {len(ORDINALS)}")
        for number, entry in enumerate(self.elements, 1):
            if entry.plate not in kinds:
                raise ValueError(f"{key} cannot hold a {entry.plate}, only a {' or a '.join(kinds)}")
            if entry.plate == "retarder" and entry.axis_deg is None:
                raise ValueError(f"entry {number} of {key} needs axis_deg, the angle of its fast axis")
            if entry.plate == "polarizer" and number < len(self.elements):
                raise ValueError(f"a turning polarizer must be the last entry of {key}")
        self._settle_order([self._listed_names])

    def _settle_order(self, orders: list[tuple[str, ...]]) -> None:
        """Check the order against those that the mounts allow, of which the first is the default."""
        if "order" not in self.model_fields_set:
            object.__setattr__(self, "order", orders[0])
        if self.order not in orders:
            raise ValueError(f"order must be {' or '.join(map(json.dumps, orders))}, as the mounts are named")


class ArmTable(_Optics):
    """The analyser of one photon, and any compensator before it."""

    qwp: Mount | None = None
    hwp: Mount | None = None
    polarizer: Mount | None = None
    """The mount of each element that turns. By default the QWP comes first."""
    elements: tuple[ElementEntry, ...] = Field((), alias="analyser")
    """In place of those, a list of elements."""
    compensator: tuple[ElementEntry, ...] = ()
    """A list of elements before the analyser."""
    transmitted: ChannelNumber | None = None
    reflected: ChannelNumber | None = None
    """The channels at the port that passes H, or behind a polarizer, and at any other port."""
    detectors: Annotated[dict[str, ChannelNumber], AfterValidator(_named_by_axis)] | None = None
    """In place of an analyser, the channel of each fixed detector. Its name is what it passes: a letter, an
    angle such as `"22.5"`, a Bloch vector such as `"0.6,0,0.8"`, or `any`."""
    accuracy: Annotated[Positive, Field(le=0.2)] | None = None
    """The standard deviation of a polarimeter's normalised Stokes parameters, which replaces the
    tolerances."""
    dark_hz: _PerDetector = (0.0, 0.0)
    """Dark counts per second: one number, or one for each detector."""
    dead_time_ns: _PerDetector = (0.0, 0.0)
    """How long a detector is blind after a click, in the same form. Further photons do not prolong it."""

    @model_validator(mode="after")
    def _has_its_detectors(self) -> Self:
        if self.detectors and (self.mounts or self.transmitted is not None or self.reflected is not None):
            raise ValueError(
                "fixed detectors take the place of the plates and of transmitted and reflected. Remove "
                "those, or detectors; plates that stand before them can be a compensator"
            )
        if not self.detectors and self.transmitted is None:
            raise ValueError(
                "an arm needs transmitted, the counter's channel for its detector, or else fixed detectors "
                "such as detectors = { H = 1, V = 2 }. Add one"
            )
        if self.accuracy and not self.detectors:
            raise ValueError("accuracy is that of a polarimeter, whose arm has detectors. Remove it")
        number = len(self.detectors or "tr")
        for key in "dark_hz", "dead_time_ns":
            if len(set(values := getattr(self, key))) == 1 and len(values) == 2:
                object.__setattr__(self, key, values[:1] * number)
            elif len(values) != number:
                raise ValueError(f"{key} must be one number, or one for each of the {number} detectors")
        return self

    @model_validator(mode="after")
    def _is_an_analyser(self) -> Self:
        if any(entry.plate == "polarizer" for entry in self.compensator):
            raise ValueError("a compensator cannot hold a polarizer. Remove it")
        if polarizer := self.mounts.get("polarizer"):
            if self.reflected is not None and not self.hwp:
                raise ValueError("a turning polarizer has one detector, transmitted. Remove reflected")
            if polarizer.retardance_deg:
                raise ValueError("a polarizer has no retardance. Remove its retardance_deg")
        if self.elements:
            self._check_list((*ELEMENTS, "retarder"))
        if self.elements or self.detectors:
            return self
        if self.hwp and self.polarizer:
            raise ValueError(
                "a turning polarizer takes the place of the hwp and the splitter. Remove one of the two; "
                "a polarizer that stands still needs no key"
            )
        if not (self.hwp or self.polarizer):
            raise ValueError(
                "an arm needs a hwp before its splitter, or a turning polarizer. Add one, or if nothing "
                "turns, write detectors = { H = 1, V = 2 }, or { any = 1 } for one with no analyser"
            )
        self._settle_order([kind for kind in KINDS if set(kind) == set(self.mounts)])
        return self

    @property
    def compensator_mounts(self) -> dict[str, ElementEntry]:
        """The compensator's mounts by name: compensator1 is the first that the light meets."""
        return {f"compensator{number}": mount for number, mount in enumerate(self.compensator, 1)}

    @property
    def compensator_elements(self) -> dict[str, AnyElement]:
        """Its elements as declared. By default, axes alternate 0° and 45°, and paddles 90° and 180°."""
        elements = {}
        for place, (name, entry) in enumerate(self.compensator_mounts.items()):
            axis_deg = 45.0 * (place % 2) if entry.axis_deg is None else entry.axis_deg
            kind = ("qwp", "hwp")[place % 2] if entry.plate == "paddle" else entry.plate
            elements[name] = entry.model_copy(update={"axis_deg": axis_deg}).holding(kind)
        return elements

    @property
    def channels(self) -> tuple[int, ...]:
        """The counter channel of each detector: transmitted and any reflected, or the fixed ones."""
        ports = self.detectors.values() if self.detectors else (self.transmitted, self.reflected)
        return tuple(channel for channel in ports if channel is not None)

    @property
    def opposite_channels(self) -> list[tuple[int, ...]]:
        """The channels of each two detectors that see opposite polarizations."""
        channels = self.channels
        bases = self.analyser.bases if len(channels) > 1 else []
        return [tuple(channels[place] for place in basis) for basis in bases if len(basis) == 2]

    @property
    def analyser(self) -> Analyser:
        """The optics as declared, before any calibration."""
        if self.detectors:
            return FixedDetectors(
                detectors=tuple(FixedDetector(name, _axis_of(name)) for name in self.detectors),
                accuracy=self.accuracy,
                dark_hz=self.dark_hz,
                dead_time_ns=self.dead_time_ns,
            )
        return Analyser(self.order, **self._elements(), dark_hz=self.dark_hz, dead_time_ns=self.dead_time_ns)


class PreparationTable(_Optics):
    """Plates that turn known light into a chosen state."""

    input: str | list[Any] = "H"
    """The known light: a name, a Bloch vector or a density matrix."""
    qwp: Mount | None = None
    hwp: Mount | None = None
    """The mounts. By default the HWP comes first."""

    @model_validator(mode="after")
    def _can_prepare(self) -> Self:
        if not self.mounts:
            raise ValueError("a preparation needs a hwp, a qwp or both, or a list of elements. Add them")
        if math.hypot(*parse_state(self.input, 1)) < _LEAST_POLARIZED:
            raise ValueError('input must be well polarized light, such as "H". Plates cannot polarize it')
        if self.elements:
            self._check_list(("qwp", "hwp", "retarder"))
        else:
            names = tuple(self.mounts)
            self._settle_order(list(dict.fromkeys([names[::-1], names])))
        return self

    @property
    def optics(self) -> Preparation:
        """The plates and their input as declared, before any calibration."""
        x, y, z = parse_state(self.input, 1).tolist()
        return Preparation(self.order, **self._elements(), input_bloch=(x, y, z))


class PlacedMount(NamedTuple):
    """A mount, and the ways to say which one it is."""

    role: str
    """Such as arm1.hwp, preparation.qwp or arm2.compensator1."""
    keys: tuple[str | int, ...]
    """The way to it in the bench file."""
    words: str
    """Its name in a sentence."""
    mount: Mount


class Bench(BenchTable):
    """A whole bench file."""

    wavelength_nm: Positive | None = None
    """The light's wavelength, to which a power meter is set."""
    pump_rate_hz: Annotated[NotNegative, AfterValidator(_in_hertz)] | None = None
    """A pulsed pump's repetition rate, or 0 for a continuous pump."""
    calibration: str | None = None
    """A calibration file. It replaces the analysers' order, zeros, senses, retardances, curves, dark rates
    and dead times."""
    ideal_optics: Annotated[bool, Field(strict=True)] = False
    """If true, the optics are taken to be exactly as described, which leaves only the errors of counting."""
    tolerances: Tolerances = Tolerances()
    preparation: PreparationTable | None = None
    arm: tuple[ArmTable, ...]
    counter: CounterTable
    variables: dict[Annotated[str, Field(min_length=1)], Variable] = Field({})
    on_dark: DarkHookTable | None = None
    on_end: HookTable | None = None
    simulation: SimulationSettings = SimulationSettings()
    """The tables that follow."""

    @field_validator("arm", mode="before")
    @classmethod
    def _one_to_four_arms(cls, arms: object) -> object:
        if isinstance(arms, list | tuple) and not 1 <= len(arms) <= MOST_ARMS:
            raise ValueError(
                f"this bench has {len(arms)} arms, but labctl measures 1 to {MOST_ARMS} photons. Give one "
                "[[arm]] for each"
            )
        return arms

    @model_validator(mode="after")
    def _is_wired_sensibly(self) -> Self:
        channels = self.wiring.channels
        if twice := [channel for channel in channels if channels.count(channel) > 1]:
            raise ValueError(f"channel {twice[0]} is used twice. Give each detector its own")
        if len(self.arm) > 1 and self.counter.herald is not None:
            raise ValueError("the photons of several arms herald each other. Remove counter.herald")
        if len(self.arm) > 1 and self.preparation:
            raise ValueError("a [preparation] makes states of one photon. Remove it, or all but one [[arm]]")
        if self.wiring.pairs and self.counter.window_ns is None:
            raise ValueError("coincidences need counter.window_ns, the full width of the window. Add it")
        return self

    @property
    def placed_mounts(self) -> list[PlacedMount]:
        """Every mount: those of the analysers, of the preparation, and of the compensators."""
        analysers, preparation, compensators = [], [], []
        for index, arm in enumerate(self.arm):
            of_arm = f" of arm {index + 1}" if len(self.arm) > 1 else ""
            for name, mount in arm.mounts.items():
                words = f"the {label(name)}{of_arm}"
                keys = "arm", index, *arm.keys_of(name)
                analysers.append(PlacedMount(f"arm{index + 1}.{name}", keys, words, mount))
            for place, (key, plate) in enumerate(arm.compensator_mounts.items()):
                words = f"plate {place + 1} ({label(plate.plate)}) of the compensator{of_arm}"
                keys = "arm", index, "compensator", place
                compensators.append(PlacedMount(f"arm{index + 1}.{key}", keys, words, plate))
        if table := self.preparation:
            for name, mount in table.mounts.items():
                words, keys = f"the {label(name)} of the preparation", ("preparation", *table.keys_of(name))
                preparation.append(PlacedMount(PREPARED + name, keys, words, mount))
        return analysers + preparation + compensators

    @property
    def hooks(self) -> dict[str, HookTable]:
        """The functions to call when something happens, by their keys."""
        return {key: table for key in ("on_dark", "on_end") if (table := getattr(self, key))}

    def with_ideal_optics(self, ideal: bool | None) -> "Bench":
        """Return the bench with that key replaced. None leaves it as it is."""
        return self if ideal is None else self.model_copy(update={"ideal_optics": ideal})

    def analysers_alone(self) -> "Bench":
        """Return the bench with nothing between the source and the analysers, not even in its simulation."""
        if not (self.preparation or self.simulation.channel or any(arm.compensator for arm in self.arm)):
            return self
        flaws = tuple(each.model_copy(update={"compensator": ()}) for each in self.simulation.arm)
        simulation = self.simulation.model_copy(update={"preparation": None, "channel": (), "arm": flaws})
        arms = tuple(arm.model_copy(update={"compensator": ()}) for arm in self.arm)
        return self.model_copy(update={"preparation": None, "arm": arms, "simulation": simulation})

    @property
    def wiring(self) -> Wiring:
        """What the counter must count. Coincidences go by port: t, r or tt, tr, rt, rr and so on."""
        herald = () if self.counter.herald is None else (self.counter.herald,)
        sides = [*(arm.channels for arm in self.arm), *([herald] if herald else [])]
        pairs = [tuple(sorted(each)) for each in itertools.product(*sides) if len(each) > 1]
        channels = (*herald, *(channel for arm in self.arm for channel in arm.channels))
        pulses_hz = self.pump_rate_hz or None
        return Wiring(channels, tuple(pairs), self.counter.window_ns, self.wavelength_nm, pulses_hz)

    @property
    def window(self) -> Window:
        """What the file says about accidental coincidences."""
        return Window(self.counter.window_ns or 0.0, self.counter.window_std_ns, self.pump_rate_hz)
