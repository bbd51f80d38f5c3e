"""Every difference between the versions of Flower that flower-tfl supports."""

import importlib
import shlex
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import TYPE_CHECKING, Any

from flower_tfl.errors import InputError

if TYPE_CHECKING:
    from flwr.serverapp import Grid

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


def nodes_of(grid: "Grid") -> dict[int, str]:
    """Each connected node's registered name. An older Grid knows only ids, so names are empty."""
    if not hasattr(grid, "get_nodes"):
        return dict.fromkeys(grid.get_node_ids(), "")
    return {node.node_id: getattr(node, "name", "") for node in grid.get_nodes()}


def require_names(grid: "Grid") -> None:
    """A neutral hub finds the target by its node's name."""
    if not hasattr(grid, "get_nodes"):
        raise InputError(
            f"this Grid of Flower {metadata.version('flwr')} gives no names of nodes, so the "
            "target cannot be one. Run the ServerApp at the target, with the target as a tfl.Site."
        )


def require_hardened() -> None:
    if not (found := metadata.version("flwr")).startswith(f"{HARDENED}."):
        raise InputError(
            f"a hub and its sites' nodes are secured for Flower {HARDENED} only, and this "
            f"environment has {found}. Run:\n"
            f'  {shlex.quote(sys.executable)} -m pip install "flwr=={HARDENED}.*"\n'
            f"If another app here needs Flower {found}, install flower-tfl in a virtual "
            "environment of its own instead."
        )
