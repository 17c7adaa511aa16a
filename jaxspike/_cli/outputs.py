"""Decides where a command writes, and keeps it from overwriting results without `--force`.

Commands may run at the same time. So a default folder is claimed by creating it, a run holds a lock
on its checkpoints, and the files are checked once more, under a lock, when they are written.
"""

import itertools
import os
import shutil
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_DEFAULT_PARENT = Path("out")


@contextmanager
def checkpoint_folder(options: Namespace, name: str, files: Sequence[str]) -> Iterator[Path]:
    """Provides `NAME.checkpoints`, in the folder to which a run is to write these `files`.

    It outlives a stopped run, and is removed after a finished one.
    """
    with ExitStack() as stack:
        folder = options.out or (options.resume and _stopped_run(name)) or _new_folder(name, stack)
        require_writable(options, [folder / file for file in files])
        checkpoints = folder / f"{name}.checkpoints"
        _make_folder(folder, stack)
        checkpoints.mkdir(exist_ok=True)
        if not stack.enter_context(_lock(checkpoints, wait=False)):
            raise ValueError(f"another run is writing to {folder}: choose another --out")
        stack.callback(_remove_if_empty, checkpoints)
        if not options.resume:
            _discard_stopped_run(options, checkpoints)
        yield checkpoints
        shutil.rmtree(checkpoints)


def require_writable(options: Namespace, paths: Sequence[Path]) -> None:
    """Raises if a file may not be written, so that a command fails before its work, not after."""
    for path in paths:
        if path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")
        if path.exists() and not options.force:
            raise ValueError(f"{path} exists: choose another --out, or overwrite it with --force")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(f"cannot write {path}: {folder} is not a writable folder")


@contextmanager
def writing(options: Namespace, paths: Sequence[Path]) -> Iterator[None]:
    """Surrounds the writing of files in one folder, which another run may have written by now."""
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    with _lock(paths[0].parent, wait=True):
        require_writable(options, paths)
        yield


def _stopped_run(name: str) -> Path | None:
    """The default folder that holds the checkpoints of a stopped run, if there is one."""
    folders = []
    for checkpoints in sorted(_DEFAULT_PARENT.glob(f"{name}*/{name}.checkpoints")):
        if any(checkpoints.glob("*")):  # a run that is only starting must find its lock free
            with _lock(checkpoints, wait=False) as is_stopped:
                folders += [checkpoints.parent] if is_stopped else []
    if len(folders) > 1:
        names = ", ".join(map(str, folders))
        raise ValueError(f"runs were stopped in {names}: say which to resume, with --out")
    return folders[0] if folders else None


def _discard_stopped_run(options: Namespace, checkpoints: Path) -> None:
    for file in checkpoints.iterdir():
        if not options.force:
            raise ValueError(
                f"{checkpoints} is from a stopped run: give --resume, or --force to restart"
            )
        file.unlink()


def _new_folder(name: str, stack: ExitStack) -> Path:
    """Creates the first of `out/NAME`, `out/NAME-2` and so on that does not exist."""
    _make_folder(_DEFAULT_PARENT, stack)
    for count in itertools.count(1):
        folder = _DEFAULT_PARENT / (name if count == 1 else f"{name}-{count}")
        with suppress(FileExistsError):
            folder.mkdir()
            break
    stack.callback(_remove_if_empty, folder)
    return folder


def _make_folder(folder: Path, stack: ExitStack) -> None:
    """Makes sure of a folder. What is made for it goes with the `stack`, if it is still empty."""
    for missing in reversed([x for x in (folder, *folder.parents) if not x.exists()]):
        stack.callback(_remove_if_empty, missing)
    folder.mkdir(parents=True, exist_ok=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def _lock(folder: Path, *, wait: bool) -> Iterator[bool]:
    """Locks a folder, and gives False if another run has it. The lock ends with its process."""
    with ExitStack() as stack:
        is_ours = True
        try:
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            is_ours = False
        except (ImportError, OSError):  # Windows and some network file systems have no such locks
            pass
        yield is_ours
