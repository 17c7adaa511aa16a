"""Gives every failure to read a file one form: a `ValueError` that names the file.

The readers' own messages therefore call the file "it", as in "cannot read a.csv: it is empty".
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfMemoryError(MemoryError, ValueError):
    """Memory ran out while reading. It is a `ValueError` too, like every failure to read."""


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Raises any error within the block again as a `ValueError` that names `source`.

    Parsers of binary formats raise all kinds of error on a damaged file. Errors that have nothing
    to do with the file's content pass unchanged.
    """
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError, ImportError, Warning):
        raise
    except Exception as error:
        if _is_out_of_memory(error):
            raise OutOfMemoryError(f"cannot read {source}: memory ran out ({error})") from error
        if isinstance(error, ValueError):
            raise ValueError(f"cannot read {source}: {error}") from error
        raise ValueError(f"cannot read {source}: it is cut off or damaged ({error})") from error


def _is_out_of_memory(error: Exception) -> bool:
    """Python, the operating system and C libraries each report it in their own way."""
    is_enomem = getattr(error, "errno", None) == errno.ENOMEM
    return isinstance(error, MemoryError) or is_enomem or "allocation failed" in str(error)
