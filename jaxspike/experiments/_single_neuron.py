"""Figure 2: one neuron with ten synapses learns the weights of its witness."""

from functools import partial

import numpy as np

from .._io.report import Report, new_figure
from .._model.layer import Layer
from .._model.memory import PAPERS_MEMORY
from .._model.network import Network, weights_of, with_weights
from .._training.online.rule import OnlineRule
from ._curves import convergence_figure
from ._networks import EXCITATORY, GABA_B, INHIBITORY, NMDA, Pair, SynapseKind, psp_and_signs
from ._protocol import paper_delays, witness
from ._request import Request

_WEAKEST = 1.9  # the least mean excitatory weight of a witness that is run to the end


def steady_input(request: Request) -> Report:
    """Figure 2a: how many random learners improve, on input at a constant rate."""
    return _from_anywhere(request, "9,283 of 10,000 improve", sinusoidal=False)


def sinusoidal_input(request: Request) -> Report:
    """Figure 2b: how many random learners improve, on input whose rate swings."""
    return _from_anywhere(request, "9,921 of 10,000 improve", sinusoidal=True)


def excitatory_to_the_end(request: Request) -> Report:
    """Figure 2c: learners with excitatory synapses, trained until they converge."""
    return _to_the_end(request, [EXCITATORY] * 10)


def mixed_to_the_end(request: Request) -> Report:
    """Figure 2d: as 2c, with fast and slow synapses of both signs."""
    return _to_the_end(request, [EXCITATORY] * 4 + [NMDA] * 4 + [INHIBITORY, GABA_B])


def independent_pair(rng: np.random.Generator, _quantile: float = 0.0) -> Pair:
    """A witness, and a learner with the same delays whose weights are drawn afresh."""
    first, second = witness(seed=rng), witness(seed=rng)
    return Pair(witness=first, learner=with_weights(first, weights_of(second)))


def _from_anywhere(request: Request, paper: str, *, sinusoidal: bool) -> Report:
    """Trains independent pairs, and plots by how much each improved against where it began."""
    result = request.train(request.draw(independent_pair), OnlineRule(), sinusoidal=sinusoidal)
    initial, final = result.mape[:, 0], result.mape[:, -1]
    figure = new_figure(5.5, 4.2)
    ax = figure.add_subplot()
    ax.axline((0, 0), slope=1, color="goldenrod", linewidth=1, label="converged")
    ax.axhline(0, color="k", linewidth=0.8)
    ax.scatter(initial, initial - final, s=4, linewidths=0, zorder=3)
    ax.set(xlabel="initial MAPE", ylabel="initial less final MAPE")
    ax.set_title(f"{request.name}: {result.improved.sum():,} of {request.pairs:,} improve")
    ax.legend()
    return request.report(result, paper, figure)


def _to_the_end(request: Request, kinds: list[SynapseKind]) -> Report:
    """Trains pairs whose initial MAPEs cover 0 to 1, with a step that falls so that they settle."""
    pairs = request.draw(partial(_pair_at_disparity, kinds))
    result = request.train(pairs, request.decaying_rule(cap=0.02, final_share=0.02))
    figure = convergence_figure(result, request.updates, request.name)
    return request.report(result, "50 of 50 converge", figure)


def _pair_at_disparity(
    kinds: list[SynapseKind], rng: np.random.Generator, disparity: float
) -> Pair:
    """Draws pairs until one is this far apart, and moves its learner in to exactly that MAPE."""
    psp, signs = psp_and_signs(kinds)
    while True:
        true, other = signs * rng.uniform(1, 4, (2, 1, len(kinds)))
        apart = np.abs(other / true - 1).mean()
        # A large MAPE favours weak witnesses, and one that hardly fires cannot be identified.
        if apart >= disparity and true[true > 0].mean() >= _WEAKEST:
            break
    delays, start = paper_delays(rng, true.shape), true + (other - true) * disparity / apart
    return Pair(*(Network([Layer(x, delays, psp)], PAPERS_MEMORY) for x in (true, start)))
