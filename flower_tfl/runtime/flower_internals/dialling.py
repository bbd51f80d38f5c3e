"""A SuperNode's dealings with the hub: why it is not let in, and whether a reply truly leaves."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any, Literal

import httpx

from flower_tfl.runtime.flower_internals.membership import STANDING_HEADER
from flower_tfl.runtime.flower_internals.patching import replace
from flower_tfl.runtime.flower_internals.presence import announce
from flower_tfl.storage import write_file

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
