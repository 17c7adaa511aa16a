"""What `learn` and `kalman` report: the curve of the loss, and whether a neuron went silent."""

import warnings
from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._model.network import Network

_CURVE_POINTS = 512
_UNANSWERED = 50  # desired spikes in a row, and a tenth of all, make a neuron count as silent


class SilenceWarning(UserWarning):
    """A supervised neuron does not fire, so no gradient reaches it."""


class LearningResult(eqx.Module):
    """The result of `learn` or `kalman`.

    Attributes:
        network: The trained network.
        updates: The number of updates made.
        silent: Whether a supervised neuron never fired, or stopped for good, against the wish of
            its desired train. Such a run has failed.
        curve: At most 512 rows of (updates so far, mean loss since the row before).
    """

    network: Network
    updates: int
    silent: bool
    curve: np.ndarray

    def __repr__(self) -> str:
        losses = ", loss {:.3g} to {:.3g}".format(*self.curve[[0, -1], 1]) if self.updates else ""
        return f"LearningResult({self.updates} updates{losses}{', SILENT' * self.silent})"


class Curve(NamedTuple):
    """Running totals of the loss, thinned so that they never grow past a fixed number."""

    points: np.ndarray = np.zeros((1, 2))  # updates, and the loss so far
    spacing: int = 1

    def add(self, updates: int, error: float) -> "Curve":
        points = self.points
        if updates == points[-1, 0]:
            return self
        is_recent = len(points) > 1 and points[-1, 0] - points[-2, 0] < self.spacing
        points = np.vstack([points[:-1] if is_recent else points, (updates, points[-1, 1] + error)])
        if len(points) > _CURVE_POINTS:
            return Curve(points[::2], 2 * updates // len(points))
        return Curve(points, self.spacing)

    def rows(self) -> np.ndarray:
        updates, totals = self.points.T
        return np.stack([updates[1:], np.diff(totals) / np.diff(updates)], 1)


class SilenceWatch(NamedTuple):
    """Counts of spikes, for each desired train."""

    fired: np.ndarray
    desired: np.ndarray
    unanswered: np.ndarray

    def add(self, fired_so_far: np.ndarray, newly_desired: np.ndarray) -> "SilenceWatch":
        unanswered = np.where(fired_so_far > self.fired, 0, self.unanswered + newly_desired)
        return SilenceWatch(fired_so_far, self.desired + newly_desired, unanswered)

    def silent(self) -> np.ndarray:
        stopped = self.unanswered >= np.maximum(_UNANSWERED, self.desired / 10)
        return np.flatnonzero(stopped | ((self.fired == 0) & (self.desired > 0)))

    def warn(self, advice: str) -> bool:
        """Warns of silent neurons, and says whether there are any."""
        silent = self.silent().tolist()
        if silent:
            message = f"learning failed: the neurons of desired trains {silent} are silent"
            warnings.warn(f"{message}. {advice}", SilenceWarning, stacklevel=3)
        return bool(silent)
