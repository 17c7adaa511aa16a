"""Errors of reading, in one form."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Names the file in any error. Parsers of binary formats raise all kinds on damage."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError, ImportError):
        raise
    except MemoryError as error:
        raise MemoryError(f"cannot read {source}: memory ran out ({error})") from error
    except ValueError as error:
        raise ValueError(f"cannot read {source}: {error}") from error
    except Exception as error:
        raise ValueError(f"cannot read {source}: it is cut off or damaged ({error})") from error
