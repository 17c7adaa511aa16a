"""The `jaxspike` command.

`parser` declares the arguments, `main` runs one of the `commands`, and those read through `inputs`
and write through `outputs`.
"""

from .main import main

__all__ = ["main"]
