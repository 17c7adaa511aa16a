"""Draws the MAPE against the number of updates, as most of the paper's figures do."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._io.report import new_figure
from ._train_pairs import CONVERGED, Pairs

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_curves(
    ax: "Axes",
    curves: Float[np.ndarray, "curves snapshots"],
    updates: int,
    title: str,
    label: str | None = None,
) -> None:
    """One line for each row of `curves`, and a dotted one under which a pair has converged."""
    ax.plot(np.linspace(0, updates / 1000, curves.shape[1]), curves.T, linewidth=0.8, label=label)
    ax.axhline(CONVERGED, color="k", linestyle=":", linewidth=0.8)
    ax.set(xlabel="updates (thousands)", ylabel="MAPE", title=title, ylim=(0, None))


def convergence_figure(result: Pairs, updates: int, subject: str) -> "Figure":
    """A figure with the curve of every pair, whose title says how many converged."""
    figure = new_figure(5.5, 4.2)
    title = f"{subject}: {result.converged.sum()} of {len(result.updates)} converge"
    draw_curves(figure.add_subplot(), result.mape, updates, title)
    return figure
