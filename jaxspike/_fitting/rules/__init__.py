"""The rules by which `fit` can make its network.

A rule is a function from a `Problem` to a `Solution`. To add one, write it in a file here and give
it a row in `RULES`. That makes it a choice for `fit(rule=...)` and for `jaxspike fit --rule`.
"""

from collections.abc import Callable

from .by_kalman_step import fit_by_kalman_step
from .by_likelihood import fit_by_likelihood
from .by_online_rule import fit_by_online_rule
from .problem import Problem, Solution

RULES: dict[str, Callable[[Problem], Solution]] = {
    "likelihood": fit_by_likelihood,
    "kalman": fit_by_kalman_step,
    "paper": fit_by_online_rule,
}
