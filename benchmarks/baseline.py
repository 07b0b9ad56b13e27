"""AIF in plain NumPy, as a careful reader of the paper would write it: the yardstick for labctl's speed.

After each trial it refits the hedged estimate by a warm-started, vectorised Newton iteration, and it
chooses the next axis by Theorem 1 in the paper's own matrices. It shares no code with labctl.
"""

import numpy as np

HEDGE = 0.5


class PlainTomograph:
    """The same ask and tell as `labctl.Tomograph`."""

    def __init__(self):
        self.bloch = np.zeros(3)
        """The hedged estimate."""
        self._trials = 0
        self._rows = np.empty((64, 5))  # axis, plus, minus

    def ask(self, photons=1):
        """Return the A-optimal axis for infidelity."""
        if self._trials < 3:
            return np.eye(3)[self._trials]
        axes, plus, minus = self._data()
        weights = (plus + minus) / (1 - (axes @ self.bloch) ** 2) / photons
        fisher = (axes.T * weights) @ axes
        spread = np.eye(3) - np.outer(self.bloch, self.bloch)
        values, vectors = np.linalg.eigh(fisher @ (4 * spread) @ fisher)
        b = (vectors * np.sqrt(values)) @ vectors.T
        c = b @ (spread + np.linalg.inv(fisher)) @ b
        axis = b @ np.linalg.eigh(c)[1][:, 0]
        return axis / np.sqrt(axis @ axis)

    def tell(self, axis, plus, minus):
        """Record the counts along and against the axis, and refit."""
        if self._trials == len(self._rows):
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)])
        self._rows[self._trials] = *axis, plus, minus
        self._trials += 1
        self.bloch = self._maximise(self.bloch, HEDGE)

    def maximum_likelihood(self):
        """Return the unhedged estimate, by lowering the hedge step by step."""
        bloch = self.bloch
        for weight in HEDGE * 0.1 ** np.arange(1, 9):
            bloch = self._maximise(bloch, weight)
        return bloch

    def _data(self):
        rows = self._rows[: self._trials]
        return rows[:, :3], rows[:, 3], rows[:, 4]

    def _maximise(self, bloch, weight):
        """Maximise log L + weight × log(1 − |s|²), starting from `bloch`."""
        axes, plus, minus = self._data()
        for _ in range(100):
            along, mixedness = axes @ bloch, 1 - bloch @ bloch
            up, down = plus / (1 + along), minus / (1 - along)
            slope = (up - down) @ axes - 2 * weight * bloch / mixedness
            curvature = (axes.T * (up / (1 + along) + down / (1 - along))) @ axes
            curvature += 2 * weight / mixedness * (np.eye(3) + 2 * np.outer(bloch, bloch) / mixedness)
            step = np.linalg.solve(curvature, slope)
            converged = step @ slope < 1e-3 * weight  # labctl's own tolerance
            while (bloch + step) @ (bloch + step) > 1 - mixedness / 20:
                step /= 2
            bloch = bloch + step
            if converged:
                break
        return bloch


def trajectory(state, photons, rng):
    """Measure that many single photons in the given state, and return the maximum-likelihood estimate."""
    tomograph = PlainTomograph()
    for chance in rng.random(photons):
        axis = tomograph.ask()
        plus = int(chance < (1 + axis @ state) / 2)
        tomograph.tell(axis, plus, 1 - plus)
    return tomograph.maximum_likelihood()
