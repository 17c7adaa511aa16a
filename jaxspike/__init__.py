"""Train spiking networks on the exact times of their spikes. All times are in ms."""

from . import analytic, kernels, losses
from ._network import Layer, Network
from ._simulate import Run, simulate
from ._spikes import Spikes
from ._status import Status
from ._version import __version__
from ._online.learn import LearningResult, SilenceWarning, learn
from ._online.rule import OnlineRule
from ._online.state import OnlineState
from ._online.steps import capped_step
from ._predict import predict
