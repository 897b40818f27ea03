"""Paths as users write them, and atomic writes."""

import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

Target = str | os.PathLike[str] | IO[bytes]


def prepare_path(target: str | os.PathLike[str], suffix: str = ".zip") -> Path:
    """Add `suffix` where there is none, make the parent folders, and check that one may write."""
    if names_a_folder(target):
        raise OSError(
            f"{os.fspath(target)!r} is a folder. Name a file in it, as in "
            f"{Path(target, 'agent' + suffix)}."
        )
    path = expand_home(target)
    path = path if path.suffix else Path(f"{path}{suffix}")
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise OSError(
            f"Cannot write {path}: it is a folder, or in a read-only one. Choose another."
        )
    # A rename would replace it all the same, and `access` allows root anything.
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise OSError(f"Cannot write {path}: it is read-only. Choose another, or allow writing.")
    # An agent may be saved under any name, so only the content can tell.
    if suffix != ".zip" and path.is_file() and zipfile.is_zipfile(path):
        raise OSError(
            f"Cannot write {path}: it is a saved agent or another zip file, which would be lost. "
            f"Choose another name, such as {path.name}{suffix}."
        )
    return path


def names_a_folder(target: str | os.PathLike[str]) -> bool:
    """By its spelling alone, since `runs` means runs.zip even where there is such a folder.

    >>> [names_a_folder(each) for each in ("runs/", ".", "a/..", "~", "runs", "~/a")]
    [True, True, True, True, False, False]
    """
    parent, name = os.path.split(target)
    return name in ("", ".", "..") or (not parent and name.startswith("~"))


def expand_home(target: str | os.PathLike[str]) -> Path:
    try:
        return Path(target).expanduser()
    except RuntimeError:
        raise OSError(
            f"{target} begins with the home folder of a user who is not known here. For your own, "
            "write ~/ with its slash."
        ) from None


@contextmanager
def writing(target: Target, suffix: str) -> Iterator[IO[bytes]]:
    """A buffer as it is. For a path, a file that takes its place only once it is complete."""
    if not isinstance(target, str | os.PathLike):
        yield target
        return
    path = prepare_path(target, suffix).resolve()
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
