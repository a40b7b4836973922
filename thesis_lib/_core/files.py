"""Atomic writes and file locks, so that no interrupt or other process leaves a partial file."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

lazy import filelock


def write_atomically(path: Path, content: bytes) -> None:
    """Write `content` to a temporary file and rename it to `path`, creating parent directories."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and not path.is_file() and not path.is_dir():  # a pipe or device
        path.write_bytes(content)
        return
    path = path.resolve()  # replace the target of a symbolic link, not the link
    temporary_path = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with temporary_path.open("wb") as file:
            _copy_permissions(path, temporary_path)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary_path.replace(path)
    finally:
        temporary_path.unlink(missing_ok=True)


def _copy_permissions(source: Path, destination: Path) -> None:
    """Copy the group and mode, if `source` exists and the file system supports them."""
    with suppress(OSError, AttributeError):  # Windows has no os.chown
        os.chown(destination, -1, source.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(source, destination)


@contextmanager
def acquire_lock(path: Path, timeout: float = -1) -> Iterator[bool]:
    """Hold the lock file `path`, and yield whether the caller may proceed.

    Yield False only if `timeout` seconds elapse; a negative `timeout` waits indefinitely. Where
    locking is unsupported, yield True without a lock.
    """
    with ExitStack() as stack:
        can_proceed = True
        try:
            stack.enter_context(filelock.FileLock(path, timeout, fallback_to_soft=False))
        except OSError as error:
            can_proceed = not isinstance(error, filelock.Timeout)
        yield can_proceed
