"""The rule "likelihood": the noisy cells, each turned into a neuron with a sharp threshold.

The cells are already fitted when a rule starts. What is left is in `likelihood/free_run.py`.
"""

import numpy as np

from ..likelihood.cell_data import CellData
from ..likelihood.estimate import refit_near_threshold
from ..likelihood.free_run import FreeRun, best_free_run
from ..likelihood.networks import as_network
from .problem import Problem, Solution


def fit_by_likelihood(problem: Problem) -> Solution:
    def calibrate(index: int, data: CellData, rng: np.random.Generator) -> FreeRun:
        fitted = problem.cells[index]
        cell = refit_near_threshold(fitted, data, rng)
        return best_free_run(cell, data, fitted.refractory, problem.window)

    template = FreeRun(problem.cells[0].cell, level=0.0, gamma=0.0)
    wait = problem.jobs.start(
        "calibrating", calibrate, problem.dataset, template=template, setting=problem.window
    )
    runs = wait()
    network, sources = as_network(
        [run.cell for run in runs],
        levels=[run.level for run in runs],
        refractory=[fitted.refractory for fitted in problem.cells],
    )
    return Solution(network, sources, updates=None)
