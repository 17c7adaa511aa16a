"""The state of a long run, kept so that the run can go on after it was stopped."""

import hashlib
import os
import time
from typing import Any

import jax
import numpy as np

from .archive import pack, unpack
from .errors import blaming
from .write import write_atomically

FORMAT_VERSION = 1


class Checkpoint:
    """A pytree of arrays in a file. `identity` is all that the result depends on."""

    def __init__(self, path: str | os.PathLike | None, *identity: Any) -> None:
        self.path, self.stored_at = path, time.monotonic()
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(identity) if path is not None else ():
            array = np.asarray(leaf)
            digest.update(repr(array.shape).encode() + array.tobytes())
        self.identity = digest.hexdigest()

    def restore(self, fresh: Any) -> Any:
        """The stored state, or `fresh` if there is none."""
        if self.path is None or not os.path.exists(self.path):
            return fresh
        with blaming(self.path):
            header, arrays = unpack(self.path, "checkpoint", FORMAT_VERSION)
            if header["identity"] != self.identity:
                raise ValueError("it is from a run with other data or settings")
            leaves = [arrays[str(place)][()] for place in range(len(arrays))]
            return jax.tree.unflatten(jax.tree.structure(fresh), leaves)

    def store(self, state: Any, every: float = 0.0) -> None:
        """Writes at most once in `every` seconds."""
        if self.path is None or jax.process_index() or time.monotonic() < self.stored_at + every:
            return
        arrays = {str(place): leaf for place, leaf in enumerate(jax.tree.leaves(state))}
        header = {"identity": self.identity}
        write_atomically(self.path, pack("checkpoint", FORMAT_VERSION, header, arrays))
        self.stored_at = time.monotonic()
