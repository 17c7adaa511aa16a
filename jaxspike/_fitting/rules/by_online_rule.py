"""The rule "paper": one pass of the paper's online rule, which is in `_training/online/`."""

from functools import reduce
from operator import and_

import numpy as np

from ..._training.online.capped_step import capped_step
from ..._training.online.learn import learn
from .initial_network import initial_network
from .problem import Problem, Solution

_RELATIVE_STEP = 0.001  # of the mean size of the last layer's initial weights


def fit_by_online_rule(problem: Problem) -> Solution:
    network = initial_network(problem)
    mean_weight = float(np.abs(network.layers[-1].weights).mean())
    # The rule punishes a spike where none was recorded, so it gets the time when all were observed.
    observed = reduce(and_, problem.dataset.observed)
    inputs = [observed.keep(train) for train in problem.dataset.inputs]
    desired = [observed.keep(train) for train in problem.dataset.desired]
    result = learn(
        network,
        inputs,
        desired,
        duration=problem.end,
        optimizer=capped_step(_RELATIVE_STEP * mean_weight),
        progress=problem.jobs.progress,
        checkpoint=problem.jobs.checkpoint_path("paper"),
    )
    return Solution(result.network, list(range(len(inputs))), result.updates)
