"""The result of `check_gradient`: a table of derivatives, and the verdict on it."""

import dataclasses
from typing import NamedTuple

import numpy as np


class GradientRow(NamedTuple):
    """The derivative of the loss by one parameter."""

    parameter: str
    autodiff: float
    analytic: float | None  # None where the paper gives no rule
    finite: float
    note: str  # why the finite difference does not count, if it does not


@dataclasses.dataclass(frozen=True)
class GradientCheck:
    """The result of `check_gradient`. Print it for the table.

    Attributes:
        rows: One a parameter: its name, `autodiff`, `analytic`, `finite` and a `note`.
        analytic_error: The largest gap between the analytic rule and autodiff, as a share of the
            largest derivative. It is None if the paper gives no rule for any row.
        finite_error: The same for finite differences, over the rows without a note.
        passed: Whether a gradient was compared, and both gaps are within the tolerance.
    """

    rows: tuple[GradientRow, ...]
    analytic_error: float | None
    finite_error: float | None
    passed: bool

    def __repr__(self) -> str:
        def show(value: float | None, style: str) -> str:
            return "-" if value is None else format(value, style)

        width = max(len(row.parameter) for row in self.rows)
        lines = [f"{'parameter':{width}} {'autodiff':>16} {'analytic':>16} {'finite diff.':>16}"]
        for row in self.rows:
            values = row.autodiff, row.analytic, row.finite
            numbers = " ".join(f"{show(value, '.8e'):>16}" for value in values)
            lines.append(f"{row.parameter:{width}} {numbers}  {row.note}".rstrip())
        if not any(row.autodiff for row in self.rows):
            lines.append("every derivative is zero: no spike that the loss sees depends on these")
        lines.append(f"{'passed' if self.passed else 'FAILED'}: {self._comparison()}")
        return "\n".join(lines)

    def _comparison(self) -> str:
        errors = {"the analytic rule": self.analytic_error, "finite differences": self.finite_error}
        gaps = [f"from {name} by {x:.1e}" for name, x in errors.items() if x is not None]
        if not gaps:
            return "there is nothing to compare autodiff with"
        return f"autodiff differs {' and '.join(gaps)} of the largest entry"


def judge(rows: tuple[GradientRow, ...], tolerance: float) -> GradientCheck:
    """Measures the gaps between the columns. A table of zeros shows nothing, so it fails."""
    largest = np.abs([row.autodiff for row in rows]).max()

    def relative_error(gaps: list[float]) -> float | None:
        return float(np.abs(gaps).max() / (largest or 1)) if gaps else None

    analytic_error = relative_error(
        [row.autodiff - row.analytic for row in rows if row.analytic is not None]
    )
    finite_error = relative_error([row.autodiff - row.finite for row in rows if not row.note])
    errors = [error for error in (analytic_error, finite_error) if error is not None]
    passed = bool(largest > 0 and errors and all(error <= tolerance for error in errors))
    return GradientCheck(rows, analytic_error, finite_error, passed)
