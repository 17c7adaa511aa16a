"""Train spiking networks on the exact times of their spikes. All times are in ms."""

from . import analytic, experiments, kernels, losses, metrics, plot, terms
from ._fitting.fit import fit
from ._io.model import Model
from ._io.nir.read import from_nir
from ._io.nir.write import to_nir
from ._io.read import read_spikes
from ._io.recording import Recording, to_neo
from ._io.trials.collection import Trials
from ._io.trials.read import read_trials
from ._io.write import write_spikes
from ._model.connectivity import Conv, Pool, Sparse
from ._model.current import Current
from ._model.events import Events
from ._model.layer import Layer
from ._model.network import Network
from ._model.readout import Readout
from ._model.spikes import Spikes
from ._model.status import Status
from ._model.synapses import Synapses
from ._running.guidance import shortfall, threshold_error
from ._running.membrane import potential
from ._running.pieces import in_pieces
from ._running.predict import predict
from ._running.run import Run
from ._running.simulate import simulate
from ._running.state import State
from ._training.encode import encode_latency
from ._training.gradcheck import check_gradient
from ._training.initialise import scale_to_rate
from ._training.kalman import kalman
from ._training.online.capped_step import capped_step
from ._training.online.learn import learn
from ._training.online.rule import OnlineRule
from ._training.result import SilenceWarning
from ._training.trainable import trainable
from ._version import __version__
from ._xla.sharding import sharded_vmap

__all__ = [
    "Conv",
    "Current",
    "Events",
    "Layer",
    "Model",
    "Network",
    "OnlineRule",
    "Pool",
    "Readout",
    "Recording",
    "Run",
    "SilenceWarning",
    "Sparse",
    "Spikes",
    "State",
    "Status",
    "Synapses",
    "Trials",
    "__version__",
    "analytic",
    "capped_step",
    "check_gradient",
    "encode_latency",
    "experiments",
    "fit",
    "from_nir",
    "in_pieces",
    "kalman",
    "kernels",
    "learn",
    "losses",
    "metrics",
    "plot",
    "potential",
    "predict",
    "read_spikes",
    "read_trials",
    "scale_to_rate",
    "sharded_vmap",
    "shortfall",
    "simulate",
    "terms",
    "threshold_error",
    "to_neo",
    "to_nir",
    "trainable",
    "write_spikes",
]
