"""What a hub and its nodes know of each other, beyond what Flower keeps and tells."""

import base64
import hashlib
import json
import logging
import re
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from email.utils import parsedate_to_datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import httpx
from cryptography import x509

from flower_tfl._version import __version__
from flower_tfl.errors import InputError
from flower_tfl.storage import write_file

# Replacing a name inside Flower.


def replace(owner: object, name: str, value: object) -> None:
    if not hasattr(owner, name):
        raise SystemExit(f"This version of Flower has no {name}, so flower-tfl cannot secure it.")
    setattr(owner, name, value)


# What the SuperLink knows of the hub's sites, beyond what Flower keeps.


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


# A running SuperLink takes up a renewed certificate, so that no study and no node is disturbed.


class ServedCertificate:
    """`hub renew` writes the key first, so a new certificate always finds its own."""

    def __init__(self, folder: Path) -> None:
        self._certificate, self._key = folder / "server.crt", folder / "server.key"
        self._served = self._certificate.read_bytes()
        self.end = _end(self._served)

    def follow_renewals(self) -> None:
        from uvicorn import config

        create = config.create_ssl_context

        def create_and_watch(*arguments: Any, **options: Any) -> ssl.SSLContext:
            context = create(*arguments, **options)
            threading.Thread(target=self._watch, args=[context], daemon=True).start()
            return context

        replace(config, "create_ssl_context", create_and_watch)

    def _watch(self, context: ssl.SSLContext) -> None:
        while True:
            time.sleep(0.5)
            try:
                if (found := self._certificate.read_bytes()) != self._served:
                    self._served, trial = found, ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
                    for one in (trial, context):  # a failure would leave the real one unusable
                        one.load_cert_chain(self._certificate, self._key)
                    self.end = _end(found)
            except OSError as error:
                logging.getLogger("flower_tfl").error("Kept the earlier certificate: %s", error)


def _end(certificate: bytes) -> datetime:
    return x509.load_pem_x509_certificate(certificate).not_valid_after_utc


# What a node and the hub tell each other beside Flower's own messages, in HTTP headers.
#
# A node says which flower-tfl it runs, and the hub when its certificate ends. Older releases send
# neither header, and ignore both.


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


# A SuperNode's dealings with the hub: why it is not let in, and whether a reply truly leaves.


CONTACT_FILE = "contact.json"
RETRY_SECONDS = 2

Cause = Literal[
    "connected",
    "unreachable",
    "proxy",
    "starting",
    "busy",
    "crashed",
    "authority",
    "address",
    "dates",
    "not_a_hub",
    "clock",
    "unknown",
    "removed",
    "unlisted",
]


@dataclass(frozen=True)
class Contact:
    """How the latest attempt to join the hub went. Once connected, `detail` is the node's id."""

    cause: Cause
    detail: str = ""


def last_contact(home: Path) -> Contact | None:
    file = home / CONTACT_FILE
    return Contact(**json.loads(file.read_bytes())) if file.exists() else None


def keep_dialling(home: Path, crashed_node: int) -> None:
    """Where Flower would exit, note the cause and try again. `site start` decides when to stop.

    `crashed_node` is the id that this site had when it crashed a moment ago, or else 0. The hub
    would go on sending it requests for up to a minute, and keep its successor out.
    """
    from flwr.proto.fleet_pb2 import DeactivateNodeRequest
    from flwr.supernode.fleet_http_client import FleetHttpClient

    activate = FleetHttpClient.ActivateNode

    def join(client: FleetHttpClient, request: Any) -> Any:
        def is_registered() -> bool:
            """Flower checks the key before the interval, so this asks and changes nothing."""
            try:
                activate(client, type(request)(public_key=request.public_key, heartbeat_interval=0))
            except httpx.HTTPError as error:
                return (
                    isinstance(error, httpx.HTTPStatusError) and error.response.status_code == 400
                )
            return False

        announce(client._client, home)
        while True:
            try:
                response = activate(client, request)
                contact = Contact("connected", str(response.node_id))
            except httpx.HTTPStatusError as error:
                response, contact = None, _refused(error.response, is_registered)
            except httpx.ProxyError as error:
                response, contact = None, Contact("proxy", str(error))
            except httpx.TransportError as error:
                response, contact = None, _not_reached(str(error) or type(error).__name__)
            if contact.cause == "busy" and crashed_node:
                with suppress(httpx.HTTPError):
                    client.DeactivateNode(DeactivateNodeRequest(node_id=crashed_node))
                    contact = Contact("crashed")
            write_file(home / CONTACT_FILE, json.dumps(asdict(contact)))
            if response is not None:
                return response
            time.sleep(RETRY_SECONDS)

    replace(FleetHttpClient, "ActivateNode", join)


def _not_reached(said: str) -> Contact:
    if "CERTIFICATE_VERIFY_FAILED" in said:
        if "mismatch" in said:
            return Contact("address")
        return Contact("dates" if "expired" in said or "not yet valid" in said else "authority")
    if "WRONG_VERSION_NUMBER" in said or "RECORD_LAYER_FAILURE" in said:
        return Contact("not_a_hub", "it does not speak TLS")
    return Contact("unreachable", said)


def _refused(response: httpx.Response, is_registered: Callable[[], bool]) -> Contact:
    from flwr.common.constant import SYSTEM_TIME_TOLERANCE, TIMESTAMP_HEADER

    status = response.status_code
    if status == 412:
        if is_registered():
            return Contact("busy")
        causes: dict[str, Cause] = {
            "member": "starting",
            "unknown": "unknown",
            "removed": "removed",
        }
        return Contact(causes.get(response.headers.get(STANDING_HEADER), "unlisted"))
    if status == 401 and "date" in response.headers:
        signed = datetime.fromisoformat(response.request.headers[TIMESTAMP_HEADER])
        ahead = (signed - parsedate_to_datetime(response.headers["date"])).total_seconds()
        if abs(ahead) >= SYSTEM_TIME_TOLERANCE:
            return Contact("clock", f"{abs(ahead):.0f} s {'ahead of' if ahead > 0 else 'behind'}")
    cause: Cause = "unreachable" if status >= 500 else "not_a_hub"
    return Contact(cause, f"it answers with the HTTP status {status}")


def before_sending(settle: Callable[[str, bool], None]) -> None:
    """Call `settle(id of the message replied to, whether the reply will leave)`.

    Flower first offers the hub an envelope, which the hub refuses if the run is over. The content
    follows only if `settle` raises nothing.
    """
    from flwr.supernode import start_client_internal

    connect = vars(start_client_internal)["http_request_response"]

    @contextmanager
    def connection(*arguments: Any, **options: Any) -> Iterator[tuple[Any, ...]]:
        with connect(*arguments, **options) as (node, receive, offer, *rest):

            def send(message: Any, *more: Any) -> Any:
                leaves = False
                try:
                    accepted = offer(message, *more)
                    leaves = message.has_content()
                    return accepted
                finally:
                    settle(message.metadata.reply_to_message_id, leaves)

            yield (node, receive, send, *rest)

    replace(start_client_internal, "http_request_response", connection)
