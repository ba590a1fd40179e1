"""The paths that users give, and writing to them without losing what is there."""

from __future__ import annotations

import os
import shutil
import stat
import uuid
from pathlib import Path


def as_path(path: str | os.PathLike[str]) -> Path:
    """A path with `~` expanded. A name such as "~old.csv", which is no user's home, stays as it is."""
    return Path(os.path.expanduser(path))


def same_file(one: Path, other: Path) -> bool:
    """Whether two paths lead to one file, by any link or spelling. The file need not exist yet."""
    one, other = Path(os.path.realpath(one)), Path(os.path.realpath(other))
    return one.samefile(other) if one.exists() and other.exists() else one == other


def check_writable(path: Path) -> None:
    """Refuse a path in no folder, and one that holds anything but a writable file. Read-only binds root too."""
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {str(folder)!r} to save into.")
    if not path.exists():
        return
    if not path.is_file():
        raise OSError(f"{path} is a folder or a device. Give the name of a file.")
    if not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise PermissionError(f"{path} is read-only. Make it writable, or choose another name.")


def write_whole(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """Write under another name and then move, so that a failure leaves the old file as it was."""
    path = as_path(path)
    check_writable(path)
    target = path.resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        replacing = target.exists()
        partial.touch(0o600 if replacing else 0o666)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if replacing:
            _copy_permissions(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    """Give a new file the old one's owner and permissions, and never wider ones."""
    status = old.stat()
    mode = stat.S_IMODE(status.st_mode)
    if hasattr(os, "chown"):
        try:
            os.chown(new, status.st_uid if os.geteuid() == 0 else -1, status.st_gid)
        except OSError:  # what the old group could do must not pass to another
            mode &= ~stat.S_IRWXG
    shutil.copystat(old, new)  # access control lists too
    os.utime(new)
    new.chmod(mode)
