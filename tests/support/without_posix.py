"""Import every module and run commands, in a process that lacks what Python lacks on Windows.

Each argument is a command line. Libraries keep what they need, since they have their own code for Windows.
"""

import builtins
import importlib
import os
import pkgutil
import shlex
import signal
import sys
import types

ABSENT_MODULES = {"fcntl", "grp", "pwd", "pty", "resource", "syslog", "termios", "tty"}
ABSENT_NAMES = {
    os: """chown fchmod fdatasync fork getegid geteuid getgid getloadavg getpgid getpriority getuid killpg lockf
    mkfifo nice O_CLOEXEC O_DIRECTORY O_NOFOLLOW O_NONBLOCK posix_fadvise pread pwrite register_at_fork
    sched_getaffinity sched_setaffinity setpriority setsid statvfs sysconf uname wait""",
    signal: "alarm pause pthread_sigmask setitimer SIGALRM SIGCHLD SIGHUP SIGKILL SIGPIPE SIGQUIT SIGUSR1",
}
PACKAGES = "shard_tools", "sstream"


def reduced(module):
    copy = types.ModuleType(module.__name__)
    vars(copy).update({key: value for key, value in vars(module).items() if key not in ABSENT_NAMES[module].split()})
    return copy


def import_as_on_windows(name, scope=None, *arguments, usual=builtins.__import__, **options):
    is_ours = (scope or {}).get("__name__", "").startswith(PACKAGES)
    if is_ours and name in ABSENT_MODULES:
        raise ModuleNotFoundError(name)
    module = usual(name, scope, *arguments, **options)
    return reduced(module) if is_ours and module in ABSENT_NAMES else module


if __name__ == "__main__":
    builtins.__import__ = import_as_on_windows
    for package in map(importlib.import_module, PACKAGES):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not found.name.endswith("__main__") and ".examples." not in found.name:  # These are programs.
                importlib.import_module(found.name)
    sys.modules["sstream.cluster.connect"].prepare_process({})
    for line in sys.argv[1:]:
        sys.argv = ["sstream", *shlex.split(line)]
        try:
            sys.modules["sstream.cli.main"].main()
        except SystemExit as end:
            assert not end.code, line
