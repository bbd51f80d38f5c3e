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
    """Replace a name inside Flower. Stops the program if this version has no such name."""
    if not hasattr(owner, name):
        raise SystemExit(f"This version of Flower has no {name}, so flower-tfl cannot secure it.")
    setattr(owner, name, value)


# What the SuperLink knows of the hub's sites, beyond what Flower keeps.


MEMBERSHIP_HEADER = "x-tfl-standing"
MEMBERSHIPS_FILE = "standings.json"
"""In the hub's folder: `member` or `removed`, for each key that the hub has ever run with."""


def digest_of(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()


def _memberships(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError):
        return dict(json.loads((folder / MEMBERSHIPS_FILE).read_bytes()))
    return {}


def was_ever_a_member(folder: Path, key: bytes) -> bool:
    return digest_of(key) in _memberships(folder)


def note_members(folder: Path, keys: list[bytes]) -> None:
    """Record these keys as members, and all other keys that the hub has known as removed."""
    former = dict.fromkeys(_memberships(folder), "removed")
    present = dict.fromkeys(map(digest_of, keys), "member")
    write_file(folder / MEMBERSHIPS_FILE, json.dumps(former | present))


class ExplainRefusal:
    """ASGI middleware that tells a node why Flower, which gives one answer for all, refuses it.

    Flower sends that answer only after checking the node's signature, so a caller learns about its
    own key alone.
    """

    def __init__(self, app: Any, folder: Path) -> None:
        self.app = app
        self.folder = folder

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        from flwr.supercore.constant import FLEET_HTTP_PUBLIC_KEY_HEADER

        async def explain(event: dict[str, Any]) -> None:
            if event.get("status") == 412:
                keys = [
                    value
                    for name, value in scope["headers"]
                    if name.decode() == FLEET_HTTP_PUBLIC_KEY_HEADER
                ]
                digest = digest_of(base64.b64decode(keys[0]))
                membership = _memberships(self.folder).get(digest, "unknown")
                header = (MEMBERSHIP_HEADER.encode(), membership.encode())
                event["headers"] = [*event["headers"], header]
            await send(event)

        is_joining = scope.get("path") == "/v1/fleet/activate-node"
        await self.app(scope, receive, explain if is_joining else send)


def free_removed_keys() -> None:
    """Let a removed site's key be registered again, which Flower would refuse for ever."""
    from flwr.server.superlink.linkstate.in_memory_linkstate import InMemoryLinkState

    unregister = InMemoryLinkState.delete_node

    def delete_node(state: InMemoryLinkState, owner_aid: str, node_id: int) -> None:
        unregister(state, owner_aid, node_id)
        with state.lock:
            del state.node_public_key_to_node_id[state.nodes[node_id].public_key]

    replace(InMemoryLinkState, "delete_node", delete_node)


# A running SuperLink takes up a renewed certificate, so that no study and no node is disturbed.


class ServedCertificate:
    """The certificate that the SuperLink serves, reloaded whenever its file changes.

    `hub renew` writes the key first, so a new certificate always finds its own.
    """

    def __init__(self, folder: Path) -> None:
        self._certificate = folder / "server.crt"
        self._key = folder / "server.key"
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
                on_disk = self._certificate.read_bytes()
                if on_disk != self._served:
                    self._served = on_disk
                    # On a trial first, since a failure would leave the real context unusable.
                    trial = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
                    trial.load_cert_chain(self._certificate, self._key)
                    context.load_cert_chain(self._certificate, self._key)
                    self.end = _end(on_disk)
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
"""The package's extras that a node reports, and the module by which each is recognised."""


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
    """ASGI middleware that notes each node's calls, and tells it when the certificate ends.

    It notes a node only once Flower has authenticated it.
    """

    def __init__(self, app: Any, folder: Path, certificate: ServedCertificate) -> None:
        self.app = app
        self.folder = folder
        self.certificate = certificate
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
        """Save a sighting of the calling node, if it differs or the last is some seconds old."""
        from flwr.supercore.constant import FLEET_HTTP_PUBLIC_KEY_HEADER

        key = base64.b64decode(headers[FLEET_HTTP_PUBLIC_KEY_HEADER])
        version, *extras = headers.get(NODE_HEADER, b"").decode().split(" ")
        version = version if re.fullmatch(r"[\w.+]{1,40}", version, re.ASCII) else ""
        now = Sighting(time.time(), version, [extra for extra in EXTRAS if extra in extras])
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
    """Have an httpx client send this node's version and extras with every later call.

    The hub's answer, which is when its certificate ends, goes to a file in `home`.
    """
    installed = [extra for extra, module in EXTRAS.items() if find_spec(module)]
    if NODE_HEADER in client.headers:
        return
    client.headers[NODE_HEADER] = " ".join([__version__, *installed])
    heard: set[str] = set()

    def listen(response: Any) -> None:
        ends = response.headers.get(ENDS_HEADER)
        if ends and ends not in heard:
            heard.add(ends)
            write_file(home / ENDS_FILE, ends)

    client.event_hooks["response"].append(listen)


def certificate_end(home: Path) -> datetime | None:
    """When the hub's certificate ends, if the hub has told this node."""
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
            response = None
            try:
                response = activate(client, request)
                contact = Contact("connected", str(response.node_id))
            except httpx.HTTPStatusError as error:
                contact = _refused(error.response, is_registered)
            except httpx.ProxyError as error:
                contact = Contact("proxy", str(error))
            except httpx.TransportError as error:
                contact = _not_reached(str(error) or type(error).__name__)
            if contact.cause == "busy" and crashed_node:
                with suppress(httpx.HTTPError):
                    client.DeactivateNode(DeactivateNodeRequest(node_id=crashed_node))
                    contact = Contact("crashed")
            write_file(home / CONTACT_FILE, json.dumps(asdict(contact)))
            if response is not None:
                return response
            time.sleep(RETRY_SECONDS)

    replace(FleetHttpClient, "ActivateNode", join)


def _not_reached(error_text: str) -> Contact:
    """The cause of a failure to connect, from the text of the transport's error."""
    if "CERTIFICATE_VERIFY_FAILED" in error_text:
        if "mismatch" in error_text:
            return Contact("address")
        return Contact(
            "dates" if "expired" in error_text or "not yet valid" in error_text else "authority"
        )
    if "WRONG_VERSION_NUMBER" in error_text or "RECORD_LAYER_FAILURE" in error_text:
        return Contact("not_a_hub", "it does not speak TLS")
    return Contact("unreachable", error_text)


def _refused(response: httpx.Response, is_registered: Callable[[], bool]) -> Contact:
    """The cause of the hub's refusal to admit this node, from its HTTP response."""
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
        return Contact(causes.get(response.headers.get(MEMBERSHIP_HEADER), "unlisted"))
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
