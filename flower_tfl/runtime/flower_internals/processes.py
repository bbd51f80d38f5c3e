"""Which versions of Flower can be run, and child processes that call nobody and leave nothing."""

import importlib
import os
import shlex
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any

import psutil

from flower_tfl import _offline
from flower_tfl.errors import InputError

# Where Flower's internals differ between the versions that flower-tfl supports.


HARDENED = "1.42"
"""The one version whose programs `launchers` knows how to secure."""

_HOMES = {
    "Run": ("supercore.run", "common.typing"),
    "get_all_nested_objects": ("supercore.inflatable.inflatable_object", "common.inflatable"),
    "no_object_id_recompute": ("supercore.inflatable.inflatable_object", "common.inflatable"),
    "inflate_object_from_contents": (
        "supercore.inflatable.inflatable_utils",
        "common.inflatable_utils",
    ),
    "TaskIdentity": ("supercore.task_identity",),
}
"""Where a name has lived under `flwr`, the newest place first."""

_IDENTITY = {"_task_id": 1, "_run_id": 1, "_node_id": 1}
_identity_lock = threading.RLock()


def internal(name: str) -> Any:
    """One of Flower's names that has moved, or None if this version has none."""
    for home in _HOMES[name]:
        with suppress(ModuleNotFoundError, AttributeError):
            return getattr(importlib.import_module(f"flwr.{home}"), name)
    return None


@contextmanager
def task_identity() -> Iterator[None]:
    """A newer Flower makes no Message outside a task. Lend one, and leave a host app's as it is."""
    with _identity_lock:
        identity = internal("TaskIdentity")
        lent = [name for name in _IDENTITY if identity and getattr(identity, name) is None]
        for name in lent:
            setattr(identity, name, _IDENTITY[name])
        try:
            yield
        finally:
            for name in lent:
                setattr(identity, name, None)


def require_hardened() -> None:
    """Raise InputError unless the installed Flower is the version that a hub is secured for."""
    installed = metadata.version("flwr")
    if not installed.startswith(f"{HARDENED}."):
        raise InputError(
            f"a hub and its sites' nodes are secured for Flower {HARDENED} only, and this "
            f"environment has {installed}. Run:\n"
            f'  {shlex.quote(sys.executable)} -m pip install "flwr=={HARDENED}.*"\n'
            f"If another app here needs Flower {installed}, install flower-tfl in a virtual "
            "environment of its own instead."
        )


# Child processes that call nobody, and that leave nothing behind.


PARENT_VARIABLE = "FLOWER_TFL_PARENT"


def no_proxy_for_loopback() -> dict[str, str]:
    """Proxy variables that exempt 127.0.0.1, over which Flower's processes talk to each other."""
    known = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    covered = known == "*" or "127.0.0.1" in known.split(",")
    hosts = known if covered else f"127.0.0.1,{known}".rstrip(",")
    return {"no_proxy": hosts, "NO_PROXY": hosts}


def child_environment(**more: str) -> dict[str, str]:
    """This process's environment, with Flower's and Ray's calls to the outside switched off."""
    offline = _offline.FLOWER | _offline.RAY | no_proxy_for_loopback()
    return {
        **os.environ,
        **offline,
        "PYTHONUNBUFFERED": "1",
        PARENT_VARIABLE: str(os.getpid()),
        **more,
    }


def die_with_parent() -> None:
    """End at once when the process that made this environment does, even if that was killed.

    There is no graceful exit, in which a node would still send what it has computed.
    """
    try:
        parent = psutil.Process(int(os.environ[PARENT_VARIABLE]))
    except psutil.NoSuchProcess:
        os._exit(1)

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def python_module(module: str, *arguments: object) -> list[str]:
    """The command that runs a module.

    It has -P, so that a file in the working folder cannot stand in for an installed package.
    """
    return [sys.executable, "-P", "-m", module, *map(str, arguments)]


@contextmanager
def running(command: list[str], **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """Start a process in a session of its own; afterwards end it and all that it started."""
    options.setdefault("stdin", subprocess.DEVNULL)
    process = subprocess.Popen(command, start_new_session=True, **options)
    try:
        yield process
    finally:
        _end(process)


def _end(process: "subprocess.Popen[bytes]") -> None:
    """End a process, gently at first, and then all that it started."""
    family: set[psutil.Process] = set()
    with suppress(psutil.Error):
        if process.poll() is None:
            family.update(psutil.Process(process.pid).children(recursive=True))
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(5)
    process.kill()
    process.wait()
    if os.name == "posix":
        for other in psutil.process_iter():
            with suppress(OSError):  # orphans are no longer children, but keep the session
                if os.getsid(other.pid) == process.pid:
                    family.add(other)
    for member in family:
        with suppress(psutil.Error):
            member.kill()
    psutil.wait_procs(family, timeout=1)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])
