"""Names for the types that recur in fitting."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Train = Float[np.ndarray, " _spikes"]  # spike times in ms; two trains may differ in length
AtTimes = Float[np.ndarray, " times"]  # some times in ms, or one value for each of them
TimeFunction = Callable[[AtTimes], AtTimes]
ByInput = Float[np.ndarray, " inputs"]
