"""Writing without losing anything, and reading large files in bounded memory."""

import contextlib
import mmap
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from scanner.checks import Array

FilePath: TypeAlias = str | os.PathLike[str]


def check_writable(path: FilePath, *, overwrite: bool) -> Path:
    """Refuse a path that would replace a file unasked, and make its folder."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, but a file is to go there; name a file")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists, and is never replaced unasked; choose another name, or pass "
            "overwrite=True (--overwrite on the command line)"
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


@contextlib.contextmanager
def atomic_path(path: FilePath, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path with the same suffixes, which becomes `path` only on success."""
    path = check_writable(path, overwrite=overwrite)
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def release_pages(array: Array) -> None:
    """If `array` views a mapped file, hand back the pages read so far; they reload on demand."""
    owner: object = array
    while owner is not None and not isinstance(owner, mmap.mmap):
        owner = getattr(owner, "base", None)
    # A writable private map would lose its changes.
    if owner is not None and not array.flags.writeable and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)
