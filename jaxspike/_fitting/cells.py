"""The steps of the likelihood, for all targets."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from .._running.predict import predict
from .._running.stream import STRETCH, first_spike
from .connections.effects import Effects
from .data import Data
from .jobs import Jobs
from .likelihood.free_run import FreeRun, best_free_run
from .likelihood.networks import as_network
from .likelihood.rule import FittedCell, first_guess, fit_cell, measure_effects, near_threshold
from .likelihood.stability import safe_to_sample
from .likelihood.task import Task
from .problem import Fitted, Problem

# Longer than the free run's, whose threshold is calibrated with the tail of the history cut off.
_NOISY_MEMORY = 1000.0  # ms


def fit_cells(data: Data, jobs: Jobs, will_run: bool) -> list[FittedCell]:
    """If the cells `will_run` in the engine, that is compiled for their shape in the meantime."""

    def guess(_: int, task: Task, rng: Generator) -> FittedCell:
        return first_guess(task, rng)

    def refine(index: int, task: Task, rng: Generator) -> FittedCell:
        return fit_cell(guesses[index], task, rng)

    guesses = jobs.start("timing", guess, FittedCell.silent(1), data)()
    wait = jobs.start("fitting", refine, FittedCell.silent(1), data)
    if will_run:
        cells = [x.cell for x in guesses]
        network, sources = as_network(cells, [x.bias + 1 for x in cells], [1.0] * len(cells))
        predict(network, [data.inputs[x] for x in sources], first_spike(data.inputs) + STRETCH)
    return wait()


def start_testing(problem: Problem, data: Data) -> Callable[[], list[Effects]]:
    """`data` is the whole recording."""

    def of_cell(index: int, task: Task, rng: Generator) -> Effects:
        return measure_effects(problem.cells[index], task, rng)

    blank = Effects(*np.zeros((len(Effects._fields), 1)))
    return problem.jobs.start("testing", of_cell, blank, data, problem.end)


def fit_likelihood(problem: Problem) -> Fitted:
    """The rule: the fitted cells, without their noise."""

    def of_cell(index: int, task: Task, rng: Generator) -> FreeRun:
        fitted = problem.cells[index]
        cell = near_threshold(fitted, task, rng)
        return best_free_run(cell, task, fitted.refractory, problem.window)

    blank = FreeRun(problem.cells[0].cell, 0.0, 0.0)
    wait = problem.jobs.start("calibrating", of_cell, blank, problem.data, problem.window)
    cells, levels, _ = zip(*wait())
    return Fitted(*as_network(cells, levels, [x.refractory for x in problem.cells]), None)


def noisy_network(problem: Problem) -> Fitted:
    """At its threshold, a neuron fires at one spike a ms."""
    fitted = zip(problem.cells, problem.data.tasks())
    cells = [safe_to_sample(x.cell, task, x.refractory) for x, task in fitted]
    refractory = [x.refractory for x in problem.cells]
    return Fitted(*as_network(cells, [0.0] * len(cells), refractory, _NOISY_MEMORY), None)
