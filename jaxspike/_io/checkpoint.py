"""The state of a long run, kept so that the run can go on after it was stopped."""

import hashlib
import os
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .archive import pack, unpack
from .errors import blaming
from .write import write_atomically

FORMAT_VERSION = 3

_ROUNDING = 1e-3  # by which a fingerprint may differ between machines

# By name: plain values, which must be equal, or arrays that stand for a function by its results.
Settings = Mapping[str, Any]


class Checkpoint:
    """A pytree of arrays in a file.

    Args:
        path: None keeps nothing.
        *identity: The arrays that the result depends on.
        settings: Gives all else that it depends on.
    """

    def __init__(
        self,
        path: str | os.PathLike | None,
        *identity: Any,
        settings: Callable[[], Settings] = dict,
    ) -> None:
        self.path, self.stored_at = path, time.monotonic()
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(identity) if path is not None else ():
            array = np.asarray(leaf)
            digest.update(repr(array.shape).encode() + array.tobytes())
        self.identity = digest.hexdigest()
        self.settings = {} if path is None else settings()

    def restore(self, fresh: Any, upgrade: Callable[[list], Any] | None = None) -> Any:
        """The stored state, or `fresh` if there is none.

        Where its structure differed before version 3, `upgrade` builds it from those leaves.
        """
        if self.path is None or not os.path.exists(self.path):
            return fresh
        with blaming(self.path):
            header, arrays = unpack(self.path, "checkpoint", FORMAT_VERSION)
            if header["version"] > 1:
                self._require_settings(header["settings"])
            if header["identity"] != self.identity:
                raise ValueError("it is from a run with other data or settings")
            if header["version"] == 1 and self.settings:
                warnings.warn(
                    f"{self.path} has format version 1, which does not record its "
                    f"{', '.join(self.settings)}: they are taken to be the same as now",
                    stacklevel=3,
                )
            leaves = [arrays[str(place)][()] for place in range(len(arrays))]
            if upgrade is not None and header["version"] < 3:
                return upgrade(leaves)
            return jax.tree.unflatten(jax.tree.structure(fresh), leaves)

    def store(self, state: Any, every: float = 0.0) -> None:
        """Writes at most once in `every` seconds."""
        if self.path is None or jax.process_index() or time.monotonic() < self.stored_at + every:
            return
        arrays = {str(place): leaf for place, leaf in enumerate(jax.tree.leaves(state))}
        settings = {name: np.asarray(value).tolist() for name, value in self.settings.items()}
        header = {"identity": self.identity, "settings": settings}
        write_atomically(self.path, pack("checkpoint", FORMAT_VERSION, header, arrays))
        self.stored_at = time.monotonic()

    def _require_settings(self, stored: Settings) -> None:
        others = [name for name, x in self.settings.items() if not _agree(x, stored.get(name))]
        if others:
            raise ValueError(
                f"it is from a run with other data or settings ({', '.join(others)}): "
                "delete it, or name another file"
            )


def _agree(ours: Any, stored: Any) -> bool:
    if not isinstance(ours, np.ndarray):
        return np.asarray(ours).tolist() == stored
    return np.shape(stored) == ours.shape and np.allclose(
        ours, stored, rtol=_ROUNDING, atol=1e-30, equal_nan=True
    )
