"""Two models that the paper says its rule applies to, but does not try.

One has recurrent connections, and the other has an n-ary term: shunting inhibition.
"""

import numpy as np

from .._io.report import Report
from .._model.layer import Layer
from .._model.memory import PAPERS_MEMORY
from .._model.network import Network
from .._model.synapses import Synapses
from ..kernels import MacGregor
from ..terms import Shunting
from ._curves import convergence_figure
from ._networks import Pair, disturbed
from ._protocol import paper_delays
from ._request import PairMaker, Request

_DISPARITY = 0.25  # the initial MAPE, roughly


def recurrent_learners(request: Request) -> Report:
    """Three neurons that feed back on each other, and are all taught."""
    return _recover(request, _recurrent_pair, "three recurrent neurons", rate=10.0)


def shunting_learners(request: Request) -> Report:
    """One neuron that learns the weights of its shunts as well as those of its synapses."""
    return _recover(request, _shunting_pair, "a neuron with shunting inhibition", rate=20.0)


def _recurrent_pair(rng: np.random.Generator, _quantile: float) -> Pair:
    """Eight inputs drive two excitatory neurons and an inhibitory one, all three connected."""
    signs = np.array([[0, 1, -1], [1, 0, -1], [1, 1, 0]])
    recurrent = Synapses(rng.uniform(1, 2, (3, 3)) * signs, paper_delays(rng, (3, 3)))
    layer = Layer(rng.uniform(1, 4, (3, 8)), paper_delays(rng, (3, 8)), recurrent=recurrent)
    witness = Network([layer], PAPERS_MEMORY)
    return Pair(witness, disturbed(witness, rng, _DISPARITY))


def _shunting_pair(rng: np.random.Generator, _quantile: float) -> Pair:
    """Inputs 0 to 3 excite. Input 4 only shunts the first two of them, and input 5 the others."""
    shunts = np.zeros((1, 6, 6))
    shunts[0, :4, 4:] = rng.uniform(1.5, 4, (4, 2)) * np.repeat(np.eye(2), 2, 0)
    term = Shunting(shunts, inhibition=MacGregor(alpha=0.3, beta=16.0, tau=20.0))
    weights = rng.uniform(3, 7, (1, 6)) * (np.arange(6) < 4)
    witness = Network([Layer(weights, paper_delays(rng, (1, 6)), terms=[term])], PAPERS_MEMORY)
    return Pair(witness, disturbed(witness, rng, _DISPARITY))


def _recover(request: Request, make_pair: PairMaker, subject: str, rate: float) -> Report:
    """Trains such pairs on input with this peak `rate`, and reports how many converge."""
    rule = request.decaying_rule(cap=0.03, final_share=0.02)
    result = request.train(request.draw(make_pair), rule, rate=rate)
    figure = convergence_figure(result, request.updates, subject)
    return request.report(result, "the rule applies, but it is not tried", figure)
