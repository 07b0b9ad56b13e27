"""`labctl.Lab`: an open bench, for scripts and notebooks. Each method is the command of the same name."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

from labctl.api.workbench import PathLike, RunKeywords, Workbench
from labctl.base.errors import InputError
from labctl.bench.instruments import mounts_by_role
from labctl.bench.pointing import setting_angles
from labctl.bench.preparation import PreparationModel
from labctl.lab.single_steps import Position, count_for, position_of
from labctl.records.options import Options

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from numpy.typing import ArrayLike

    from drivers.protocols import Reading
    from labctl.analysis.bell import BellResult
    from labctl.analysis.delays.result import Delays
    from labctl.analysis.optics.findings import Findings
    from labctl.analysis.process import ProcessResult
    from labctl.analysis.rates import RatesResult
    from labctl.analysis.result import Result
    from labctl.analysis.scan_run import ScanRunResult
    from labctl.api.watching import ShowProgress
    from labctl.base.states import StateLike
    from labctl.bench.pointing import Setting
    from labctl.designs.protocol import Design
    from labctl.experiments.compensate.result import CompensateResult
    from labctl.experiments.track.result import TrackResult


class Lab(Workbench):
    """A bench that is opened and homed once, and then moves, counts, calibrates and measures many times.

    `bench` is a bench file or a dictionary of its shape. With `dry_run`, or with no bench, it is simulated,
    and `state` is the simulated source. `progress` is True for a live display, False for none, or a function
    that is called with each `Progress`.

    Ctrl-C during a measurement saves its result, and then raises `KeyboardInterrupt`, so that a loop over
    samples ends too. A measurement that fails raises `RunError`. Both have the attribute `result`.
    """

    @property
    def angles_deg(self) -> dict[str, float]:
        """What each mount reads now, by role."""
        with self._apparatus() as apparatus:
            return apparatus.known_deg

    def move(self, setting: Setting | None = None, *, prepare: StateLike | float | None = None) -> Position:
        """Turn the mounts to a setting, such as "HD", 22.5 or {"arm1.hwp": 10.0}, and leave them there.

        `prepare` does what the method of that name does, in the same move.
        """
        model = self._model(calibrated=True)
        if setting is None and prepare is None:
            raise InputError("Give a setting such as H, or a state to prepare, as in --prepare D.")

        def angles_deg(standing_deg: Mapping[str, float]) -> dict[str, float]:
            preparing = {} if prepare is None else PreparationModel(model).angles_for(prepare, standing_deg)
            return preparing | (
                {} if setting is None else setting_angles(setting, model.analysers, standing_deg)
            )

        angles_deg(dict.fromkeys(mounts_by_role(self.bench), 0.0))  # any refusal comes before opening
        with self._apparatus() as apparatus:
            apparatus.move(angles_deg(apparatus.commanded_deg))
            return position_of(apparatus, model, self.dry_run)

    def prepare(self, state: StateLike | float) -> Position:
        """Turn the preparation's plates to make a state, such as "D". They stay there for later calls."""
        return self.move(prepare=state)

    def count(self, seconds: float | str = 1.0) -> Reading:
        """Count where the mounts stand. Nothing is recorded."""
        gate_s = Options.checked(seconds=seconds).seconds or 1.0
        with self._apparatus() as apparatus:
            return count_for(apparatus, gate_s)

    def monitor(
        self,
        setting: Setting | None = None,
        *,
        dwell: float | str | None = None,
        photons: int | None = None,
        trials: int | None = None,
        seconds: float | str | None = None,
        **keywords: Unpack[RunKeywords],
    ) -> RatesResult:
        """Show live rates until a limit or Ctrl-C, and return their means. Each reading takes `dwell`."""
        result: RatesResult = self.measure(
            "monitor",
            setting=setting,
            dwell=dwell,
            photons=photons,
            trials=trials,
            seconds=seconds,
            **keywords,
        )
        return result

    def scan(
        self,
        *,
        fixed: str | float | Sequence[str | float] | None = None,
        arm: int | None = None,
        start_deg: float = 0.0,
        stop_deg: float = 180.0,
        step_deg: float = 10.0,
        dwell: float | str | None = None,
        all_ports: bool = False,
        photons: int | None = None,
        seconds: float | str | None = None,
        **keywords: Unpack[RunKeywords],
    ) -> ScanRunResult:
        """Turn an arm through linear polarizations. Fit a fringe at each `fixed` setting of the other."""
        result: ScanRunResult = self.measure(
            "scan",
            fixed=fixed,
            arm=arm,
            start_deg=start_deg,
            stop_deg=stop_deg,
            step_deg=step_deg,
            dwell=dwell,
            all_ports=all_ports,
            photons=photons,
            seconds=seconds,
            **keywords,
        )
        return result

    def bell(
        self,
        *,
        target: StateLike | None = None,
        source: Any = None,
        dwell: float | str | None = None,
        no_swap: bool = False,
        photons: int | None = None,
        seconds: float | str | None = None,
        **keywords: Unpack[RunKeywords],
    ) -> BellResult:
        """Measure the CHSH value S from fresh counts, at the best settings for a state.

        That is `target`, by default phi+, or the state in `source`: a result, or anything that `load` reads.
        """
        from labctl.api.earlier import earlier_result

        earlier = None if source is None else earlier_result(source)
        result: BellResult = self.measure(
            "bell",
            target=target,
            source=earlier,
            dwell=dwell,
            no_swap=no_swap,
            photons=photons,
            seconds=seconds,
            **keywords,
        )
        return result

    def run(
        self,
        *,
        photons: int | None = None,
        trials: int | None = None,
        seconds: float | str | None = None,
        target_infidelity: float | None = None,
        design: str | Design = "aif",
        estimator: str = "mle",
        per_trial: int | None = None,
        target: StateLike | None = None,
        **keywords: Unpack[RunKeywords],
    ) -> Result:
        """Measure the state by adaptive tomography. With no limit given, count 100,000 photons."""
        from labctl.experiments.tomography.experiment import Tomography, design_name

        result: Result = self.measure(
            Tomography.using(design),
            photons=photons,
            trials=trials,
            seconds=seconds,
            target_infidelity=target_infidelity,
            design=design_name(design),
            estimator=estimator,
            per_trial=per_trial,
            target=target,
            **keywords,
        )
        return result

    def delays(
        self,
        *,
        range_ns: float | None = None,
        seconds: float | str | None = None,
        **keywords: Unpack[RunKeywords],
    ) -> Delays:
        """Find the coincidence peaks with a time tagger. They take effect once they are in the bench file."""
        result: Delays = self.measure("delays", range_ns=range_ns, seconds=seconds, **keywords)
        return result

    def process(
        self,
        *,
        target: ArrayLike | None = None,
        design: str | None = None,
        loss: str | None = None,
        dwell: float | str | None = None,
        photons: int | None = None,
        trials: int | None = None,
        seconds: float | str | None = None,
        target_infidelity: float | None = None,
        **keywords: Unpack[RunKeywords],
    ) -> ProcessResult:
        """Measure the channel between preparation and analyser. With no limit, count 1,000,000 photons."""
        result: ProcessResult = self.measure(
            "process",
            target=target,
            design=design,
            loss=loss,
            dwell=dwell,
            photons=photons,
            trials=trials,
            seconds=seconds,
            target_infidelity=target_infidelity,
            **keywords,
        )
        return result

    def track(
        self,
        *,
        target: StateLike | None = None,
        dwell: float | str | None = None,
        photons: int | None = None,
        trials: int | None = None,
        seconds: float | str | None = None,
        **keywords: Unpack[RunKeywords],
    ) -> TrackResult:
        """Follow a changing state until a limit or Ctrl-C, and return the latest estimate and the history."""
        result: TrackResult = self.measure(
            "track", target=target, dwell=dwell, photons=photons, trials=trials, seconds=seconds, **keywords
        )
        return result

    def compensate(
        self,
        target: StateLike,
        *,
        hold: bool = False,
        tolerance: float | None = None,
        dwell: float | str | None = None,
        photons: int | None = None,
        trials: int | None = None,
        seconds: float | str | None = None,
        **keywords: Unpack[RunKeywords],
    ) -> CompensateResult:
        """Turn the compensator until the state is the target, and leave it there for the calls that follow.

        With `hold`, go on correcting until a limit or Ctrl-C.
        """
        result: CompensateResult = self.measure(
            "compensate",
            target=target,
            hold=hold,
            tolerance=tolerance,
            dwell=dwell,
            photons=photons,
            trials=trials,
            seconds=seconds,
            **keywords,
        )
        return result

    def resume(
        self,
        run: PathLike,
        *,
        photons: int | None = None,
        trials: int | None = None,
        seconds: float | str | None = None,
        target_infidelity: float | None = None,
        design: Design | None = None,
        progress: ShowProgress | None = None,
        watch: bool = False,
    ) -> Any:
        """Continue a stopped or killed run of this bench. New limits replace the old ones."""
        from labctl.api.resuming import continue_run

        limits = {
            "photons": photons,
            "trials": trials,
            "seconds": seconds,
            "target_infidelity": target_infidelity,
        }
        progress = self._progress if progress is None else progress
        with self._open_bench.in_use() as bench:
            result = continue_run(run, limits, self.bench, design, progress, watch, bench, self.dry_run)
        self._calibration = getattr(result, "calibration", None) or self._calibration
        return result

    def calibrate(
        self,
        input: StateLike | None = None,
        *,
        preparation: bool = False,
        source: PathLike | None = None,
        photons: int | None = None,
        seconds: float | str | None = None,
        target_infidelity: float | None = None,
        **keywords: Unpack[RunKeywords],
    ) -> Findings:
        """Sweep the plates in light of the known state `input`. Later calls use the new calibration.

        `source` is a calibration to add the sweep to. `out` is the new file, by default calibration.json; a
        dry run saves nothing without it. With `preparation` in place of `input`, the preparation's plates are
        swept, with the channel taken out, and added to `source` or else to the calibration in use.
        `target_infidelity` is what the calibration's uncertainty may add to a typical result.
        """
        from labctl.api.sweeping import sweep

        if preparation == (input is not None):
            raise InputError("Give either --input STATE, to calibrate the analyser, or --preparation.")
        if keywords.get("state") is not None:
            raise InputError("A calibration takes the state of its light as input=. Leave out state=.")
        findings = sweep(
            self,
            input,
            source,
            photons=photons,
            seconds=seconds,
            target_infidelity=target_infidelity,
            **keywords,
        )
        self._calibration = findings.calibration
        return findings
