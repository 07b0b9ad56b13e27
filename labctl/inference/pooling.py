"""Add up the like trials of a very long run, so that its fit costs no more than a short run's."""

from dataclasses import replace

import numpy as np

from labctl.base.arrays import Floats
from labctl.inference.model import Model

_MOST_TRIALS = 5000
_MOMENTS = 32  # only trials from the same stretch of the run are pooled, so that a drift still shows
_SAME_CONTROL = 1 / 7200  # of its range: 0.05° of a mount, which blurs a state by less than 10⁻⁶


def pooled(model: Model, apart: Floats | None = None) -> Model:
    """Return a model without blocks with its trials pooled, if they are many. Its operators are left out.

    Trials are kept `apart` if these numbers differ.
    """
    data, trials = model.data, len(model.data.counts)
    if trials <= _MOST_TRIALS or model.times_s is None:
        return model
    pools = np.arange(trials) * _MOMENTS // trials
    if apart is not None:
        pools += _MOMENTS * apart.astype(np.intp)
    for arm in model.arms:
        steps = [_SAME_CONTROL * (control.high - control.low) for control in arm.optics.controls]
        for index, values in enumerate(arm.controls.T):  # the controls, and then their history
            column = np.rint(values / steps[index]) if index < len(steps) else np.sign(values)
            column = (column - column.min()).astype(np.intp)
            if pools.max() > 2**40:
                pools = np.unique(pools, return_inverse=True)[1]
            pools = pools * (column.max() + 1) + column
    _, first, pools = np.unique(pools, return_index=True, return_inverse=True)
    if len(first) > trials / 2:
        return model
    light = data.exposure.sum(axis=1).clip(min=1e-300)
    pools = np.argsort(np.argsort(np.bincount(pools, light * model.times_s) / np.bincount(pools, light)))[
        pools
    ]

    pooled_light = np.bincount(pools, light)

    def sums(values: Floats) -> Floats:
        return np.column_stack([np.bincount(pools, column) for column in values.T])

    def means(values: Floats) -> Floats:
        return np.column_stack([np.bincount(pools, light * column) / pooled_light for column in values.T])

    return replace(
        model,
        data=data._replace(
            counts=sums(data.counts),
            exposure=sums(data.exposure),
            background=sums(data.background),
            variance=sums(data.variance),
        ),
        arms=[arm._replace(controls=means(arm.controls)) for arm in model.arms],
        gains={key: means(values) for key, values in model.gains.items()},
        backgrounds={key: sums(values) for key, values in model.backgrounds.items()},
        times_s=means(model.times_s[:, None])[:, 0],
        pools=pools,
    )
