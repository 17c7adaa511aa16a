"""Names for the kinds of value that recur in reading and writing files.

An axis whose name begins with an underscore may have another length in each array, as the trains
of one recording do.
"""

import numpy as np
from jaxtyping import Float

Train = Float[np.ndarray, " _spikes"]  # the spike times of one neuron
Values = Float[np.ndarray, " _values"]  # numbers from a file, which may or may not be spike times
Spans = Float[np.ndarray, "_intervals 2"]  # the start and the end of each interval of time
