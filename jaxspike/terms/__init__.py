"""Parts of the potential that depend on several spikes at once."""

from ._shunting import Shunting
from ._term import Term

__all__ = ["Shunting", "Term"]
