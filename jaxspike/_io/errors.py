"""Errors of reading, in one form."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class OutOfMemoryError(MemoryError, ValueError):
    """Also a `ValueError`, as every other failure to read a file is."""


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Names the file in any error. Parsers of binary formats raise all kinds on damage."""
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
    is_refused = getattr(error, "errno", None) == errno.ENOMEM
    return isinstance(error, MemoryError) or is_refused or "allocation failed" in str(error)
