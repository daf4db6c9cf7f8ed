"""Drop root privileges after the interface is open."""

import os

from nettimer_py.errors import NettimerError


def become_sudo_user() -> None:
    """Permanently become the user who ran sudo. Does nothing if sudo was not used."""
    user, group = os.environ.get("SUDO_UID", ""), os.environ.get("SUDO_GID", "")
    if not (user.isdecimal() and group.isdecimal() and os.geteuid() == 0):
        return
    try:
        os.setgroups(_groups_of(int(user), int(group)))
        os.setgid(int(group))
        os.setuid(int(user))
    except (OSError, OverflowError) as error:
        raise NettimerError(f"cannot give up root for user {user}: {error}") from error


def _groups_of(user: int, group: int) -> list[int]:
    import pwd  # not on Windows

    try:
        return os.getgrouplist(pwd.getpwuid(user).pw_name, group)
    except KeyError:  # a number without an account
        return [group]
