"""Try each instrument of a bench, and go on after a failure so that every problem shows at once."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

from calibration.angles import plate_angles
from calibration.errors import CalibrationError
from calibration.file import Calibration, load_calibration
from drivers.controls import Actuator
from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.protocols import Counter, Identity, Instrument, Reading
from drivers.registry import Connections
from labctl.base.errors import InputError
from labctl.base.remarks import Remark, coded, remarks_dict
from labctl.base.states import NAMED_AXES
from labctl.bench.description import Bench
from labctl.bench.drivers import is_analogue
from labctl.bench.fields import counts_field
from labctl.bench.file import toml_value
from labctl.bench.instruments import (
    analyser_roles,
    controls_by_role,
    device_names,
    device_ports,
    longest_settling_s,
    mounts_by_role,
    open_counter,
    open_mount,
    role,
)
from labctl.bench.model import BenchModel, calibration_conflicts
from labctl.bench.window import window_warnings
from labctl.experiments.check.finding import Finding, Status
from labctl.experiments.check.light_check import judge_light, light_differs, mean_levels
from labctl.experiments.check.zeroing import judge_offset, zero_meter

Value = TypeVar("Value")
Opened = TypeVar("Opened", bound=Instrument)

# A letter for each arm. Only unpolarized light looks the same in all four, and no state is dark in all.
_SETTINGS = ("HHHH", "DRRD", "RVDV", "VDVR")
# Of the range of a cell, a paddle or a squeezer. A cell does most in the lowest third.
_SHARES = (0.1, 0.17, 0.3, 0.6)
_GLANCE_S = 0.1
_TO_AND_FRO_DEG = 5.0


class Checkup:
    """One check of a bench. `on_step` hears what is being waited for, and `on_alarm` what cannot wait.

    With `zero`, a power meter is zeroed first, while the person at `connections.ask` blocks the beam.
    """

    def __init__(
        self,
        bench: Bench,
        connections: Connections,
        gate_s: float,
        on_step: Callable[[str], None] = lambda _: None,
        on_alarm: Callable[[str], None] = lambda _: None,
        *,
        zero: bool = False,
    ) -> None:
        if zero and not is_analogue(bench):
            raise InputError("Only a power meter can be zeroed, and this bench counts photons. Omit --zero.")
        self._zero = zero
        self._bench, self._connections, self._gate_s = bench, connections, gate_s
        self._on_step, self._on_alarm = on_step, on_alarm
        self._ports = device_ports(bench)
        self._analyser_roles = analyser_roles(bench)
        self._findings: list[Finding] = []
        self._identities: dict[str, Identity] = {}
        self._silent: list[str] = []
        self._counter: Counter | None = None
        self._mounts: dict[str, Actuator] = {}
        self._controls = controls_by_role(bench)
        self._sent: dict[str, float] = {}
        self._misses: defaultdict[str, list[float]] = defaultdict(list)
        self._responds: dict[str, bool] = {}
        """For each cell, paddle and squeezer that has been tried, whether it changed the light."""
        self._gates: list[Reading] = []
        self._too_bright = False

    @property
    def findings(self) -> list[Finding]:
        """What has been found so far, by subject."""
        subjects = [*self._ports, "ports", "analyser", "light", "calibration"]
        return sorted(self._findings, key=lambda finding: subjects.index(finding.subject))

    def run(self) -> None:
        """Connect, identify, move and count. Mounts are stopped and ports closed at the end."""
        bench = self._bench
        model = self._model()
        if model.blind_spot:
            self._note("analyser", "ok", model.blind_spot)
        with self._connections as connections:
            self._counter = self._open("counter", "Connecting to", lambda: open_counter(bench, connections))
            offset_w = self._zero_meter() if self._zero else None
            self._count(
                self._gate_s
            )  # homing can take a minute, too long to leave a detector in too much light unawares
            for name in mounts_by_role(bench):
                self._open_mount(name)
            # Opening may have switched a voltage on.
            connections.clock.sleep(longest_settling_s(bench))
            self._try_mounts(model)
        self._suspect_swapped_ports()
        if offset_w is not None:
            self._findings.append(judge_offset(offset_w, self._gates))
        for warning in window_warnings(bench):
            self._note("counter", "warning", warning)
        if self._gates:
            self._judge_light(model)
        if model.calibration:
            self._judge_calibration(model.calibration)

    def to_dict(self) -> dict[str, Any]:
        """Return the outcome as `--json` prints it."""
        problems, warnings = (
            [each.remark for each in self.findings if each.status == status]
            for status in ("problem", "warning")
        )
        levels = mean_levels(self._bench, self._gates) if self._gates else {}
        analogue = any(gate.std_w for gate in self._gates)
        return {
            "devices": {
                name: {key: value for key, value in vars(identity).items() if value is not None}
                for name, identity in self._identities.items()
            },
            "light": {
                f"power_{source}_w" if analogue else f"{counts_field(source)}_hz": level
                for source, level in levels.items()
            },
            "problems": list(map(str, problems)),
            **remarks_dict(warnings),
        }

    def _model(self) -> BenchModel:
        try:
            path = self._bench.calibration
            return BenchModel(self._bench, load_calibration(path) if path else None)
        except (CalibrationError, InputError) as error:
            self._note("calibration", "problem", str(error))
            return BenchModel(self._bench)

    def _open(self, name: str, doing: str, open_it: Callable[[], Opened]) -> Opened | None:
        port = self._ports[name]
        self._on_step(f"{doing} {name}" + (f" on {port}" if port else ""))
        try:
            instrument = open_it()
        except (InstrumentError, SettingsError) as error:
            if isinstance(error, TransientError) and port:
                self._silent.append(port)
            self._note(name, "problem", str(error))
            return None
        self._identities[name] = identity = instrument.identity
        serial = f", serial {identity.serial}," if identity.serial else ""
        self._note(
            name, "ok", f"{identity.model}{serial} on {port}" if port else identity.model + serial[:-1]
        )
        for key, value in (identity.settings or {}).items():
            self._note(name, "ok", f"reports {key} = {toml_value(value)}")
        return instrument

    def _zero_meter(self) -> float | None:
        """Return the offset that zeroing removed, or None if it failed."""
        self._on_step("Zeroing the power meter")
        try:
            return zero_meter(self._counter, self._connections.ask) if self._counter else None
        except InstrumentError as error:
            self._note("counter", "problem", str(error))
            return None

    def _open_mount(self, name: str) -> None:
        control = self._controls[name]
        doing = "Homing" if control.unit == "deg" else "Connecting to"
        if mounts_by_role(self._bench)[name].driver == "manual":
            self._note(name, "ok", "turned by hand, so not tried")
        elif device := self._open(name, doing, lambda: open_mount(self._bench, name, self._connections)):
            self._mounts[name] = Actuator(name, device, control)

    def _try_mounts(self, model: BenchModel) -> None:
        """Move everything that opened. A preparation or a compensator ends where it began."""
        found = {name: self._position(name) for name in self._mounts if name not in self._analyser_roles}
        for name in [name for name, value in found.items() if math.isnan(value)]:
            del self._mounts[name]
            left = (
                "turned, since its angle" if self._controls[name].unit == "deg" else "set, since its voltage"
            )
            self._note(name, "ok", f"not {left} is not known and could not be restored")
        try:
            standing = self._tour(model)
        finally:  # after Ctrl-C too
            for name in found.keys() & self._sent.keys():
                self._move(name, found[name])
        # The settings may all lie one way, and a mount that sees a limit switch turns only away from it.
        for name in (
            [] if self._too_bright else [name for name in self._mounts if self._controls[name].period]
        ):
            self._on_step(f"Turning {name} forwards and back")
            here_deg = (standing | found)[name]
            low_deg = min(here_deg, 359 - _TO_AND_FRO_DEG)
            self._move(name, low_deg, low_deg + _TO_AND_FRO_DEG, here_deg)
        for name, mount in self._mounts.items():
            misses, turns = self._misses[name], mount.control.unit == "deg"
            within = mount.control.text(max([*misses, 0.001]))
            if misses:
                self._note(
                    name,
                    "ok",
                    f"homed, and landed within {within}" if turns else f"set, to within {within}",
                )
            else:
                self._note(
                    name, "ok", "homed, but not turned: too bright" if turns else "not set: too bright"
                )

    def _tour(self, model: BenchModel) -> dict[str, float]:
        """Visit the settings with the elements that work, and count at each. Return the last of them."""
        standing = dict.fromkeys(self._analyser_roles, 0.0)
        limited = [name for name in self._mounts if not self._controls[name].period]
        for number, letters in enumerate(_SETTINGS):
            if self._too_bright or not self._mounts:
                break
            self._on_step(f"Turning the optics to {letters[: len(model.analysers)]}, and counting")
            for arm, (analyser, letter) in enumerate(zip(model.analysers, letters, strict=False)):
                roles = [role(arm, name) for name in analyser.mounts]
                if roles and not analyser.retarders:
                    axis = NAMED_AXES["A" if letter == "R" and analyser.linear_only else letter]
                    near = tuple(standing[name] for name in roles)
                    standing.update(zip(roles, plate_angles(analyser, axis, near), strict=True))
                else:  # the curves of its cells may not be known yet
                    standing.update({name: 25.0 * number * place for place, name in enumerate(roles, 1)})
            standing |= {
                name: self._values(name)[(number + place) % len(_SHARES)]
                for place, name in enumerate(limited)
            }
            for name, value in standing.items():
                self._move(name, value)
            self._count(self._gate_s)
            for name in limited:
                if not self._responds.get(name):
                    self._probe(name, standing[name])
        return standing

    def _values(self, name: str) -> list[float]:
        control = self._controls[name]
        return [control.low + share * (control.high - control.low) for share in _SHARES]

    def _probe(self, name: str, standing: float) -> None:
        """Find out whether the light follows one element. Nothing else shows that it is connected."""
        self._on_step(f"Setting {name}, to see whether the light follows")
        before = self._count(self._gate_s)
        for value in (each for each in self._values(name) if each != standing):
            if not (before and self._move(name, value) and (after := self._count(self._gate_s))):
                return
            self._responds[name] = light_differs(self._bench, before, after)
            if self._responds[name]:
                self._note(name, "ok", "the light follows it")
                if max(self._controls[name].settle_s):
                    self._try_settling(name, min(value, standing), max(value, standing))
                break
        self._move(name, standing)

    def _try_settling(self, name: str, low_v: float, high_v: float) -> None:
        """Compare the light just after a fall, which is the slower way, with the light a little later."""
        if not self._move(name, high_v, low_v):
            return
        first, _, later = (self._count(seconds) for seconds in (_GLANCE_S, self._gate_s, self._gate_s))
        if first and later and light_differs(self._bench, first, later):
            waited_s = self._controls[name].settle_s[1]
            message = f"The light was still changing {waited_s:g} s after the voltage fell. Raise settle_s."
            self._note(name, "warning", Remark("not_settled", message))

    def _position(self, name: str) -> float:
        mount = self._mounts[name]
        value = mount.control.wrapped(self._twice(name, mount.device, mount.read) or 0.0)
        return value if math.isnan(value) else mount.control.clip(value)

    def _move(self, name: str, *values: float) -> bool:
        """Visit the values in turn, and say whether that worked. An element that fails is left out."""
        if not (mount := self._mounts.get(name)):
            return False

        def move(value: float) -> float:
            before, self._sent[name] = self._sent.get(name, math.nan), math.nan
            mount.start_move(value)
            landed = mount.control.unwrapped(mount.device.finish_move(), value)
            if not mount.agrees(landed, value):
                raise mount.missed(value, landed)
            self._sent[name] = value
            self._connections.clock.sleep(mount.control.wait_s(before, value))
            return abs(landed - value)

        miss = self._twice(name, mount.device, lambda: max(map(move, values)))
        if miss is None:
            del self._mounts[name]
        else:
            self._misses[name].append(miss)
        return miss is not None

    def _count(self, seconds: float) -> Reading | None:
        """Count, unless the counter has failed or there has been too much light."""
        bench, counter = self._bench, self._counter
        if not counter or self._too_bright:
            return None
        if (gate := self._twice("counter", counter, lambda: counter.count(seconds))) is None:
            self._counter = None
            return None
        self._gates.append(gate)
        most = max(gate.singles[channel] for channel in bench.wiring.channels)
        if gate.std_w is None and most > bench.counter.max_rate_hz * gate.seconds:
            self._too_bright = True
            self._on_alarm("A detector sees too much light. Dim it now.")
        return gate

    def _judge_light(self, model: BenchModel) -> None:
        toured = len(self._gates) > len(_SETTINGS)
        turned = [
            toured and bool(each.mounts) and all(role(arm, name) in self._mounts for name in each.mounts)
            for arm, each in enumerate(model.analysers)
        ]
        findings = judge_light(model, self._gates, turned)
        self._findings += findings
        if any(each.status == "problem" for each in findings):
            return
        for name in (name for name, responds in self._responds.items() if not responds):
            message = (
                "The light did not follow it. Check its cable and that the beam passes it, and try D or R "
                "light, since light that is unpolarized or along its axis cannot follow."
            )
            self._note(name, "warning", Remark("no_response", message))

    def _twice(self, name: str, instrument: Instrument, attempt: Callable[[], Value]) -> Value | None:
        """Try, and once more after a fault. A run also gets over one fault, so that is only a warning."""
        try:
            try:
                return attempt()
            except TransientError as fault:
                instrument.recover()
                value = attempt()
                self._note(
                    name, "warning", Remark("second_try", f"It worked only at the second try. {fault}")
                )
                return value
        except (InstrumentError, SettingsError) as error:
            self._note(name, "problem", str(error))
            return None

    def _suspect_swapped_ports(self) -> None:
        if len(ports := list(dict.fromkeys(self._silent))) > 1:
            message = Remark(
                "ports_swapped",
                f"The devices on {' and '.join(ports)} did not answer as expected. Are the ports swapped?",
            )
            self._note("ports", "warning", message)

    def _judge_calibration(self, calibration: Calibration) -> None:
        doubts = calibration_conflicts(calibration, self._bench, device_names(self._identities))
        doubts += [each for arm in calibration.arms for each in coded("calibration_doubt", arm.warnings)]
        for doubt in doubts:
            self._note("calibration", "warning", doubt)
        if not doubts:
            self._note("calibration", "ok", f"{self._bench.calibration} suits this bench")

    def _note(self, subject: str, status: Status, message: str) -> None:
        self._findings.append(Finding(subject, status, message))
