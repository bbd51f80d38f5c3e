"""Where Flower's internals differ between the versions that flower-tfl supports."""

import importlib
import shlex
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any

from flower_tfl.errors import InputError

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
    if not (found := metadata.version("flwr")).startswith(f"{HARDENED}."):
        raise InputError(
            f"a hub and its sites' nodes are secured for Flower {HARDENED} only, and this "
            f"environment has {found}. Run:\n"
            f'  {shlex.quote(sys.executable)} -m pip install "flwr=={HARDENED}.*"\n'
            f"If another app here needs Flower {found}, install flower-tfl in a virtual "
            "environment of its own instead."
        )
