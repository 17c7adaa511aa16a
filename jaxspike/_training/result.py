"""What `learn` and `kalman` report: the curve of the loss, and whether a neuron went silent.

Checkpoints store the leaves of `Curve` and `SilenceWatch`, so their fields must keep their names.
"""

import warnings
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, Real

from .._model.network import Network

_CURVE_POINTS = 512
_UNANSWERED = 50  # desired spikes in a row, and a tenth of all, make a neuron count as silent

_Counts = Real[np.ndarray, " trains"]


class SilenceWarning(UserWarning):
    """A neuron that should fire does not, so no gradient reaches it.

    `learn`, `kalman` and `fit` give it if a supervised neuron never fires or stops for good, and
    `scale_to_rate` if no scale brings a neuron to the rate. To stop a script there, turn it into
    an error with `warnings.simplefilter("error", jaxspike.SilenceWarning)`.

    Examples:
        No scale makes a neuron fire whose only input is inhibitory.

        >>> import warnings
        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[-1.0]])])
        >>> with warnings.catch_warnings(action="error", category=js.SilenceWarning):
        ...     try:
        ...         js.scale_to_rate(network, [[10.0]], 100.0, rate=10.0)
        ...     except js.SilenceWarning as warning:
        ...         print(warning)
        no scale brings the neurons [0] of layer 0 to 10 Hz, so they are unchanged
    """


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
    curve: Float[np.ndarray, "rows 2"]

    def __repr__(self) -> str:
        losses = ", loss {:.3g} to {:.3g}".format(*self.curve[[0, -1], 1]) if self.updates else ""
        return f"LearningResult({self.updates} updates{losses}{', SILENT' * self.silent})"


class Curve(NamedTuple):
    """Running totals of the loss, thinned so that they never grow past a fixed number.

    It keeps totals and not means, so that dropping a point loses none of the loss.
    """

    points: Float[np.ndarray, "points 2"] = np.zeros((1, 2))  # updates, and the loss so far
    spacing: int = 1  # the fewest updates between two points that are kept

    def add(self, updates: int, error: float) -> "Curve":
        """The curve after `updates` in all, the new ones of which had a summed loss of `error`."""
        points = self.points
        last_updates, last_total = points[-1]
        if updates == last_updates:
            return self
        # The last point is replaced until it is `spacing` past the one before it.
        if len(points) > 1 and last_updates - points[-2, 0] < self.spacing:
            points = points[:-1]
        points = np.vstack([points, (updates, last_total + error)])
        if len(points) > _CURVE_POINTS:
            return Curve(points[::2], spacing=2 * updates // len(points))
        return Curve(points, self.spacing)

    def rows(self) -> Float[np.ndarray, "rows 2"]:
        """The curve as `LearningResult` has it, with the mean loss of an update."""
        updates, totals = self.points.T
        return np.stack([updates[1:], np.diff(totals) / np.diff(updates)], 1)


class SilenceWatch(NamedTuple):
    """Counts the spikes of each desired train and of its neuron, to tell if that is silent."""

    fired: _Counts
    desired: _Counts
    unanswered: _Counts  # desired spikes since the neuron last fired

    def add(self, fired_so_far: _Counts, newly_desired: _Counts) -> "SilenceWatch":
        """The counts after one more segment."""
        unanswered = np.where(fired_so_far > self.fired, 0, self.unanswered + newly_desired)
        return SilenceWatch(fired_so_far, self.desired + newly_desired, unanswered)

    def silent(self) -> Int[np.ndarray, " silent"]:
        """The indices of the desired trains whose neurons never fired, or have stopped."""
        has_stopped = self.unanswered >= np.maximum(_UNANSWERED, self.desired / 10)
        return np.flatnonzero(has_stopped | ((self.fired == 0) & (self.desired > 0)))

    def warn(self, advice: str) -> bool:
        """Warns of silent neurons, and says whether there are any."""
        silent = self.silent().tolist()
        if silent:
            message = f"learning failed: the neurons of desired trains {silent} are silent"
            warnings.warn(f"{message}. {advice}", SilenceWarning, stacklevel=4)
        return bool(silent)
