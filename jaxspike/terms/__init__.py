"""Parts of the potential that depend on several spikes at once: the paper's n-ary functions.

A PSP depends on one input spike, and PSPs add. A term depends on the ages of `n` input spikes, and
is summed over all tuples of them. Give terms to a `Layer` as its `terms`.
"""

from ._shunting import Shunting
from ._term import Term

__all__ = ["Shunting", "Term"]
