"""What a node and the hub tell each other beside Flower's own messages, in HTTP headers.

A node says which flower-tfl it runs, and the hub when its certificate ends. Older releases send
neither header, and ignore both.
"""

import base64
import json
import re
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from flower_tfl._version import __version__
from flower_tfl.errors import InputError
from flower_tfl.runtime.flower_internals.membership import digest_of, was_ever_a_member
from flower_tfl.runtime.flower_internals.served_certificate import ServedCertificate
from flower_tfl.storage import write_file

NODE_HEADER = "x-tfl-node"
ENDS_HEADER = "x-tfl-certificate-ends"
ENDS_FILE = "certificate-ends"
SEEN_FOLDER = "seen"
NOTED_EVERY_SECONDS = 10

EXTRAS = {"private": "opendp", "learnt": "sklearn", "database": "sqlalchemy"}
"""And the module that each brings."""


@dataclass(frozen=True)
class Sighting:
    """A node's latest call. `version` is empty before 0.3.0, and `extras` are then unknown."""

    time: float
    version: str
    extras: list[str]


def last_sighting(folder: Path, key: bytes) -> Sighting | None:
    with suppress(OSError, ValueError, TypeError):
        return Sighting(**json.loads((folder / SEEN_FOLDER / digest_of(key)).read_bytes()))
    return None


class Presence:
    """ASGI middleware. It notes a node only once Flower has authenticated it."""

    def __init__(self, app: Any, folder: Path, certificate: ServedCertificate) -> None:
        self.app, self.folder, self.certificate = app, folder, certificate
        self.noted: dict[bytes, Sighting] = {}

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        async def observe(event: dict[str, Any]) -> None:
            if event.get("status") == 200:
                with suppress(KeyError, ValueError, InputError):  # a full disk shuts no site out
                    self._note({name.decode(): value for name, value in scope["headers"]})
                ends = ENDS_HEADER.encode(), self.certificate.end.isoformat().encode()
                event["headers"] = [*event["headers"], ends]
            await send(event)

        is_from_a_node = scope.get("path", "").startswith("/v1/fleet/")
        await self.app(scope, receive, observe if is_from_a_node else send)

    def _note(self, headers: dict[str, bytes]) -> None:
        from flwr.supercore.constant import FLEET_HTTP_PUBLIC_KEY_HEADER

        key = base64.b64decode(headers[FLEET_HTTP_PUBLIC_KEY_HEADER])
        version, *extras = headers.get(NODE_HEADER, b"").decode().split(" ")
        version = version if re.fullmatch(r"[\w.+]{1,40}", version, re.ASCII) else ""
        now = Sighting(time.time(), version, [one for one in EXTRAS if one in extras])
        before = self.noted.get(key)
        if (
            before is None
            or now.time - before.time > NOTED_EVERY_SECONDS
            or (now.version, now.extras) != (before.version, before.extras)
        ):
            if not was_ever_a_member(self.folder, key):
                return
            self.noted[key] = now
            write_file(self.folder / SEEN_FOLDER / digest_of(key), json.dumps(asdict(now)))


def announce(client: Any, home: Path) -> None:
    """On every later call of this httpx client. The hub's answer goes to a file in `home`."""
    installed = [extra for extra, module in EXTRAS.items() if find_spec(module)]
    if NODE_HEADER in client.headers:
        return
    client.headers[NODE_HEADER], heard = " ".join([__version__, *installed]), set[str]()

    def listen(response: Any) -> None:
        if (ends := response.headers.get(ENDS_HEADER)) and ends not in heard:
            heard.add(ends)
            write_file(home / ENDS_FILE, ends)

    client.event_hooks["response"].append(listen)


def certificate_end(home: Path) -> datetime | None:
    with suppress(OSError, ValueError):
        return datetime.fromisoformat((home / ENDS_FILE).read_text()).astimezone()
    return None
