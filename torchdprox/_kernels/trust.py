"""Whether another user could put code where a library is loaded from."""

from __future__ import annotations

import contextlib
import os
import stat
import sys
from pathlib import Path


class ExposedError(OSError):
    """Another user can change what is in a folder."""


def own_folder(folder: Path) -> Path:
    """Create the folder, and return its real path. No link on that path can be turned meanwhile.

    Raises:
        ExposedError: Another user can write to it, or can replace it or a folder above it.
    """
    folder = Path(os.path.realpath(folder))
    for step in (*reversed(folder.parents), folder):
        if not os.path.lexists(step):
            step.mkdir(mode=0o700, exist_ok=True)
        if reason := _exposure(step, is_parent=step != folder):
            raise ExposedError(reason)
    return folder


def is_own_file(path: Path) -> bool:
    """Whether this is a plain file that no other user can change."""
    return stat.S_ISREG(path.lstat().st_mode) and not _exposure(path, is_parent=False)


def _exposure(path: Path, *, is_parent: bool) -> str | None:
    if sys.platform == "win32":  # Its modes say nothing about users.
        return None
    status = path.lstat()
    # In a user namespace, the administrator's files show under another number than 0.
    administrators = (0, os.stat("/").st_uid) if is_parent else ()
    if status.st_uid not in (os.geteuid(), *administrators):
        return f"{path} belongs to another user"
    if is_parent and status.st_mode & stat.S_ISVTX:  # As in /tmp, each may move only their own.
        return None
    is_shared = status.st_mode & stat.S_IWGRP and not _has_private_group(path, status.st_gid)
    if is_shared or status.st_mode & stat.S_IWOTH:
        return f"other users can write to {path}"
    return None


def _has_private_group(path: Path, group_id: int) -> bool:
    """Many systems give each user a group of their own, and let it write to all their files."""
    import grp
    import pwd

    with contextlib.suppress(AttributeError, OSError):
        if "system.posix_acl_access" in os.listxattr(path):  # The group's bits then cover a list.
            return False
    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(group_id)
    except KeyError:
        return False
    is_namesake = group.gr_name == user.pw_name and group_id == user.pw_gid
    return is_namesake and set(group.gr_mem) <= {user.pw_name}
