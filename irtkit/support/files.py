"""Checking a user's path, and writing a file so that nobody ever sees half of it."""

import errno
import os
import secrets
import stat
from contextlib import suppress
from pathlib import Path

from irtkit.support.errors import InputError

FilePath = str | os.PathLike[str]


def write_atomically(path: Path, content: bytes) -> None:
    """Write beside `path` and then move into place; a failure leaves any old file whole."""
    # The name is not built on the file's, which may already be as long as the system allows.
    temporary = path.with_name(f".irtkit-{secrets.token_hex(4)}")
    try:
        old = path.stat() if path.exists() else None
        with open(temporary, "xb", opener=_open_owner_only if old else None) as file:
            if old:
                _copy_access(old, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        with suppress(OSError):  # it is gone after a success, and must not hide a failure
            temporary.unlink()


def _open_owner_only(name: str, flags: int) -> int:
    """Open a new file that only its owner can read, until `_copy_access` sets its permissions."""
    return os.open(name, flags, 0o600)


def _copy_access(old: os.stat_result, path: Path) -> None:
    """Give `path` the group and the permissions of the old file that it will replace.

    It must be open to no more people than that one. So if the group cannot be set, the group's
    permissions are removed.
    """
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown") and old.st_gid != path.stat().st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG
    with suppress(OSError):  # some file systems have no modes
        path.chmod(mode)


def as_path(path: object) -> Path:
    """Return a user's path as a Path with `~` expanded, or refuse what is not a path."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not {type(path).__name__}.")
    try:
        is_valid = b"\0" not in os.fsencode(path)
    except UnicodeError:
        is_valid = False
    if not is_valid:
        raise InputError(f"{str(path)!r} has a character that no file's name can have. Remove it.")
    return Path(os.path.expanduser(path))


def cannot_write(what: object, error: OSError) -> InputError:
    """Return the error to raise when the system refuses a write, with the remedy for its cause."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        remedy = "Free some space, or write to another disk."
    elif error.errno == errno.ENAMETOOLONG:
        remedy = "Choose a shorter name."
    else:
        remedy = "Check the folder, and that no other program has the file open."
    return InputError(f"Cannot write {what}: {error.strerror or error}. {remedy}")


def check_writable(path: Path) -> None:
    """Refuse a path that cannot be written. Calling this first spares long work that would fail."""
    try:
        is_folder = stat.S_ISDIR(path.stat().st_mode)
    except (FileNotFoundError, NotADirectoryError):
        is_folder = False
    except OSError as error:
        raise cannot_write(path, error) from None
    if is_folder:
        raise InputError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"Cannot write {path}: its folder is absent or read-only. Choose another.")


def write_for_user(path: FilePath, content: bytes) -> None:
    """Write atomically to a path that the user gave, and turn a failure into an InputError."""
    target = as_path(path)
    check_writable(target)
    try:
        write_atomically(target.resolve(), content)
    except OSError as error:
        raise cannot_write(path, error) from None
