"""Keeps the state of a long run in a file, so that the run can go on after it was stopped.

The file holds the leaves of a pytree by their paths, and not its structure. So the names, the
shapes and the dtypes of the leaves of anything that is stored are a part of the format.

Version 2 of the format added the settings. Version 3 changed the state of the online rule.
Version 4 names the leaves, which the others held in order.
"""

import hashlib
import os
import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial

import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import PyTree

from .._common.types import Json
from .archive import pack, unpack
from .errors import blaming
from .positional import by_position, comparable, with_copies
from .write import write_atomically

FORMAT_VERSION = 4

# A setting is a plain value, which must stay equal, or a fingerprint: an array of a function's
# results that stands for the function, and may differ a little between machines.
Settings = Mapping[str, object]

# Given a pytree with the structure that an earlier version stored, it returns that file's content.
Reader = Callable[[PyTree], PyTree]

_FINGERPRINT_TOLERANCE = 1e-3  # relative


class Checkpoint:
    """A pytree of arrays in a file, which only a run with the same data and settings can restore.

    Args:
        path: The file. With None, nothing is stored or restored.
        *identity: The arrays that the result depends on. The file keeps a hash of them.
        settings: Returns all else that the result depends on. It is called only if there is a path.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        *identity: PyTree,
        settings: Callable[[], Settings] = dict,
    ) -> None:
        self.path, self.stored_at = path, time.monotonic()
        self.arrays = () if path is None else identity
        self.identity = _hash_of(self.arrays)
        self.settings = {} if path is None else settings()

    def restore(
        self,
        fresh: PyTree,
        upgrade: Callable[[int, Reader], PyTree] | None = None,
        earlier_identity: Callable[[], PyTree] | None = None,
    ) -> PyTree:
        """Returns the stored state in the structure of `fresh`, or `fresh` if there is no file.

        For a state whose structure was another before version 4, `upgrade(version, read)` builds
        the present one from such a file. If the run's identity was another too,
        `earlier_identity` returns it.
        """
        if self.path is None or not os.path.exists(self.path):
            return fresh
        with blaming(self.path):
            header, arrays = unpack(self.path, "checkpoint", FORMAT_VERSION)
            is_named = header["version"] > 3
            earlier = earlier_identity or partial(with_copies, self.arrays)
            identity = self.identity if is_named else _hash_of(earlier())
            if is_named:
                self._require_settings(header["settings"])
            elif header["version"] > 1:
                has_copies = identity != self.identity
                self._require_settings(comparable(header["settings"], self._as_json(), has_copies))
            if header["identity"] != identity:
                raise ValueError("it is from a run with other data or settings")
            if header["version"] == 1 and self.settings:
                warnings.warn(
                    f"{self.path} has format version 1, which does not record its "
                    f"{', '.join(self.settings)}: they are taken to be the same as now",
                    stacklevel=4,
                )
            if is_named:  # indexing by `()` turns an array without axes back into a scalar
                return jax.tree.map_with_path(lambda path, _: arrays[_name(path)][()], fresh)
            read = partial(by_position, arrays=arrays)
            return read(fresh) if upgrade is None else upgrade(header["version"], read)

    def store(self, state: PyTree, every: float = 0.0) -> None:
        """Writes the state, at most once in `every` seconds, and only in JAX's first process."""
        if self.path is None or jax.process_index() or time.monotonic() < self.stored_at + every:
            return
        arrays = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}
        header = {"identity": self.identity, "settings": self._as_json()}
        write_atomically(self.path, pack("checkpoint", FORMAT_VERSION, header, arrays))
        self.stored_at = time.monotonic()

    def _as_json(self) -> Json:
        return {name: np.asarray(value).tolist() for name, value in self.settings.items()}

    def _require_settings(self, stored: Json) -> None:
        changed = [
            name for name, value in self.settings.items() if not _agree(value, stored.get(name))
        ]
        if changed:
            raise ValueError(
                f"it is from a run with other data or settings ({', '.join(changed)}): "
                "delete it, or name another file"
            )


def _name(path: KeyPath) -> str:
    return f"state{jax.tree_util.keystr(path)}"


def _hash_of(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(leaf)
        digest.update(repr(array.shape).encode() + array.tobytes())
    return digest.hexdigest()


def _agree(setting: object, stored: object) -> bool:
    """Whether a setting is the same as one that has been through JSON."""
    if not isinstance(setting, np.ndarray):
        return np.asarray(setting).tolist() == stored
    fingerprint = np.asarray(stored)
    return fingerprint.shape == setting.shape and np.allclose(
        setting, fingerprint, rtol=_FINGERPRINT_TOLERANCE, atol=1e-30, equal_nan=True
    )
