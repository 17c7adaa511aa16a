"""Decides where a command writes, and keeps it from overwriting results without `--force`."""

import itertools
import os
import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def new_folder(name: str) -> Path:
    """The first of `out/NAME`, `out/NAME-2` and so on that holds no results yet."""
    names = (name if count == 1 else f"{name}-{count}" for count in itertools.count(1))
    folders = (Path("out", numbered) for numbered in names)
    return next(folder for folder in folders if not any(folder.glob("*.json")))


def require_writable(options: Namespace, paths: list[Path]) -> None:
    """Raises if a file may not be written, so that a command fails before its work, not after."""
    for path in paths:
        if path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")
        if path.exists() and not (options.force or _is_resuming(options, path.parent)):
            raise ValueError(f"{path} exists: choose another --out, or overwrite it with --force")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(f"cannot write {path}: {folder} is not a writable folder")


def _is_resuming(options: Namespace, folder: Path) -> bool:
    """Whether `--resume` goes on with a run here, which may have written some results already."""
    return getattr(options, "resume", False) and any(folder.glob("*.checkpoints"))


@contextmanager
def checkpoint_folder(options: Namespace, folder: Path) -> Iterator[Path]:
    """Provides `folder`, which outlives a stopped run and is removed after a finished one."""
    if folder.exists() and not options.resume:
        if not options.force:
            raise ValueError(
                f"{folder} is from a stopped run: give --resume, or --force to restart"
            )
        shutil.rmtree(folder)
    yield folder
    if folder.exists():
        shutil.rmtree(folder)
