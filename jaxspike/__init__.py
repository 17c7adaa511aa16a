"""Train spiking networks on the exact times of their spikes. All times are in ms."""

from . import analytic, experiments, kernels, losses, metrics, plot, terms
from ._fitting.fit import fit
from ._gradcheck import check_gradient
from ._initialise import encode_latency, scale_to_rate
from ._io.model import Model
from ._io.nir_export import to_nir
from ._io.nir_import import from_nir
from ._io.read import read_spikes
from ._io.recording import Recording, to_neo
from ._io.write import write_spikes
from ._kalman import kalman
from ._membrane import potential, shortfall
from ._network import Layer, Network, Synapses
from ._online.learn import SilenceWarning, learn
from ._online.rule import OnlineRule
from ._online.steps import capped_step
from ._parallel import sharded_vmap
from ._predict import predict
from ._simulate import Run, simulate
from ._spikes import Spikes
from ._status import Status
from ._training import trainable
from ._version import __version__

__all__ = [
    "Layer",
    "Model",
    "Network",
    "OnlineRule",
    "Recording",
    "Run",
    "SilenceWarning",
    "Spikes",
    "Status",
    "Synapses",
    "__version__",
    "analytic",
    "capped_step",
    "check_gradient",
    "encode_latency",
    "experiments",
    "fit",
    "from_nir",
    "kalman",
    "kernels",
    "learn",
    "losses",
    "metrics",
    "plot",
    "potential",
    "predict",
    "read_spikes",
    "scale_to_rate",
    "sharded_vmap",
    "shortfall",
    "simulate",
    "terms",
    "to_neo",
    "to_nir",
    "trainable",
    "write_spikes",
]
