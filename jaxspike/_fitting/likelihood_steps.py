"""The steps of `likelihood/` that every fit takes, whichever rule makes its network.

Each target gets a noisy cell. The table of connections, the figures of the kernels and
`Model.sample` all come from those cells.
"""

from collections.abc import Callable

from numpy.random import Generator

from .._model.spikes import Trains
from .._running.predict import predict
from .._running.stream import SEGMENT, first_spike
from .connections.effects import Effects
from .dataset import Dataset
from .jobs import Jobs
from .likelihood.cell_data import CellData
from .likelihood.estimate import FittedCell, first_guess, fit_cell, measure_effects
from .likelihood.networks import as_network
from .likelihood.stability import safe_to_sample
from .rules.problem import Problem, Solution

# Longer than the free run's, whose threshold is calibrated with the tail of the history cut off.
_NOISY_MEMORY = 1000.0  # ms


def fit_cells(dataset: Dataset, jobs: Jobs, *, precompile: bool) -> list[FittedCell]:
    """Fits a cell to each target: first its delays, then its weights.

    With `precompile`, the engine is compiled for a network of these cells while the threads work.
    """

    def guess(_index: int, data: CellData, rng: Generator) -> FittedCell:
        return first_guess(data, rng)

    def refine(index: int, data: CellData, rng: Generator) -> FittedCell:
        return fit_cell(guesses[index], data, rng)

    template = FittedCell.silent(inputs=1)
    wait_for_guesses = jobs.start("timing", guess, dataset, template=template)
    guesses = wait_for_guesses()
    wait_for_cells = jobs.start("fitting", refine, dataset, template=template)
    if precompile:
        _compile_engine(guesses, dataset.inputs)
    return wait_for_cells()


def _compile_engine(guesses: list[FittedCell], inputs: Trains) -> None:
    """Runs one segment of a network that has the shapes of the final one, and never fires."""
    cells = [guess.cell for guess in guesses]
    network, sources = as_network(
        cells, levels=[cell.bias + 1 for cell in cells], refractory=[1.0] * len(cells)
    )
    predict(network, [inputs[source] for source in sources], first_spike(inputs) + SEGMENT)


def start_testing_connections(problem: Problem, whole: Dataset) -> Callable[[], list[Effects]]:
    """Starts to test every input of every target, on the `whole` recording.

    Returns a function that waits for the results.
    """

    def test(index: int, data: CellData, rng: Generator) -> Effects:
        return measure_effects(problem.cells[index], data, rng)

    template = Effects.unknown(inputs=1)
    return problem.jobs.start("testing", test, whole, template=template, setting=problem.end)


def noisy_network(problem: Problem) -> Solution:
    """The cells as a network with escape noise. At its threshold a neuron fires once a ms."""
    cells = [
        safe_to_sample(fitted.cell, data, fitted.refractory)
        for fitted, data in zip(problem.cells, problem.dataset.by_target())
    ]
    network, sources = as_network(
        cells,
        levels=[0.0] * len(cells),
        refractory=[fitted.refractory for fitted in problem.cells],
        memory=_NOISY_MEMORY,
    )
    return Solution(network, sources, updates=None)
