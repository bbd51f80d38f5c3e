"""What the SuperLink knows of the hub's sites, beyond what Flower keeps."""

import base64
import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from flower_tfl.runtime.flower_internals.patching import replace
from flower_tfl.storage import write_file

STANDING_HEADER = "x-tfl-standing"
STANDINGS = "standings.json"
"""In the hub's folder: `member` or `removed`, for each key that the hub has ever run with."""


def digest_of(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()


def _standings(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError):
        return dict(json.loads((folder / STANDINGS).read_bytes()))
    return {}


def was_ever_a_member(folder: Path, key: bytes) -> bool:
    return digest_of(key) in _standings(folder)


def note_members(folder: Path, keys: list[bytes]) -> None:
    former = dict.fromkeys(_standings(folder), "removed")
    write_file(
        folder / STANDINGS, json.dumps(former | dict.fromkeys(map(digest_of, keys), "member"))
    )


class Standing:
    """ASGI middleware that tells a node why Flower, which gives one answer for all, refuses it.

    Flower sends that answer only after checking the node's signature, so a caller learns about its
    own key alone.
    """

    def __init__(self, app: Any, folder: Path) -> None:
        self.app, self.folder = app, folder

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        from flwr.supercore.constant import FLEET_HTTP_PUBLIC_KEY_HEADER

        async def explain(event: dict[str, Any]) -> None:
            if event.get("status") == 412:
                shown = [
                    v for k, v in scope["headers"] if k.decode() == FLEET_HTTP_PUBLIC_KEY_HEADER
                ]
                standing = _standings(self.folder).get(
                    digest_of(base64.b64decode(shown[0])), "unknown"
                )
                event["headers"] = [
                    *event["headers"],
                    (STANDING_HEADER.encode(), standing.encode()),
                ]
            await send(event)

        is_joining = scope.get("path") == "/v1/fleet/activate-node"
        await self.app(scope, receive, explain if is_joining else send)


def free_removed_keys() -> None:
    """Flower would refuse for ever to register a key that it has unregistered."""
    from flwr.server.superlink.linkstate.in_memory_linkstate import InMemoryLinkState

    unregister = InMemoryLinkState.delete_node

    def delete_node(state: InMemoryLinkState, owner_aid: str, node_id: int) -> None:
        unregister(state, owner_aid, node_id)
        with state.lock:
            del state.node_public_key_to_node_id[state.nodes[node_id].public_key]

    replace(InMemoryLinkState, "delete_node", delete_node)
