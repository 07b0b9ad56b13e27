"""Follow a channel and the optics together during a run."""

from labctl.bench.preparation import PreparationModel
from labctl.inference.channels.estimate import ChannelEstimate, LossEvidence, LossModel
from labctl.inference.channels.model import with_loss
from labctl.inference.completeness import is_complete
from labctl.inference.joint import Fit, fit
from labctl.inference.likelihood import photons_seen
from labctl.inference.model import Model
from labctl.records.journal import Trial
from labctl.records.reader import to_columns

_STEPS, _SETTLED = 4, 1.0  # a fit that steers need only be within about a standard error
_LOSS_GROWTH = 2.0  # of the photons, between two tests for loss


class ChannelTracker:
    """Keeps the trials, and fits them when asked. Once they have shown loss, it goes on fitting that."""

    def __init__(self, preparation: PreparationModel, loss: LossModel) -> None:
        self._preparation, self._loss = preparation, loss
        self.trials: list[Trial] = []
        self._fit: Fit | None = None
        self._lossy, self._complete = loss == "fit", False
        self._photons_at_loss_test = 0.0

    @property
    def complete(self) -> bool:
        """Whether the trials so far determine a channel."""
        self._complete = self._complete or is_complete(self._model().data)
        return self._complete

    def refit(self) -> Fit:
        """Return the fit that steers, brought up to date."""
        model = self._model()
        self._fit = fit(model, self._fit, steps=_STEPS, settled=_SETTLED)
        due = (photons := photons_seen(model.data)) > _LOSS_GROWTH * self._photons_at_loss_test
        if due and self._loss == "auto" and not self._lossy and is_complete(model.data):
            self._photons_at_loss_test = photons
            evidence = LossEvidence(fit(with_loss(model), self._fit, steps=_STEPS, settled=_SETTLED))
            if evidence.found:
                self._fit, self._lossy = evidence.fit, True
        return self._fit

    def estimate(self) -> ChannelEstimate:
        """Return the estimate from all trials. Asking for it does not change the course of the run."""
        return ChannelEstimate(self._model(), start=self._fit)

    def _model(self) -> Model:
        model = self._preparation.of(to_columns(self.trials))
        return with_loss(model) if self._lossy else model
